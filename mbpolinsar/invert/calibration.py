"""Estimate each track's phase error jointly with the forest, from a sample of a scene's cells.

Two parts of the errors leave no trace in the data. A phase common to all tracks cancels: the first
track is given none. A phase proportional to kz is the same as raising the terrain, or as a ramp,
tilting it. Known terrain settles that part. Otherwise it is made as small as the terrain's search
range allows, so heights are right but the terrain has an unknown offset (and, with ramps, tilt).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mbpolinsar.errors import InputError
from mbpolinsar.invert.canonical import track_matrix
from mbpolinsar.invert.catalogue import recipe_model
from mbpolinsar.invert.coherence_cost import TINY_SEPARATION, Problem, linearise
from mbpolinsar.invert.phase_errors import PhaseErrors, plane_terms
from mbpolinsar.invert.phase_start import (
    link_phases,
    plane_through,
    rough_errors,
    trial_heights,
)
from mbpolinsar.invert.search import Constraints, search_period
from mbpolinsar.invert.start_search import terrain_range
from mbpolinsar.invert.status import Status
from mbpolinsar.invert.tile import Cells
from mbpolinsar.invert.two_layer import find_minimum, pose, prepare
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics.batches import map_cells, materialise, total
from mbpolinsar.numerics.split import Split
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.whitening import pair_kz
from mbpolinsar.solve.descent import descend
from mbpolinsar.solve.levenberg import Point, Quadratic, held_at_bound
from mbpolinsar.solve.uncertainty import parameter_covariance

__all__ = ["PhaseErrors", "estimate_phase_errors"]

_FEWEST_CELLS = 20
_MOST_ROUNDS = 15
_SETTLED = 1e-3  # rad
_LARGEST_STEP = 0.4  # rad in one round; a cell's cost is close to quadratic that far
_USABLE_RANGE = 0.75  # of the terrain's: the start sees phase centres, not the ground
_COST_FLOOR = 0.05  # of the median cost: limits the weight of a cell that fits perfectly


def estimate_phase_errors(
    cells: Cells, position: Float[np.ndarray, "2 cell"], recipe: Recipe, constraints: Constraints
) -> PhaseErrors:
    """The offsets, and ramps if `recipe.calibrate` is "ramp", under which the model fits best.

    They minimise the sum over cells of log(eq. 25's cost): the likelihood when each cell has a
    variance of its own, so that a cell which fits badly has little say. Each round refits every
    cell, eliminates its parameters, and moves the errors with L-BFGS.
    """
    known = not isinstance(constraints.get("ground_height", ()), tuple | list)
    if cells.tracks == 2 and not (known and cells.channels > 1):
        raise InputError(
            "With two tracks a phase error only shifts the terrain, and cannot be told from it. "
            "Leave out --calibrate, or give a polarimetric stack a known `ground_height`."
        )
    model = recipe_model(recipe, ("noise", "temporal") if cells.tracks > 2 else ())
    constraints = {
        name: jax.tree.map(lambda v: np.broadcast_to(v, cells.looks.shape), value)
        for name, value in constraints.items()
        if name in model.parameters()
    }
    first = map_cells(_survey, (cells, constraints), model)
    usable = np.isfinite(first.local.cost) & np.isfinite(first.terrain_range).all(0)
    if usable.sum() < _FEWEST_CELLS:
        raise InputError(
            f"Calibration needs {_FEWEST_CELLS} usable cells but found {usable.sum()}. "
            "Check the mask and --window, or leave out --calibrate."
        )
    cells, position, constraints, first = jax.tree.map(
        lambda leaf: np.asarray(leaf)[..., usable], (cells, position, constraints, first)
    )
    terms = plane_terms(position)[: 3 if recipe.calibrate == "ramp" else 1]
    kz = np.median(cells.kz - cells.kz.mean(0), axis=1)
    gauge = np.stack([np.ones_like(kz)] + ([] if known else [kz]), axis=1)
    allowed = np.eye(len(kz)) - gauge @ np.linalg.pinv(gauge)

    errors = _start(first, cells, position, terms, kz, known)
    for _ in range(_MOST_ROUNDS):
        corrected = _as_errors(errors).remove(cells, position)
        local = map_cells(_survey, (corrected, constraints), model).local
        step = np.asarray(_best_step(local, terms, allowed))
        errors = errors + step
        if np.abs(step).max() < _SETTLED:
            break
    return _as_errors(errors)


def _as_errors(coefficients: Float[np.ndarray, "track term"]) -> PhaseErrors:
    relative = np.zeros((len(coefficients), 3))
    relative[:, : coefficients.shape[1]] = coefficients - coefficients[0]
    return PhaseErrors(np.angle(np.exp(1j * relative[:, 0])), relative[:, 1:])


class _Survey(NamedTuple):
    """What is learnt of a cell. `local` is its cost as a function of further phase errors."""

    local: Quadratic
    coherences: Complex[Array, "track track channel cell"]
    terrain_range: Float[Array, "2 cell"]
    period: Float[Array, " cell"]


def _survey(per_cell: tuple[Cells, Constraints], model: TwoLayer) -> _Survey:
    cells = prepare(per_cell[0])
    problem = pose(cells, per_cell[1], model)
    minimum = find_minimum(cells, problem)
    local = _cost_of_phases(minimum.x, problem, len(cells.kz))
    usable = (cells.status == Status.GOOD) & jnp.isfinite(minimum.cost)
    return _Survey(
        local._replace(cost=jnp.where(usable, minimum.cost, jnp.nan)),
        track_matrix(cells.data.channels().pairs.transpose(1, 0, 2), 1.0).complex(),
        jnp.stack(terrain_range(problem)),
        search_period(cells.kz),
    )


def _cost_of_phases(x: Point, problem: Problem, tracks: int) -> Quadratic:
    """The Gauss-Newton cost in the tracks' phases, with T_vn and the parameters following them."""
    at, search = linearise(x, problem), problem.search
    residual, separation = materialise(at.residual), at.layers.separation
    cost = total(total(residual.power(), 1)) / 2
    modelled = problem.data.pairs - residual
    turned = materialise(Split(-modelled.im, modelled.re))
    jacobian = materialise(at.jacobian())
    slope = -total(total(jacobian.dot(residual[None]), 2), 1)
    span = jnp.where(
        held_at_bound(x, slope, search.lower, search.upper), 0.0, search.upper - search.lower
    )
    # A pair's phase is its first track's error less its second's.
    signs = -pair_kz(jnp.eye(tracks, dtype=x.dtype)).T
    on_volume = signs @ (turned.dot(separation[None]) * ~at.limited[:, None])
    on_parameters = signs @ total(jacobian.dot(turned[None]), 1)
    information = total(total(jacobian[:, None].dot(jacobian[None]), 3), 2)
    variance = cost / (tracks * len(turned.re)) + 1e-9
    follow = parameter_covariance(information / variance, span) / variance
    curvature = (
        (signs[:, None] * signs[None]) @ total(turned.power())
        - total(on_volume[:, :, None] * on_volume[:, None])
        / (total(separation.power()) + TINY_SEPARATION)
        - jnp.einsum("pkc,pqc,qlc->klc", on_parameters, follow, on_parameters)
    )
    return Quadratic(cost, -signs @ total(turned.dot(residual)), curvature)


@jax.jit
def _best_step(
    local: Quadratic, terms: Float[Array, "term cell"], allowed: Float[Array, "track track"]
) -> Float[Array, "track term"]:
    """The change of the errors, projected by `allowed`, that minimises the sum of log costs."""
    cost, gradient, curvature = jax.tree.map(jnp.nan_to_num, local)
    level = cost + _COST_FLOOR * jnp.nanmedian(local.cost) + 1e-9

    def objective(step: Float[Array, "track term"]) -> Float[Array, ""]:
        phases = allowed @ step @ terms
        change = (phases * (gradient + (curvature * phases[None]).sum(1) / 2)).sum(0)
        return jnp.log1p(jnp.maximum(change, -cost) / level).mean()

    start = jnp.zeros((len(allowed), len(terms)), cost.dtype)
    bounds = -_LARGEST_STEP, _LARGEST_STEP
    return allowed @ descend(objective, start, bounds=bounds, max_steps=60, tolerance=1e-4).x


def _start(
    survey: _Survey,
    cells: Cells,
    position: np.ndarray,
    terms: np.ndarray,
    kz: Float[np.ndarray, " track"],
    known: bool,
) -> Float[np.ndarray, "track term"]:
    """Rough errors, with their part along `kz` settled."""
    linked = link_phases(survey.coherences, cells.kz)
    middle, span = survey.terrain_range.mean(0), np.median(np.ptp(survey.terrain_range, axis=0))
    linked = linked._replace(phasors=linked.phasors * np.exp(1j * linked.kz * middle))
    start = rough_errors(linked, position, terms, float(np.median(survey.period)))
    plane = plane_through(start.heights, terms, start.weights)
    if known:
        # Phase centres lie on or above the ground.
        plane[0] += _extremes(start.heights - plane @ terms, start.weights)[0]
        return start.errors - np.outer(kz, plane)
    # Level the terrain, and then shift it, no more than its search range demands.
    for tilt in np.outer(np.linspace(0, 1, 11), np.r_[0, plane[1:]]):
        low, high = _extremes(start.heights - tilt @ terms, start.weights)
        room = max(_USABLE_RANGE * span - (high - low), 0.0) / 2
        if room:
            break
    errors = start.errors - np.outer(kz, tilt)
    lifts = trial_heights(-room, room, kz, 0.05) - (low + high) / 2
    phasors = np.exp(1j * (errors[:, 0] + np.outer(lifts, kz)))
    smallest = phasors[np.abs(phasors.sum(1)).argmax()]
    errors[:, 0] = np.angle(smallest * smallest.sum().conj())
    return errors


def _extremes(heights: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.quantile(heights, [0.03, 0.97], weights=weights, method="inverted_cdf")
