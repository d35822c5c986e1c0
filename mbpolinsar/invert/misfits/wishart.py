"""The complex Wishart likelihood of two layers, in the canonical channels.

There the covariance is block-diagonal. Channel k has the track-by-track matrix
R_k = s_k (gamma_g + v_k (gamma_v - gamma_g)) off its unit diagonal, where s_k is its share of
signal and v_k the signal's share of volume. For sample matrices C_k the deviance per look is
sum_k [tr(R_k^-1 G C_k G) - ln det(R_k^-1 G C_k G) - N]. The diagonal G holds a gain per track and
channel, chosen to minimise it, so the fit does not rely on radiometric calibration.

`dense` is the same likelihood for any covariance, and this is tested against it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.invert.estimate import PerCell, Speckle
from mbpolinsar.invert.misfits.canonical import Predicted, track_matrix
from mbpolinsar.invert.misfits.least_squares import gradient_covariance
from mbpolinsar.invert.prior import Prior
from mbpolinsar.numerics.batches import lanes_of
from mbpolinsar.numerics.matrices import diagonal, identity_like, invert_positive
from mbpolinsar.numerics.split import Split
from mbpolinsar.numerics.sums import materialise, total
from mbpolinsar.signal.whitening import blocks, track_pairs, tracks_of
from mbpolinsar.solve.levenberg import Point, Quadratic

# Added to the diagonal of both R and C, so it biases nothing. No profile describes a forest to
# better than about -25 dB, and without it the fit would chase structure far weaker than that.
LOADING = 0.003

PerChannel = Float[Array, "channel cell"]


def channel_coherences(
    per_cell: tuple[Float[Array, "track*pol track*pol cell"], Split, PerChannel],
) -> tuple[Split, PerCell]:
    """A kernel for `map_cells`: the coherences of `Canonical.weights`, and their log-determinant.

    All tracks get the same polarisations. Whitening each by its own sample matrix mixes the
    channels slightly, which adds a floor of decorrelation near 1 / looks. Least squares does not
    notice it; a likelihood does.
    """
    covariance, weights, identity = per_cell
    tracks = len(covariance) // weights.shape[0]
    own, (first, second) = np.arange(tracks), track_pairs(tracks)
    block = blocks(covariance, tracks, np.r_[own, first], np.r_[own, second])
    projected = ((block @ weights[:, :, None]) * weights[:, :, None].conj()).sum(0)
    scale = materialise(jax.lax.rsqrt(jnp.maximum(projected.re[:, :tracks], 1e-12)))
    pairs = projected[:, tracks:] * (scale[:, first] * scale[:, second] * identity[:, None])
    pairs = materialise(pairs)
    return pairs, total(jax.lax.map(lambda own: invert_positive(_loaded(own))[1], pairs))


def channel_model(
    predicted: Predicted, share: PerCell, identity: PerCell, white_noise: PerCell
) -> tuple[Split, Split, Split]:
    """A channel's coherences, and their slopes along the parameters and along its `share`."""
    at, slopes = predicted
    signal = identity - at.noise * white_noise
    noise, signal = slopes.noise * white_noise * (signal > 0), signal * (signal > 0)
    mixed = at.ground + at.separation * share
    moved = (slopes.ground + slopes.separation * share) * signal - mixed[:, None] * noise
    return mixed * signal, moved, at.separation * signal


def purity_prior(shares: PerChannel, purity: Prior) -> tuple[PerCell, PerChannel, PerChannel]:
    """`Prior.at` the highest share of volume, with its slope and curvature by channel."""
    highest = np.arange(len(shares))[:, None] == shares.argmax(0)
    cost, slope, curvature = purity.at(shares.max(0))
    return cost, slope * highest, curvature * highest


class _Channel(NamedTuple):
    """One channel's deviance per look, up to the sample's own term, and what derivatives need.

    `changes` holds R^-1 dR along each direction: the free parameters, then the channel's own v_k.
    `absorbed` is the part of each direction that a change of the gains would mimic.
    """

    deviance: PerCell
    inverse: Split  # (track, track, cell)
    gains: Float[Array, "track cell"]
    sample: Split
    changes: Split  # (track, track, direction, cell)
    absorbed: Float[Array, "track direction cell"]


class Wishart(NamedTuple):
    """The negative log-likelihood of `channel_coherences`. Its own unknowns are each v_k.

    `last_noise` is the part of `white_noise` that the last polarisation brings. The data count for
    `weight` looks against the priors, which may be fewer than their true `looks`. `purity` is the
    prior on the highest v_k.
    """

    pairs: Split
    log_determinant: PerCell
    identity: PerChannel
    white_noise: PerChannel
    last_noise: PerChannel
    looks: PerCell
    weight: PerCell
    purity: Prior

    def solver(self, unknowns: int) -> dict[str, Any]:
        return {
            "lanes": lanes_of(tracks_of(self.pairs.shape[1]), unknowns),
            "relative_tolerance": 0.0,
        }

    def _each_channel(self, predicted: Predicted, x: Point, summary: Callable[..., Any]) -> Any:
        """The channels take turns, so that the matrices of one stay in the cache."""

        def one(channel: tuple) -> Any:
            coherence, moved, own = materialise(channel_model(predicted, *channel[1:]))
            directions = jax.tree.map(lambda a, b: jnp.concatenate([a, b[:, None]], 1), moved, own)
            return summary(_fit_channel(channel[0], coherence, materialise(directions)), channel[0])

        shares = x[-len(self.identity) :]
        return jax.lax.map(one, (self.pairs, shares, self.identity, self.white_noise))

    def shares(self, predicted: Predicted, x: Point) -> PerChannel:
        """Each channel's v_k by least squares, clear of its bounds."""
        at = predicted[0]
        signal = jnp.maximum(self.identity - at.noise * self.white_noise, 0.05)
        above = total((self.pairs - at.ground * signal[:, None]).dot(at.separation), 1)
        return jnp.clip(above / (signal * total(at.separation.power()) + 1e-12), 0.02, 0.98)

    def _ground_prior(self, x: Point) -> tuple[PerCell, Point, Point]:
        cost, *others = purity_prior(x[-len(self.identity) :], self.purity)
        slope, curvature = (jnp.pad(own, ((len(x) - len(own), 0), (0, 0))) for own in others)
        return cost, slope, curvature

    def score(self, predicted: Predicted, x: Point) -> Quadratic:
        def quadratic(at: _Channel, _: Split) -> Quadratic:
            adjoints, own = at.changes.adjoint(), materialise(diagonal(at.changes.re))
            against_sample = total(adjoints.dot((at.inverse @ at.sample)[:, :, None]))
            products = total(at.changes[:, :, :, None].dot(adjoints[:, :, None]))
            fisher = total(products - 2 * own[:, :, None] * at.absorbed[:, None])
            return Quadratic(at.deviance, total(own - against_sample), fisher)

        deviance, gradient, fisher = self._each_channel(predicted, x, quadratic)
        fisher, (penalty, pull, stiffness) = _joined(fisher), self._ground_prior(x)
        return Quadratic(
            self.weight * (deviance.sum(0) - self.log_determinant) + penalty,
            self.weight * _joined(gradient) + pull,
            self.weight * fisher + identity_like(fisher) * stiffness,
        )

    def speckle(self, predicted: Predicted, x: Point, score: Quadratic) -> Speckle:
        """Speckle alone leaves a deviance of sum_k tr(R^-1 (R - loading))^2 / (2 looks).

        Any excess over that inflates the gradient's covariance.
        """

        def statistics(at: _Channel, measured: Split) -> tuple[Array, ...]:
            tracks, inverse = at.inverse.shape[0], at.inverse[:, :, None]
            weights = at.changes @ inverse - inverse * (at.absorbed[:, None] + at.absorbed[None])
            weights = weights * (2 * at.gains[:, None] * at.gains[None])[:, :, None]
            scatter = gradient_covariance(materialise(weights[track_pairs(tracks)]), measured)
            rank = tracks - LOADING * total(diagonal(at.inverse.re))
            return at.deviance, rank, scatter, at.gains

        deviance, rank, scatter, gains = self._each_channel(predicted, x, statistics)
        deviance = total(deviance) - self.log_determinant
        # Pairs that were set to zero have no speckle.
        measured = (
            jnp.maximum(total(1.0 * (total(self.pairs.power()) > 0)), 1) / self.pairs.shape[1]
        )
        dispersion = materialise(2 * self.looks * deviance / (total(rank**2) * measured))
        scatter = _joined(scatter) * (self.weight**2 / self.looks * jnp.maximum(dispersion, 1.0))
        scatter += identity_like(scatter) * self._ground_prior(x)[2]
        unit = jnp.maximum(dispersion * self.weight / self.looks, 1.0)
        return Speckle(dispersion, unit, scatter, details={"deviance": deviance, "gains": gains})


def _loaded(pairs: Split) -> Split:
    return materialise(track_matrix(pairs, 1 + LOADING))


def _fit_channel(measured: Split, coherence: Split, directions: Split) -> _Channel:
    """From coherences (pair, cell), and the modelled one's derivatives (pair, direction, cell)."""
    expected, sample = _loaded(coherence), _loaded(measured)
    inverse, log_determinant = materialise(invert_positive(expected))
    changes = inverse[:, :, None] @ materialise(track_matrix(directions, 0.0))

    # The gains minimise g^T M g - 2 sum ln g, by Newton's method with its first Hessian throughout.
    coupling = materialise(inverse.dot(sample))
    scale = total(total(coupling)) / len(coupling)
    coupling = materialise(coupling / scale)
    hessians = jnp.stack([coupling, inverse.dot(expected)], 2)
    inverses = materialise(invert_positive(materialise(hessians + identity_like(hessians)))[0])

    def improve(_: Array, gains: Array) -> Array:
        pull = materialise(1 / gains - total(coupling * gains, 1))
        return jnp.clip(gains + total(inverses[:, :, 0] * pull, 1), 0.6, 1.6)

    gains = jax.lax.fori_loop(0, 3, improve, jnp.ones_like(coupling[0]))
    gains = materialise(gains / jnp.sqrt(scale))
    sample = materialise(sample * (gains[:, None] * gains[None]))
    deviance = log_determinant + total(total(inverse.dot(sample)) - 1 - 2 * jnp.log(gains))
    absorbed = total(inverses[:, :, 1, None] * materialise(diagonal(changes.re)), 1)
    return _Channel(deviance, inverse, gains, sample, changes, absorbed)


def _joined(per_channel: Float[Array, "channel direction ..."]) -> Float[Array, "unknown ..."]:
    """The sum over the channels, in which each one's own direction gets rows of its own."""
    channels, shared = per_channel.shape[0], per_channel.shape[1] - 1
    source = np.minimum(np.arange(shared + channels), shared)
    owns = np.c_[np.ones((channels, shared)), np.eye(channels)].astype(per_channel.dtype)[..., None]
    if per_channel.ndim == 3:
        return total(per_channel[:, source] * owns)
    return total(per_channel[:, source[:, None], source] * (owns[:, :, None] * owns[:, None]))
