"""A DEM on a map, seen from the radar: the height of the ground in each sample."""

from functools import lru_cache

import numpy as np
import xarray as xr
from scipy import ndimage

from mbpolinsar.errors import InputError
from mbpolinsar.io.images import lazy_image, upsampled
from mbpolinsar.io.maps import GEOGRAPHIC, projected
from mbpolinsar.io.placed import Pixels, PlacedImage
from mbpolinsar.io.radar_grid import GroundLattice, ImageGrid, SmoothField
from mbpolinsar.signal.orbits import Vectors, geodetic
from mbpolinsar.stack.lazy import sample

_TRIAL_STEP = 500.0  # m between the heights at which the scene is first looked for
HEIGHT_MARGIN = 300.0  # m, for the peaks and valleys that a sparse look misses
_FINEST_STEP = 5.0  # m on the ground: a surface to flatten to needs no more detail
_BISECTIONS = 12
_TILE = (64, 256)  # nodes
_TILES_KEPT = 2048  # 128 MiB


def height_limits(dem: PlacedImage, grid: ImageGrid) -> tuple[float, float]:
    """Heights that enclose the terrain under the image, whose place depends on them in turn."""
    typical = sample(dem.image, 8, 8)
    own = [np.nanmedian(typical)] if np.isfinite(typical).any() else []
    trials = np.r_[own, 0:9000:_TRIAL_STEP]
    rows, columns = (np.linspace(0, size - 1, 33) for size in grid.shape)
    found = dem.nearest(_pixels(dem, grid.locate(rows, columns, trials)))
    consistent = found[np.abs(found - trials) <= _TRIAL_STEP]
    if not consistent.size:
        raise InputError("The DEM has no height under the images. Check that it covers the scene.")
    return consistent.min() - HEIGHT_MARGIN, consistent.max() + HEIGHT_MARGIN


def _pixels(dem: PlacedImage, points: Vectors) -> Pixels:
    latitude, longitude = (np.degrees(a).reshape(len(points), -1) for a in geodetic(points)[:2])
    return dem.pixels(*projected(longitude, latitude, GEOGRAPHIC, dem.crs)).reshape(
        2, *points.shape[:-1]
    )


def in_radar_geometry(dem: PlacedImage, grid: ImageGrid, lattice: GroundLattice) -> xr.Variable:
    """The DEM's height in each sample, lazily; NaN where it has none.

    In layover, where several heights share a sample, it is one of them.
    """
    pixels = _pixels(dem, lattice.points)
    steps = grid.ground_steps(lattice.middle)
    # Nodes half a DEM pixel apart keep its detail, at a fraction of the cost of every sample.
    spans = np.linalg.norm([pixels[:, -1, 0, 0], pixels[:, 0, -1, 0]] - pixels[:, 0, 0, 0], axis=1)
    counts = np.minimum(2 * spans, steps * np.array(grid.shape) / _FINEST_STEP)
    counts = np.minimum(np.ceil(counts).astype(int) + 2, grid.shape)
    nodes = [np.linspace(0, size - 1, n) for size, n in zip(grid.shape, counts, strict=True)]
    read = _NodeHeights(dem, [lattice.field(axis) for axis in pixels], nodes)
    at = (np.linspace(0, n - 1, size) for size, n in zip(grid.shape, counts, strict=True))
    return upsampled(lazy_image(counts.tolist(), np.float32, read), *at)


class _NodeHeights:
    """Heights at the nodes, found tile by tile and kept, since every layer needs them."""

    def __init__(
        self, dem: PlacedImage, fields: list[SmoothField], nodes: list[np.ndarray]
    ) -> None:
        self._inputs = dem, fields, nodes
        self._tile = lru_cache(_TILES_KEPT)(self._solved)

    def __reduce__(self) -> tuple:
        return type(self), self._inputs

    def _solved(self, *corner: int) -> np.ndarray:
        dem, fields, nodes = self._inputs
        rows, columns = (a[i : i + n] for a, i, n in zip(nodes, corner, _TILE, strict=True))
        return _intersect(dem, fields, rows, columns).astype(np.float32)

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        tops, lefts = (
            range(span.start // side * side, span.stop, side)
            for span, side in zip((rows, columns), _TILE, strict=True)
        )
        block = np.block([[self._tile(top, left) for left in lefts] for top in tops])
        top, left = tops[0], lefts[0]
        return block[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]


def _intersect(
    dem: PlacedImage, fields: list[SmoothField], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Solve dem(position(h)) = h by bisection, which steep slopes cannot lead astray."""
    series = [field.series(rows, columns) for field in fields]

    def place(height: np.ndarray) -> Pixels:
        return np.array([f.at(s, height) for f, s in zip(fields, series, strict=True)])

    middle, half = fields[0].middle, fields[0].half
    low, high = (np.full(series[0].shape[1:], middle + sign * half) for sign in (-1, 1))
    ends = np.array([place(low), place(high)])
    corner = np.floor(ends.min(axis=(0, 2, 3)))[:, None, None] - 2
    size = np.ceil(ends.max(axis=(0, 2, 3)) - corner.ravel()).astype(int) + 2
    patch = dem.nearest(corner + np.indices(size) + 0.5)
    if (gaps := np.isnan(patch)).all():
        return low * np.nan
    if gaps.any():  # the search may cross a gap on its way
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        patch = patch[tuple(nearest)]

    def terrain(height: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(patch, place(height) - corner - 0.5, order=1, mode="nearest")

    for _ in range(_BISECTIONS):
        height = (low + high) / 2
        below = terrain(height) > height
        low, high = np.where(below, height, low), np.where(below, high, height)
    under, over = terrain(low) - low, terrain(high) - high
    height = low + (high - low) * np.clip(under / np.maximum(under - over, 1e-9), 0, 1)
    return np.where(gaps[tuple((place(height) - corner).astype(int))], np.nan, height)
