"""`auto`: a fit of any model to any number of tracks, helped by the scene and the neighbours.

A first fit on a lattice, under the scene model, gives the slope and each cell's own priors. Those
have heavy tails, so that a cell's data overrule them when they clearly disagree. Where the nodes
around a cell agree on a canopy, its own fit starts from theirs instead of a global search.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mbpolinsar.invert import constants
from mbpolinsar.invert.auto.error_budget import shape_error, total_uncertainty, unconstrained
from mbpolinsar.invert.auto.posing import PairTask, auto_task, uses_one_baseline
from mbpolinsar.invert.estimate import PerCell
from mbpolinsar.invert.method import FOREST_KEYS, PAIR_KEYS, Estimate, Method, Tile, Variable
from mbpolinsar.invert.neighbours import Lattice, Prediction, clear_solutions, halo, node_steps
from mbpolinsar.invert.pair.baseline import pair_tile, sublook_margin
from mbpolinsar.invert.pair.outcome import with_terrain_errors
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.scene.calibrate import calibrate
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.invert.scene.topography import Topography, read_terrain
from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.invert.task import Task
from mbpolinsar.recipe import Recipe


class _Neighbourhood(NamedTuple):
    """What the nodes around each cell say; `uneven` is the change (m) of their heights."""

    topography: Topography
    priors: dict[str, Prior]
    dispersion: PerCell
    guess: Float[np.ndarray, "parameter cell"]
    uneven: PerCell
    unseen: PerCell


def _run(whole: Tile, recipe: Recipe) -> Estimate:
    tile, choices = whole, dict[str, Variable]()
    if uses_one_baseline(recipe, whole.cells.tracks):
        tile, choices = pair_tile(whole, recipe)
    task, scene = auto_task(tile, recipe), tile.facts or SceneModel()
    wanted = tile.has_data() & tile.interior(halo(recipe) if tile.nodes is None else (0, 0))
    with np.errstate(all="ignore"):
        around = _first_pass(task, scene, np.flatnonzero(wanted))
        topography, priors = around[:2]
        cells = topography.tilt(tile)
        surroundings = scene.surroundings(cells, topography.relief, around.dispersion)
        fit = task.fit(wanted, cells, priors, around.guess, surroundings)
        if fit.unseen is not None:  # one cell's line is too noisy to say
            unseen = np.where(np.isnan(around.unseen), fit.unseen, around.unseen) * fit.volume_power
            hidden = unseen * np.ptp(cells.kz, 0) > constants.UNSEEN_PHASE
            fit = fit._replace(
                cells=with_terrain_errors(fit.cells, unseen.astype(cells.kz.dtype), hidden)
            )
        # Only a calibration shows what misfit is usual.
        usual = min(scene.dispersion, 3) if scene.spreads else np.inf
        poor = fit.posterior.speckle.dispersion > constants.POOR_DISPERSION * usual
        flags = {
            Status.LAYOVER: topography.layover(tile),
            Status.UNCONSTRAINED: unconstrained(task, fit, priors),
            Status.POOR_FIT: poor & (fit.volume_power > 0),
        }
        fit = fit._replace(cells=fit.cells._replace(status=first_status(flags, fit.cells.status)))
        share = shape_error(task, scene, priors)
        totals = total_uncertainty(task, fit, scene, topography, share, around.uneven)
    variables, notes = task.estimate(fit)
    variables |= choices | totals | topography.variables(tile)
    return Estimate(variables, notes | topography.notes(tile))


def _first_pass(task: Task, scene: SceneModel, cells: Int[np.ndarray, " cell"]) -> _Neighbourhood:
    """Fit the nodes, and say what follows for `cells`; all is NaN for the tile's other cells."""
    tile, (lattice, nodes) = task.tile, Lattice.of(task.tile, task.recipe)
    level, on_nodes = Topography.unseen(nodes), task.on(nodes)
    before = level.tilt(nodes)
    surroundings = scene.surroundings(before, level.relief)
    first = on_nodes.fit(nodes.has_data(), before, scene.priors(on_nodes), None, surroundings)
    usable = np.isin(first.cells.status, (Status.GOOD, Status.POOR_FIT, Status.AMBIGUOUS))
    forest = usable & (first.volume_power > 0)

    def at_nodes(name: str, known: np.ndarray) -> list[np.ndarray]:
        found = first.cells.values.get(name, np.nan), first.cells.std.get(name, np.nan)
        return [np.where(known, values, np.nan).reshape(nodes.shape) for values in found]

    def everywhere(values: Float[np.ndarray, "... cell"]) -> np.ndarray:
        whole = np.full((*values.shape[:-1], len(tile.cells.looks)), np.nan, tile.cells.kz.dtype)
        whole[..., cells] = values
        return whole

    terrain, error = at_nodes("ground_height", usable)
    topography, ground = read_terrain(tile, lattice, terrain, error, cells)
    if task.recipe.median is not None:
        ground = read_terrain(
            tile, replace(lattice, side=task.recipe.median), terrain, error, cells
        )[1]
    # Heights are compared as the radar saw them, since the first slopes were only a guess.
    seen_tall = before.geometry.stretch().reshape(nodes.shape)
    lowered = 1 / topography.tilt(tile).geometry.stretch()[cells]

    def typical(values: PerCell | None) -> PerCell:
        known = np.where(forest, np.nan if values is None else values, np.nan)
        return lattice.typical(known.reshape(nodes.shape), cells)

    dispersion = typical(first.posterior.speckle.dispersion)

    def predicted(name: str) -> Prediction:
        if name == "ground_height":
            return ground
        values, std = at_nodes(name, forest)
        if name != "height":
            own = lattice.predict(values, std, cells, sloping=False)
            return own._replace(variance=own.variance + constants.LOCAL_SPREAD.get(name, 0.0) ** 2)
        own = lattice.predict(values * seen_tall, std, cells, sloping=False)
        least = (constants.LEAST_HEIGHT_VARIATION * own.value) ** 2
        return Prediction(own.value * lowered, own.variance + least, own.steps)

    local = {name: np.stack(predicted(name)[:2]) for name in task.pooled}
    if isinstance(task, PairTask):  # data that are closer to their line than speckle count for more
        for prediction in local.values():
            prediction[1] /= np.fmin(dispersion, 1)
    solutions = clear_solutions(first, task.names, nodes.shape)
    if "height" in solutions:
        solutions["height"] *= seen_tall
    guess = lattice.guess(solutions, cells, tile)
    guess[np.equal(task.names, "height")] *= lowered
    return _Neighbourhood(
        topography,
        scene.priors(task, {name: everywhere(own) for name, own in local.items()}),
        np.fmax(everywhere(dispersion), 1),
        everywhere(guess),
        everywhere(lattice.change(at_nodes("height", usable)[0] * seen_tall, cells) * lowered),
        everywhere(typical(first.unseen)),
    )


def _nodes_apart(recipe: Recipe) -> tuple[int, int]:
    """Dense nodes are taken from a whole halo rather than read again; sublooks need one too."""
    return (1, 1) if recipe.sublooks or max(node_steps(recipe)) <= 2 else node_steps(recipe)


AUTO = Method(
    "the most accurate fit for the stack: `likelihood` helped by the scene and the neighbours",
    _run,
    halo,
    sublook_margin,
    reads=FOREST_KEYS,
    survey=calibrate,
    lattice=_nodes_apart,
)
# The same method, with the further settings that one baseline has.
PAIR_AUTO = replace(AUTO, reads=(*PAIR_KEYS, *FOREST_KEYS, "median"))
