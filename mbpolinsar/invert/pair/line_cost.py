"""All of a pair's coherences against the two-layer line (Cloude eq. 28), weighted by speckle.

Each channel's place on the line enters linearly, and is solved for in closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mbpolinsar.invert.pair.observed import Observed
from mbpolinsar.invert.pair.terrain import PerCell
from mbpolinsar.invert.search import Search
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics.batches import materialise
from mbpolinsar.numerics.split import Split
from mbpolinsar.signal.ground import speckle_variances, unit
from mbpolinsar.solve import standard_deviation, sum_of_squares
from mbpolinsar.solve.levenberg import Point

CERTAIN = 1e12  # a `purity` that no data overrule


class LineProblem(NamedTuple):
    """What `line_cost` needs of each cell.

    `purity` is the precision of the belief that the highest channel's share of ground is zero.
    `anchor` (m) and `precision` (1/m2) are a normal prior on the terrain.
    """

    observed: Observed
    search: Search[TwoLayer]
    radial: Split
    weights: Split
    purity: PerCell
    anchor: PerCell
    precision: PerCell

    @staticmethod
    def of(
        observed: Observed,
        search: Search[TwoLayer],
        purity: PerCell | float,
        anchor: PerCell,
        precision: PerCell,
    ) -> "LineProblem":
        weights = Split(*map(jax.lax.rsqrt, speckle_variances(observed.points, observed.looks)))
        purity = purity * jnp.ones_like(anchor)
        problem = observed, search, unit(observed.points), weights, purity, anchor, precision
        return LineProblem(*materialise(problem))

    def unweighted(self) -> "LineProblem":
        return self._replace(weights=jax.tree.map(jnp.ones_like, self.weights))

    def standardised(self, offset: Split) -> Split:
        """An offset of each point, in standard deviations along and across its radius."""
        turned = offset * self.radial.conj()
        return Split(turned.re * self.weights.re, turned.im * self.weights.im)


class Placed(NamedTuple):
    """The model's two ends, each channel's share of ground mu / (1 + mu), and its prior."""

    ground: Split
    volume: Split
    share: Float[Array, "channel cell"]
    purity: Float[Array, "channel cell"]

    def misfit(self, points: Split) -> Split:
        return points - self.volume - (self.ground - self.volume) * self.share


def place(x: Point, problem: LineProblem, physical: bool = True) -> Placed:
    """Put each channel on the line of the model at `x`; if `physical`, between its ends."""
    observed, model = problem.observed, problem.search.at(x)
    ground, volume = materialise(
        [Split.of(model.coherence(observed.kz, observed.geometry, mu)) for mu in (jnp.inf, 0.0)]
    )
    along = problem.standardised(ground - volume)
    purity = problem.purity * observed.is_highest(ground)
    share = along.dot(problem.standardised(observed.points - volume))
    share = share / (along.power() + purity + 1e-9)
    return Placed(ground, volume, jnp.clip(share, 0.0, 1.0) if physical else share, purity)


def _residuals(x: Point, problem: LineProblem, physical: bool = True) -> Float[Array, "term cell"]:
    placed = place(x, problem, physical)
    misfit = problem.standardised(placed.misfit(problem.observed.points))
    impurity = (placed.share * jnp.sqrt(jax.lax.stop_gradient(placed.purity))).sum(0)
    drift = (problem.search.at(x).ground_height - problem.anchor) * jnp.sqrt(problem.precision)
    return materialise(jnp.concatenate([misfit.re, misfit.im, impurity[None], drift[None]]))


line_cost = sum_of_squares(_residuals)


def line_std(x: Point, problem: LineProblem) -> Point:
    """The Cramer-Rao bound of the free parameters at `x`, given the problem's priors."""
    objective = sum_of_squares(lambda x, problem: _residuals(x, problem, physical=False))
    span = problem.search.upper - problem.search.lower
    return standard_deviation(objective(x, problem).curvature, span)
