"""Where an image's cells lie on Earth, and the map grid that they are written on."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from mbpolinsar.errors import InputError
from mbpolinsar.io.cf import map_crs
from mbpolinsar.io.gdal import require_rasterio
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.nodata import known_position

GEOGRAPHIC = "EPSG:4326"
MAX_PIXELS_PER_CELL = 400
EARTH_RADIUS = 6_371_000.0  # m

_POINTS_AT_ONCE = 2**16

Image = Float[np.ndarray, "azimuth range"]


class Points(NamedTuple):
    """Places (degrees) where a map shows each numbered `cell`, out to `reach` metres.

    Those that are `unseen` fill a gap in what the radar saw.
    """

    longitude: Float[np.ndarray, " point"]
    latitude: Float[np.ndarray, " point"]
    cell: Int[np.ndarray, " point"]
    reach: Float[np.ndarray, " point"]
    unseen: Bool[np.ndarray, " point"]


@dataclass(frozen=True)
class MapGrid:
    """An output raster's placement, and for a geocoded one each pixel's cell (-1 outside)."""

    crs: Any = None
    transform: Any = None
    cell: Int[np.ndarray, "y x"] | None = None
    unseen: Bool[np.ndarray, "y x"] | None = None

    def resample(self, image: np.ndarray, fill: float) -> np.ndarray:
        """An (azimuth, range) image on this grid."""
        return image if self.cell is None else np.append(image, image.dtype.type(fill))[self.cell]


def image_of(dataset: xr.Dataset, name: str) -> np.ndarray:
    """The values of a layer, spread over the whole (azimuth, range) grid."""
    return dataset.variables[name].set_dims({dim: dataset.sizes[dim] for dim in IMAGE}).values


def has_geolocation(dataset: xr.Dataset) -> bool:
    """Whether the cells have latitudes and longitudes."""
    return all(n in dataset.variables and dataset[n].ndim for n in ("latitude", "longitude"))


def is_located(dataset: xr.Dataset) -> bool:
    """Whether the cells have map coordinates, or latitudes and longitudes."""
    return bool(map_crs(dataset)) or has_geolocation(dataset)


def position_variables(dataset: xr.Dataset) -> xr.Dataset:
    """Only what `cell_positions` needs of a located dataset."""
    names = (*IMAGE, "spatial_ref") if map_crs(dataset) else ("latitude", "longitude")
    axes = {dim: np.arange(dataset.sizes[dim]) for dim in IMAGE}
    return xr.Dataset(coords=axes | {name: dataset.variables[name] for name in names})


def continuous(longitude: np.ndarray, near: float | None = None) -> np.ndarray:
    """Longitudes (degrees) within half a turn of `near`, or of the first: no jump at 180."""
    first = longitude[np.isfinite(longitude)][:1].sum() if near is None else near
    return longitude - 360 * np.round((longitude - first) / 360)


def cell_positions(dataset: xr.Dataset, crs: Any) -> tuple[Image, Image]:
    """x and y of each cell's centre in `crs`; NaN where unknown."""
    own = map_crs(dataset)
    names = ("range", "azimuth") if own else ("longitude", "latitude")
    x, y = (image_of(dataset, name).astype(float) for name in names)
    if not own:
        x[~known_position(y, x)] = np.nan
    return projected(x, y, own or GEOGRAPHIC, crs)


def projected(x: np.ndarray, y: np.ndarray, source: Any, target: Any) -> tuple[Image, Image]:
    """`x` and `y` in another coordinate system; NaN stays NaN."""
    rasterio = require_rasterio()
    known = np.isfinite(x + y)
    points = np.ascontiguousarray(np.where(known, [x, y], np.nan))
    if rasterio.CRS.from_user_input(source) != rasterio.CRS.from_user_input(target):
        # In strips, because rasterio answers with Python lists.
        for start in range(0, known.size, _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            strip, valid = points.reshape(2, -1)[:, part], known.ravel()[part]
            try:
                strip[:, valid] = rasterio.warp.transform(source, target, *strip[:, valid])
            except Exception as error:  # rasterio does not export the class of GDAL's errors
                raise InputError(f"The scene lies outside that map projection ({error}).") from None
    return points[0], points[1]


def own_grid(dataset: xr.Dataset) -> MapGrid:
    """The image's own grid, with its map coordinates if it has them."""
    crs = map_crs(dataset)
    if not crs:
        return MapGrid()
    y, x = (dataset[dim].values for dim in IMAGE)
    if not (is_even(x) and is_even(y)):
        raise InputError("A map needs two or more evenly spaced cells in azimuth and in range.")
    y, x = y.astype(float), x.astype(float)
    dx, dy = (np.diff(axis).mean() for axis in (x, y))
    return MapGrid(crs, require_rasterio().Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2))


def is_even(axis: np.ndarray) -> bool:
    """Whether the steps are equal, as far as the axis's type can tell."""
    if len(axis) < 2 or axis[0] == axis[-1]:
        return False
    even, step = np.linspace(float(axis[0]), float(axis[-1]), len(axis), retstep=True)
    rounding = 2 * np.spacing(np.abs(axis).max()) if axis.dtype.kind == "f" else 0
    return bool(np.abs(axis - even).max() <= 1e-2 * abs(step) + rounding)


def coordinate_system(name: Any) -> Any:
    """The rasterio CRS that a user named."""
    rasterio = require_rasterio()
    try:
        with rasterio.Env():  # or GDAL prints the error too
            return rasterio.CRS.from_user_input(name)
    except ValueError:
        raise InputError(
            f"'{name}' is not a coordinate system. Write it like EPSG:32632."
        ) from None


def nearest_within(
    places: Float[np.ndarray, "point axis"], reach: Float[np.ndarray, " point"]
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives each position's nearest place, or -1 if that is out of its `reach`."""
    from scipy.spatial import KDTree

    # A tenth more, so that rounding and uneven spacing leave no holes.
    tree, reach = KDTree(places), 1.1 * np.append(reach, np.float32(0))
    farthest = reach.max()

    def nearest(positions: np.ndarray) -> np.ndarray:
        distance, index = tree.query(positions, distance_upper_bound=farthest)
        return np.where(distance <= reach[index], index, -1)

    return nearest


def map_grids(
    dataset: xr.Dataset, crs: str | None, resolution: float | None, moved: Iterable[Points] = ()
) -> Iterator[MapGrid]:
    """The image's own map grid if that serves, otherwise a north-up one of its nearest cells.

    `resolution` is in metres; by default a pixel has the area of a typical cell. With `moved`
    points there is a grid for each set of them, and all have the same pixels.
    """
    require_rasterio()
    if crs is None and resolution is None and (map_crs(dataset) or not is_located(dataset)):
        yield own_grid(dataset)
        return
    if not is_located(dataset):
        raise InputError(
            "There is no latitude and longitude to geocode with: drop the map options."
        )
    plane, cells, area = _cells_on_plane(dataset, crs)
    size = np.sqrt(area) if resolution is None else resolution
    if not size > 0:
        raise InputError("--resolution must be a positive number of metres.")
    sets = [*map(plane.place, moved)] or [cells]
    del cells
    low = np.min([each.places.min(axis=0) for each in sets], axis=0)
    high = np.max([each.places.max(axis=0) for each in sets], axis=0)
    width, height = np.ceil((high - low) / size + 1 - 1e-3)
    count = dataset.sizes["azimuth"] * dataset.sizes["range"]
    if width * height > MAX_PIXELS_PER_CELL * max(count, 10_000):
        raise InputError(
            f"A map at {size:.3g} m would be {height:.0f} x {width:.0f} pixels, far more than "
            "there are cells. Give a coarser --resolution, or check latitude and longitude."
        )
    dx, dy = size / plane.metres
    west, north = (low[0] - size / 2) / plane.metres[0], (high[1] + size / 2) / plane.metres[1]
    transform = require_rasterio().Affine(dx, 0, west, 0, -dy, north)
    axes = low[0] + size * np.arange(width), high[1] - size * np.arange(height)
    while sets:
        yield MapGrid(plane.crs, transform, *sets.pop(0).at_pixels(*axes))


class _OnPlane(NamedTuple):
    """`Points` in the metres of a map."""

    places: Float[np.ndarray, "point 2"]
    cell: Int[np.ndarray, " point"]
    reach: Float[np.ndarray, " point"]
    unseen: Bool[np.ndarray, " point"] | None = None

    def at_pixels(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`cell` and `unseen` of each pixel's nearest point."""
        nearest = nearest_within(self.places, self.reach)
        cell = np.empty((len(north), len(east)), self.cell.dtype)
        unseen = np.zeros(cell.shape, bool)
        for row, y in enumerate(north):
            index = nearest(np.stack(np.broadcast_arrays(east, y), axis=-1))
            cell[row] = np.where(index < 0, -1, self.cell[index])
            if self.unseen is not None:
                unseen[row] = (index >= 0) & self.unseen[index]
        return cell, unseen


class _Plane(NamedTuple):
    """A coordinate system, the `metres` in its units of x and y, and an x within the scene."""

    crs: Any
    metres: Float[np.ndarray, " 2"]
    first: float

    def at(self, x: np.ndarray, y: np.ndarray) -> Float[np.ndarray, "... 2"]:
        x = continuous(x, self.first) if self.crs.is_geographic else x
        return np.stack([x * self.metres[0], y * self.metres[1]], axis=-1)

    def place(self, points: Points) -> _OnPlane:
        # A projection's metre need not be one on the ground: Mercator's is half that at 60 degrees.
        step = np.degrees([[0, 1, 0], [0, 0, -np.sign(points.latitude[0]) or 1]]) / EARTH_RADIUS
        step[0] /= np.cos(np.radians(points.latitude[0]))
        x, y = step + np.array([points.longitude[:1], points.latitude[:1]])
        corner = self.at(*projected(x, y, GEOGRAPHIC, self.crs))
        scale = float(np.linalg.norm(corner[1:] - corner[0], axis=1).max())
        places = np.empty((len(points.cell), 2))
        for start in range(0, len(places), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            x, y = projected(points.longitude[part], points.latitude[part], GEOGRAPHIC, self.crs)
            places[part] = self.at(x, y)
        return _OnPlane(places, points.cell, scale * points.reach, points.unseen)


def _cells_on_plane(dataset: xr.Dataset, crs: str | None) -> tuple[_Plane, _OnPlane, float]:
    """The map's plane, the cells at their own positions, and their median area (m2)."""
    target = coordinate_system(crs or map_crs(dataset) or GEOGRAPHIC)
    x, y = cell_positions(dataset, target)
    known = np.isfinite(x)
    if min(x.shape) < 2 or not known.any():
        raise InputError("Geocoding needs latitudes and longitudes for at least 2 x 2 cells.")
    if target.is_geographic:
        metres = np.radians(EARTH_RADIUS) * np.array([np.cos(np.radians(np.nanmean(y))), 1])
    else:
        metres = np.full(2, target.linear_units_factor[1])
    plane = _Plane(target, metres, x.flat[known.argmax()])
    places = plane.at(x, y)
    del x, y
    down, across = (np.gradient(places, axis=axis).astype(np.float32) for axis in (0, 1))
    areas = np.abs(down[..., 0] * across[..., 1] - down[..., 1] * across[..., 0])
    if not (areas > 0).any():
        raise InputError("latitude and longitude do not span an area. Use --radar-geometry.")
    # A pixel belongs to its nearest cell if it is within that cell's longer half diagonal.
    reach = np.maximum(*(np.linalg.norm(down + s * across, axis=-1) for s in (1, -1))) / 2
    del down, across
    reach = np.nan_to_num(reach, nan=np.nanmedian(reach))
    numbers = np.flatnonzero(known).astype(np.min_scalar_type(-known.size))
    cells = _OnPlane(places[known], numbers, reach[known])

    return plane, cells, float(np.median(areas[areas > 0]))
