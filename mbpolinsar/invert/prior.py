"""What is known of a parameter before a cell's own data are seen."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.numerics.batches import namespace

NORMAL = 1e4  # Student's t with this many degrees of freedom is a Gaussian

Values = Float[Any, "*parameter cell"]


class Prior(NamedTuple):
    """Independent Student's t distributions; a `weight` (1 / scale^2) of zero is no prior."""

    centre: Values
    weight: Values
    freedom: Values

    @staticmethod
    def of(centre: Any, variance: Any, freedom: float, like: Float[np.ndarray, " cell"]) -> "Prior":
        """A prior for the cells of `like`; where `centre` or `variance` is NaN, there is none."""
        known = np.isfinite(centre + variance)
        parts = np.where(known, centre, 0), np.where(known, 1 / np.maximum(variance, 1e-12), 0)
        return Prior(*(np.full(like.shape, part, like.dtype) for part in (*parts, freedom)))

    @staticmethod
    def stacked(
        priors: "Mapping[str, Prior]", names: Sequence[str], like: Float[Array, "unknown cell"]
    ) -> "Prior":
        """The priors of `names` as the first rows of `like`."""
        xp = namespace(priors, like)
        zero = xp.zeros_like(like[0])
        none = Prior(zero, zero, zero + NORMAL)
        rows = [priors.get(name, none) for name in names] + [none] * (len(like) - len(names))
        return Prior(*map(xp.stack, zip(*rows, strict=True)))

    def __and__(self, other: "Prior") -> "Prior":
        """Both pieces of knowledge, merged by precision, with the tails of the narrower."""
        weight = self.weight + other.weight
        shift = other.weight * (other.centre - self.centre) / np.maximum(weight, 1e-30)
        freedom = np.where(other.weight > self.weight, other.freedom, self.freedom)
        return Prior(self.centre + shift, weight, freedom)

    def at(self, x: Values) -> tuple[Values, Values, Values]:
        """The negative log-density, its gradient, and the curvature of a parabola above it."""
        offset = x - self.centre
        ratio = self.weight * offset**2 / self.freedom
        curvature = self.weight * (1 + 1 / self.freedom) / (1 + ratio)
        cost = (self.freedom + 1) / 2 * namespace(ratio).log1p(ratio)
        return cost, curvature * offset, curvature
