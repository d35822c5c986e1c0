"""The complex Wishart likelihood of any covariance.

For a sample covariance S of L looks and a model C, the negative log-likelihood is, up to a
constant, L [tr(C^-1 S) - ln det(C^-1 S) - n]. Along parameters a and b its gradient is
L tr(C^-1 dC_a (I - C^-1 S)), and its Fisher information L tr(C^-1 dC_a C^-1 dC_b).

`wishart` is the same likelihood for a covariance that splits into canonical channels.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mbpolinsar.invert import constants
from mbpolinsar.invert.estimate import Speckle
from mbpolinsar.invert.misfits.wishart import LOADING
from mbpolinsar.numerics.batches import lanes_of
from mbpolinsar.numerics.compiling import on_accelerator
from mbpolinsar.numerics.matrices import fold, invert_positive
from mbpolinsar.numerics.split import Split
from mbpolinsar.numerics.sums import materialise
from mbpolinsar.solve.levenberg import Point, Quadratic

Scalar = Float[Array, ""]
Covariance = Complex[Array, "size size"]
Slopes = Float[Array, "size size unknown"]  # `fold`ed
Predicted = tuple[Complex[Array, "cell size size"], Float[Array, "cell size size unknown"]]

_EMPTY_CHANNEL = 1e-3  # of the mean power: the loading's share for a channel that holds nothing
_FLOOR = 1e-5  # of the mean power; a weaker polarisation holds rounding errors
_TOLERANCE = 0.01  # of the log-likelihood, summed over all unknowns

einsum = partial(jnp.einsum, precision="highest")


def dense_lanes(size: int) -> int:
    """The cells of one call, for covariances of `size` rows and their slopes."""
    return lanes_of(3 * size)


def scaled(covariance: Covariance, gains: Float[Array, " track"]) -> Covariance:
    """The covariance with each track's amplitude multiplied by its gain."""
    gains = jnp.repeat(gains, len(covariance) // len(gains))
    return covariance * (gains[:, None] * gains[None])


class Dense(NamedTuple):
    """A covariance over `power`, that of its first track, and its tracks' mean matrix T_ii.

    With `free_gains`, all tracks are brought to that power, and the fit refines their gains.
    The data count for `weight` looks against the priors. `score` and `speckle` take many cells,
    and the other methods one.
    """

    covariance: Covariance
    received: Complex[Array, "pol pol"]
    power: Scalar
    looks: Scalar
    weight: Scalar
    free_gains: Bool[Array, ""]
    log_determinant: Scalar

    @staticmethod
    def of(
        covariance: Covariance, looks: Scalar, weight: Scalar, free_gains: Array, tracks: int
    ) -> "Dense":
        channels = len(covariance) // tracks
        powers = jnp.diagonal(jax.lax.stop_gradient(covariance)).real.reshape(tracks, -1).mean(1)
        covariance = scaled(covariance, jax.lax.rsqrt(jnp.where(free_gains, powers, powers[0])))
        received = jnp.trace(covariance.reshape(tracks, channels, tracks, channels), 0, 0, 2)
        sample = Dense(covariance, received / tracks, powers[0], looks, weight, free_gains, looks)
        return sample._replace(log_determinant=sample._inverse(covariance)[1])

    def solver(self, unknowns: int) -> dict[str, Any]:
        tolerances = {"relative_tolerance": 0.0, "absolute_tolerance": _TOLERANCE}
        return {"lanes": dense_lanes(len(self.covariance)), "max_steps": 100, **tolerances}

    def score(self, predicted: Predicted, x: Point) -> Quadratic:
        def one(sample: Dense, covariance: Covariance, slopes: Slopes) -> tuple[Array, ...]:
            deviance, inverse = sample._deviance(covariance)
            pull = einsum("ij,jk,kl->il", inverse, covariance - sample.covariance, inverse)
            return deviance, einsum("ij,ija->a", fold(Split.of(pull)), slopes), inverse

        deviance, gradient, inverse = jax.vmap(one, (-1, 0, 0))(self, *predicted)
        per_look = deviance, gradient.T, _information(inverse, predicted[1])
        return Quadratic(*(self.weight * part for part in per_look))

    def speckle(self, predicted: Predicted, x: Point, score: Quadratic) -> Speckle:
        """The loading makes the gradient's covariance less than the information.

        It is raised by the factor by which the cost exceeds what speckle leaves, tr(W C)^2 / 2.
        """

        def one(sample: Dense, covariance: Covariance) -> tuple[Array, ...]:
            deviance, inverse = sample._deviance(covariance)
            weight = einsum("ij,jk,kl->il", inverse, covariance, inverse)
            rank = (inverse.conj() * covariance).real.sum()
            return deviance, rank, weight, *sample._residual(covariance)

        deviance, rank, weight, residual, poor = jax.vmap(one, (-1, 0))(self, predicted[0])
        dispersion, share = 2 * self.looks * deviance / rank**2, self.weight / self.looks
        scatter = _information(weight, predicted[1]) * (self.weight * share)
        details = {"deviance": deviance, "residual": residual, "poor": poor}
        unit = jnp.maximum(dispersion * share, 1.0)
        return Speckle(dispersion, unit, scatter * jnp.maximum(dispersion, 1.0), details=details)

    def _loaded(self, covariance: Covariance) -> Covariance:
        """Plus `LOADING` of every polarisation's power, which S and C both get."""
        channels = len(self.received)
        loading = LOADING * (self.received + _EMPTY_CHANNEL * jnp.eye(channels))
        return covariance + jnp.kron(np.eye(len(covariance) // channels), loading)

    def _inverse(self, covariance: Covariance) -> tuple[Covariance, Scalar]:
        """The inverse and log-determinant of a loaded covariance."""
        inverse, log_determinant = invert_positive(Split.of(self._loaded(covariance)))
        return inverse.complex(), log_determinant

    def _deviance(self, covariance: Covariance) -> tuple[Scalar, Covariance]:
        """tr(C^-1 S) - ln det(C^-1 S) - n, and C^-1."""
        inverse, log_determinant = self._inverse(covariance)
        trace = (inverse.conj() * self._loaded(self.covariance)).real.sum()
        return (trace - len(inverse)) + (log_determinant - self.log_determinant), inverse

    def _residual(self, covariance: Covariance) -> tuple[Scalar, Bool[Array, ""]]:
        """The RMS difference of whitened elements, and whether it is large or nothing coheres."""
        size, channels = len(covariance), len(self.received)
        whitener = invert_positive(Split.of(self.received + _FLOOR * jnp.eye(channels)))[0]
        both = jnp.stack([self.covariance - covariance, self.covariance]).reshape(2, -1, channels)
        whitened = einsum("mia,ab->mib", both, whitener.complex()).reshape(2, size, size)
        squares = (whitened * whitened.swapaxes(1, 2)).real / size**2
        track = jnp.arange(size) // channels
        error, coherent = squares[0].sum(), jnp.where(track[:, None] == track, 0, squares[1]).sum()
        speckle = 1 / self.looks  # at most, in each element
        poor = error > 2 * speckle + constants.TOLERATED_MISFIT**2 / channels
        return jnp.sqrt(jnp.maximum(error, 1e-30)), poor | (coherent < 1.5 * speckle)


def _information(
    weight: Complex[Array, "cell size size"], slopes: Float[Array, "cell size size unknown"]
) -> Float[Array, "unknown unknown cell"]:
    """tr(W dC_a W dC_b) in real arithmetic; on a CPU cell by cell, as its cache holds just one.

    A folded D stands for dC = (1 + i) (D - i D^T) / 2. With Z = W (D - i D^T), the trace is
    -Im tr(Z_a Z_b) / 2.
    """

    def one(cell: tuple[Covariance, Slopes]) -> Float[Array, "unknown unknown"]:
        weight, slopes = cell
        both = materialise(jnp.concatenate([slopes, slopes.swapaxes(0, 1)]))
        real = einsum("ij,jka->ika", jnp.hstack([weight.real, weight.imag]), both)
        imaginary = einsum("ij,jka->ika", jnp.hstack([weight.imag, -weight.real]), both)
        traces = einsum("ija,ijb->ab", real, materialise(imaginary.swapaxes(0, 1)))
        return -(traces + traces.T) / 2

    at_once = len(weight) if on_accelerator() else None
    return jnp.moveaxis(jax.lax.map(one, (weight, slopes), batch_size=at_once), 0, -1)
