"""What 80 lidar shots from a third of the image do for `auto`.

Run `python -m benchmarks.lidar [--quick] [FOLDER ...]`. A folder holds stack.nc and truth.nc, as
`benchmarks.forests` writes them; by default its conifers are simulated, and the lidar scenes are
added where present. Shots have 2 m of noise, and each of the six thirds gets 10 draws. Errors (m)
are over the forest of the whole image. A scene is fitted once on a grid of the centres that shots
may move, and the draws interpolate between those fits.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import mbpolinsar
from benchmarks import forests
from benchmarks.real_forests import SHARED
from mbpolinsar.invert import constants
from mbpolinsar.invert.method import Estimate, Tile, Variable
from mbpolinsar.invert.registry import method_for
from mbpolinsar.invert.scene.lidar import (
    Refit,
    calibrate_heights,
    calibrated_variables,
    edge_reach,
    heights_within_stands,
)
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.io import open_stack
from mbpolinsar.recipe import Recipe

LIDAR_SCENES = SHARED / "lidar-scenes"
SHOTS, NOISE, DRAWS = 80, 2.0, 10
STEPS = (-2, -1, 0, 1)  # from each centre, in scales of its prior
MISPLACEMENT = 1.25  # cells; about 10 m
MAPS = "height", "height_uncertainty"

Draws = Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]


def draws(height: np.ndarray, forest: np.ndarray) -> Draws:
    """The cells and heights of shots in the forest of each third of the image."""
    for axis, third in np.ndindex(2, 3):
        cells = np.argwhere(
            forest & (np.indices(forest.shape)[axis] * 3 // forest.shape[axis] == third)
        )
        for seed in range(DRAWS if len(cells) >= SHOTS / 4 else 0):
            rng = np.random.default_rng([1, axis, third, seed])
            at = tuple(rng.choice(cells, SHOTS, replace=len(cells) < SHOTS).T)
            yield at, height[at] + rng.normal(0, NOISE, SHOTS)


def spoiled(height: np.ndarray, forest: np.ndarray) -> Draws:
    """The `draws` with every shot misplaced, and a tenth of them anywhere from 0 to 80 m."""
    rng, last = np.random.default_rng(2), np.subtract(forest.shape, 1)[:, None]
    for at, lidar in draws(height, forest):
        lidar[: SHOTS // 10] = rng.uniform(0, 80, SHOTS // 10)
        angle = rng.uniform(0, 2 * np.pi, SHOTS)
        moved = np.array(at) + MISPLACEMENT * np.array([np.cos(angle), np.sin(angle)])
        yield tuple(np.clip(np.rint(moved), 0, last).astype(int)), lidar


def fitted_grid(stack: xr.Dataset, recipe: Recipe) -> tuple[xr.Dataset, SceneModel, Any]:
    """The fit, its scene model, and its `MAPS` as a function of the centres."""
    method, seen, axes = method_for(recipe, stack.sizes["track"]), [], {}

    def run(tile: Tile, recipe: Recipe) -> Estimate:
        variables = method.run(tile, recipe).variables
        seen.append(tile.facts)
        for name, (scale, *bounds) in constants.LIDAR_CENTRES.items() if tile.facts else ():
            axes[name] = np.clip(
                tile.facts.spreads[name].centre + np.multiply(STEPS, scale), *bounds
            )
        for index in product(range(len(STEPS)), repeat=2):
            facts = tile.facts
            if facts is not None:
                pairs = zip(axes, index, strict=True)
                moved = {n: facts.spreads[n]._replace(centre=axes[n][i]) for n, i in pairs}
                facts = replace(facts, spreads={**facts.spreads, **moved}, has_lidar=True)
            found = method.run(replace(tile, facts=facts), recipe).variables if facts else variables
            variables |= {f"{name} {index}": found[name] for name in MAPS}
        return Estimate(variables, {})

    fit = mbpolinsar.fit(stack, recipe, method=replace(method, run=run), workers=1).fillna(0)
    (first, rows), (second, columns) = (np.unique(a, return_index=True) for a in axes.values())
    maps = [[[fit[f"{n} {i, j}"] for n in MAPS] for j in columns.tolist()] for i in rows.tolist()]
    curve = RegularGridInterpolator((first, second), np.array(maps), "linear", False, None)
    return fit, seen[-1], curve


def compared(stack: xr.Dataset, truth: xr.Dataset) -> dict[str, Any]:
    recipe = Recipe.of({key: truth.attrs[key] for key in ("window", "stride")})
    return figures(recipe, truth, *fitted_grid(stack, recipe))


def figures(
    recipe: Recipe, truth: xr.Dataset, fit: xr.Dataset, scene: SceneModel, curve: Any
) -> dict[str, Any]:
    """Against the truth, and against multiples of it that leave the radar 0 or 15% off."""
    radar, forest = fit.height.values, truth.forest.values
    within = heights_within_stands(radar, fit.status.values, edge_reach(recipe))
    per_window = np.divide(recipe.window, recipe.stride)

    def maps(scene: SceneModel) -> np.ndarray:
        return curve([scene.spreads[name].centre for name in constants.LIDAR_CENTRES])[0]

    def errors(height: np.ndarray, known: np.ndarray) -> list[float]:
        miss = (height - known)[forest]
        return [np.sqrt(np.mean(miss**2)), miss.mean()]

    def corrected(at: tuple[np.ndarray, ...], lidar: np.ndarray, known: np.ndarray) -> list[float]:
        place, extent = (np.transpose(at) + 0.5) / per_window, radar.shape / per_window
        refit = Refit(scene, lambda other: maps(other)[0][at], "crown_taper" in fit)
        calibration, found = calibrate_heights(within[at], lidar, place, extent, refit)
        own = zip(MAPS, maps(found.facts or scene), strict=True)
        own = calibrated_variables({n: Variable(v, "m", "") for n, v in own}, calibration)
        height, uncertainty = (own[name].values for name in MAPS)
        return [*errors(height, known), np.mean((abs(height - known) <= uncertainty)[forest])]

    true = truth.height.values
    unbiased = true * radar[forest].mean() / true[forest].mean()
    cases = {"true": true, "spoiled": true, "unbiased": unbiased}
    found = {}
    for name, known in (cases | {"+15%": unbiased / 1.15, "-15%": unbiased / 0.85}).items():
        shots = (spoiled if name == "spoiled" else draws)(known, forest)
        rmse, bias, covered = np.transpose([corrected(*draw, known) for draw in shots])
        before = errors(radar, known)
        found[name] = {
            "rmse_before": before[0],
            "bias_before": before[1],
            "rmse": rmse.mean(),
            "bias": bias.mean(),
            "size_of_bias": abs(bias).mean(),
            "coverage": covered.mean(),
        }
    return {name: {k: round(float(v), 3) for k, v in by.items()} for name, by in found.items()}


def scenes(folders: list[Path], quick: bool) -> Iterator[tuple[str, xr.Dataset, xr.Dataset]]:
    if not folders:
        conifers = [n for n, plan in forests.CAMPAIGNS.items() if plan.trees["crown"] == "cone"]
        yield from ((name, *forests.scene(name)) for name in conifers[: 1 if quick else None])
        folders = [] if quick else sorted(path.parent for path in LIDAR_SCENES.glob("*/truth.nc"))
    for folder in folders:
        stack, truth = (folder / name for name in ("stack.nc", "truth.nc"))
        yield folder.name, open_stack(stack), xr.load_dataset(truth, engine="h5netcdf")


if __name__ == "__main__":
    given = [Path(word) for word in sys.argv[1:] if word != "--quick"]
    found = {name: compared(*data) for name, *data in scenes(given, "--quick" in sys.argv)}
    print(json.dumps(found, indent=2))
