"""The misfit of each channel's coherence matrix between tracks, in one or more bands.

It is whitened by the measured matrix, with a free gain for each track (covariance matching). That
is as efficient as the Wishart likelihood for many looks, and is a plain sum of squares.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mbpolinsar.invert.estimate import PerCell, Speckle
from mbpolinsar.invert.misfits.canonical import track_matrix
from mbpolinsar.numerics.batches import lanes_of
from mbpolinsar.numerics.matrices import diagonal, fold, identity_like, solve_positive
from mbpolinsar.numerics.split import Split, select
from mbpolinsar.numerics.sums import materialise, summed
from mbpolinsar.signal.whitening import track_pairs
from mbpolinsar.solve.levenberg import Point, Quadratic, half_squares

_SWEEP_LANES = 8  # cells of several bands are few, and large


class Observed(NamedTuple):
    """Measured coherences, shaped (track, track, channel, band, cell), and their weights.

    `polarimetric` (channel, channel, band, cell) is the channels' covariance at one track, and
    `signal_share` the coherence that a measured noise power leaves. A band without looks is
    padding, and has no effect.
    """

    coherence: Split
    polarimetric: Split
    looks: Float[Array, "band cell"]
    signal_share: Float[Array, "#pair #channel #band cell"]

    def pairs(self) -> Split:
        return self.coherence[track_pairs(self.coherence.shape[0])]


class Predicted(NamedTuple):
    """Coherences (pair, channel, band, cell) without noise, and the noise's share of the power.

    `penalties` are further residuals, in standard deviations of a prior on what the model implies.
    Slopes have the parameters on a further axis, before the cells.
    """

    coherence: Split
    noise: PerCell
    penalties: Float[Array, "penalty cell"]


class Channels(NamedTuple):
    """Half the chi-square of `observed`, whose expectation under speckle is `freedom`."""

    observed: Observed
    whitener: Split
    inverse: Split
    loading: PerCell
    weight: Float[Array, "channel band cell"]
    freedom: PerCell

    @staticmethod
    def of(observed: Observed, loading: float, parameters: int) -> "Channels":
        """`loading` is added to the diagonal of the measured and the modelled matrices alike.

        It stops nearly coherent tracks from demanding more precision than any model has.
        """
        tracks = observed.coherence.shape[0]
        whitener = _whitener(observed.coherence + identity_like(observed.coherence.re) * loading)
        # Speckle does not reach the loading: this counts the dimensions that it still disturbs.
        disturbed = tracks - loading * whitener.power().sum((0, 1))
        used = observed.looks > 0
        elements = (disturbed**2 * (1 - 1 / tracks) * used).sum((0, 1))
        observations = tracks * (tracks - 1) * len(disturbed) * used.sum(0)
        freedom = elements * jnp.maximum(1 - parameters / observations, 0.0)
        # Correlated channels repeat each other's speckle, and share their looks.
        power = diagonal(observed.polarimetric.re)
        repeats = (observed.polarimetric.power() / (power[:, None] * power[None])).sum(1)
        weight = jnp.sqrt(jnp.where(used, observed.looks, 1.0) / repeats) * used
        inverse, loaded = whitener.adjoint() @ whitener, jnp.full_like(freedom, loading)
        return Channels(observed, whitener, inverse, loaded, weight, freedom)

    def solver(self, unknowns: int) -> dict[str, Any]:
        if len(self.observed.looks) > 1:
            return {"lanes": _SWEEP_LANES, "max_steps": 200, "relative_tolerance": 1e-6}
        lanes = lanes_of(2 * self.whitener.shape[0])
        return {"lanes": lanes, "max_steps": 120, "relative_tolerance": 1e-4}

    def _coherences(self, predicted: Predicted) -> Split:
        power = diagonal(self.observed.polarimetric.re)
        signal = jnp.maximum(1 - predicted.noise * power.mean(0) / power, 0.0)
        return predicted.coherence * (self.observed.signal_share * signal)

    def _with_gains(self, modelled: Split) -> Split:
        """G R G, with the gains G that match the modelled coherences R to the measured ones.

        Those were divided by each track's measured amplitude, speckle and all. This turns their
        strong eigenvectors towards the weak ones, where whitening magnifies the error. The gains
        solve diag(S^-1 (G R G + loading)) = 1, by one Newton step from G = I.
        """
        if modelled.shape[0] == 2:  # by symmetry, the gains are equal
            return modelled
        share = 1 - self.loading * diagonal(self.inverse.re)
        system = self.inverse.dot(modelled) + identity_like(modelled.re) * share
        gains = jnp.abs(solve_positive(system, share[:, None]))
        return modelled * (gains * gains.swapaxes(0, 1) / (gains * gains).mean(0))

    def _residuals(self, predicted: Predicted) -> Float[Array, "residual cell"]:
        modelled = self._with_gains(track_matrix(self._coherences(predicted), 1.0))
        modelled = materialise(modelled + identity_like(modelled.re) * self.loading)
        white = fold(self.whitener @ modelled @ self.whitener.adjoint())
        scale = diagonal(white).sum(0) / (white * white).sum((0, 1))
        error = (white * scale - identity_like(white)) * self.weight
        return jnp.concatenate([error.reshape(-1, len(self.loading)), predicted.penalties])

    def score(self, predicted: tuple[Predicted, Predicted], x: Point) -> Quadratic:
        value, linear = jax.linearize(self._residuals, predicted[0])
        return half_squares(*materialise((value, jax.vmap(linear, -2, 1)(predicted[1]))))

    def influence(self, predicted: tuple[Predicted, Predicted], x: Point) -> Split:
        """The gradient's slope along each coherence, as (pair, channel, band, unknown, cell)."""
        linear = jax.linearize(self._residuals, predicted[0])[1]
        back = jax.linear_transpose(linear, predicted[0])
        return jax.vmap(lambda slope: back(linear(slope))[0].coherence, -2, -2)(predicted[1])

    def speckle(
        self, predicted: tuple[Predicted, Predicted], x: Point, score: Quadratic
    ) -> Speckle:
        """Where the model misses the data by more than speckle, the data count for that much less.

        Data are `speckle_free` if the model meets them far more closely than speckle would allow.
        """
        prior = half_squares(predicted[0].penalties, predicted[1].penalties)
        dispersion = jnp.maximum(2 * (score.cost - prior.cost), 0.0) / (self.freedom + 1)
        unit, coherence = jnp.maximum(dispersion, 1.0), self._coherences(predicted[0])
        error = (coherence - self.observed.pairs()).power()
        details = {
            "coherence": coherence.complex(),
            "residual": jnp.sqrt(summed(error, (0, 1, 2)) * (len(unit) / error.size)),
            "poor": dispersion > 1.5 + 4 * jnp.sqrt(2 / (self.freedom + 1)),
            "speckle_free": dispersion < 0.03 * jnp.exp(-16 / (self.freedom + 1e-6)),
            "prior_weight": diagonal(prior.curvature),
        }
        information = prior.curvature + (score.curvature - prior.curvature) / unit
        return Speckle(dispersion, unit, information=information, details=details)


def _whitener(matrix: Split) -> Split:
    """The inverse of the Cholesky factor of `matrix`, by forward elimination."""
    size = matrix.shape[0]
    rows = jnp.arange(size).reshape(size, *[1] * (len(matrix.shape) - 1))

    def eliminate(pivot: Array, tables: tuple[Split, Split]) -> tuple[Split, Split]:
        root = jnp.sqrt(tables[0].re[pivot, pivot])
        column = tables[0][:, pivot, None] * ((rows > pivot) / root)
        left, right = (
            select(rows == pivot, table[pivot] / root, table - column * (table[pivot] / root))
            for table in tables
        )
        return left, right

    eye = Split.of(jnp.broadcast_to(identity_like(matrix.re), matrix.shape))
    return jax.lax.fori_loop(0, size, eliminate, (matrix, eye))[1]
