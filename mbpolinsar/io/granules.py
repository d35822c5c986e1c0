"""Shots in the HDF5 granules of GEDI L2A and ICESat-2 ATL08."""

import re
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.shots import FLAGS, Footprints, NotShotsError, screened
from mbpolinsar.io.table import heading_key

_BEAM = r"BEAM[01]{4}|gt[123][lr]"
# ATL08's other canopy variables are elevations, spreads or counts.
_ATL08_HEIGHTS = ("h_canopy", "h_canopy_20m", "h_max_canopy", "h_mean_canopy", "h_median_canopy")

Near = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Which latitudes and longitudes may lie in the scene."""


def read_granule(path: Path, column: str | None, near: Near) -> list[Footprints]:
    """Each beam's shots near the scene. The heights of the others are never read.

    `column` is by default GEDI's "rh98", or ATL08's "h_canopy", which is the same percentile.
    """
    with h5py.File(path) as file:
        beams = [file[name] for name in file if re.fullmatch(_BEAM, name)]
        # A beam that was off, or that a subset missed, is an empty group.
        shots = [beam.get("land_segments", beam) for beam in beams]
        shots = [group for group in shots if "rh" in group or "canopy" in group]
        if not shots:
            raise NotShotsError(
                f"{path} has beams, but neither the `rh` of GEDI L2A nor the "
                "`land_segments/canopy` of ICESat-2 ATL08. Give one of those products."
            )
        try:
            return [_read_beam(group, column, near, str(path)) for group in shots]
        except (KeyError, OSError, IndexError) as error:
            raise InputError(f"{path} is incomplete or damaged ({error}).") from None


def _read_beam(group: h5py.Group, column: str | None, near: Near, source: str) -> Footprints:
    name = (column or "rh98").lower()
    percentile: tuple[int, ...]
    if "rh" in group:
        match = re.fullmatch(r"rh_?0*(100|\d?\d)", name)
        if not match:
            raise InputError(f"{source}: GEDI's heights are rh0 to rh100, not '{column}'.")
        heights, percentile = group["rh"], (int(match[1]),)
        axes = "lat_lowestmode", "lon_lowestmode"
    else:
        name = "h_canopy" if name == "rh98" else name
        if name not in _ATL08_HEIGHTS:
            raise InputError(f"{source}: {unknown_name('ATL08 height', name, _ATL08_HEIGHTS)}")
        heights, percentile, fine = group["canopy"][name], (), "_20m" * name.endswith("_20m")
        axes = f"latitude{fine}", f"longitude{fine}"
    position = np.array([group[axis][()] for axis in axes], float)
    wanted = near(*position)
    rows = np.nonzero(wanted)[0]
    span = slice(rows.min(), rows.max() + 1) if rows.size else slice(0)
    flags = {
        flag: group[held][span][rows - (span.start or 0)]
        for held in group
        for flag in FLAGS
        if re.fullmatch(flag, heading_key(held))
    }
    stored = heights[span, *percentile].astype(float)[wanted[span]]
    found = screened(position[:, wanted], stored, flags, source)
    return found._replace(outside=int((~wanted).sum()))
