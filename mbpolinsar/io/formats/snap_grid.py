"""The time and range of a SNAP image's samples, from its metadata and its tie-point grids.

The metadata alone mislead: they do not say that columns run from far to near, and a Subset with
subsampling leaves their spacings as they were.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mbpolinsar.io.assemble import SPEED_OF_LIGHT, Product
from mbpolinsar.io.orbit_stack import check_positions
from mbpolinsar.io.radar_grid import RadarGrid
from mbpolinsar.signal.orbits import incidence

TIE_POINT_GRIDS = ("slant_range_time", "incident_angle", "latitude", "longitude")
# SNAP keeps their images north-up. It also evaluates their ground-range polynomial at slant
# distances, so slant_range_time may rise too slowly.
_NORTH_UP_MISSIONS = ("RS2", "RCM", "RADARSAT")
_RANGE_FROM_INCIDENCE = 3000.0  # m: its error, since the height behind the angles is unknown


class TiePoints(NamedTuple):
    """Values at some of the image's rows and columns, which may be fractional."""

    rows: Float[np.ndarray, " row"]
    columns: Float[np.ndarray, " column"]
    values: Float[np.ndarray, "row column"]


def corrected_grid(
    stated: RadarGrid,
    duration: float | None,
    points: Mapping[str, TiePoints],
    mission: str,
    product: Product,
) -> RadarGrid:
    """`stated`, made to agree with the tie points and the seconds from first to last line."""
    grid = _with_columns(stated, points, mission.upper().startswith(_NORTH_UP_MISSIONS), product)
    if duration is not None and grid.shape[0] > 1:
        ratio = duration / abs(grid.interval) / (grid.shape[0] - 1)
        if (step := _whole_step(ratio, grid.shape[0], 0.01)) is None:
            product.warn(
                f"the line times span {abs(ratio):.3g} times what line_time_interval gives, so "
                "positions and the DEM may be off along the track."
            )
        else:
            grid = replace(grid, interval=step * abs(grid.interval))
    for name, factor in (
        ("lines", grid.interval / abs(stated.interval)),
        ("columns", grid.spacing / stated.spacing),
    ):
        if factor < 0:
            order = "from far to near" if name == "columns" else "backwards in time"
            product.history.append(f"The {name} run {order}; their order is kept.")
        if abs(factor) > 1.5:
            product.history.append(f"The {name} are subsampled by {abs(factor):.0f}.")
    latitude, longitude = points.get("latitude"), points.get("longitude")
    if latitude and longitude and latitude.values.shape == longitude.values.shape:
        remedy = "Check antenna_pointing and the line times, or subset without subsampling."
        check_positions(grid, *latitude, longitude.values, "the tie-point grids", remedy, product)
    return grid


def _whole_step(ratio: float, size: int, share: float) -> int | None:
    """The signed whole number that `ratio` is, within two samples and a `share` of the image."""
    step = round(ratio)
    return step if step and abs(ratio / step - 1) < share + 2 / size else None


def _with_columns(
    grid: RadarGrid, points: Mapping[str, TiePoints], north_up: bool, product: Product
) -> RadarGrid:
    timed = angled = None
    if times := points.get("slant_range_time"):
        timed = np.polyfit(times.columns, times.values[0] * 1e-9 * SPEED_OF_LIGHT / 2, 1)
    if angles := points.get("incident_angle"):
        angled = _range_line(grid, angles)
    if north_up and timed is not None and angled is not None:
        timed = timed if abs(timed[0] / angled[0] - 1) < 0.05 else None
    if (line := angled if timed is None else timed) is None:
        text = "no tie-point grid gives the columns' order, so column 0 is taken as the near range."
        product.warn(text) if north_up else product.history.append(text.capitalize())
        return grid
    ratio, last = line[0] / grid.spacing, grid.shape[1] - 1
    if (step := _whole_step(ratio, grid.shape[1], 0.1 if timed is None else 0.01)) is None:
        step = -1 if ratio < 0 else 1
        product.warn(
            f"the tie-point grids give {abs(ratio):.3g} times the range_spacing of the metadata, "
            "which is used. If that is wrong, so are kz and the flattening."
        )
    spacing, near = step * grid.spacing, grid.first_range
    excess = np.polyval(line, [0, last]).min() - near
    if abs(excess) > (_RANGE_FROM_INCIDENCE if timed is None else 2 * abs(spacing)):
        # Subset miscounts the near range of an image that runs from far to near.
        moved = timed is not None and step < 0
        near += excess * moved
        product.warn(
            f"the tie-point grids put the near range {excess:+.0f} m from the metadata's, so "
            f"positions and the DEM may be off. That of the {'grids' if moved else 'metadata'} is "
            "used."
        )
    return replace(grid, first_range=near - min(spacing, 0) * last, spacing=spacing)


def _range_line(grid: RadarGrid, angles: TiePoints) -> Float[np.ndarray, "2"] | None:
    """Metres per column, and the range of column 0, at which the ellipsoid has these incidences."""
    slant, time = grid.first_range * np.linspace(0.7, 1.6, 2000), grid.time(np.zeros(1))
    with np.errstate(invalid="ignore"):
        ground = grid.orbit.locate(time, slant, np.zeros(1), grid.looks_right)
        seen = np.degrees(incidence(grid.orbit, time, ground))
    if not (known := np.isfinite(seen)).any() or not np.ptp(angles.values[0]):
        return None
    return np.polyfit(angles.columns, np.interp(angles.values[0], seen[known], slant[known]), 1)
