"""A cell's posterior as a mixture of normal distributions, one about each minimum of its cost.

A minimum of cost c and curvature H has the evidence exp(-c) det(H_prior / H)^1/2 (Laplace's
method). A broad minimum thus outweighs a narrow one that is slightly deeper.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from mbpolinsar.invert import constants
from mbpolinsar.numerics.batches import namespace
from mbpolinsar.numerics.matrices import diagonal, identity_like, invert_positive
from mbpolinsar.solve.levenberg import Solution

PerCell = Float[Any, " cell"]
PerMode = Float[Any, "mode cell"]
Modes = Float[Any, "parameter mode cell"]

_UNIFORM = 2 * np.pi  # curvature of the normal density that is as high as a uniform one of width 1
_NEGLIGIBLE = 1e-4  # of the posterior


def evidence(
    found: Solution, lower: Any, upper: Any, precision: Any, count: int
) -> tuple[PerMode, Modes]:
    """Each minimum's log evidence, and the standard deviations of its first `count` unknowns.

    The others are left at their best values. `precision` is that of each unknown's prior.
    """
    xp, span = namespace(found, lower, precision), (upper - lower)[:, None]
    # Against a bound the posterior falls off exponentially, over a distance of 1 / gradient.
    pushed = (found.x <= lower[:, None]) | (found.x >= upper[:, None])
    parts = found.curvature, found.gradient * pushed, xp.broadcast_to(span, found.x.shape)
    if xp is np:  # few starts were made, and LAPACK has nothing to compile
        solved = np.isfinite(found.cost)
        volume: Any
        variance: Any
        covariance: Any
        volume, variance = np.zeros(solved.shape), np.zeros((count, *solved.shape))
        matrix = _precision(*(part[..., solved].astype(float) for part in parts))
        covariance = np.linalg.inv(np.moveaxis(matrix, -1, 0))[:, :count, :count]
        volume[solved], variance[:, solved] = (
            np.linalg.slogdet(covariance)[1],
            diagonal(covariance.T),
        )
    else:
        covariance = invert_positive(_precision(*parts))[0][:count, :count]
        volume, variance = invert_positive(covariance)[1], diagonal(covariance)
    before = xp.log(precision[:, None] * span**2 + _UNIFORM)[:count].sum(0)
    std = xp.sqrt(xp.abs(variance)) * span[:count]
    return ((volume + before) / 2 - found.cost).astype(span.dtype), std.astype(span.dtype)


def _precision(curvature: Any, gradient: Any, span: Any) -> Any:
    """The posterior's, in units of each unknown's `span`."""
    xp = namespace(curvature)
    matrix = xp.nan_to_num(curvature * span * span[:, None])
    own = xp.nan_to_num(gradient * span) ** 2 + 1e-6 * xp.abs(diagonal(matrix)) + _UNIFORM
    return matrix + identity_like(matrix) * own


class Mixture(NamedTuple):
    """Each mode's share of the posterior, and its mean and standard deviation, by parameter."""

    weights: PerMode
    centres: dict[str, PerMode]
    widths: dict[str, PerMode]

    @staticmethod
    def of(
        odds: PerMode, centres: dict[str, PerMode], widths: dict[str, PerMode]
    ) -> tuple["Mixture", PerCell]:
        """The mixture of modes with this log evidence, and the log evidence of them all.

        Starts that met in one mode share its weight.
        """
        xp = namespace(odds, centres, widths)
        found, distance = xp.isfinite(odds), 0.0
        centres, widths = (
            {n: xp.where(found, v, 0) for n, v in by.items()} for by in (centres, widths)
        )
        for name, centre in centres.items():
            variance = widths[name] ** 2 + 1e-12
            distance += (centre[:, None] - centre) ** 2 / (variance[:, None] + variance)
        best = xp.where(found, odds, -np.inf).max(0)
        weights = xp.where(found, xp.exp(odds - best), 0)
        weights /= xp.maximum((xp.exp(-distance) * found).sum(1) if centres else 1, 1)
        whole = xp.maximum(weights.sum(0), 1e-30)
        return Mixture(weights / whole, centres, widths), best + xp.log(whole)

    def or_widths(self, widths: Mapping[str, PerCell]) -> "Mixture":
        """With these `widths` where its own are zero."""
        where = namespace(self, widths).where
        return self._replace(widths={n: where(w > 0, w, widths[n]) for n, w in self.widths.items()})

    def beside(self, share: PerCell, other: "Mixture") -> "Mixture":
        """This mixture with that `share` of the posterior, and then `other` with the rest."""
        join = namespace(self, share, other).concatenate
        return Mixture(
            join([self.weights * share, other.weights * (1 - share)]),
            *({n: join([a[n], b[n]]) for n in a} for a, b in zip(self[1:], other[1:], strict=True)),
        )

    def last(self, names: Collection[str]) -> "Mixture":
        """The last mode alone, for these parameters; any that it lacks is zero there."""
        zero = 0 * self.weights
        return Mixture(
            zero[-1:] + 1, *({n: by.get(n, zero)[-1:] for n in names} for by in self[1:])
        )

    def widened(self, name: str, std: Any) -> "Mixture":
        """With a further, independent error of a parameter."""
        return self._replace(widths=self.widths | {name: np.hypot(self.widths[name], std)})

    def distance(self, name: str, value: PerCell) -> PerCell:
        """The RMS distance of a parameter from `value`."""
        squares = (self.centres[name] - value) ** 2 + self.widths[name] ** 2
        return np.sqrt(np.sum(self.weights * squares, 0, where=self.weights > 0))

    def rivals(self, values: Mapping[str, PerCell]) -> PerCell:
        """The share of the modes that lie over three of their widths from these `values`."""
        apart = [abs(own - values[n]) > 3 * self.widths[n] for n, own in self.centres.items()]
        return np.sum(self.weights, 0, where=np.any(apart, 0) & (self.weights > 0))

    def spread(self, name: str, value: PerCell) -> PerCell:
        """Half the range that holds the central 68%, unless far modes make `distance` much more."""
        low, high = (self.quantile(name, float(ndtr(side))) for side in (-1, 1))
        return np.maximum((high - low) / 2, self.distance(name, value) * constants.RIVAL_SHARE)

    def quantile(self, name: str, level: float) -> PerCell:
        """The value below which a parameter lies with this probability."""
        own = self.centres[name] + float(ndtri(level)) * self.widths[name]
        counts = self.weights > _NEGLIGIBLE
        low, high = np.where(counts, own, np.inf).min(0), np.where(counts, own, -np.inf).max(0)
        cells, found = np.flatnonzero(high > low), np.where(counts.any(0), low, np.nan)
        parts = self.weights, self.centres[name], self.widths[name], low, high
        weights, centres, widths, low, high = (part[..., cells] for part in parts)
        for _ in range(12):
            middle = (low + high) / 2
            below = (weights * ndtr((middle - centres) / (widths + 1e-9))).sum(0) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        found[cells] = (low + high) / 2
        return found
