"""Exported height maps against lidar on the ground, with edges: `python -m benchmarks.ground`."""

import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.warp
import xarray as xr
from pyproj import Transformer
from scipy import ndimage

import mbpolinsar
from benchmarks.real_forests import SHARED
from mbpolinsar.errors import DataWarning
from mbpolinsar.io import export_layers
from mbpolinsar.simulate import crowns, hills, simulate_forest, stands

UTM = "EPSG:32632"
SQUARE = 30.0  # m
FINER = 5  # pixels along each of a reference's, onto which a map is resampled
# Heading (degrees from north), look side, incidence and slope (degrees), and flattening surface.
FLIGHTS = [
    (20, "right", 40, 3, "dem"),
    (160, "left", 30, 3, "terrain"),
    (250, "right", 45, 12, "dem"),
    (305, "left", 40, 10, "terrain"),
]

Reference = tuple[np.ndarray, Any, Any]  # top height, NaN where not scored; transform; CRS


def flown(
    heading: float, side: str, incidence: float, slope: float, surface: str
) -> tuple[xr.Dataset, Reference]:
    """Stands of 8 to 30 m and clearings, and their top height in 10 m pixels along the track."""
    shape, seed, angle = (420, 540), int(heading), np.radians(incidence)
    canopy = crowns(stands(shape, 1.0, [30, 8, 20, 0], 150, seed), 1.0, seed=seed)
    terrain = hills(shape, 1.0, np.radians(slope), seed=seed)
    stack = simulate_forest(canopy, terrain, 1.0, [0, 0.05, 0.12, 0.2], angle, flatten=surface)
    # The simulator's first range is the least that meets the terrain in every row.
    across = stack.range / np.sin(angle) + (stack.dem - terrain[:, 0].min()) / np.tan(angle)
    forward = 1j * np.exp(-1j * np.radians(heading))
    outward, origin = forward * (-1j if side == "right" else 1j), 500_000 + 5_300_000j
    place = (origin + forward * stack.azimuth + outward * across).transpose("azimuth", "range")
    degrees = Transformer.from_crs(UTM, "EPSG:4326", always_xy=True)
    longitude, latitude = degrees.transform(place.real, place.imag)
    stack = stack.assign(latitude=(place.dims, latitude), longitude=(place.dims, longitude))
    top = block_means(ndimage.maximum_filter(canopy, 10), 10)
    centres = 10 * np.arange(top.shape[1]) + 5
    top[:, (centres < across[0].max().item() + 60) | (centres > across[-1].min().item() - 40)] = (
        np.nan
    )
    axes = outward.real, forward.real, origin.real, outward.imag, forward.imag, origin.imag
    return stack, (top, rasterio.Affine(*axes) * rasterio.Affine.scale(10), UTM)


def surveyed(folder: Path, mirrored: bool) -> tuple[xr.Dataset, Reference]:
    """A reference scene. Mirrored about its UTM zone's meridian, it looks to the other side."""
    stack = xr.load_dataset(folder / "stack.nc", engine="h5netcdf")
    with rasterio.open(folder / "lidar.tif") as raster:
        top, transform, crs = raster.read(1), raster.transform, raster.crs
    if mirrored:
        stack["longitude"] = 2 * (6 * (crs.to_epsg() % 100) - 183) - stack["longitude"]
        transform = rasterio.Affine(-1, 0, 1_000_000, 0, 1, 0) * transform
    return stack, (top, transform, crs)


def block_means(values: np.ndarray, side: int) -> np.ndarray:
    return values.reshape(len(values) // side, side, -1, side).mean((1, 3))


def mapped(result: xr.Dataset, reference: Reference, keep_layover: bool) -> np.ndarray:
    """The exported height, on a grid `FINER` than the reference's."""
    top, transform, crs = reference
    fine = np.full(np.multiply(top.shape, FINER), np.nan, "f4")
    with tempfile.TemporaryDirectory() as folder:
        (path,) = export_layers(result, Path(folder) / "height.tif", keep_layover=keep_layover)
        with rasterio.open(path) as raster:
            grid = transform * rasterio.Affine.scale(1 / FINER)
            rasterio.warp.reproject(rasterio.band(raster, 1), fine, dst_transform=grid, dst_crs=crs)
    return fine


def rmse(result: xr.Dataset, reference: Reference, keep_layover: bool) -> float:
    """Over squares of 30 m on the ground. A pixel without a height counts as 0 m."""
    (top, transform, _), fine = reference, mapped(result, reference, keep_layover)
    side = round(SQUARE / np.hypot(transform.a, transform.d))
    miss = block_means(np.nan_to_num(fine), FINER * side) - block_means(top, side)
    return round(float(np.sqrt(np.nanmean(miss**2))), 2)


def scenes(quick: bool) -> Iterator[tuple[str, xr.Dataset, Reference]]:
    for flight in FLIGHTS[: 1 if quick else None]:
        yield "heading {}, {}, incidence {}, slope {}, {}".format(*flight), *flown(*flight)
    for lidar in [] if quick else sorted(SHARED.glob("lidar-scenes/*/lidar.tif")):
        for mirrored in (False, True):
            yield lidar.parent.name + ", mirrored" * mirrored, *surveyed(lidar.parent, mirrored)


def run(quick: bool) -> dict[str, Any]:
    figures = {}
    for name, stack, reference in scenes(quick):
        result = mbpolinsar.fit(stack, stride=5 if quick else 1)
        figures[name] = {
            "rmse": rmse(result, reference, False),
            "with_layover": rmse(result, reference, True),
        }
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    print(json.dumps(run("--quick" in sys.argv), indent=2))
