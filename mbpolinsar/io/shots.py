"""Canopy heights at points, and the rules by which any supplier's shots are kept or skipped."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mbpolinsar.errors import InputError

PLAUSIBLE_HEIGHTS = -20.0, 130.0  # m; noise takes bare ground below zero, and no tree is taller

Values = Float[np.ndarray, "..."]

# By a pattern for its `heading_key`, the values of each quality flag that reject a shot.
_REJECTS: dict[str, Callable[[Values], np.ndarray]] = {
    **{
        rf"{level}qualityflag(?:rel\d)?": lambda flag: flag == 0  # GEDI
        for level in ("", "l2", "l2a", "l2b")
    },
    "(?:geolocation)?degradeflag": lambda flag: flag > 0,  # GEDI: poor pointing or orbit
    "sensitivity": lambda cover: (cover < 0.9) & (cover > -99),  # the ground may have been missed
    "demremovalflag": lambda flag: flag == 1,  # ATL08: many photons lay far from the DEM
    "phremovalflag": lambda flag: flag == 1,  # or failed its other checks
    "segmentwatermask": lambda flag: flag == 1,
    "mswflag": lambda flag: (flag >= 3) & (flag <= 5),  # ATL08: low cloud or blowing snow
}
FLAGS = tuple(_REJECTS)

_FILL_VALUES = (-99, 255, 999, 9999, 32767, 65535, 99999)
_LOWEST_CODE = 99.0  # m
_REPEATED = 3


class NotShotsError(InputError):
    """The file is of another kind. In a folder, such a file is passed over."""


class Footprints(NamedTuple):
    """Heights (m) at (latitude, longitude) if `geographic`, else at a stack's (row, column).

    Skipped and counted are those `outside` the scene, `missing` a value, `flagged` by their
    supplier, or `implausible` for a canopy.
    """

    position: Float[np.ndarray, "2 shot"]
    height: Float[np.ndarray, " shot"]
    geographic: bool = True
    outside: int = 0
    missing: int = 0
    flagged: int = 0
    implausible: int = 0


def is_flagged(flags: Mapping[str, Values]) -> Bool[np.ndarray, "..."]:
    """Where any of the flags, which have the patterns of `FLAGS` as keys, rejects a shot."""
    return np.any([_REJECTS[name](values) for name, values in flags.items()], axis=0)


def is_code(stored: Values, metres: float = 1.0) -> Bool[np.ndarray, "..."]:
    """Which values, in units of `metres`, are a class or a fill value and no canopy height.

    Such are whole numbers from 99 m up (one global map has 101 to 103 for water, ice and no data)
    or from -1 m down, and 99.9 and 99.99. A measured height is hardly ever exactly one of these.
    """
    height = stored * metres
    impossible = (height >= _LOWEST_CODE) | (height <= -1) | ((stored == 255) & (height > 70))
    nines = (np.abs(height - 99.9) < 1e-4) | (np.abs(height - 99.99) < 1e-4)
    return nines | (impossible & (stored == np.round(stored)))


def screened(
    position: Float[np.ndarray, "2 shot"],
    stored: Float[np.ndarray, " shot"],
    flags: Mapping[str, Values],
    source: str,
    geographic: bool = True,
    metres: float = 1.0,
) -> Footprints:
    """The shots that are usable, of those with heights `stored` in units of `metres`."""
    height = stored * metres
    # In centimetres, the smaller fill values are ordinary heights.
    fills = [fill for fill in _FILL_VALUES if metres > 0.01 or fill > 999]
    known = (stored > -999) & (stored < 1e6) & ~np.isin(stored, fills)
    known &= (np.abs(position) < (999 if geographic else np.inf)).all(0)
    accepted = known & ~is_flagged(flags)
    usable = accepted & plausible(height, accepted, source)
    codes = usable & is_code(stored, metres)
    # Noise may take one shot to exactly -1 m, but not many.
    usable &= ~codes | ((height < 0) & ((codes & (height < 0)).sum() < _REPEATED))
    counts = (int(skipped.sum()) for skipped in (~known, known & ~accepted, accepted & ~usable))
    return Footprints(position[:, usable], height[usable], geographic, 0, *counts)


def plausible(
    height: Values, known: Bool[np.ndarray, "..."], source: str
) -> Bool[np.ndarray, "..."]:
    """Which heights (m) a canopy can have. Most of those that are `known` must be such."""
    low, high = PLAUSIBLE_HEIGHTS
    within = (height >= low) & (height <= high)
    if known.any() and within[known].mean() < 0.5:
        raise InputError(
            f"{source}: the median height is {np.median(height[known]):g} m, which no canopy has. "
            "Give metres above the ground, not elevations; end a heading in _cm for centimetres."
        )
    return within


def account(count: int, outside: int, missing: int, flagged: int) -> str:
    """The shots that were kept and skipped, in words."""
    rejected = f", and {flagged:,} that their quality flags reject" * bool(flagged)
    return (
        f"{count:,} lidar shots in the scene; skipped {outside:,} outside it "
        f"and {missing:,} without a value{rejected}"
    )
