"""A seeded catalogue of simulated forests: `python -m benchmarks.forests FOLDER [NAME ...]`.

Writes FOLDER/NAME/stack.nc and truth.nc. The truth lies on the grid of a fit with its attributes
`window` and `stride`; `forest` and `open` mark the cells to score, away from the edges of stands.
"""

import argparse
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from mbpolinsar.io import write_dataset
from mbpolinsar.pipeline.grid import Box, Grid
from mbpolinsar.signal.covariance import size_text
from mbpolinsar.simulate import BANDS, Weather, crowns, hills, simulate_forest, stands
from mbpolinsar.stack.lazy import IMAGE

BROADLEAF = {"crown": "dome", "tree_spacing": 7.0, "unevenness": 0.10, "gaps": 0.04}
CONIFER = {"crown": "cone", "tree_spacing": 4.5, "unevenness": 0.14, "gaps": 0.08}
WOODLAND = {"crown": "cone", "tree_spacing": 4.0, "unevenness": 0.18, "gaps": 0.25}
RAINFOREST = {"crown": "dome", "tree_spacing": 11.0, "unevenness": 0.20, "gaps": 0.05}


@dataclass(frozen=True)
class Campaign:
    """A site and how it is flown. Angles are in degrees, lengths in metres."""

    trees: dict[str, Any]
    heights: Sequence[float]
    slope: float
    band: str
    kz: Sequence[float]
    incidence: float
    days: Sequence[float] | None = None  # by default a pass every 15 minutes
    weather: Weather = field(default_factory=Weather)
    scattering: dict[str, float] = field(default_factory=dict)  # changes to the band's defaults
    options: dict[str, Any] = field(default_factory=dict)  # of `simulate_forest`
    without: Sequence[str] = ()  # what the delivery leaves out
    known_terrain: bool = False
    resolution: tuple[float, float] = (2.0, 1.5)
    cells: tuple[int, int] = (36, 30)
    window: tuple[int, int] = (15, 15)
    stride: tuple[int, int] = (5, 5)
    stand_size: float = 170.0
    hill_length: float = 130.0
    spacing: float = 1.0


def _screens(degrees: float, length: float | tuple[float, float]) -> dict[str, Any]:
    return {"screens": np.radians(degrees), "screen_length": length}


HH = {"pol": ["HH"]}
ORBIT: dict[str, Any] = {
    "resolution": (8.0, 25.0),
    "cells": (60, 18),
    "window": (31, 5),
    "stand_size": 1300.0,
    "hill_length": 700.0,
    "spacing": 2.5,
    "options": {"dem_smoothing": 40.0},
}
# fmt: off
CAMPAIGNS = {
    "beech-l-flat": Campaign(
        BROADLEAF, [27, 18, 0], 1, "L", [0, 0.04, 0.09, -0.06, 0.15], 42,
        weather=Weather(wind=0.002)),
    "oak-l-steep": Campaign(
        BROADLEAF, [21], 13, "L", [0, -0.05, 0.06, 0.11, 0.16], 47,
        weather=Weather(wind=0.003), scattering={"extinction": 0.35}, hill_length=90),
    "spruce-l-windy": Campaign(
        CONIFER, [26, 20], 6, "L", [0, 0.05, 0.10, -0.07, 0.14], 38,
        weather=Weather(wind=[0.003, 0.004, 0.022, 0.003, 0.008]),
        scattering={"crown_depth": 0.7}, without=["time"]),
    "mixed-l-repeat": Campaign(
        BROADLEAF, [24, 16, 20], 7, "L", [0, 0.07, -0.04, 0.12, 0.03], 44,
        days=[0, 0.02, 4, 4.02, 11],
        weather=Weather([0.004, 0.004, 0.012, 0.006, 0.003], 35, 120, **_screens(20, 170))),
    "boreal-l-strip": Campaign(
        WOODLAND, [17, 12, 0, 20], 4, "L", [0, 0.07, 0.14, 0.22], 36,
        weather=Weather(wind=0.003, **_screens(30, (220, 500))),
        scattering={"extinction": 0.2, "crown_depth": 0.7}, cells=(120, 10), stand_size=200),
    "pine-l-young": Campaign(
        CONIFER, [10, 13, 0], 2, "L", [0, 0.09, 0.18, 0.30], 45,
        weather=Weather(wind=0.002), scattering={"noise": -21}, options={"flatten": "plane"}),
    "fir-l-tall": Campaign(
        CONIFER | {"tree_spacing": 7.0}, [39, 31], 9, "L", [0, 0.035, 0.09], 40,
        weather=Weather(wind=0.004), scattering={"extinction": 0.22},
        resolution=(2.0, 3.0), without=["range_resolution"], stand_size=220),
    "aspen-l-filtered": Campaign(
        BROADLEAF, [16, 23, 0], 3, "L", [0, 0.06, -0.08, 0.13], 35,
        days=[0, 0.01, 2, 2.01], weather=Weather(0.004, 30, 100, **_screens(8, 400)),
        options={"common_band": True, "flatten": "terrain"}, resolution=(3.0, 6.0),
        stand_size=400, hill_length=300, spacing=1.5),
    "rainforest-p": Campaign(
        RAINFOREST, [33], 7, "P", [0, 0.025, 0.05, 0.08, -0.035, -0.06], 42,
        weather=Weather(wind=0.008), resolution=(3.0, 2.4), hill_length=180),
    "rainforest-p-weeks": Campaign(
        RAINFOREST, [36, 26], 10, "P", [0, -0.03, 0.03, 0.06, 0.09, 0.12], 48,
        days=[0, 0.02, 7, 7.02, 21, 21.02], weather=Weather(0.015, 90, 400, **_screens(12, 300)),
        scattering={"extinction": 0.17}, resolution=(3.0, 2.4), stand_size=260, hill_length=200),
    "rainforest-p-orbit": Campaign(
        RAINFOREST, [32, 22, 28, 0, 17], 4, "P", [0, 0.035, 0.075], 27,
        days=[0, 3, 6], weather=Weather(0.012, 60, 300, **_screens(10, 2500)),
        scattering={"noise": -26}, **ORBIT),
    "boreal-p": Campaign(
        WOODLAND, [19, 14, 0], 5, "P", [0, 0.08, 0.17], 40,
        weather=Weather(wind=0.005), resolution=(2.5, 2.0), stand_size=220),
    "boreal-l-hh": Campaign(
        WOODLAND, [19, 15, 0], 3, "L", [0, 0.06, 0.12, 0.19, 0.26], 40,
        weather=Weather(wind=0.003), scattering={"extinction": 0.2},
        options=HH | {"flatten": "terrain"}),
    "beech-l-hh": Campaign(
        BROADLEAF, [26], 7, "L", [0, 0.045, -0.06, 0.11, 0.16], 43,
        weather=Weather(wind=0.003), options=HH),
    "spruce-l-pair": Campaign(
        CONIFER, [24, 17], 5, "L", [0, 0.10], 41,
        weather=Weather(wind=0.002), scattering={"crown_depth": 0.65}),
    "spruce-x": Campaign(
        CONIFER, [25, 15, 0], 5, "X", [0, 0.12], 38, days=[0, 0],
        weather=Weather(wind=0.02), options=HH | {"flatten": "terrain"}, known_terrain=True),
}
# fmt: on


def scene(name: str) -> tuple[xr.Dataset, xr.Dataset]:
    """The stack of one of `CAMPAIGNS`, and its truth."""
    return flown(CAMPAIGNS[name], zlib.crc32(name.encode()))


def flown(plan: Campaign, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The stack of any campaign, and its truth."""
    image = np.multiply(plan.cells, plan.stride)
    incidence = np.radians(plan.incidence)
    extent = image * np.divide(plan.resolution, 1.25) / (1, np.sin(incidence))
    relief = 4 * plan.hill_length * np.tan(np.radians(plan.slope)) + 1.5 * max(plan.heights)
    extent += (plan.resolution[0], relief / np.tan(incidence))
    rows, columns = np.ceil(extent / plan.spacing).astype(int) + 1
    shape = (rows, columns)
    heights = stands(shape, plan.spacing, plan.heights, plan.stand_size, seed)
    days = np.arange(len(plan.kz)) / 96 if plan.days is None else np.array(plan.days)
    stack = simulate_forest(
        crowns(heights, plan.spacing, seed=seed + 1, **plan.trees),
        hills(shape, plan.spacing, np.radians(plan.slope), plan.hill_length, seed + 2),
        plan.spacing,
        plan.kz,
        incidence,
        band=replace(BANDS[plan.band], **plan.scattering),
        resolution=plan.resolution,
        time=np.datetime64("2024-06-03T09:00") + np.rint(days * 1440).astype("m8[m]"),
        weather=plan.weather,
        seed=seed + 3,
        **plan.options,
    )
    first = max(stack.sizes["range"] - image[1], 0) // 2
    stack = stack.isel(azimuth=slice(image[0]), range=slice(first, first + image[1]))
    truth = _truth(stack, plan)
    if plan.known_terrain:
        stack["ground_height"] = stack.true_ground_height.assign_attrs(long_name="terrain")
    hidden = [name for name in stack.data_vars if str(name).startswith("true_")]
    stack = stack.drop_vars([*hidden, *plan.without], errors="ignore")
    stack.attrs = {key: value for key, value in stack.attrs.items() if key not in plan.without}
    return stack, truth


def _truth(stack: xr.Dataset, plan: Campaign) -> xr.Dataset:
    grid = Grid(stack.true_height.shape, plan.window, plan.stride)
    under = grid.samples(Box(0, 0, *grid.shape))
    around = Box(0, 0, *grid.image).grown(plan.window)

    def windows(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, [(side, side) for side in plan.window], constant_values=np.nan)
        views = np.lib.stride_tricks.sliding_window_view(padded[under.within(around)], plan.window)
        return views[:: plan.stride[0], :: plan.stride[1]].reshape(*grid.shape, -1)

    height = np.nanmean(windows(stack.true_height.values), axis=-1)
    # An edge shows as a step between neighbouring cells, whose windows mostly overlap.
    low, high = ndimage.minimum_filter(height, 3), ndimage.maximum_filter(height, 3)
    maps = {
        "height": height,
        "ground_height": np.nanmean(windows(stack.true_ground_height.values), axis=-1),
        "forest": (low > 5) & (high - low < 0.3 * height),
        "open": ndimage.maximum_filter(height, (3, 5)) < 0.5,
    }
    sizes = {"window": size_text(plan.window), "stride": size_text(plan.stride)}
    return xr.Dataset({name: (IMAGE, values) for name, values in maps.items()}, attrs=sizes)


SCENES: dict[str, Callable[[], tuple[xr.Dataset, xr.Dataset]]] = {
    name: partial(scene, name) for name in CAMPAIGNS
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.forests", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(SCENES)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(SCENES):
        parser.error(f"no scene {', '.join(sorted(unknown))}; choose from {', '.join(SCENES)}")
    for chosen in arguments.names or SCENES:
        simulated, known = SCENES[chosen]()
        (arguments.folder / chosen).mkdir(parents=True, exist_ok=True)
        write_dataset(simulated, arguments.folder / chosen / "stack.nc")
        known.to_netcdf(arguments.folder / chosen / "truth.nc", engine="h5netcdf")
        print(chosen, flush=True)
