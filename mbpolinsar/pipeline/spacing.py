"""How far apart a stack's samples lie in range, which turns relief into slope."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from mbpolinsar.io.look import UnknownLookError, look_of

_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}


class RangeSpacing(NamedTuple):
    """Metres from each column to the next, negative towards the radar, and their `source`."""

    step: Float[np.ndarray, " range"]
    slant: bool
    source: str


def range_spacing(stack: xr.Dataset) -> RangeSpacing | None:
    """From a labelled `range` coordinate, else from positions, else from `range` taken as slant."""
    if stack.sizes["range"] < 2:
        return None
    attrs = stack["range"].attrs
    label = " ".join(str(attrs.get(key, "")) for key in ("long_name", "standard_name")).lower()
    kind = re.search(r"(ground|slant)[ _-]?range", label)
    unit = _METRES.get(str(attrs.get("units", "")).lower().removesuffix("s"))
    step = None
    if unit and stack["range"].dtype.kind in "iuf" and ("range" in label or label.isspace()):
        step = np.gradient(stack["range"].values.astype(float)) * unit
    if step is not None and kind:
        return RangeSpacing(step, kind[1] == "slant", f"the {kind[1]} range coordinate")
    with suppress(UnknownLookError):
        return RangeSpacing(look_of(stack).step, False, "latitude and longitude")
    if step is None:
        return None
    return RangeSpacing(step, True, "the range coordinate, assumed to be slant range")


def plausible_heights(heights: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """NaN in place of fill values: no land lies beyond -500 to 9000 m."""
    return np.where((heights > -500) & (heights < 9000), heights, np.nan)


def window_rise(
    heights: Float[np.ndarray, "azimuth range"], window: tuple[int, int], stride: tuple[int, int]
) -> Float[np.ndarray, "2 rows columns"]:
    """The mean rise per sample in azimuth and range, over windows one sample inside `heights`."""
    rises: list[np.ndarray] = []
    for steps in (np.diff(heights[:, 1:-1], axis=0), np.diff(heights[1:-1], axis=1)):
        sums = np.stack([np.nan_to_num(steps), np.isfinite(steps)]).astype(float)
        for axis in (0, 1):
            size = window[axis] + (axis == len(rises))
            view = np.lib.stride_tricks.sliding_window_view(sums, size, axis + 1)
            sums = view[(slice(None),) * (axis + 1) + (slice(None, None, stride[axis]),)].sum(-1)
        rises.append(sums[0] / np.maximum(sums[1], 1))
    return np.stack(rises)
