"""`auto` for one baseline: the weighted fit of the whole line, with the terrain of the neighbours.

The ground is the least certain part of a pair's solution, because it is extrapolated along the
line. Terrain is smoother than speckle, so each cell is fitted again with the median terrain of its
neighbourhood as a prior, and keeps that fit unless its own data object, as they do at a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.invert.catalogue import recipe_model
from mbpolinsar.invert.cell_fit import CellFit
from mbpolinsar.invert.pair.canopy import Target, pair_search
from mbpolinsar.invert.pair.line_cost import CERTAIN, LineProblem, line_cost, line_std, place
from mbpolinsar.invert.pair.observed import Observed
from mbpolinsar.invert.pair.outcome import Flag, conclude, fit_variables
from mbpolinsar.invert.pair.scene import Neighbourhood, Scene, pair_method
from mbpolinsar.invert.pair.settings import canopy_constraints, free_canopy
from mbpolinsar.invert.pair.terrain import PerCell, Terrain, crossing_heights, implausibility
from mbpolinsar.invert.search import Constraints
from mbpolinsar.invert.separation import restored_layers
from mbpolinsar.invert.tile import Estimate, Tile
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics.batches import in_lanes, map_cells
from mbpolinsar.numerics.split import Split, phasor, select
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.ground import AMBIGUOUS_MARGIN, angle
from mbpolinsar.signal.optimisation import hermitian_part
from mbpolinsar.signal.whitening import Whitening
from mbpolinsar.solve import minimise
from mbpolinsar.solve.levenberg import Point
from mbpolinsar.solve.starts import pick

# How far the highest channel's share of ground is expected to stray from zero: little where the
# fit rests on that assumption, and freely where the model has too few parameters to need it.
_ASSUMED_PURITY, _LOOSE_PURITY = 0.1**-2, 1.0
_OBJECTION = 6.0  # rise in negative log likelihood at which a cell rejects its neighbours' terrain
_DISTINCT = 0.3  # rad of ground phase between two solutions

Given = tuple[Observed, Terrain, Constraints]


class Candidate(NamedTuple):
    """A solution, its negative log posterior, and by how much that beats any other ground."""

    x: Point
    cost: PerCell
    converged: Flag
    margin: PerCell


class Local(NamedTuple):
    """Terrain (m), its standard deviation (m), `Candidate.margin` and `Observed.scatter`."""

    height: PerCell
    std: PerCell
    margin: PerCell
    scatter: PerCell


def _pose(given: Given, model: TwoLayer, pure: bool) -> LineProblem:
    observed, terrain, constraints = given
    constraints = {**constraints, "ground_height": terrain.constraint(observed.kz)}
    search = pair_search(model, constraints, observed.kz, observed.geometry)
    purity = _ASSUMED_PURITY if pure else _LOOSE_PURITY
    return LineProblem.of(observed, search, purity, terrain.centre, terrain.precision)


def _conditional_std(x: Point, problem: LineProblem, pure: bool) -> Point:
    if pure:
        problem = problem._replace(purity=jnp.full_like(problem.purity, CERTAIN))
    return in_lanes(lambda parts: line_std(*parts), (x, problem))


def _fit_from(problem: LineProblem, grounds: Float[Array, "start cell"]) -> Candidate:
    """The best fit reached from these terrain heights."""
    observed, search = problem.observed, problem.search

    def start(height: PerCell) -> Point:
        ground = phasor(observed.kz * height)
        volume = observed.highest(ground) * ground.conj()
        canopy = Target(volume, search, observed.kz, observed.geometry).starts(1)[:, 0]
        return search.point(search.at(canopy).values() | {"ground_height": height})

    starts = jax.vmap(start, out_axes=1)(grounds)
    found = minimise(
        line_cost, problem, starts, search.lower, search.upper, absolute_tolerance=1e-6
    )
    heights = search.at(found.x).ground_height * jnp.ones_like(found.cost)
    cost = found.cost + jax.vmap(lambda z: implausibility(observed, z))(heights)
    cost = jnp.where(jnp.isnan(cost), jnp.inf, cost)
    x, least, converged, height = pick((found.x, cost, found.converged, heights), cost.argmin(0))
    distinct = phasor(observed.kz * (heights - height)).re < np.cos(_DISTINCT)
    margin = jnp.where(distinct, cost - least, jnp.inf).min(0)
    return Candidate(jnp.where(jnp.isfinite(least), x, jnp.nan), least, converged, margin)


def _trial_grounds(observed: Observed, terrain: Terrain) -> Float[Array, "start cell"]:
    if terrain.known:
        return terrain.centre[None]
    # Where the coherences crowd together their line says nothing: try a uniform canopy's ground.
    centre, kz = observed.line.centre, observed.kz
    lift = jnp.sqrt(3 * jnp.maximum(1 - centre.power(), 0.0))
    beneath = terrain.nearest(angle(centre) / kz - lift / jnp.abs(kz), kz)
    trials = jnp.where(terrain.precision > 0, terrain.centre, beneath)[None]
    if observed.channels > 1:
        trials = jnp.concatenate([crossing_heights(observed, terrain), trials])
    return trials


def _fit_alone(given: Given, model: TwoLayer, pure: bool) -> tuple[Candidate, Local]:
    observed, terrain, _ = given
    problem = _pose(given, model, pure)
    own = _fit_from(problem, _trial_grounds(observed, terrain))
    std = dict(zip(problem.search.names, _conditional_std(own.x, problem, pure), strict=True))
    height = jnp.asarray(problem.search.at(own.x).ground_height)
    margin = jnp.minimum(own.margin, 10 * AMBIGUOUS_MARGIN)
    return own, Local(height, std.get("ground_height", 0 * height), margin, observed.scatter)


def _layers(covariance: Array, ground: Split, volume: Split) -> tuple[Array, Array]:
    """T_g and T_v of the first track, from the layers' coherences (Alonso-Gonzalez eq. 17)."""
    whitening, separation = Whitening.of(covariance, 2), volume - ground
    above = whitening.pairs(covariance)[:, :, 0] - whitening.identity() * ground
    whitened = hermitian_part(above * separation.conj()) / (separation.power() + 1e-8)
    t_ground, t_volume = restored_layers(whitened, whitening)
    return t_ground.complex(), t_volume.complex()


def _finish(
    cells: tuple[Given, Array, Candidate, Local | None], model: TwoLayer, gain: float, pure: bool
) -> CellFit:
    given, covariance, best, near = cells
    observed, terrain, _ = given
    problem, inflation = _pose(given, model, pure), 1.0
    if near is not None:
        anchor = terrain.settle(near.height, observed.kz)
        weight = gain / near.std**2
        precision = terrain.precision + weight
        anchor = (terrain.precision * terrain.centre + weight * anchor) / precision
        helped = problem._replace(anchor=anchor, precision=precision)
        joined = _fit_from(helped, anchor[None])._replace(margin=near.margin)
        # Data that scatter less than their looks imply are the more entitled to object.
        agrees = joined.cost - best.cost < _OBJECTION * near.scatter
        best, problem = select(agrees, (joined, helped), (best, problem))
        inflation = jnp.sqrt(jnp.maximum(near.scatter, 1.0))
    span = problem.search.upper - problem.search.lower
    std = jnp.minimum(_conditional_std(best.x, problem, pure) * inflation, span / 12**0.5)
    placed = place(best.x, problem)
    residual = jnp.sqrt(placed.misfit(observed.points).power().mean(0))
    ambiguous = best.margin < AMBIGUOUS_MARGIN
    fit = conclude(problem, terrain, best.x, std, residual, best.converged, ambiguous)
    layers = covariance, placed.ground, placed.volume
    t_ground, t_volume = in_lanes(lambda parts: _layers(*parts), layers)
    return fit._replace(t_ground=t_ground, t_volume=t_volume)


def _neighbourhood(recipe: Recipe) -> Neighbourhood:
    """The cells up to one and a half windows away, half a window apart; or the recipe's median."""
    if recipe.median is not None:
        return Neighbourhood.square(recipe.median)
    cells = [window / stride for window, stride in zip(recipe.window, recipe.stride, strict=True)]
    step = [max(1, int(count / 2)) for count in cells]
    reach = [max(1, int(1.5 * count / size)) for count, size in zip(cells, step, strict=True)]
    return Neighbourhood((reach[0], reach[1]), (step[0], step[1]))


def _assume(scene: Scene, model: TwoLayer) -> tuple[Constraints, bool, str]:
    """The constraints, whether the highest channel must be taken as pure volume, and a note."""
    constraints = scene.constraints
    note = "mu_min = 0: the highest channel holds no ground, unless no canopy then fits"
    if not scene.sees_ground:
        note = "one channel and no terrain: no ground in the channel"
        if "extinction" in free_canopy(model, constraints) and "extinction" not in constraints:
            constraints, note = constraints | {"extinction": 0.0}, note + ", and no extinction"
        return canopy_constraints(model, constraints, only="height"), True, note
    pure = len(free_canopy(model, constraints)) > 1
    if not pure:
        note = "the given parameters place the volume on the line; any channel may hold ground"
    return canopy_constraints(model, constraints), pure, note


def _run(tile: Tile, recipe: Recipe) -> Estimate:
    scene, model, near = Scene.of(tile, recipe), recipe_model(recipe), _neighbourhood(recipe)
    constraints, pure, note = _assume(scene, model)
    given = scene.observed, scene.terrain, scene.per_cell(constraints)
    own, local = map_cells(_fit_alone, given, model, pure=pure)
    pooled = None
    if not scene.terrain.known and scene.observed.channels > 1 and near.halo != (0, 0):
        medians = (scene.median(values, near) for values in local[1:])
        pooled = Local(scene.median_terrain(local.height, near), *medians)
    cells = given, scene.cells.covariance, own, pooled
    fit = map_cells(_finish, cells, model, near.gain(recipe), pure=pure)
    return scene.estimate(fit_variables(fit, model), note)


PAIR_AUTO = pair_method("one pair: weighted fit of the coherence line", _run, _neighbourhood)
