"""Stages one and two: the terrain height under a line of coherences, and what is known of it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mbpolinsar.invert import constants
from mbpolinsar.invert.pair.canopy import inverse_sinc
from mbpolinsar.invert.pair.observed import Observed
from mbpolinsar.numerics.batches import namespace
from mbpolinsar.numerics.split import Real, Split, phasor, stack
from mbpolinsar.signal.ground import (
    AMBIGUOUS_MARGIN,
    angle,
    furthest,
    ground_gradients,
    ground_penalty,
    variance_along,
)

# A JAX array in a kernel, and a NumPy array between kernels.
PerCell = Float[Any, " cell"]


class Terrain(eqx.Module):
    """Knowledge of the terrain: a `centre` (m), and a normal prior about it of `precision` (1/m2).

    The terrain is `known` to be at the centre, or lies within `slack` metres of it, or with no
    slack is reported within half an ambiguity height of it.
    """

    centre: PerCell
    precision: PerCell
    slack: PerCell | None
    known: bool = eqx.field(static=True)

    @staticmethod
    def of(given: Real | tuple[Real, Real] | None, zero: PerCell) -> "Terrain":
        """From a constraint on `ground_height`, if any; `zero` has the shape of the cells."""
        if isinstance(given, tuple | list):
            lower, upper = (zero + bound for bound in given)
            return Terrain((lower + upper) / 2, zero, (upper - lower) / 2, known=False)
        return Terrain(zero if given is None else zero + given, zero, None, given is not None)

    def nearest(self, height: Array, kz: PerCell) -> Array:
        """Of the heights that have the phase of `height`, the closest to the centre."""
        period, offset = 2 * np.pi / abs(kz), height - self.centre
        return height - period * namespace(height, kz).floor(offset / period + 0.5)

    def settle(self, height: Array, kz: PerCell) -> Array:
        """The allowed height that is closest in phase to `height`."""
        if self.known:
            return namespace(self, height).broadcast_to(self.centre, height.shape)
        nearest = self.nearest(height, kz)
        if self.slack is None:
            return nearest
        return nearest.clip(self.centre - self.slack, self.centre + self.slack)

    def constraint(self, kz: PerCell) -> Real | tuple[Real, Real]:
        """As `Search` takes it. Without slack, the bounds leave room to cross the wrap."""
        slack = 1.5 * np.pi / abs(kz) if self.slack is None else self.slack
        return self.centre if self.known else (self.centre - slack, self.centre + slack)

    def cost(self, height: Array) -> Array:
        return self.precision * (height - self.centre) ** 2 / 2


class Ground(NamedTuple):
    """Terrain height (m), its variance from speckle (m2), and whether it has a close rival.

    `unseen` (m) is how far off it may be because no channel shows more ground than another.
    """

    height: PerCell
    variance: PerCell
    unseen: PerCell
    ambiguous: Bool[Any, " cell"]


def uniform_lift(observed: Observed) -> PerCell:
    """How far (m) the terrain would lie under the mean coherence if that were a uniform layer's."""
    return inverse_sinc(jnp.sqrt(observed.line.centre.power())) / jnp.abs(observed.kz)


def unseen_depth(observed: Observed) -> PerCell:
    """`uniform_lift` where the line is no longer than speckle would make it, and else zero."""
    return jnp.where(observed.extent < constants.SHORTEST_LINE, uniform_lift(observed), 0.0)


def implausibility(observed: Observed, height: PerCell) -> PerCell:
    """`ground_penalty` of terrain at this height, under the channel furthest from it."""
    ground = phasor(observed.kz * height)
    highest = furthest(observed.points, ground)[0]
    centre, leaning = observed.line.centre, observed.leaning
    return ground_penalty(ground, highest, centre, leaning, observed.kz, observed.looks)


def crossing_heights(observed: Observed, terrain: Terrain) -> Float[Array, "2 cell"]:
    """The terrain heights at which the line meets the unit circle."""
    return terrain.nearest(angle(observed.line.crossings()) / observed.kz, observed.kz)


def _crossing_variance(observed: Observed, ground: Split) -> PerCell:
    """Of the terrain height, as if the line had been drawn through its two end points."""
    top = furthest(observed.points, ground)[0]
    bottom = furthest(observed.points, top)[0]
    variances = variance_along(stack([top, bottom]), ground_gradients(top, bottom), observed.looks)
    return jnp.minimum(variances.sum(0), jnp.pi**2 / 3) / observed.kz**2


def locate_ground(observed: Observed, terrain: Terrain, strict: bool = False) -> Ground:
    """The likelier crossing, or if `strict` the one beyond the ground channel (Cloude eq. 30).

    It is ambiguous if the odds for it are poor, or if a tall canopy shows no line at all.
    """
    kz = observed.kz
    if terrain.known or observed.channels == 1:
        variance = jnp.zeros_like(kz) if terrain.known else 1 / terrain.precision
        height = jnp.where(jnp.isfinite(variance), terrain.centre, jnp.nan)
        return Ground(height, variance, jnp.zeros_like(kz), jnp.zeros(kz.shape, bool))
    crossings = crossing_heights(observed, terrain)
    heights = terrain.settle(crossings, kz)
    variance = jax.vmap(lambda z: _crossing_variance(observed, phasor(kz * z)))(crossings)
    cost = jax.vmap(lambda z: implausibility(observed, z))(crossings)
    cost += (heights - crossings) ** 2 / (2 * variance)
    cost += terrain.cost(heights) / (1 + terrain.precision * variance)
    first = cost[0] <= cost[1]
    if strict:
        first = (observed.points[1] - observed.points[0]).dot(observed.line.direction) >= 0
    margin = jnp.where(first, cost[1] - cost[0], cost[0] - cost[1])
    height, variance = (jnp.where(first, both[0], both[1]) for both in (heights, variance))
    unseen = unseen_depth(observed)
    ambiguous = (margin < AMBIGUOUS_MARGIN) | (unseen * jnp.abs(kz) > constants.UNSEEN_PHASE)
    return Ground(height, variance, unseen, ambiguous)
