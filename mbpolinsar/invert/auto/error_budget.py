"""The total uncertainty of `auto`'s lengths: the posterior, widened by the errors of the model.

Those errors are taken to be independent and normal, so they add in quadrature to the width of
every mode. Their sizes are empirical, and `constants` holds them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mbpolinsar.invert import constants
from mbpolinsar.invert.estimate import Fit, Flag, PerCell
from mbpolinsar.invert.method import Tile, Variable
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.invert.scene.topography import Topography
from mbpolinsar.invert.task import Task


def shape_error(task: Task, scene: SceneModel, priors: Mapping[str, Prior]) -> PerCell | float:
    """The share of height by which the profile's shape and the scene's estimates may be off.

    It is larger where the crowns around taper, or might. Lidar measures it instead.
    """
    if scene.has_lidar:
        return 0.0
    tip = constants.TIP_ERROR / 2
    if "extinction" in priors and task.tile.cells.tracks > 2:
        around = np.maximum(priors["extinction"].centre, 0)
        tip = constants.TIP_ERROR * np.exp(-around / constants.TIP_FADING)
    return np.sqrt(constants.SHAPE_ERROR**2 + tip**2 + scene.height_error**2)


def total_uncertainty(
    task: Task,
    fit: Fit,
    scene: SceneModel,
    topography: Topography,
    share: PerCell | float,
    uneven: PerCell,
) -> dict[str, Variable]:
    """`NAME_uncertainty` of every length, the height's quantiles, and the canopy's probability.

    `share` is the `shape_error`, and `uneven` the height's change (m) to the windows around.
    """
    (values, std), declared, mixture = fit.cells[:2], task.model.parameters(), fit.mixture
    assert mixture is not None
    share = np.hypot(share, _slope_error(task.tile, topography, scene))
    for name, centres in mixture.centres.items():
        parts: list[Any] = [centres * share]
        if name == "ground_height":
            below, metres = constants.GROUND_ERROR
            parts = [below * values.get("height", 0.0), metres, scene.terrain_error]
        if name == "height":
            # Speckle alone makes neighbours differ, and is counted already.
            change = np.sqrt(np.fmax(uneven**2 - 2 * std[name] ** 2, 0))
            parts += [constants.UNEVEN_ERROR * change, constants.BARE_ERROR * (centres == 0)]
        mixture = mixture.widened(name, np.sqrt(sum(map(np.square, parts))))

    def variable(found: Any, units: str, description: str) -> Variable:
        found = np.where(np.isnan(fit.cells.residual), np.nan, found)
        return Variable(found.astype(fit.cells.residual.dtype), units, description)

    variables = {}
    for name in sorted(mixture.centres.keys() | {"height", "ground_height"} & declared.keys()):
        total = mixture.spread(name, values[name]) if name in mixture.centres else 0.0
        description = f"standard deviation of the total error of {name}"
        variables[f"{name}_uncertainty"] = variable(total, "m", description)
    if "height" not in declared:
        return variables
    low = high = height = values["height"]
    if "height" in mixture.centres:
        low, high = (mixture.quantile("height", level) for level in (0.05, 0.95))
    return variables | {
        "height_low": variable(np.clip(low, 0, height), "m", "5% quantile of height"),
        "height_high": variable(np.maximum(high, height), "m", "95% quantile of height"),
        "canopy_probability": variable(fit.canopy, "1", "probability that there is a canopy"),
    }


def _slope_error(tile: Tile, topography: Topography, scene: SceneModel) -> PerCell:
    """The share of height: the stretch changes by 1 / tan(local incidence) per radian of slope."""
    cells = topography.tilt(tile)
    error: Any = constants.SLOPE_ERROR
    if tile.ground_spacing is None and not tile.slope_given:
        error = np.hypot(constants.UNKNOWN_SLOPE, topography.rise / 3)  # at a spacing of some 3 m
    elif not tile.slope_given:
        error = np.hypot(error, constants.SCREEN_TILT * scene.terrain_error)
    return error / np.tan(np.asarray(cells.incidence - cells.slope))


def unconstrained(task: Task, fit: Fit, priors: Mapping[str, Prior]) -> Flag:
    """Whether a cell's own data leave its height open, so that it is its prior's."""
    if "height" not in task.names:
        return np.zeros(fit.canopy.shape, bool)
    height, std = (np.asarray(by["height"]) for by in fit.cells[:2])
    if "height" in priors:
        precision = fit.posterior.width[task.names.index("height")] ** -2
        std = np.where(height > 0, (precision - priors["height"].at(height)[2]) ** -0.5, std)
    share, metres = constants.UNCONSTRAINED
    return ~(std <= np.maximum(share * height, metres))
