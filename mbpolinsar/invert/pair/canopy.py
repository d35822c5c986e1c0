"""Stage three: the canopy whose coherence matches a measured one (Cloude eq. 32 to 36)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mbpolinsar.invert.search import Constraints, Search
from mbpolinsar.models import Geometry, TwoLayer
from mbpolinsar.numerics.batches import materialise
from mbpolinsar.numerics.split import Split
from mbpolinsar.signal.geometry import ambiguity_height
from mbpolinsar.solve import Solution, implicit_solution, minimise, sum_of_squares
from mbpolinsar.solve.levenberg import Objective, Point
from mbpolinsar.solve.starts import best_starts, pick, unit_grid

NEGLIGIBLE_MISFIT = 1e-12  # half a squared distance between coherences


def pair_search(
    model: TwoLayer, constraints: Constraints, kz: Float[Array, " cell"], geometry: Geometry
) -> Search[TwoLayer]:
    """The free parameters; by default the height ranges up to the canopy's ambiguity height."""
    return Search.of(model, constraints, ambiguity_height(kz * geometry.stretch()))


class Target(NamedTuple):
    """A volume coherence, with the terrain's phase taken out, and the canopies to try on it."""

    coherence: Split
    search: Search[TwoLayer]
    kz: Float[Array, " cell"]
    geometry: Geometry

    def modelled(self, x: Point) -> Split:
        model = self.search.at(x).replace(ground_height=0.0)
        return Split.of(model.coherence(self.kz, self.geometry, 0.0))

    def starts(self, keep: int) -> Float[Array, "parameter keep cell"]:
        """The canopies of a coarse grid that come closest."""
        declared, search = self.search.model.parameters(), self.search
        counts = [1 if name == "ground_height" else declared[name].starts for name in search.names]
        return best_starts(
            lambda x: (self.modelled(x) - self.coherence).power(),
            unit_grid(counts),
            search.lower,
            search.upper,
            keep,
        )


def _distance(x: Point, target: Target) -> Float[Array, "2 cell"]:
    difference = target.modelled(x) - target.coherence
    return materialise(jnp.stack([difference.re, difference.im]))


def _magnitude_gap(x: Point, target: Target) -> Float[Array, "1 cell"]:
    """The sine of the difference of acos |gamma|, which grows in step with the height."""
    modelled, measured = (
        jnp.clip(value.power(), 1e-14, 1 - jnp.finfo(x.dtype).eps)
        for value in (target.modelled(x), target.coherence)
    )
    return (jnp.sqrt(modelled * (1 - measured)) - jnp.sqrt(measured * (1 - modelled)))[None]


def _solve(objective: Objective, target: Target, starts: Array) -> Solution:
    bounds = target.search.lower, target.search.upper
    found = minimise(objective, target, starts, *bounds, absolute_tolerance=NEGLIGIBLE_MISFIT)
    best = pick(found, found.cost.argmin(0))
    x = implicit_solution(objective, target, best.x, *bounds)
    return best._replace(x=jnp.where(jnp.isfinite(best.cost), x, jnp.nan))


def match_coherence(target: Target) -> Solution:
    """The canopy whose coherence is closest in the complex plane (eq. 33 and 35)."""
    return _solve(sum_of_squares(_distance), target, target.starts(1))


def match_magnitude(target: Target) -> Solution:
    """The height whose coherence has the measured magnitude (eq. 36)."""
    lower, upper = target.search.lower, target.search.upper
    # acos |gamma| is close to kz h / sqrt(12) for a uniform layer, and less for any other.
    angle = jnp.arccos(jnp.sqrt(jnp.minimum(target.coherence.power(), 1.0)))
    guess = jnp.clip(3.4 * angle / jnp.abs(target.kz * target.geometry.stretch()), lower, upper)
    return _solve(sum_of_squares(_magnitude_gap), target, guess[:, None])
