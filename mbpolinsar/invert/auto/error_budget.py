"""The whole error of `auto`'s lengths: a fit's own, and what the data leave open.

The parts add in quadrature. `constants` has their sizes, and docs/uncertainty.md their calibration.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mbpolinsar.invert import constants
from mbpolinsar.invert.auto.posing import PairTask
from mbpolinsar.invert.estimate import Fit, Flag, PerCell
from mbpolinsar.invert.method import Tile, Variable
from mbpolinsar.invert.neighbours import rival_distance
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.invert.scene.report import spans_hours
from mbpolinsar.invert.scene.topography import Topography
from mbpolinsar.invert.task import Task


def shape_error(task: Task, scene: SceneModel, priors: Mapping[str, Prior]) -> PerCell | float:
    """The share of height by which the profile's shape and the scene's estimates may be off.

    It is larger where the forest around seems not to attenuate at all. Lidar measures it instead.
    """
    if isinstance(task, PairTask):
        revisit = constants.PAIR_REVISIT_ERROR * spans_hours(task.tile, task.recipe)
        return np.hypot(constants.PAIR_SHAPE_ERROR * (not scene.has_lidar), revisit)
    if scene.has_lidar:
        return 0.0
    taper = constants.PAIR_SHAPE_ERROR
    if "extinction" in priors:
        around = np.maximum(priors["extinction"].centre, 0)
        taper = constants.TAPER_ERROR * np.exp(-around / constants.TAPER_FADING)
    return np.sqrt(constants.SHAPE_ERROR**2 + taper**2 + scene.height_error**2)


def total_uncertainty(
    task: Task,
    fit: Fit,
    scene: SceneModel,
    topography: Topography,
    share: PerCell | float,
    uneven: PerCell,
) -> dict[str, Variable]:
    """`NAME_uncertainty` of the height, the terrain and any other free length; 0 if it was fixed.

    `share` is the `shape_error`, and `uneven` the height's change (m) to the windows around.
    """
    (values, std), declared, variables = fit.cells[:2], task.model.parameters(), {}
    lengths = {name for name in task.names if declared[name].units == "m"}
    share = np.hypot(share, _slope_error(task.tile, topography, scene))
    for name in sorted(lengths | {"height", "ground_height"} & declared.keys()):
        parts: list[Any] = [rival_distance(fit, task.names, name)]
        if name == "ground_height":
            below, metres = constants.GROUND_ERROR
            parts += [below * values.get("height", 0.0), metres, scene.terrain_error]
        else:
            parts += [values[name] * share]
        if name == "height":
            # Speckle alone makes neighbours differ, and is counted already.
            change = np.sqrt(np.fmax(uneven**2 - 2 * std[name] ** 2, 0))
            parts += [constants.UNEVEN_ERROR * change, constants.BARE_ERROR * (values[name] == 0)]
        total = np.sqrt(std[name] ** 2 + (std[name] > 0) * sum(map(np.square, parts)))
        description = f"standard deviation of the total error of {name}"
        variables[f"{name}_uncertainty"] = Variable(total.astype(std[name].dtype), "m", description)
    return variables


def _slope_error(tile: Tile, topography: Topography, scene: SceneModel) -> PerCell:
    """The share of height: the stretch changes by 1 / tan(local incidence) per radian of slope."""
    cells = topography.tilt(tile)
    error = np.hypot(constants.SLOPE_ERROR, constants.SLOPE_SHARE * np.asarray(cells.slope))
    if tile.ground_spacing is None and not tile.slope_given:
        error = np.hypot(constants.UNKNOWN_SLOPE, topography.rise / 3)  # at a spacing of some 3 m
    elif not tile.slope_given:
        error = np.hypot(error, constants.SCREEN_TILT * scene.terrain_error)
    return error / np.tan(np.asarray(cells.incidence - cells.slope))


def unconstrained(task: Task, fit: Fit, priors: Mapping[str, Prior]) -> Flag:
    """Whether a cell's own data leave its height open, so that it is its prior's."""
    if "height" not in task.names:
        return np.zeros(fit.volume_power.shape, bool)
    height, std = (np.asarray(by["height"]) for by in fit.cells[:2])
    if "height" in priors:
        precision = fit.posterior.width[task.names.index("height")] ** -2
        std = np.where(height > 0, (precision - priors["height"].at(height)[2]) ** -0.5, std)
    share, metres = constants.UNCONSTRAINED
    return ~(std <= np.maximum(share * height, metres))
