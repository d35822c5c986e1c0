"""A DEM's voids, and its slope towards the radar."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from mbpolinsar.io.images import lazy_image
from mbpolinsar.stack.lazy import lazy_apply, sample

# Metres of slant range to either side. A fit takes the slope at a window's centre for all of it,
# and a surface model's roughness is not slope.
_REACH = 20.0
_INLAND = 50.0  # m: a DEM that stays this far above zero has no coast
_SLOPE = {"units": "rad", "long_name": "range slope of the DEM", "source": "dem"}


def without_zero_voids(dem: xr.Variable, declared: bool, history: list[str]) -> xr.Variable:
    """NaN for heights of exactly 0, if that is the `declared` void or far below all the others."""
    seen = sample(dem, 8, 256)
    others = seen[np.isfinite(seen) & (seen != 0)]
    if others.size < 2 or not (declared or others.min() > _INLAND):
        return dem
    history.append("Took any height of exactly 0 in the DEM as a void.")
    blanked = lazy_apply(_zero_as_nan, dem, dtype=dem.dtype)
    blanked.attrs = dem.attrs
    return blanked


def _zero_as_nan(heights: np.ndarray) -> np.ndarray:
    return np.where(heights == 0, np.nan, heights)


def rise(dem: xr.Variable, axis: int, spacing: float, reach: int = 1) -> xr.Variable:
    """The DEM's rise per metre along `axis`, between the samples `reach` to either side."""
    return lazy_image(dem.shape, np.float32, partial(_read_rise, dem, axis, spacing, reach))


def _read_rise(
    dem: xr.Variable, axis: int, spacing: float, reach: int, *spans: slice
) -> np.ndarray:
    at = np.r_[spans[axis]]
    before, after = np.maximum(at - reach, 0), np.minimum(at + reach, dem.shape[axis] - 1)
    wider = list(spans)
    wider[axis] = slice(before[0], after[-1] + 1)
    heights = np.moveaxis(dem[tuple(wider)].values.astype(float), axis, -1)
    change = heights[..., after - before[0]] - heights[..., before - before[0]]
    return np.moveaxis(change / (np.maximum(after - before, 1) * spacing), -1, axis)


def range_slope(dem: xr.Variable, incidence: xr.Variable, spacing: float) -> xr.Variable:
    """The slope (rad, positive facing the radar) of a DEM with columns `spacing` m apart in slant.

    It is 0 where the DEM has a gap. `incidence` is in radians, for flat terrain.
    """
    outward = rise(dem, 1, spacing, max(round(_REACH / abs(spacing)), 1))
    slope = lazy_apply(_slope, outward, incidence, dtype=np.float32)
    slope.attrs = _SLOPE
    return slope


def _slope(outward: np.ndarray, incidence: np.ndarray) -> np.ndarray:
    from mbpolinsar.models.geometry import slope_from_terrain  # here, since it imports JAX

    return np.nan_to_num(slope_from_terrain(outward * np.sin(incidence), incidence))


def map_range_slope(
    dem: xr.Variable, away: Sequence[xr.Variable], steps: np.ndarray
) -> xr.Variable:
    """`range_slope` for a DEM on a map, whose rows and columns are `steps` m apart on the ground.

    `away` holds the two parts, along those axes, of the unit vector that points from the radar.
    """
    rises = (rise(dem, n, step, max(round(_REACH / step), 1)) for n, step in enumerate(steps))
    slope = lazy_apply(_slope_along, *rises, *away, dtype=np.float32)
    slope.attrs = _SLOPE
    return slope


def _slope_along(down: np.ndarray, across: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.arctan(down * y + across * x))
