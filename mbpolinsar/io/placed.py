"""An image with its place on a map, read at any positions."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from mbpolinsar.io.cf import crs_text
from mbpolinsar.io.gdal import gdal_image, map_placement, require_rasterio
from mbpolinsar.io.images import lazy_image
from mbpolinsar.io.maps import GEOGRAPHIC, cell_positions, continuous, own_grid, position_variables
from mbpolinsar.stack.lazy import IMAGE, dimension_role, with_dims

_LARGEST_READ = 2**23  # pixels
_SAME_PLACE = 0.01  # of a pixel

Pixels = Float[np.ndarray, "2 *points"]
"""Row and column, counted from the corner: the first pixel's centre is (0.5, 0.5)."""


@dataclass(frozen=True)
class PlacedImage:
    """A lazy (azimuth, range) image, with its coordinate system and affine transform if any."""

    image: xr.Variable
    crs: Any = None
    transform: Any = None

    @classmethod
    def open(cls, path: Path, band: int = 1, keep_zero: bool = False) -> "PlacedImage":
        """One band of a GDAL raster."""
        return cls(gdal_image(path, band, keep_zero), *map_placement(path))

    @classmethod
    def of(cls, array: xr.DataArray) -> "PlacedImage":
        """A two-dimensional DataArray, placed by its axes and its grid mapping coordinate."""
        roles = [_axis_role(array, dim) for dim in array.dims]
        dims = IMAGE[::-1] if roles[0] == "range" or roles[1] == "azimuth" else IMAGE
        image = with_dims(array.variable, dims)
        named = dict(zip(dims, array.dims, strict=True))
        axes = {dim: array[own].values for dim, own in named.items() if own in array.coords}
        crs = next(filter(None, map(crs_text, array.coords.variables.values())), None)
        if not crs and len(axes) == 2 and _is_latitude(array[named["azimuth"]]):
            crs = GEOGRAPHIC
        if not crs or len(axes) < 2:
            return cls(image)
        grid = own_grid(xr.Dataset(coords=axes | {"spatial_ref": ((), 0, {"crs_wkt": crs})}))
        return cls(image, grid.crs, grid.transform)

    def with_image(self, image: xr.Variable) -> "PlacedImage":
        return replace(self, image=image)

    def pixels(self, x: np.ndarray, y: np.ndarray) -> Pixels:
        """Where map coordinates fall in the image, without a jump at 180 degrees."""
        return _applied(~self.transform, continuous(x) if self.turn else x, y)[::-1]

    def coordinates(self, at: Pixels) -> Float[np.ndarray, "2 *points"]:
        """The map's x and y at positions in the image."""
        return _applied(self.transform, at[1], at[0])

    @property
    def turn(self) -> float | None:
        """The columns in 360 degrees, if they are longitudes."""
        if not self.crs or self.transform.b or self.transform.d:
            return None
        is_geographic = require_rasterio().CRS.from_user_input(self.crs).is_geographic
        return 360 / abs(self.transform.a) if is_geographic else None

    def shares_grid(self, other: "PlacedImage") -> bool:
        """Whether both are on the same map grid, pixel for pixel."""
        if not (self.crs and other.crs) or self.image.shape != other.image.shape:
            return False
        parse = require_rasterio().CRS.from_user_input
        rows, columns = self.image.shape
        corners = np.array([[0, 0, rows], [0, columns, 0]])
        moved = _applied(~self.transform, *other.coordinates(corners))[::-1] - corners
        return parse(self.crs) == parse(other.crs) and bool(np.abs(moved).max() < _SAME_PLACE)

    def nearest(self, at: Pixels) -> Float[np.ndarray, "*points"]:
        """The pixels that hold the positions; NaN outside the image."""
        rows, columns = at
        with np.errstate(invalid="ignore"):
            columns = columns % turn if (turn := self.turn) else columns
        height, width = self.image.shape
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        values = np.full(rows.shape, np.nan)
        values[inside] = self._read(rows[inside].astype(int), columns[inside].astype(int))
        return values

    def _read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if not rows.size:
            return np.zeros(0)
        spans = np.ptp(rows) + 1, np.ptp(columns) + 1
        if spans[0] * spans[1] <= _LARGEST_READ:
            window = self.image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
            return window.values[rows - rows.min(), columns - columns.min()]
        longer = rows if spans[0] > spans[1] else columns
        first, values = longer <= (longer.min() + longer.max()) // 2, np.empty(rows.shape)
        for half in (first, ~first):
            values[half] = self._read(rows[half], columns[half])
        return values

    def bilinear(self, at: Pixels) -> Float[np.ndarray, "*points"]:
        """Interpolated among the neighbours that have data; NaN where the nearest has none."""
        corner = np.floor(at - 0.5)
        fraction = at - 0.5 - corner
        steps = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]).reshape(2, 4, *[1] * (at.ndim - 1))
        values = self.nearest(corner[:, None] + steps + 0.5)
        weights = np.where(steps, fraction[:, None], 1 - fraction[:, None]).prod(axis=0)
        known = np.isfinite(values)
        covered = np.take_along_axis(known, np.nan_to_num(weights).argmax(0)[None], 0)[0]
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.where(known, weights * values, 0).sum(0) / np.where(known, weights, 0).sum(0)
        return np.where(covered, mean, np.nan)

    def on_grid_of(self, dataset: xr.Dataset, smooth: bool) -> xr.Variable:
        """The image at each sample of a located dataset, lazily: bilinear, or else nearest."""
        read = partial(self._resampled, position_variables(dataset), smooth)
        dtype = np.result_type(self.image.dtype, np.float32)
        image = lazy_image([dataset.sizes[dim] for dim in IMAGE], dtype, read)
        image.attrs = dict(self.image.attrs)
        return image

    def _resampled(
        self, positions: xr.Dataset, smooth: bool, rows: slice, columns: slice
    ) -> np.ndarray:
        block = positions.isel(azimuth=rows, range=columns)
        at = self.pixels(*cell_positions(block, self.crs))
        return self.bilinear(at) if smooth else self.nearest(at)


def _applied(affine: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array(
        [affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f]
    )


def _axis_role(array: xr.DataArray, dim: Any) -> str | None:
    axis = str(array[dim].attrs.get("axis", "")).upper()
    return {"Y": "azimuth", "X": "range"}.get(axis) or dimension_role(dim)


def _is_latitude(axis: xr.DataArray) -> bool:
    units = str(axis.attrs.get("units", "")).lower()
    return str(axis.name).lower() in ("lat", "latitude") or units.endswith(("_north", "_n"))
