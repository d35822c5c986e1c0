"""The cost of Alonso-Gonzalez eq. 25, with the whitened volume matrix projected out.

With d = gamma_v - gamma_g the residual Pi - gamma_g I - d T_vn is linear in T_vn, whose best value
is sum Re(conj(d) (Pi - gamma_g I)) / sum |d|^2: eq. 17 averaged with least-squares weights.
Thermal noise, where modelled, is taken out of I.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mbpolinsar.invert import constants
from mbpolinsar.invert.estimate import PerCell, Speckle
from mbpolinsar.invert.method import exceeds_noise
from mbpolinsar.invert.misfits.canonical import Layers, Predicted, channel_rows, track_matrix
from mbpolinsar.numerics.batches import lanes_of
from mbpolinsar.numerics.split import Split, phasor, stack
from mbpolinsar.numerics.sums import materialise, total
from mbpolinsar.signal.whitening import track_pairs, tracks_of
from mbpolinsar.solve.levenberg import Point, Quadratic
from mbpolinsar.solve.starts import Grid, search_grid
from mbpolinsar.solve.uncertainty import Matrix

_TINY_SEPARATION = 1e-12  # keeps T_vn finite where the layers coincide
_FEWEST_PAIRS, _PAIRS_PER_TRACK = 66, 4

Components = Float[Array, "component ..."]


class Projection(NamedTuple):
    """The components of the best T_vn, the cost that it leaves, and whether that is too much."""

    volume: Components
    cost: PerCell
    poor: Bool[Array, " cell"]


class _Slopes(NamedTuple):
    """The model's derivatives once T_vn has followed (Kaufman's Jacobian).

    Each is a sum of three terms, for the ground, the separation and the noise: a direction
    `across` the separation, (term, pair, parameter, cell), times `weights` over the components.
    What lies along the separation stays only where T_vn is at a limit, as `unabsorbed`.
    """

    across: Split
    weights: Float[Array, "term component cell"]
    unabsorbed: Float[Array, "component parameter cell"]


class LeastSquares(NamedTuple):
    """Half of sum_{i<j} |Pi_ij - gamma_g T_gn - gamma_v T_vn|_F^2, for `Canonical` data.

    `least_volume` is the smallest share of volume allowed in each component that is a canonical
    channel: 0, or 1 where a channel is taken to hold no ground. It is NaN for the others.
    """

    pairs: Split
    identity: Components
    white_noise: Components
    least_volume: Components
    looks: PerCell

    def solver(self, unknowns: int) -> dict[str, Any]:
        return {"lanes": lanes_of(tracks_of(self.pairs.shape[1]), unknowns)}

    @property
    def freedom(self) -> int:
        """About how many independent errors the cost sums."""
        return (tracks_of(self.pairs.shape[1]) - 1) * len(self.identity)

    def channels(self) -> "LeastSquares":
        """The same on the canonical channels alone."""
        rows = channel_rows(len(self.identity))
        return LeastSquares(*(part[rows] for part in self[:-1]), self.looks)  # type: ignore[arg-type, call-arg, index]

    def _fit_volume(self, at: Layers) -> tuple[Components, Components, Components, Split]:
        """I less noise, the best T_vn within its limits and without, and the residuals."""
        signal = materialise(self.identity - at.noise * self.white_noise)
        above = self.pairs - at.ground * signal[:, None]
        unlimited = total(above.dot(at.separation), 1) / _size(at.separation)
        volume = materialise(_physical(unlimited, signal, self.least_volume))
        return signal, volume, unlimited, above - at.separation * volume[:, None]

    def _linearise(self, predicted: Predicted) -> tuple[Split, _Slopes]:
        at, slopes = predicted
        signal, volume, unlimited, residual = self._fit_volume(at)
        separation, weights = at.separation[:, None], jnp.stack([signal, volume, -self.white_noise])
        directions = [
            slopes.ground,
            slopes.separation,
            materialise(at.ground[:, None] * slopes.noise),
        ]
        directions, weights = materialise((stack(directions), weights))
        along = total(directions.dot(separation), 1) / _size(at.separation)
        # A channel without ground loses volume as the noise grows.
        noise = (self.white_noise * (volume == signal))[:, None] * slopes.noise
        unabsorbed = total(along[:, None] * weights[:, :, None]) - noise
        unabsorbed = jnp.where((volume != unlimited)[:, None], unabsorbed, 0.0)
        across = directions - separation * along[:, None]
        return materialise((residual, _Slopes(across, weights, unabsorbed)))

    def score(self, predicted: Predicted, x: Point) -> Quadratic:
        residual, (across, weights, unabsorbed) = self._linearise(predicted)
        separation = predicted[0].separation
        weighted = (residual * weights[:, :, None]).sum(1)
        pull = total(total(across.dot(weighted[:, :, None]), 1))
        pull += total(unabsorbed * total(residual.dot(separation), 1)[:, None])
        overlap = total(weights[:, None] * weights, 2)
        mixed = (across * overlap[:, :, None, None]).sum(1)
        curvature = total(total(across[:, :, :, None].dot(mixed[:, :, None]), 1))
        curvature += total(unabsorbed[:, :, None] * unabsorbed[:, None]) * _size(separation)
        return Quadratic(total(total(residual.power(), 1)) / 2, -pull, curvature)

    def speckle(self, predicted: Predicted, x: Point, score: Quadratic) -> Speckle:
        across, weights, unabsorbed = self._linearise(predicted)[1]
        rows, cost = channel_rows(len(self.identity)), score.cost
        jacobian = (across[:, None] * weights[:, rows, None, None]).sum(0)
        jacobian += predicted[0].separation[:, None] * unabsorbed[rows, None]
        each = jax.lax.map(lambda own: gradient_covariance(*own), (jacobian, self.pairs[rows]))
        dispersion = 2 * cost * self.looks / (speckle_residual(self.pairs[rows].power()) + 1e-9)
        unit, details = 2 * cost / self.freedom + 5e-9, {"projection": self.project(predicted, x)}
        return Speckle(dispersion, unit, total(each) / self.looks, details=details)

    def project(self, predicted: Predicted, x: Point) -> Projection:
        """A fit is poor if its cost is well above what speckle would leave, or nothing coheres."""
        _, volume, _, residual = self._fit_volume(predicted[0])
        cost = total(total(residual.power(), 1)) / 2
        return Projection(volume, cost, self.is_poor(cost))

    def volume_errors(self, predicted: Predicted) -> tuple[Components, ...]:
        """Of `channels`: the best T_vn, and its slope along each parameter.

        Then its variance under speckle, and its covariance with the first track's relative power.
        """
        at, slopes = predicted
        signal, volume = self._fit_volume(at)[:2]
        weights = materialise(at.separation / _size(at.separation))
        ground, separation = (total(own.dot(weights[:, None])) for own in slopes[:2])
        noise = total(at.ground.dot(weights)) * slopes.noise
        moved = noise * self.white_noise[:, None] - ground * signal[:, None]
        scatter = jax.lax.map(partial(gradient_covariance, weights[:, None]), self.pairs)
        first, second = track_pairs(tracks_of(weights.shape[0]))
        row = track_matrix(self.pairs.transpose(1, 0, 2), 1.0)[0]
        one, other = row[first].transpose(1, 0, 2), row[second].transpose(1, 0, 2)
        with_power = one.conj() * other - self.pairs * ((one.power() + other.power()) / 2)
        speckle = jnp.stack([scatter[:, 0, 0], total(with_power.dot(weights), 1)]) / self.looks
        return volume, moved - separation * volume[:, None], *speckle

    def is_poor(self, cost: PerCell) -> Bool[Array, " cell"]:
        squared = materialise(self.channels().pairs.power())
        channels, pairs = squared.shape[:2]
        tolerated = channels * pairs * constants.TOLERATED_MISFIT**2
        incoherent = ~exceeds_noise(total(total(squared, 1)), self.looks, channels, pairs)
        return (2 * cost > 2 * speckle_residual(squared) / self.looks + tolerated) | incoherent

    def search_terrain(
        self,
        table: Layers,
        kz: Float[Array, "pair cell"],
        nodes: tuple[PerCell, PerCell, PerCell],
        weighed: Callable[[Array, PerCell, Array], Array] = lambda cost, terrain, share: cost,
    ) -> Grid:
        """Twice the channels' cost for a `table` (candidate, pair, cell) of layers at zero height.

        Terrain only turns every coherence by kz z, so the data are turned instead of the table.
        A cost is `weighed` with its terrain and the highest share of volume in any channel.
        """
        data, chosen = self.channels(), searched_pairs(len(kz))
        ground, separation, pairs, kz = materialise(
            (
                table.ground[:, chosen],
                table.separation[:, chosen],
                data.pairs[:, chosen],
                kz[chosen],
            )
        )
        size, overlap = _size(separation), total(ground.dot(separation), 1)
        signal = data.identity[:, None] - table.noise * data.white_noise[:, None]
        # The noise is not fitted yet, and must not hide a channel that is weak but coherent.
        signal = materialise(jnp.maximum(signal, data.identity[:, None] / 2))
        constant = total(total(pairs.power(), 1)) + total(signal**2) * total(ground.power(), 1)

        def costs(terrain: PerCell) -> Float[Array, "candidate cell"]:
            turned = materialise(pairs * materialise(phasor(-kz * terrain)))[:, None]
            on_ground = total(turned.dot(ground), 2)
            excess = total(turned.dot(separation), 2) - signal * overlap
            volume = _physical(excess / size, signal, data.least_volume[:, None])
            cost = constant + total(volume * (volume * size - 2 * excess) - 2 * signal * on_ground)
            return weighed(cost, terrain, (volume / (signal + 1e-9)).max(0))

        return search_grid(costs, *nodes)


def searched_pairs(count: int) -> Int[np.ndarray, " pair"] | slice:
    """All pairs of a few tracks, and of many an even sample: the nodes multiply with the tracks."""
    most = max(_FEWEST_PAIRS, _PAIRS_PER_TRACK * tracks_of(count))
    if count <= most:
        return slice(None)
    return np.sort(np.argsort(np.arange(count) * 0.618034 % 1)[:most])


def _size(separation: Split) -> PerCell:
    return total(separation.power(), -2) + _TINY_SEPARATION


def _physical(volume: Components, signal: Components, least_volume: Components) -> Components:
    """Limit each canonical channel's volume so that neither layer has negative power."""
    limited = jnp.where(volume > signal, signal, volume)
    least = jnp.nan_to_num(least_volume) * signal
    return jnp.where(jnp.isnan(least_volume), volume, jnp.where(limited < least, least, limited))


def gradient_covariance(jacobian: Split, coherences: Split) -> Matrix:
    """Of one channel's sum of `jacobian` (pair, parameter, cell) times coherences, for one look.

    A gradient is tr(A dC), and cov(tr(A dC), tr(B dC)) = tr(A C B C) / looks.
    A's diagonal accounts for normalising each track by its own sample power.
    """
    sample = materialise(track_matrix(coherences, 1.0))[:, :, None]
    weight = materialise(track_matrix(jacobian * 0.5, 0.0))
    normalisation = total(weight.dot(sample), 1)
    product = materialise(weight @ sample - sample * normalisation[:, None])
    return total(total(product[:, :, :, None].dot(product.adjoint()[:, :, None])))


def speckle_residual(squared: Float[Array, "channel pair cell"]) -> PerCell:
    """The sum of squares that one look's speckle leaves in the whitened pairs.

    Element (k, l) has variance 1 - 3/4 (c_k + c_l) + c_k c_l / 2, where c is a canonical channel's
    `squared` coherence.
    """
    missing = len(squared) - total(squared)
    return jnp.maximum(total(missing * (len(squared) + missing)) / 2, 0.0)
