"""The estimator behind every fit: minimise from several starts, pick, give errors and a status.

A model and a misfit are compiled apart, and so is the solver's step. A new model therefore
compiles only its own kernel. What happens once per cell runs in NumPy, unless it is traced.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int8, PyTree

from mbpolinsar.invert.bounds import Search
from mbpolinsar.invert.cell_fit import CellFit
from mbpolinsar.invert.method import Cells
from mbpolinsar.invert.mixture import Mixture, evidence
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.numerics.batches import batch_size, is_traced, map_cells, namespace
from mbpolinsar.numerics.compiling import compiled, on_accelerator
from mbpolinsar.numerics.matrices import diagonal, identity_like
from mbpolinsar.numerics.split import Split
from mbpolinsar.numerics.sums import materialise
from mbpolinsar.solve.implicit import implicit_solution
from mbpolinsar.solve.levenberg import Point, Quadratic, Solution, minimise
from mbpolinsar.solve.starts import pick
from mbpolinsar.solve.uncertainty import Matrix, parameter_covariance

PerCell = Float[Any, " cell"]
Flag = Bool[Any, " cell"]
Starts = Float[Any, "unknown start cell"]

_RIVAL = 2.0  # another minimum within this log-likelihood makes a cell ambiguous
_POOLED_BATCHES = 8  # a CPU pools this many, so that few calls are left with a handful of cells


class Forward(Protocol):
    """A model as the solver sees it: a pytree with the cell axis last."""

    @property
    def search(self) -> Search: ...

    @property
    def unknowns(self) -> int:
        """How many of the first unknowns it reads. The others are the misfit's own."""

    def predict(self, x: Point) -> PyTree:
        """What the model predicts, and the slopes of that along each unknown."""


class Speckle(NamedTuple):
    """What speckle does to a fit at its minimum.

    `dispersion` is the misfit over that which speckle explains, and `unit` the rise in cost that
    is worth one of log-likelihood. The errors follow from `scatter`, the gradient's covariance,
    or else from the Fisher `information`.
    """

    dispersion: PerCell
    unit: PerCell
    scatter: Matrix | None = None
    information: Matrix | None = None
    details: Mapping[str, Any] = {}


class Misfit(Protocol):
    """Data and a measure of their distance from a prediction: a pytree with the cell axis last."""

    def solver(self, unknowns: int) -> dict[str, Any]:
        """Options of `minimise` for a model of that size, its `lanes` among them."""

    def score(self, predicted: PyTree, x: Point) -> Quadratic: ...

    def speckle(self, predicted: PyTree, x: Point, score: Quadratic) -> Speckle: ...


class Problem(NamedTuple):
    """Everything that defines each cell's minimum. The free parameters are its first unknowns."""

    model: Forward
    misfit: Misfit
    lower: Point
    upper: Point
    prior: Prior | None = None

    @property
    def lanes(self) -> int:
        return self.misfit.solver(self.model.unknowns)["lanes"]

    def predict(self, x: Point) -> PyTree:
        return compiled(_predict)(self.model, x[: self.model.unknowns])

    def evaluate(
        self, kernel: Callable[..., PyTree], x: Point, *others: PyTree, where: Flag | None = None
    ) -> PyTree:
        """`kernel(misfit, predicted, x, *others)` for any number of cells, at the points `x`."""
        per_cell, lanes = (self.model, self.misfit, x, others), self.lanes
        return map_cells(_evaluate, per_cell, where=where, size=lanes, staged=True, then=kernel)


def _predict(model: Forward, x: Point) -> PyTree:
    return model.predict(x)


def _evaluate(per_cell: tuple, then: Callable[..., PyTree]) -> PyTree:
    model, misfit, x, others = per_cell
    predicted = compiled(_predict)(model, x[: model.unknowns])
    return compiled(then)(misfit, predicted, x, *others)


def linearised(function: Callable[[Point], PyTree], x: Point, axis: int = -2) -> PyTree:
    """`function(x)`, and its derivatives along each row of `x` on a new `axis`."""
    value, linear = jax.linearize(function, x)
    directions = jnp.broadcast_to(np.eye(len(x), dtype=x.dtype)[..., None], (len(x), *x.shape))
    return materialise(value), jax.vmap(linear, out_axes=axis)(directions)


def _score(misfit: Misfit, predicted: PyTree, x: Point, prior: Prior | None) -> Quadratic:
    cost, gradient, curvature = found = misfit.score(predicted, x)
    if prior is None:
        return found
    penalty, pull, stiffness = prior.at(x)
    curvature += identity_like(curvature) * stiffness
    return Quadratic(cost + penalty.sum(0), gradient + pull, curvature)


def objective(x: Point, problem: Problem) -> Quadratic:
    """The misfit plus the prior's negative log-density."""
    return compiled(_score)(problem.misfit, problem.predict(x), x, problem.prior)


def minima(problem: Problem, starts: Starts, **options: Any) -> Solution:
    """Where each start leads. One that is NaN is skipped, and has an infinite cost."""
    options = problem.misfit.solver(problem.model.unknowns) | options
    return minimise(objective, problem, starts, problem.lower, problem.upper, **options)


def weigh(problem: Problem, found: Solution, where: Flag) -> tuple[Solution, Mixture, PerCell]:
    """The `minima` ranked by their evidence, their mixture, and the log evidence of them all.

    Only cells `where` are weighed; the others have one minimum, whose widths are left at zero.
    """
    xp, search = namespace(problem, found), problem.model.search
    assert problem.prior is not None
    weighed = found._replace(cost=xp.where(where, found.cost, np.inf))
    bounds = problem.lower, problem.upper
    odds, std = evidence(weighed, *bounds, problem.prior.weight, len(search.names))
    odds = xp.where(where, odds, -found.cost)
    rows = {name: search.names.index(name) for name in search.lengths()}
    modes = ({name: by[row] for name, row in rows.items()} for by in (found.x, std))
    mixture, whole = Mixture.of(odds, *modes)
    return found._replace(cost=-odds), mixture, whole


class Posterior(NamedTuple):
    """The best minimum `x` of each cell, and its errors.

    `covariance` is the scatter of `x` under speckle, and `width` the posterior's standard
    deviation by its `curvature` alone. A cell without a minimum has an infinite `cost`.
    """

    x: Point
    cost: PerCell
    curvature: Matrix
    covariance: Matrix
    std: Point
    width: Point
    speckle: Speckle
    converged: Flag
    ambiguous: Flag

    def without_matrices(self) -> "Posterior":
        """The same without what is too large to keep for a whole tile."""
        none: Any = None
        speckle = Speckle(*self.speckle[:2])
        return self._replace(curvature=none, covariance=none, speckle=speckle)


def estimate(problem: Problem, found: Solution, refined: bool = True) -> Posterior:
    """The posterior at the best of the `minima`, differentiable in all that `problem` holds.

    Points that were not `refined` on this problem, but found in stages, keep their own derivatives.
    """
    xp, search = namespace(problem, found), problem.model.search
    best = pick(found, xp.nan_to_num(found.cost, nan=np.inf).argmin(0))
    solved = xp.isfinite(best.cost)
    x = xp.where(solved, best.x, (problem.lower + problem.upper) / 2)
    if refined and is_traced(problem):
        x = jax.lax.stop_gradient(x)
        bounds = (xp.where(solved, bound, x) for bound in (problem.lower, problem.upper))
        x = implicit_solution(objective, problem, x, *bounds)
    span = problem.upper - problem.lower
    speckle, covariance, width = problem.evaluate(
        _errors, x, problem.prior, Quadratic(*best[1:4]), span, where=solved
    )
    std, count = xp.sqrt(xp.maximum(diagonal(covariance), 0.0)), len(search.names)
    apart = (xp.abs(found.x - x[:, None]) > 3 * std[:, None])[:count]
    apart = (apart & search.rows(search.lengths())[:, None]).any(0)
    ambiguous = (apart & (found.cost < best.cost + _RIVAL * speckle.unit)).any(0)
    errors = best.curvature, covariance, std, width, speckle
    return Posterior(x, best.cost, *errors, best.converged, ambiguous)


def _errors(
    misfit: Misfit, predicted: PyTree, x: Point, prior: Prior | None, best: Quadratic, span: Point
) -> tuple[Speckle, Matrix, Point]:
    speckle = misfit.speckle(predicted, x, best)
    known: Any = 0.0
    excess: Any = 0.0
    if prior is not None:
        # `Prior.at` bounds the curvature from above. On average, Student's t has (f + 1) / (f + 3)
        # of that bound, and so has the variance of its gradient.
        known = identity_like(best.curvature) * prior.at(x)[2]
        excess = known * 2 / (prior.freedom + 3)
    curvature = best.curvature if speckle.information is None else speckle.information + known
    scatter = None if speckle.scatter is None else speckle.scatter + known - excess
    by_curvature = parameter_covariance(curvature, span)
    covariance = parameter_covariance(curvature - excess, span, scatter)
    return speckle, covariance, jnp.sqrt(jnp.maximum(diagonal(by_curvature), 0.0))


def status_flags(search: Search, posterior: Posterior, poor: Flag) -> dict[Status, Flag]:
    """Where each status that any fit may have applies, given where its misfit is `poor`.

    A bound counts only for the terrain and a layer's height, and not at a height of zero: that,
    like zero extinction or noise, is an ordinary answer.
    """
    heights = {name for name in search.names if name.endswith("height")} - {"ground_layer_height"}
    x, lower, upper = posterior.x[: len(search.names)], search.lower, search.upper
    low = (x <= lower) & ((lower > 0) | search.rows(["ground_height"]))
    return {
        Status.NO_DATA: ~namespace(posterior).isfinite(posterior.cost),
        Status.NOT_CONVERGED: ~posterior.converged,
        Status.AT_BOUND: ((low | (x >= upper)) & (upper > lower) & search.rows(heights)).any(0),
        Status.POOR_FIT: poor,
        Status.AMBIGUOUS: posterior.ambiguous,
    }


class Bare(NamedTuple):
    """`where` there is no canopy, the `terrain` there, and the errors of height and terrain (m)."""

    where: Flag
    terrain: PerCell
    spreads: tuple[PerCell, PerCell]


def conclude(
    search: Search,
    posterior: Posterior,
    residual: PerCell,
    poor: Flag,
    status: Int8[Array, " cell"],
    bare: Bare | None = None,
) -> CellFit:
    """Every parameter by name, and the input's `status` or else the first of `status_flags`."""
    xp, count = namespace(posterior), len(search.names)
    x, std = posterior.x[:count], posterior.std[:count]
    if bare is not None:
        known = dict(zip(("height", "ground_height"), bare.spreads, strict=True))
        unknown = zip(search.names, (search.upper - search.lower) / 12**0.5, strict=True)
        level = search.point({"height": 0.0, "extinction": 0.0, "ground_height": bare.terrain})
        x = xp.where(bare.where, level, x)
        std = xp.where(bare.where, xp.stack([known.get(name, own) for name, own in unknown]), std)
        settled = posterior.converged | bare.where, posterior.ambiguous & ~bare.where
        posterior = posterior._replace(x=x, converged=settled[0], ambiguous=settled[1])
    values: dict[str, Any] = search.named(x)
    spreads = dict.fromkeys(values, xp.zeros_like(x[0])) | dict(zip(search.names, std, strict=True))
    flags = status_flags(search, posterior, poor)
    flags[Status.NO_DATA] |= ~xp.isfinite(x.sum(0) + residual)
    return CellFit(values, spreads, None, None, residual, first_status(flags, status))  # type: ignore[arg-type]


class Surroundings(NamedTuple):
    """What the scene model says of each cell.

    `losses` are the factors of `models.decorrelation.KnownLosses` for every pair. `dispersion` is
    the factor by which the model is expected to miss the data, and divides the looks.
    `cross_noise` is the noise power of the last polarisation over that of the others, and
    `weakness` the scene's usual power over the cell's. `purity` is the prior on the highest share
    of volume in any channel, which is expected near `volume_channel` (pol, cell). `mechanisms`
    (pol, channel, cell) are channels that replace the canonical ones.
    """

    losses: Float[Array, "4 pair cell"]
    dispersion: PerCell
    cross_noise: PerCell
    weakness: PerCell
    purity: Prior
    volume_channel: Split
    mechanisms: Split | None = None


class Given(NamedTuple):
    """What a fit is given. A `guess` that is not NaN is a canopy, and spares the start search."""

    cells: Cells
    search: Search
    priors: Mapping[str, Prior] = {}
    guess: Point | None = None
    scene: Surroundings | None = None


class Fit(NamedTuple):
    """What a fit returns. `canopy` is the probability that there is one.

    The `problem`, and the posterior's matrices, are given only to a caller that asks to `keep`.
    A fit in a scene has the `mixture` of all its modes. An estimator gives its `layers` as a
    function that returns their `LayerErrors`, which `fit_cells` calls only if it is asked to.
    """

    cells: CellFit
    posterior: Posterior
    canopy: PerCell
    problem: Problem | None
    mixture: Mixture | None = None
    layers: Any = None

    @property
    def has_canopy(self) -> Flag:
        return self.canopy >= 0.5

    def with_medians(self, search: Search) -> "Fit":
        """On the host: the lengths of a canopy as the medians of the `mixture`, if there is one."""
        if self.mixture is None:
            return self
        values: dict[str, Any] = dict(self.cells.values)
        for name in self.mixture.centres:
            median = self.mixture.quantile(name, 0.5).clip(*search.range_of(name))
            kept = ~self.has_canopy | np.isnan(values[name])
            values[name] = np.where(kept, values[name], median)
        return self._replace(cells=self.cells._replace(values=values))


def fit_cells(
    fit: Callable[..., Fit],
    given: Given,
    *others: PyTree,
    where: Flag | None = None,
    keep: bool = False,
    layers: bool = False,
    **static: Hashable,
) -> Fit:
    """`fit(given, *others, **static)` for any number of cells, of which only `where` count."""
    size = batch_size(len(given.cells.covariance) ** 2, on_accelerator())
    if not on_accelerator():
        wanted = len(given.cells.looks) if where is None else int(where.sum()) + 1
        size = -(-wanted // -(-max(wanted, 1) // (_POOLED_BATCHES * size))) or 1
    run = partial(map_cells, _fit_batch, (given, others), where=where, size=size, staged=True)
    with np.errstate(all="ignore"):
        return run(fit=fit, keep=keep, layers=layers, settings=tuple(static.items()))


def _fit_batch(
    per_cell: tuple, fit: Callable[..., Fit], keep: bool, layers: bool, settings: tuple
) -> Fit:
    found = fit(per_cell[0], *per_cell[1], **dict(settings))
    found = found._replace(
        cells=found.cells.without_unusable(), layers=found.layers() if layers else None
    )
    if keep:
        return found
    return found._replace(posterior=found.posterior.without_matrices(), problem=None)
