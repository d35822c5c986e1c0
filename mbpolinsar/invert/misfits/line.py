"""All of a pair's coherences against the two-layer line (Cloude eq. 28).

Each channel's place on the line enters linearly, and is solved for in closed form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mbpolinsar.invert.estimate import PerCell, Speckle
from mbpolinsar.invert.pair.observed import Observed
from mbpolinsar.numerics.batches import lanes_of
from mbpolinsar.numerics.split import Split
from mbpolinsar.numerics.sums import materialise, total
from mbpolinsar.signal.ground import speckle_variances, unit
from mbpolinsar.solve.levenberg import Point, Quadratic

CERTAIN = 1e12  # a `purity` that no data overrule
_SETTLED = 1e-5  # gain in log likelihood that is not worth another step

# The coherences of pure ground and pure volume, and their slopes (parameter, cell).
Predicted = tuple[tuple[Split, Split], tuple[Split, Split]]


class Placed(NamedTuple):
    """Each channel's share of ground mu / (1 + mu), their RMS distance from there, and the cost."""

    share: Float[Array, "channel cell"]
    distance: PerCell
    quadratic: Quadratic


class Line(NamedTuple):
    """The negative log-likelihood of `observed`.

    `purity` is the precision of the prior that the highest channel's share of ground is zero.
    """

    observed: Observed
    purity: PerCell

    def solver(self, unknowns: int) -> dict[str, Any]:
        return {"lanes": lanes_of(2), "absolute_tolerance": _SETTLED}

    def score(self, predicted: Predicted, x: Point) -> Quadratic:
        return self.place(predicted).quadratic

    def speckle(self, predicted: Predicted, x: Point, score: Quadratic) -> Speckle:
        """The Fisher information with each point's own speckle, and no limit on the shares."""
        weights = Split(*map(jax.lax.rsqrt, self._variances()))
        information = self._place(predicted, weights, self.purity, False).quadratic.curvature
        return Speckle(self.observed.scatter, jnp.ones_like(self.purity), information=information)

    def place(self, predicted: Predicted) -> Placed:
        """With the mean speckle on every point, in every direction.

        This costs little precision, and keeps a channel that is very coherent because of one
        bright branch from turning the whole line.
        """
        weight = jax.lax.rsqrt(self._variances()[1].mean(0, keepdims=True))
        return self._place(predicted, Split(weight, weight), self.purity, True)

    def _variances(self) -> tuple[Array, Array]:
        return speckle_variances(self.observed.points, self.observed.looks)

    def _place(self, predicted: Predicted, weights: Split, purity: Array, physical: bool) -> Placed:
        """Put each channel on the line; if `physical`, between its ends."""
        (ground, volume), (ground_slopes, volume_slopes) = predicted
        points = self.observed.points
        radial, weights = materialise((unit(points), weights))

        def standardised(offset: Split) -> Split:
            """In standard deviations along and across each point's radius."""
            turned = offset * radial.conj()
            return Split(turned.re * weights.re, turned.im * weights.im)

        along, offset = standardised(ground - volume), standardised(points - volume)
        purity = purity * self.observed.highest(ground)[1]
        stiffness = along.power() + purity + 1e-9
        best = along.dot(offset) / stiffness
        share = jnp.clip(best, 0.0, 1.0) if physical else best
        along, misfit, share, purity, give = materialise(
            (along, offset - along * share, share, purity, (share == best) / stiffness)
        )
        moves = volume_slopes[:, None] + (ground_slopes - volume_slopes)[:, None] * share
        moves = materialise(standardised(moves))
        # A share that is free to follow absorbs the part of a move that lies along the line.
        absorbed = moves.dot(along)
        overlap = moves[:, None].dot(moves[None]) - absorbed[:, None] * absorbed[None] * give
        cost = total(misfit.power() + purity * share**2) / 2
        distance = jnp.sqrt((points - volume - (ground - volume) * share).power().mean(0))
        return Placed(
            share, distance, Quadratic(cost, -total(moves.dot(misfit), 1), total(overlap, 2))
        )
