"""An image's grid, in time and range or on a map, and smooth quantities over it at any height."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.polynomial import chebyshev
from numpy.typing import DTypeLike
from scipy.interpolate import make_interp_spline

from mbpolinsar.errors import InputError
from mbpolinsar.io.images import lazy_image
from mbpolinsar.io.maps import GEOGRAPHIC, projected
from mbpolinsar.signal.orbits import Orbit, Vectors, earth_fixed

_RANGE_NODES = 33
_AZIMUTH_NODES = (9, 257)
_HEIGHT_NODES = 5


@dataclass(frozen=True)
class ImageGrid(ABC):
    """The samples of an image that was taken from `orbit`."""

    orbit: Orbit
    shape: tuple[int, int]

    @abstractmethod
    def locate(self, rows: np.ndarray, columns: np.ndarray, heights: np.ndarray) -> Vectors:
        """Earth-fixed points shaped (row, column, height, 3)."""

    def ground_steps(self, height: float) -> Float[np.ndarray, "2"]:
        """Metres on the ground from row to row and from column to column, at the centre."""
        rows, columns = (size // 2 + np.arange(2) for size in self.shape)
        points = self.locate(rows, columns, np.array([height]))[:, :, 0]
        return np.linalg.norm([points[1, 0], points[0, 1]] - points[0, 0], axis=-1)


@dataclass(frozen=True)
class RadarGrid(ImageGrid):
    """Row r is abeam at `start` + r `interval` (s), column c at `first_range` + c `spacing` (m).

    Either step may be negative.
    """

    start: float
    interval: float
    first_range: float
    spacing: float
    looks_right: bool

    def time(self, rows: np.ndarray) -> np.ndarray:
        return self.start + self.interval * rows

    def slant_range(self, columns: np.ndarray) -> np.ndarray:
        return self.first_range + self.spacing * columns

    def locate(self, rows: np.ndarray, columns: np.ndarray, heights: np.ndarray) -> Vectors:
        time, slant = self.time(rows)[:, None, None], self.slant_range(columns)[:, None]
        return self.orbit.locate(time, slant, heights, self.looks_right)


@dataclass(frozen=True)
class GeocodedGrid(ImageGrid):
    """Sample (r, c) lies at the y and x `origin` + (r, c) `steps` of the map `crs`."""

    crs: str
    origin: tuple[float, float]
    steps: tuple[float, float]

    def axis(self, axis: int, index: np.ndarray) -> np.ndarray:
        """The y of rows (`axis` 0), or the x of columns."""
        return self.origin[axis] + self.steps[axis] * index

    def locate(self, rows: np.ndarray, columns: np.ndarray, heights: np.ndarray) -> Vectors:
        x, y = np.meshgrid(self.axis(1, columns), self.axis(0, rows))
        longitude, latitude = np.radians(projected(x, y, self.crs, GEOGRAPHIC))[..., None]
        return earth_fixed(latitude, longitude, heights)


class GroundLattice:
    """Exact points at a few rows, columns and heights. Splines in between miss by micrometres."""

    def __init__(self, grid: ImageGrid, low: float, high: float) -> None:
        # Twice as dense as the state vectors, in case the path is an aircraft's.
        duration = abs(grid.interval) * grid.shape[0] if isinstance(grid, RadarGrid) else np.inf
        vectors = duration / np.diff(grid.orbit.times).mean()
        counts = int(np.clip(2 * vectors, *_AZIMUTH_NODES)), _RANGE_NODES
        self.rows, self.columns = (
            np.linspace(-0.5, size - 0.5, count)
            for size, count in zip(grid.shape, counts, strict=True)
        )
        self.middle, self.half = (low + high) / 2, (high - low) / 2
        self.levels = chebyshev.chebpts1(_HEIGHT_NODES if self.half else 1)
        self.points = grid.locate(self.rows, self.columns, self.middle + self.half * self.levels)
        if not np.isfinite(self.points).all():
            raise InputError(
                f"The slant ranges do not meet the ground at {low:.0f} to {high:.0f} m. Check the "
                "near range, the orbit and the heights."
            )
        with np.errstate(all="ignore"):
            self.time = grid.orbit.passing_time(self.points)

    def field(self, values: Float[np.ndarray, "row column height"]) -> "SmoothField":
        """The quantity that has these `values` at the `points`."""
        by_height = values.reshape(-1, len(self.levels)).T
        terms = chebyshev.chebfit(self.levels, by_height, len(self.levels) - 1)
        terms = terms.reshape(-1, *values.shape[:2])
        return SmoothField(self.rows, self.columns, terms, self.middle, self.half or 1.0)


@dataclass(frozen=True)
class SmoothField:
    """A Chebyshev series in height, whose terms are quintic splines over the image."""

    rows: np.ndarray
    columns: np.ndarray
    terms: Float[np.ndarray, "term row column"]
    middle: float
    half: float

    def series(self, rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "term row column"]:
        along = make_interp_spline(self.rows, self.terms, 5, axis=1)(rows)
        return make_interp_spline(self.columns, along, 5, axis=2)(columns)

    def at(self, series: np.ndarray, height: np.ndarray) -> np.ndarray:
        """A `series` summed at one height for each of its samples."""
        return chebyshev.chebval((height - self.middle) / self.half, series, tensor=False)

    def on(self, surface: xr.Variable, dtype: DTypeLike) -> xr.Variable:
        """The quantity on a surface of heights in radar geometry, lazily."""
        return lazy_image(surface.shape, dtype, partial(self._read, surface))

    def _read(self, surface: xr.Variable, rows: slice, columns: slice) -> np.ndarray:
        heights = surface[rows, columns].values.astype(float)
        return self.at(self.series(np.r_[rows], np.r_[columns]), heights)
