"""Where a result's canopy tops and its terrain stand on the ground.

A cell's latitude and longitude are those of the flattening surface at its slant range. A point z
metres above that surface at the same slant range lies z / tan(incidence) further from the radar.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from mbpolinsar.errors import DataWarning
from mbpolinsar.io.look import Look, UnknownLookError, ground_steps, look_of
from mbpolinsar.io.maps import EARTH_RADIUS, Image, Points, image_of, is_located
from mbpolinsar.recipe import Recipe
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.nodata import ELEVATIONS, known_position, within

AT_SURFACE = "on the flattening surface, so that trees lie over the ground in front of them"

_LAYERS = "latitude", "longitude", "incidence", "ground_height", "height", "status"
_CELLS_AT_ONCE = 2**16
_WIDEST = 1.25  # of the distance between columns: cells further apart leave a gap
_CROWN = 5.0  # m: a gap narrower than a crown hides no ground
_OTHER_STAND = 5.0  # m of height between cells that meet, beyond which only one of them is shown

Line = Float[np.ndarray, " range"]


def is_terrain(layer: str) -> bool:
    """Whether a layer belongs at the ground. `dem` does, so that `ground_height` adds to it."""
    return layer.removeprefix("true_").startswith("ground_") or layer in ("dem", "range_slope")


def cell_sizes(result: xr.Dataset) -> Recipe:
    """The window and stride of a result; 1x1 if it does not say."""
    return Recipe.of({key: result.attrs.get(key, 1) for key in ("window", "stride")})


def warn_unplaced(reason: object) -> None:
    """Say why heights stay where the image has them."""
    warnings.warn(
        f"Layover is not corrected, since {reason}. Heights are placed {AT_SURFACE}. "
        "Give --keep-layover to accept that.",
        DataWarning,
        stacklevel=3,
    )


class _Row(NamedTuple):
    """The cells of a row that a map shows, in the order of their `target`.

    That and `surface` are ground ranges (m) from the radar outwards: where a cell belongs, and
    where its own position lies. A cell is `step` wide on flat terrain, and `width` on its own.
    """

    heading: complex
    cell: Int[np.ndarray, " range"]
    latitude: Line
    longitude: Line
    surface: Line
    target: Line
    width: Line
    height: Line
    step: Line

    def moved(self, index: np.ndarray, ranges: np.ndarray) -> Float[np.ndarray, "2 point"]:
        """The longitude and latitude at `ranges`, measured from the cells `index`."""
        shift = np.degrees((ranges - self.surface[index]) / EARTH_RADIUS) * self.heading
        latitude = self.latitude[index]
        east = shift.real / np.cos(np.radians(latitude))
        return np.array([self.longitude[index] + east, latitude + shift.imag])


@dataclass(frozen=True)
class Layover:
    """A result whose look direction is known."""

    result: xr.Dataset
    look: Look

    @classmethod
    def of(cls, result: xr.Dataset) -> "Layover | None":
        """None if the cells cannot be moved; with a warning, if they are a located fit's."""
        try:
            look = look_of(result)
            if missing := {"height", "ground_height"} - {*result.data_vars}:
                raise UnknownLookError(f"the result has no {min(missing)}")
        except UnknownLookError as reason:
            if "recipe" in result.attrs and "height" in result and is_located(result):
                warn_unplaced(reason)
            return None
        return cls(result, look)

    def describe(self, terrain: bool) -> str:
        """Where a layer is placed, and what told the look direction."""
        level = "the ground" if terrain else "the canopy's top"
        return f"at {level}; the look direction is from {self.look.basis}"

    def positions(self, terrain: bool) -> Float[np.ndarray, "2 azimuth range"]:
        """The longitude and latitude (degrees) of each cell's ground, or of its canopy's top.

        They are NaN for a cell that another one covers.
        """
        found = np.full((2, *(self.result.sizes[dim] for dim in IMAGE)), np.nan)
        for row in self._rows(terrain):
            found.reshape(2, -1)[:, row.cell] = row.moved(np.arange(len(row.cell)), row.target)
        return found

    def points(self, terrain: bool) -> Points:
        """The cells at their `positions`, and more points that fill the gaps between them.

        A gap opens in front of a tall stand, whose crowns hid that ground. It takes the cell on
        its lower side, and counts as unseen.
        """
        parts = []
        for row in self._rows(terrain):
            index, ranges, unseen = _filled(row)
            placed = np.isfinite(row.latitude[index])
            index, ranges, unseen = index[placed], ranges[placed], unseen[placed]
            reach = np.hypot(self.look.row_spacing, _WIDEST * row.step[index], dtype="f4") / 2
            parts.append((*row.moved(index, ranges), row.cell[index], reach, unseen))
        return Points(*map(np.concatenate, zip(*parts, strict=True)))

    def _rows(self, terrain: bool) -> Iterator[_Row]:
        rows, columns = (self.result.sizes[dim] for dim in IMAGE)
        outward = 1 if self.look.step.mean() > 0 else -1
        count, step = max(_CELLS_AT_ONCE // columns, 1), np.abs(self.look.step[::outward])
        sizes, numbers = cell_sizes(self.result), np.min_scalar_type(-rows * columns)
        half_window = sizes.window[1] // (2 * sizes.stride[1])
        for first in range(0, rows, count):
            strip = self.result.isel(azimuth=slice(first, first + count))
            latitude, longitude, incidence, ground, height, status = (
                _read(strip, name)[:, ::outward] for name in _LAYERS
            )
            latitude[~known_position(latitude, longitude)] = np.nan
            heading, steps = ground_steps(latitude, longitude)
            surface = np.cumsum(np.where(np.isfinite(steps), steps, step[1:]), axis=1)
            surface = np.pad(surface, [(0, 0), (1, 0)])
            lever = 1 / np.tan(within(incidence, (0, np.pi / 2)))
            ground, height = (within(values, ELEVATIONS) for values in (ground, height))
            for line in np.flatnonzero(np.isfinite(steps).any(1)):
                good = status[line] == 0
                target = surface[line] + _trusted(ground[line] * lever[line], good)
                lean = 0 if terrain else _trusted(height[line] * lever[line], good)
                target, width = _under_tops(target, lean / step, step)
                stands = np.where(good & (not terrain), height[line], np.nan)
                shown = _shown(target, stands, step, half_window)
                cell = ((first + line) * columns + np.arange(columns))[::outward].astype(numbers)
                own = cell, latitude[line], longitude[line], surface[line]
                yield _Row(
                    heading[line, 0], *(v[shown] for v in (*own, target, width, height[line], step))
                )


def _read(strip: xr.Dataset, name: str) -> Image:
    if name not in strip.variables:
        return np.zeros([strip.sizes[dim] for dim in IMAGE])
    return image_of(strip, name).astype(float)


def _trusted(shift: Line, good: Bool[np.ndarray, " range"]) -> Line:
    """Cells that are not good move as their good neighbours do: a lake read as 70 m stays put."""
    known = np.isfinite(shift)
    used = np.flatnonzero(known & good if (known & good).any() else known)
    return np.interp(np.arange(len(shift)), used, shift[used]) if used.size else np.zeros(len(good))


def _under_tops(ground: Line, columns: Line, step: Line) -> tuple[Line, Line]:
    """The ground range (m) of each cell's top, and the width of terrain that a cell has there.

    The terrain under a top is imaged height / tan(incidence) of flat ground range, or `columns`,
    further out. That holds on any slope. Beyond the image the terrain is taken as level.
    """
    own = np.arange(len(ground))
    under = own + columns
    beyond = (under - np.clip(under, 0, own[-1])) * step
    return np.interp(under, own, ground) + beyond, np.interp(under, own, np.gradient(ground))


def _shown(ranges: Line, height: Line, step: Line, half_window: int) -> Int[np.ndarray, " cell"]:
    """The cells in the order of their `ranges`, less those that another stand covers.

    Behind a stand, its tops meet cells that saw the ground under it. The taller are shown, except
    in the stand's last `half_window` of cells, since a window across an edge reads the taller side.
    Cells whose `height` is NaN take no part.
    """
    order = np.argsort(ranges, kind="stable")
    ahead = np.pad(height, (0, half_window), "edge")
    firm = np.fmin.reduce(np.lib.stride_tricks.sliding_window_view(ahead, half_window + 1), axis=1)
    firm = np.where(np.isnan(height), np.nan, firm)[order]
    ranges, height, reach = ranges[order], height[order], _WIDEST / 2 * step[order]
    spans = np.searchsorted(ranges, np.stack([ranges - reach, ranges + reach], axis=1).ravel())

    def among_met(extreme: np.ufunc, values: Line) -> Line:
        return extreme.reduceat(np.append(values, np.nan), spans)[::2]

    covered = among_met(np.fmax, firm) > height + _OTHER_STAND
    spilt = among_met(np.fmin, np.where(covered, np.nan, height)) < height - _OTHER_STAND
    return order[~(covered | spilt)]


def _filled(
    row: _Row,
) -> tuple[Int[np.ndarray, " point"], Float[np.ndarray, " point"], Bool[np.ndarray, " point"]]:
    """A row's cells, and points in the gaps between them: the index, range and unseen of each.

    Points start one step from a gap's taller side, which so keeps its own width.
    """
    ranges, width, gap, step = row.target, row.width, np.diff(row.target), row.step[1:]
    count = np.where(gap > _WIDEST * step, np.ceil(gap / step) - 1, 0).astype(int)
    before = np.repeat(np.arange(len(gap)), count)
    number = np.arange(len(before)) - np.repeat(np.cumsum(count) - count, count) + 1
    # No height is lower than any, so that estimates do not spread over cells without one.
    height = np.nan_to_num(row.height, nan=-np.inf)
    rises = height[before + 1] >= height[before]
    added = ranges[before + rises] + np.where(rises, -1, 1) * number * step[before]
    uncovered = gap - np.maximum(step, np.minimum(width[1:], width[:-1]))
    unseen = uncovered > np.maximum(step / 2, _CROWN)
    return (
        np.append(np.arange(len(ranges)), before + ~rises),
        np.append(ranges, added),
        np.append(np.zeros(len(ranges), bool), unseen[before]),
    )
