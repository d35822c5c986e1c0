"""Fit all cells of a scene together, with shared parameters and spatial penalties."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.invert.arrays import fit_arrays
from mbpolinsar.invert.bounds import Constraints, free_names
from mbpolinsar.invert.catalogue import recipe_model
from mbpolinsar.invert.estimate import Fit, Problem, objective
from mbpolinsar.invert.gridded import flatten_grid, warn_unused
from mbpolinsar.invert.misfits.dense import Dense
from mbpolinsar.models import CovarianceModel, Profile, TwoLayer
from mbpolinsar.models.conversion import as_covariance_model, needs_general_fit
from mbpolinsar.numerics.angles import refuses_degrees
from mbpolinsar.numerics.compiling import compiled
from mbpolinsar.numerics.matrices import diagonal
from mbpolinsar.recipe import Recipe
from mbpolinsar.solve.descent import Descent, descend
from mbpolinsar.solve.levenberg import Point
from mbpolinsar.solve.uncertainty import parameter_covariance

_TOLERANCE = 1e-6
_CONDITION = 1000  # of a loaded covariance, roughly

Maps = dict[str, Float[Array, "..."]]
Penalty = Callable[[Maps], Float[Array, ""]]


class SceneFit(NamedTuple):
    """A map of each free parameter (NaN without data), or one number where it is shared.

    `history` is the cost at each step, counted from that of the cells' separate fits.
    """

    values: dict[str, Float[np.ndarray, "..."]]
    converged: bool
    history: Float[np.ndarray, " step"]


class _Separate(NamedTuple):
    """A cell fitted on its own. `weight` times its cost is close to a negative log-likelihood.

    `x` holds the free parameters, and after them any other unknowns of the cell.
    """

    problem: Problem
    x: Point
    cost: Float[Array, " cell"]
    stiffness: Point
    weight: Float[Array, " cell"]
    bare: Bool[Array, " cell"]
    converged: Bool[Array, " cell"]


@refuses_degrees
def fit_scene(
    covariance: ArrayLike,
    kz: ArrayLike,
    incidence: ArrayLike,
    looks: ArrayLike,
    model: TwoLayer | Profile | CovarianceModel | None = None,
    *,
    slope: ArrayLike = 0.0,
    parameters: Constraints | None = None,
    shared: Collection[str] = (),
    penalty: Penalty | None = None,
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    pol: Sequence[str] | None = None,
    times: ArrayLike | None = None,
) -> SceneFit:
    """Minimise the cells' misfit (Alonso-Gonzalez eq. 25) plus a penalty, from their own best fits.

    Each cell's misfit is divided by its variance under speckle, so the sum is close to a negative
    log-likelihood and `penalty` reads as a negative log-prior. With neither it nor `shared`, the
    cells' own fits are the answer. The scene is held in memory.

    Args:
        covariance: Complex, shaped (*grid, track * pol, track * pol). NaN marks no data.
        kz: rad/m, shaped (track,) or (*grid, track).
        incidence: Radians. Like `looks` and `slope`, a scalar or a map.
        looks: Independent looks in each covariance.
        model: By default random volume over ground. A `CovarianceModel` is fitted by its Wishart
            likelihood, with matrices of its own in each cell.
        slope: Range slope in radians.
        parameters: For any parameter, a value or map that fixes it, or a (lower, upper) tuple.
        shared: Names of the parameters that take one value in the whole scene.
        penalty: A JAX function from the free parameters, by name and shaped like the grid unless
            shared, to a number. Cells without data hold finite values that only it moves.
        optimiser: Any from optax; L-BFGS by default. A unit step is about one standard deviation.
        max_steps: Of the optimiser.
        pol: The channels that a `CovarianceModel` sees: HH, HV, VV, or HH, HV, or HV by default.
        times: Of the tracks, in seconds, for such a model.
    """
    general = needs_general_fit(model)
    fitted = as_covariance_model(model) if general else recipe_model(Recipe(model=model))
    cells, constraints, grid = flatten_grid(
        covariance, kz, incidence, slope, looks, parameters or {}
    )
    names = free_names(fitted, constraints)
    for name in set(shared) - set(names):
        raise unknown_name("free parameter", name, names)
    if not general:
        warn_unused("only a covariance model reads it", pol=pol, times=times)
    separate = _separate(fit_arrays(cells, constraints, fitted, pol=pol, times=times, keep=True))
    usable = separate.weight > 0
    if not usable.any():
        raise InputError("No cell has data and enough looks. Check the covariances and `looks`.")
    values, converged = dict(zip(names, separate.x, strict=False)), separate.converged[usable].all()
    history = np.zeros(0)
    if shared or penalty is not None:
        settings: dict[str, Any] = {
            "grid": grid,
            "penalty": penalty,
            "optimiser": optimiser,
            "steps": max_steps,
        }
        # Compiled anew: what a penalty or an optimiser closes over may have changed since.
        run = compiled.__wrapped__(partial(_fit_together, shared=frozenset(shared), **settings))
        found = jax.device_get(run(separate))
        values, converged, history = found.x, found.converged, found.history[: found.steps]
    else:
        warn_unused("nothing is shared and there is no penalty", optimiser=optimiser)
    for name in set(names) - set(shared):
        values[name] = np.where(usable, values[name], np.nan).reshape(grid)
    return SceneFit({name: values[name] for name in names}, bool(converged), history)


def _separate(fit: Fit) -> _Separate:
    found, problem = fit.posterior, fit.problem
    assert problem is not None
    names, weight = problem.model.search.names, np.ones_like(found.cost)
    if not isinstance(problem.misfit, Dense):
        # For a likelihood the gradient's covariance equals the curvature; make their traces agree.
        metric = compiled(parameter_covariance)(found.curvature, problem.upper - problem.lower)
        scatter, curvature = (
            np.asarray(metric) * m for m in (found.speckle.scatter, found.curvature)
        )
        with np.errstate(all="ignore"):
            variance = scatter.sum((0, 1)) / curvature.sum((0, 1))
            weight = 1 / np.maximum(variance, 1e-3 / problem.misfit.looks)  # type: ignore[attr-defined]
    x: Any = np.concatenate([[fit.cells.values[name] for name in names], found.x[len(names) :]])
    usable = np.isfinite(found.cost + weight + x[0])
    bare, stiffness = usable & (fit.canopy == 0), diagonal(found.curvature)
    measures: Any = found.cost, stiffness, np.where(usable, weight, 0), bare, found.converged | bare
    return _Separate(problem, x, *measures)


def _fit_together(
    separate: _Separate,
    shared: frozenset[str],
    grid: tuple[int, ...],
    penalty: Penalty | None,
    optimiser: optax.GradientTransformation | None,
    steps: int,
) -> Descent:
    problem = separate.problem
    search, usable = problem.model.search, separate.weight > 0

    def weighted(values: Array) -> Array:
        return jnp.where(usable, separate.weight * values, 0.0)

    start, lower, upper, scale = {}, {}, {}, {}
    names = (
        *search.names,
        *(f"unknown {row}" for row in range(len(search.names), len(separate.x))),
    )
    for row, name in enumerate(names):
        x, low, high = (
            jnp.where(usable, rows[row], jnp.nan)
            for rows in (separate.x, problem.lower, problem.upper)
        )
        stiffness = weighted(separate.stiffness[row])
        if name in shared:
            x, low, high = jnp.nanmedian(x), jnp.nanmax(low), jnp.nanmin(high)
            stiffness = stiffness.sum()
        else:
            # Eq. 25 would explain bare ground's noise by a faint canopy of any height.
            low, high = (jnp.where(separate.bare & (name == "height"), x, b) for b in (low, high))
            x = jnp.where(usable, x, jnp.nanmean(x))
            low, high = (
                jnp.where(usable, low, jnp.nanmin(low)),
                jnp.where(usable, high, jnp.nanmax(high)),
            )
            stiffness = jnp.where(usable, stiffness, stiffness.sum() / usable.sum())
        start[name], lower[name], upper[name] = x, low, high
        scale[name] = jax.lax.rsqrt(stiffness + 12 / (high - low) ** 2)

    def cost(values: Maps) -> Float[Array, ""]:
        x = jnp.stack([jnp.broadcast_to(values[name], usable.shape) for name in names])
        # The objective brings its own gradient, which is cheaper than differentiating it.
        fixed = jax.lax.stop_gradient(x)
        misfit, gradient, _ = objective(fixed, problem)
        summed = weighted(misfit - separate.cost).sum()
        summed += (weighted(gradient) * (x - fixed)).sum()
        maps = {name: values[name].reshape(() if name in shared else grid) for name in search.names}
        return summed if penalty is None else summed + penalty(maps)

    tolerance: Any = _TOLERANCE
    if isinstance(problem.misfit, Dense):
        # Gains below the likelihood's rounding error cannot be seen. No more than the first cost is
        # to be gained, and the tolerance is a share of that.
        error = jnp.linalg.norm(weighted(problem.misfit.looks)) * jnp.finfo(x.dtype).eps
        tolerance = jnp.clip(_CONDITION * error / jnp.abs(cost(start)), _TOLERANCE, 0.01)
    options: Any = {
        "bounds": (lower, upper),
        "scale": scale,
        "max_steps": steps,
        "tolerance": tolerance,
    }
    return descend(cost, start, optimiser, **options)
