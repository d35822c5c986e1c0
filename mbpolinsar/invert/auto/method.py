"""`auto`, the default method: an empirical Bayes fit of any model to any number of tracks.

Each cell minimises D / phi + sum_x (nu + 1) / 2 ln(1 + (x - m)^2 / (nu s^2)). D is the complex
Wishart deviance of the cell's covariance, and phi the factor by which it exceeds that of speckle
in the cells around. The sum holds a Student's t prior with nu = 4 for each free parameter x.

By default the unknowns are the height, the terrain, the extinction or taper, the crown fraction,
the volume's temporal coherence, the noise, and each canonical channel's share of volume. Phase
errors, losses between tracks and the scene's priors are taken from `calibrate`. A first fit on a
lattice of cells gives the slope, and each cell's centres m and scales s. Where the nodes around a
cell agree on a canopy, its fit starts from their solution and skips the global search.

The method assumes that a window holds one stand of the model's profile, and that the losses
between two tracks are the same over the whole scene. docs/auto.md states it in full.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mbpolinsar.invert import constants
from mbpolinsar.invert.auto.calibrate import calibrate
from mbpolinsar.invert.auto.error_budget import shape_error, total_uncertainty, unconstrained
from mbpolinsar.invert.auto.posing import auto_task, uses_one_baseline
from mbpolinsar.invert.cell_fit import CellFit
from mbpolinsar.invert.estimate import Fit, PerCell
from mbpolinsar.invert.layer_errors import with_rivals
from mbpolinsar.invert.method import FOREST_KEYS, PAIR_KEYS, Cells, Estimate, Method, Tile, Variable
from mbpolinsar.invert.neighbours import (
    Lattice,
    Prediction,
    clear_solutions,
    halo,
    node_steps,
    posterior_spread,
)
from mbpolinsar.invert.pair.baseline import pair_tile, sublook_margin
from mbpolinsar.invert.pair.observed import ChannelChoice, observe
from mbpolinsar.invert.pair.outcome import with_terrain_errors
from mbpolinsar.invert.pair.terrain import unseen_depth
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.scene.expected import expected_purity
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.invert.scene.topography import Topography, read_terrain
from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.invert.task import Task
from mbpolinsar.models import TwoLayer
from mbpolinsar.models.profiles import Crowns
from mbpolinsar.numerics.batches import map_cells
from mbpolinsar.recipe import Recipe


class _Neighbourhood(NamedTuple):
    """What the nodes around each cell say; `uneven` is the change (m) of their heights.

    `unseen` (m) is how far one baseline's terrain may be off where no channel shows the ground.
    `fixed` holds the parameters that the nodes settle.
    """

    topography: Topography
    priors: dict[str, Prior]
    dispersion: PerCell
    guess: Float[np.ndarray, "parameter cell"]
    uneven: PerCell
    unseen: PerCell | None
    fixed: dict[str, PerCell]


def _run(whole: Tile, recipe: Recipe) -> Estimate:
    tile, choices = whole, dict[str, Variable]()
    if uses_one_baseline(recipe, whole.cells.tracks):
        tile, choices = pair_tile(whole, recipe)
    scene = tile.facts or SceneModel()
    task = auto_task(tile, scene.completing(recipe))
    wanted = tile.has_data() & tile.interior(halo(recipe) if tile.nodes is None else (0, 0))
    with np.errstate(all="ignore"):
        around = _first_pass(task, scene, np.flatnonzero(wanted))
        topography, priors = around[:2]
        task = replace(task, constraints={**around.fixed, **task.constraints})
        cells = topography.tilt(tile)
        surroundings = scene.surroundings(task, cells, topography.relief, around.dispersion)
        fit = task.fit(wanted, cells, priors, around.guess, surroundings, layers=True)
        assert fit.mixture is not None
        rivals = fit.mixture.rivals(fit.cells.values)
        fit = fit._replace(layers=with_rivals(fit.layers, fit.cells.layers(), rivals))
        if around.unseen is not None:
            fit = _with_unseen_ground(fit, around.unseen * fit.has_canopy, cells.kz)
        # Only a calibration shows what misfit is usual.
        usual = min(scene.dispersion, 3) if scene.spreads else np.inf
        poor = fit.posterior.speckle.dispersion > constants.POOR_DISPERSION * usual
        flags = {
            Status.LAYOVER: topography.layover(tile),
            Status.UNCONSTRAINED: unconstrained(task, fit, priors),
            Status.POOR_FIT: poor & fit.has_canopy,
        }
        fit = fit._replace(cells=fit.cells._replace(status=first_status(flags, fit.cells.status)))
        share = shape_error(task, scene, priors)
        totals = total_uncertainty(task, fit, scene, topography, share, around.uneven)
    variables, notes = task.estimate(fit._replace(cells=_with_taper(task, fit.cells)))
    variables |= choices | totals | topography.variables(tile)
    return Estimate(variables, notes | _assumptions(task) | topography.notes(tile))


def _unseen_ground(task: Task) -> PerCell | None:
    """Speckle alone sets the canonical channels apart, and one baseline takes that for ground."""
    cells, recipe = task.tile.cells, task.recipe
    if (
        cells.tracks > 2
        or cells.channels == 1
        or "ground_height" not in task.names
        or not isinstance(task.model, TwoLayer)
    ):
        return None
    channels = ChannelChoice.of(task.tile.pol, recipe.volume_channel, recipe.ground_channel)
    return np.fmin(map_cells(_unseen_depth, cells, channels=channels), recipe.terrain_std or np.inf)


def _unseen_depth(cells: Cells, channels: ChannelChoice) -> PerCell:
    return unseen_depth(observe(cells, channels))


def _with_unseen_ground(fit: Fit, unseen: PerCell, kz: Float[Any, "2 cell"]) -> Fit:
    mixture, hidden = fit.mixture, unseen * np.ptp(kz, 0) > constants.UNSEEN_PHASE
    assert mixture is not None
    for name in mixture.centres.keys() & {"height", "ground_height"}:
        mixture = mixture.widened(name, unseen)
    return fit._replace(cells=with_terrain_errors(fit.cells, unseen, hidden), mixture=mixture)


def _has_crowns(task: Task) -> bool:
    return isinstance(getattr(task.model, "volume", None), Crowns)


def _with_taper(task: Task, fit: CellFit) -> CellFit:
    """`Crowns`' one unknown, as the extinction and the taper that it stands for."""
    if not _has_crowns(task):
        return fit
    values: dict[str, Any] = dict(fit.values)
    std: dict[str, Any] = dict(fit.std)
    rate = Crowns.TAPER_PER_EXTINCTION
    below = np.minimum(values["extinction"], 0)
    std["crown_taper"] = np.hypot(std["crown_taper"], rate * std["extinction"] * (below < 0))
    values["crown_taper"] = values["crown_taper"] + rate * below
    values["extinction"] = values["extinction"] - below
    return fit._replace(values=values, std=std)


def _assumptions(task: Task) -> dict[str, str]:
    if not isinstance(task.model, TwoLayer):
        return {}
    notes, recipe, purity = {}, task.recipe, expected_purity(task)
    if task.tile.cells.tracks == 2:
        channels = ChannelChoice.of(task.tile.pol, recipe.volume_channel, recipe.ground_channel)
        notes["channels"] = channels.describe()
        notes["assumption"] = (
            "the given parameters place the volume on the line; any channel may hold ground"
        )
    if purity is not None:
        notes["assumption"] = (
            f"the volume has {purity.centre:g} +/- {purity.scale:g} of the power in the highest "
            f"channel (mu_min = {1 / purity.centre - 1:.2g})"
        )
    return notes


def _first_pass(task: Task, scene: SceneModel, cells: Int[np.ndarray, " cell"]) -> _Neighbourhood:
    """Fit the nodes, and say what follows for `cells`; all is NaN for the tile's other cells."""
    tile, (lattice, nodes) = task.tile, Lattice.of(task.tile, task.recipe)
    level, on_nodes = Topography.unseen(nodes), task.on(nodes)
    before = level.tilt(nodes)
    surroundings = scene.surroundings(on_nodes, before, level.relief)
    first = on_nodes.fit(nodes.has_data(), before, scene.priors(on_nodes), None, surroundings)
    usable = np.isin(first.cells.status, (Status.GOOD, Status.POOR_FIT, Status.AMBIGUOUS))
    forest = usable & first.has_canopy

    def at_nodes(name: str, known: np.ndarray) -> list[np.ndarray]:
        std = posterior_spread(first, task.names, name) if name in task.names else 0.0
        found = first.cells.values.get(name, np.nan), std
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

    def typical(values: PerCell) -> PerCell:
        return lattice.typical(np.where(forest, values, np.nan).reshape(nodes.shape), cells)

    dispersion, fixed = typical(first.posterior.speckle.dispersion), {}
    if _has_crowns(task) and "crown_tip" not in task.constraints:
        taper = np.nan_to_num(typical(_with_taper(task, first.cells).values["crown_taper"]))
        tip = -constants.TIP * np.expm1(-((taper / constants.TIP_TAPER) ** 2))
        fixed["crown_tip"], lowered = np.nan_to_num(everywhere(tip)), lowered / (1 - tip)
    unseen = _unseen_ground(on_nodes)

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

    # One baseline's canopies owe too much to their priors to serve as priors themselves.
    pooled = [name for name in task.names if tile.cells.tracks > 2 or name == "ground_height"]
    local = {name: np.stack(predicted(name)[:2]) for name in pooled}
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
        None if unseen is None else np.nan_to_num(everywhere(typical(unseen))),
        fixed,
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
