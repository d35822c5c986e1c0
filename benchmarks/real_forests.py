"""`auto` on uneven forests and on measured data, with only a window and a stride given."""

import json
import sys
import warnings
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

import mbpolinsar
from benchmarks.accuracy import SCENES as REFERENCE_SCENES
from benchmarks.forests import SCENES
from mbpolinsar.errors import DataWarning
from mbpolinsar.models import MultiLayer, OffsetCanopy, Stratum, Surface
from mbpolinsar.recipe import Recipe

SHARED = REFERENCE_SCENES.parent


def scores(
    stack: xr.Dataset, truth: xr.Dataset, **settings: Any
) -> tuple[dict[str, float], np.ndarray]:
    """The figures of one scene, and each forest cell's error and uncertainty. NaN counts as 0 m."""
    result = mbpolinsar.fit(
        stack, window=truth.attrs["window"], stride=truth.attrs["stride"], **settings
    )
    forest = truth.forest.values

    def error(estimate: xr.DataArray, name: str) -> np.ndarray:
        return (np.nan_to_num(estimate.values) - truth[name].values)[forest]

    miss, sunk = (error(result[name], name) for name in ("height", "ground_height"))
    height, std = truth.height.values[forest], result.height_uncertainty.values[forest]
    good = result.status.values[forest] == 0
    figures = {
        "height": height.mean(),
        "rmse": np.sqrt(np.mean(miss**2)),
        "bias": miss.mean(),
        "coverage": np.mean(abs(miss) <= std),
        "silently_wrong": np.mean(good & (abs(miss) > np.maximum(3 * std, 0.2 * height))),
        "good": good.mean(),
        "terrain_rmse": np.sqrt(np.mean(sunk**2)),
        "terrain_coverage": np.mean(abs(sunk) <= result.ground_height_uncertainty.values[forest]),
    }
    if "kapok_height" in truth:
        figures["kapok_rmse"] = np.sqrt(np.mean(error(truth.kapok_height, "height") ** 2))
    return {name: round(float(v), 2) for name, v in figures.items()}, np.stack([miss, std])


def catalogue(scenes: dict[str, tuple[xr.Dataset, xr.Dataset]]) -> dict[str, Any]:
    """Each scene's figures, and the RMSE of the least certain third of cells over the most."""
    found = {name: scores(*scene) for name, scene in scenes.items()}
    miss, std = np.concatenate([cells for _, cells in found.values()], axis=1)
    low, high = np.nanquantile(std, [1 / 3, 2 / 3])
    ratio = np.sqrt(np.mean(miss[std > high] ** 2) / np.mean(miss[std < low] ** 2))
    return {name: row for name, (row, _) in found.items()} | {"thirds": round(float(ratio), 2)}


def classic(stack: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """The height RMSE (m) of the classic estimators on a pair. NaN counts as 0 m."""
    cells, figures = {key: truth.attrs[key] for key in ("window", "stride")}, {}
    for method in ("three-stage", "phase-amplitude", "sinc"):
        miss = mbpolinsar.fit(stack, method=method, **cells).height.fillna(0) - truth.height.values
        figures[method] = round(float(np.sqrt(np.mean(miss.values[truth.forest] ** 2))), 2)
    return figures


def halves(stack: xr.Dataset, truth: xr.Dataset) -> list[dict[str, float]]:
    """The figures of each half along azimuth, fitted and calibrated on its own."""
    rows = truth.sizes["azimuth"] // 2
    step = Recipe.of({"stride": truth.attrs["stride"]}).stride[0]
    parts = [
        (slice(n * rows, (n + 1) * rows), slice(n * rows * step, (n + 1) * rows * step))
        for n in (0, 1)
    ]
    return [scores(stack.isel(azimuth=own), truth.isel(azimuth=cells))[0] for cells, own in parts]


def measured_stack(tracks: list[int]) -> xr.Dataset:
    return load("measured/biosar-l-hh/stack.nc").isel(track=tracks, row=tracks, col=tracks)


def measured(tracks: list[int]) -> dict[str, float]:
    result = mbpolinsar.fit(measured_stack(tracks))
    terrain, good = abs(result.ground_height), result.status == 0
    figures = {
        "median_height": result.height.median(),
        "terrain_within_4_m": (terrain < 4).mean(),
        "good": good.mean(),
        "good_but_implausible": (good & ((terrain > 8) | (result.height > 35))).mean(),
    }
    miss = np.nan_to_num(result.height) - load("measured/biosar-l-hh/lidar.nc").height.values
    surveyed = np.isfinite(miss)
    figures["rmse"] = np.sqrt(np.mean(miss[surveyed] ** 2))
    figures["coverage"] = np.mean((abs(miss) <= result.height_uncertainty.values)[surveyed])
    wrong = good.values & (abs(miss) > 3 * result.height_uncertainty.values)
    figures["good_beyond_three"] = np.mean(wrong[surveyed])
    return {name: round(float(value), 3) for name, value in figures.items()}


def subsets(count: int) -> dict[str, list[float]]:
    """The least, median and largest of each figure, over all sets of that many measured tracks."""
    rows = [measured(list(tracks)) for tracks in combinations(range(6), count)]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {n: np.percentile(own, [0, 50, 100]).round(3).tolist() for n, own in columns.items()}


def load(name: str) -> xr.Dataset:
    return xr.load_dataset(SHARED / name, engine="h5netcdf")


def run(quick: bool) -> dict[str, Any]:
    names = ["aspen-l-filtered"] if quick else SCENES
    figures = {"simulated crowns": catalogue({name: SCENES[name]() for name in names})}
    if quick or not (SHARED / "lidar-scenes").is_dir():
        return figures
    scenes = {
        path.name: tuple(load(f"lidar-scenes/{path.name}/{n}.nc") for n in ("stack", "truth"))
        for path in sorted((SHARED / "lidar-scenes").iterdir())
    }
    figures["lidar surveys"] = catalogue(scenes)
    stack, truth = scenes["hardwood-l"]
    figures["hardwood-l, HH alone"] = scores(stack.sel(pol=["HH"]), truth)[0]
    strata = MultiLayer([Stratum("ground", Surface()), Stratum("volume", OffsetCanopy())])
    figures["hardwood-l-repeat, MultiLayer"] = scores(*scenes["hardwood-l-repeat"], model=strata)[0]
    for name in ("conifer-l-pair", "conifer-x", "woodland-x"):
        figures[f"{name}, classic"] = classic(*scenes[name])
    figures["woodland-l, in halves"] = halves(*scenes["woodland-l"])
    return figures | {f"BioSAR, {count} tracks": subsets(count) for count in (6, 4, 3, 2)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    print(json.dumps(run("--quick" in sys.argv), indent=2))
