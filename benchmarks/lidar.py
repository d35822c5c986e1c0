"""What 80 lidar shots from a third of the image do for `auto`, and by which means.

Run `python -m benchmarks.lidar [--quick] [FOLDER ...]`. A folder holds stack.nc and truth.nc, as
`benchmarks.forests` writes them; by default its conifers are simulated, and the lidar scenes are
added where present. Shots have 2 m of noise, and each of the six thirds gets 20 draws. Errors (m)
are over the forest of the whole image.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

import mbpolinsar
from benchmarks import forests
from benchmarks.real_forests import SHARED
from mbpolinsar.invert.auto.method import AUTO
from mbpolinsar.invert.method import Estimate, Method, Tile, Variable
from mbpolinsar.invert.registry import method_for
from mbpolinsar.invert.scene.lidar import (
    LidarCalibration,
    calibrate_heights,
    calibrated_variables,
    edge_reach,
    heights_within_stands,
)
from mbpolinsar.invert.scene.model import Spread
from mbpolinsar.io import open_stack
from mbpolinsar.recipe import Recipe

LIDAR_SCENES = SHARED / "lidar-scenes"
SHOTS, NOISE, DRAWS = 80, 2.0, 20
# The centres at which each shape's prior is tried, with this narrow a scale.
SHAPES = {"extinction": (0.0, 0.05, 0.15, 0.3, 0.6), "crown_fraction": (0.3, 0.5, 0.7, 0.85, 1.0)}
SCALE = 0.005
MISPLACEMENT = 1.25  # cells; about 10 m

Draws = Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]


def with_variants(method: Method) -> Method:
    """`method`, also giving the uncertainty that lidar starts from and the height at each shape."""

    def run(tile: Tile, recipe: Recipe) -> Estimate:
        def varied(**changes: Any) -> dict[str, Variable]:
            facts = tile.facts and replace(tile.facts, **changes)
            return method.run(replace(tile, facts=facts), recipe).variables

        variables = varied(has_lidar=True)
        for name, centres in SHAPES.items() if method is AUTO else ():
            for centre in centres:
                spreads = {**getattr(tile.facts, "spreads", {}), name: Spread(centre, SCALE)}
                variables[f"{name} {centre}"] = varied(spreads=spreads)["height"]
        return Estimate(variables, {})

    return replace(method, run=run)


def draws(truth: xr.Dataset, parts: int = 3) -> Draws:
    """The cells and heights of shots in the forest of one of so many `parts` of the image."""
    for axis, third in np.ndindex(2, 3):
        thirds = np.indices(truth.forest.shape)[axis] * parts // truth.forest.shape[axis]
        cells = np.argwhere(truth.forest.values & (thirds == third % parts))
        for seed in range(DRAWS if len(cells) >= SHOTS / 4 else 0):
            rng = np.random.default_rng([1, axis, third, seed])
            at = tuple(rng.choice(cells, SHOTS, replace=len(cells) < SHOTS).T)
            yield at, truth.height.values[at] + rng.normal(0, NOISE, SHOTS)


def spoiled(truth: xr.Dataset) -> Draws:
    """The `draws` with every shot misplaced, and a tenth of them anywhere from 0 to 80 m."""
    rng, last = np.random.default_rng(2), np.subtract(truth.forest.shape, 1)[:, None]
    for at, lidar in draws(truth):
        lidar[: SHOTS // 10] = rng.uniform(0, 80, SHOTS // 10)
        angle = rng.uniform(0, 2 * np.pi, SHOTS)
        moved = np.array(at) + MISPLACEMENT * np.array([np.cos(angle), np.sin(angle)])
        yield tuple(np.clip(np.rint(moved), 0, last).astype(int)), lidar


def compared(stack: xr.Dataset, truth: xr.Dataset) -> dict[str, Any]:
    recipe = Recipe.of({key: truth.attrs[key] for key in ("window", "stride")})
    method = with_variants(method_for(recipe, stack.sizes["track"]))
    fit = mbpolinsar.fit(stack, recipe, method=method, workers=1).fillna(0)
    own = {name: Variable(fit[name].values, "m", "") for name in ("height", "height_uncertainty")}
    radar, forest = fit.height.values, truth.forest.values
    within = heights_within_stands(radar, fit.status.values, edge_reach(recipe))
    per_window = np.divide(recipe.window, recipe.stride)
    # The whole curve of each cell's height against the shape, of which a derivative is the tangent.
    curves = {
        name: make_interp_spline(centres, [fit[f"{name} {c}"].values for c in centres], k=1)(
            np.linspace(centres[0], centres[-1], 121)
        )
        for name, centres in SHAPES.items()
        if f"{name} {centres[0]}" in fit
    }

    def calibration_of(at: tuple[np.ndarray, ...], lidar: np.ndarray) -> LidarCalibration | None:
        place, extent = (np.transpose(at) + 0.5) / per_window, radar.shape / per_window
        return calibrate_heights(within[at], lidar, place, extent)[0]

    def errors(height: np.ndarray) -> tuple[float, float]:
        miss = (height - truth.height.values)[forest]
        return np.sqrt(np.mean(miss**2)), miss.mean()

    found: dict[str, list] = {name: [] for name in ("factor", "plain ratio", *curves)}
    covered = []
    for at, lidar in draws(truth):
        calibration = calibration_of(at, lidar)
        ratio = calibration.ratio if calibration else 1.0
        height, uncertainty = (calibrated_variables(own, calibration)[name].values for name in own)
        covered.append(np.mean((np.abs(height - truth.height.values) <= uncertainty)[forest]))
        found["factor"].append(errors(height))
        found["plain ratio"].append(errors(ratio * radar))
        for name, curve in curves.items():
            best = np.argmin(((curve[:, *at] - lidar) ** 2).sum(1))
            found[name].append(errors(curve[best]))

    for name, shots in (("factor, spoiled", spoiled(truth)), ("factor, spread", draws(truth, 1))):
        calibrations = (calibration_of(at, lidar) for at, lidar in shots)
        found[name] = [
            errors(radar * (calibration.factor if calibration else 1))
            for calibration in calibrations
        ]

    before = errors(radar)
    figures = {"radar": {"rmse": before[0], "bias": before[1]}}
    for name, pairs in found.items():
        rmse, bias = np.transpose(pairs)
        figures[name] = {
            "rmse": rmse.mean(),
            "bias": bias.mean(),
            "worst_rmse_ratio": rmse.max() / before[0],
            "worst_bias": np.abs(bias).max(),
            "share_harmed": np.mean(rmse > 1.02 * before[0]),
            "share_over_1m": np.mean(np.abs(bias) > 1),
        }
    figures["factor"]["coverage"] = np.mean(covered)
    return {name: {k: round(float(v), 3) for k, v in by.items()} for name, by in figures.items()}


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
