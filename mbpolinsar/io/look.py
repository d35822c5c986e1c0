"""Which way the radar looks across an image, from the image's positions."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from mbpolinsar.io.cf import map_crs
from mbpolinsar.io.maps import EARTH_RADIUS, has_geolocation, image_of
from mbpolinsar.stack.nodata import ELEVATIONS, known_position, within

_LINES = 9
_LEAST_CHANGE = 1e-4  # rad of incidence, summed over the lines
_SIGNIFICANT = 5.0  # standard errors

Lines = Float[np.ndarray, "line range"]


class Look(NamedTuple):
    """The geometry of each column: `step` and `incidence` (rad) are those of flat terrain.

    `step` is the ground range (m) to the next column, negative if that is nearer to the radar.
    `row_spacing` is in metres, and `basis` says what told near range from far range.
    """

    step: Float[np.ndarray, " range"]
    incidence: Float[np.ndarray, " range"]
    row_spacing: float
    basis: str


class UnknownLookError(Exception):
    """The message completes "Layover is not corrected, since"."""


def look_of(dataset: xr.Dataset) -> Look:
    """The look of a stack or a result, from a few of its lines."""
    if map_crs(dataset):
        raise UnknownLookError("a map grid does not tell the look direction")
    if not has_geolocation(dataset):
        raise UnknownLookError("there are no latitudes and longitudes")
    if "incidence" not in dataset.variables:
        raise UnknownLookError("the result holds no incidence, which a new fit would store")
    rows = np.unique(np.linspace(0, dataset.sizes["azimuth"] - 1, _LINES).astype(int))

    def lines(name: str) -> Lines:
        parts = (dataset.isel(azimuth=slice(row, row + 1)) for row in rows)
        return np.concatenate([image_of(part, name) for part in parts]).astype(float)

    latitude, longitude = lines("latitude"), lines("longitude")
    latitude[~known_position(latitude, longitude)] = np.nan
    incidence = within(lines("incidence"), (0, np.pi / 2))
    heading, step = ground_steps(latitude, longitude)
    relief = np.zeros_like(step)
    if "dem" in dataset.variables:
        relief = np.diff(within(lines("dem"), ELEVATIONS)) / np.tan(incidence[:, 1:])
    known = np.isfinite(step + relief + incidence[:, 1:])
    if not np.any(step[known]):
        raise UnknownLookError("the positions span no range")
    columns = np.nonzero(known)[1]

    def trend(values: Lines) -> Float[np.ndarray, " range"]:
        degree = min(2, len(np.unique(columns)) - 1)
        fitted = np.polynomial.Polynomial.fit(columns, values[known], degree, [0, step.size])
        return fitted(np.clip(np.arange(latitude.shape[1]), columns.min(), columns.max()))

    apart = np.abs((_offsets(latitude.T, longitude.T).T * heading[1:].conj()).imag)
    row_spacing = _median(apart / np.diff(rows)[:, None])
    across = np.nansum(np.diff(incidence))
    along = _median(np.diff(incidence, axis=0) / np.diff(rows)[:, None])
    if abs(along) * step[known].sum() > 2 * max(abs(across), _LEAST_CHANGE) * row_spacing:
        raise UnknownLookError("the incidence changes from row to row, so rows are not range lines")
    followed = _regression(*(v[known] - trend(v)[columns] for v in (relief, step)))
    axis = dataset["range"]
    if followed:
        sign, basis = np.sign(followed), "how the positions follow `dem`"
    elif abs(across) > _LEAST_CHANGE:
        sign, basis = np.sign(across), "the incidence"
    else:
        falls = axis.dtype.kind in "iuf" and axis[0] > axis[-1]
        sign, basis = -1 if falls else 1, "the range coordinate"
        if "units" not in axis.attrs:
            basis = "the assumption that the stack's first column is at near range"
    # Higher ground lies further out than flat ground at the same range.
    return Look(trend(sign * step - relief), trend(incidence[:, 1:]), row_spacing, basis)


def ground_steps(latitude: Lines, longitude: Lines) -> tuple[np.ndarray, Lines]:
    """Each line's direction, as east + 1j north of length 1, and its steps (m) along that.

    The direction is that of the line as a whole, so that rounding of the positions averages out.
    """
    offsets = _offsets(latitude, longitude)
    heading = np.exp(1j * np.angle(np.nansum(offsets, 1, keepdims=True)))
    return heading, (offsets * heading.conj()).real


def _offsets(latitude: Lines, longitude: Lines) -> np.ndarray:
    """Metres from each position to the next, as east + 1j north."""
    east = ((np.diff(longitude) + 180) % 360 - 180) * np.cos(np.radians(latitude[:, 1:]))
    return np.radians(EARTH_RADIUS) * (east + 1j * np.diff(latitude))


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else 0.0


def _regression(relief: np.ndarray, step: np.ndarray) -> float:
    """The slope of `step` on `relief`, if it is surely +1 or -1 as geometry has it; else 0."""
    if len(step) < 10 or np.std(relief) < 1e-3:
        return 0.0
    slope = relief @ step / (relief @ relief)
    error = np.std(step - slope * relief) / np.linalg.norm(relief)
    return float(slope) if max(0.5, _SIGNIFICANT * error) < abs(slope) < 2 else 0.0
