"""Where points on Earth lie in an image."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from mbpolinsar.errors import InputError
from mbpolinsar.io.maps import (
    EARTH_RADIUS,
    GEOGRAPHIC,
    Points,
    cell_positions,
    image_of,
    nearest_within,
    position_variables,
)
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.nodata import known_position

_NODES = 512  # along each side of the thinned image in which a point is first sought
_BLOCK = 256  # samples along each side of the parts that are then read in full
_FARTHEST = 1.5  # samples from a point to the nearest one with a position
_MARGIN = 1000.0  # m around a scene, within which layover may move its cells


def image_indices(
    dataset: xr.Dataset,
    latitude: Float[np.ndarray, " point"],
    longitude: Float[np.ndarray, " point"],
) -> Float[np.ndarray, "2 point"]:
    """The fractional row and column of each point (degrees); NaN if it is far from any sample.

    Only the parts of the geolocation near the points are read.
    """
    from scipy.spatial import KDTree

    grid, points = position_variables(dataset), _on_sphere(latitude, longitude)
    nodes, step = _nodes(grid)
    known = np.argwhere(np.isfinite(nodes[..., 0]))
    rough = known[KDTree(nodes[*known.T]).query(points)[1]] * step
    found = np.full((len(points), 2), np.nan)
    blocks, owner = np.unique(rough // _BLOCK, axis=0, return_inverse=True)
    for number, block in enumerate(blocks):
        # On skewed grids and steep terrain, the nearest node may be several away.
        first, last = np.maximum(block * _BLOCK - 8 * step, 0), (block + 1) * _BLOCK + 8 * step
        samples = _samples(grid, list(map(slice, first, last)))
        index, mine = np.argwhere(np.isfinite(samples[..., 0])), owner.ravel() == number
        places = samples[*index.T]
        # One plane for the block: neighbouring positions in float32 differ mostly by rounding.
        sides = np.linalg.lstsq(index - index.mean(0), places - places.mean(0))[0]
        distance, nearest = KDTree(places).query(points[mine])
        offset = (points[mine] - places[nearest]) @ np.linalg.pinv(sides)
        near = distance <= _FARTHEST * np.linalg.norm(sides, axis=1).max()
        found[mine] = np.where(near[:, None], first + index[nearest] + offset, np.nan)
    return found.T


def nearest_points(
    points: Points, latitude: Float[np.ndarray, " shot"], longitude: Float[np.ndarray, " shot"]
) -> Int[np.ndarray, " shot"]:
    """The index of the point that a map shows at each position (degrees); -1 if none."""
    places = _on_sphere(points.latitude, points.longitude)
    return nearest_within(places, points.reach / EARTH_RADIUS)(_on_sphere(latitude, longitude))


def near_scene(dataset: xr.Dataset) -> Callable[..., Bool[np.ndarray, "..."]]:
    """A quick test of latitudes and longitudes (degrees), which all in the scene pass."""
    nodes = _nodes(position_variables(dataset))[0]
    apart = (np.abs(np.nan_to_num(np.diff(nodes, axis=axis))).max(initial=0) for axis in (0, 1))
    margin = _MARGIN / EARTH_RADIUS + sum(apart)
    low, high = np.nanmin(nodes, axis=(0, 1)) - margin, np.nanmax(nodes, axis=(0, 1)) + margin

    def near(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        points = _on_sphere(np.where(np.abs(latitude) <= 90, latitude, np.nan), longitude)
        return ((points >= low) & (points <= high)).all(axis=-1)

    return near


def _nodes(grid: xr.Dataset) -> tuple[Float[np.ndarray, "azimuth range 3"], np.ndarray]:
    """The positions of a thinned image, and the samples from one of them to the next."""
    step = -(-np.array([grid.sizes[dim] for dim in IMAGE]) // _NODES)
    nodes = _samples(grid, [slice(None, None, size) for size in step])
    if np.isnan(nodes[..., 0]).all():
        raise InputError("The stack's latitude and longitude hold no valid position.")
    return nodes, step


def _samples(grid: xr.Dataset, spans: list[slice]) -> Float[np.ndarray, "azimuth range 3"]:
    part = grid.isel(dict(zip(IMAGE, spans, strict=True)))
    if "latitude" not in part:
        return _on_sphere(*cell_positions(part, GEOGRAPHIC)[::-1])
    latitude, longitude = (image_of(part, name).astype(float) for name in ("latitude", "longitude"))
    return _on_sphere(np.where(known_position(latitude, longitude), latitude, np.nan), longitude)


def _on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, "... 3"]:
    """Unit vectors, which know no seam at 180 degrees."""
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)
