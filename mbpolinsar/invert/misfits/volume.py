"""One measured coherence, taken to be pure volume, against a modelled one (Cloude eq. 33, 36)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mbpolinsar.invert.estimate import PerCell, Speckle
from mbpolinsar.numerics.batches import lanes_of
from mbpolinsar.numerics.split import Split
from mbpolinsar.signal.ground import speckle_variances
from mbpolinsar.solve.levenberg import Point, Quadratic, half_squares

_NEGLIGIBLE = 1e-12  # half a squared distance between coherences

Predicted = tuple[Split, Split]  # the coherence, and its slopes (parameter, cell)


class Distance(NamedTuple):
    """Half the squared distance in the complex plane."""

    coherence: Split
    looks: PerCell

    def solver(self, unknowns: int) -> dict[str, Any]:
        return {"lanes": lanes_of(2), "absolute_tolerance": _NEGLIGIBLE}

    def score(self, predicted: Predicted, x: Point) -> Quadratic:
        gap, slopes = predicted[0] - self.coherence, predicted[1]
        return Quadratic(gap.power() / 2, slopes.dot(gap), slopes[:, None].dot(slopes[None]))

    def speckle(self, predicted: Predicted, x: Point, score: Quadratic) -> Speckle:
        """Across the radius, and of acos |gamma|, the variance is (1 - |gamma|^2) / 2L."""
        variance = speckle_variances(self.coherence, self.looks)[1]
        return Speckle(2 * score.cost / variance, variance, information=score.curvature / variance)


class Magnitude(Distance):
    """Of the difference of acos |gamma|, by its sine. That grows in step with the height."""

    def score(self, predicted: Predicted, x: Point) -> Quadratic:
        def gap(volume: Split) -> PerCell:
            modelled, measured = (
                jnp.clip(value.power(), 1e-14, 1 - jnp.finfo(x.dtype).eps)
                for value in (volume, self.coherence)
            )
            return jnp.sqrt(modelled * (1 - measured)) - jnp.sqrt(measured * (1 - modelled))

        value, linear = jax.linearize(gap, predicted[0])
        return half_squares(value[None], jax.vmap(linear)(predicted[1])[None])
