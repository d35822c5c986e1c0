"""Slope, and the relief within a window, from the terrain that a first fit found."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mbpolinsar.invert import constants
from mbpolinsar.invert.method import Cells, Tile, Variable
from mbpolinsar.invert.neighbours import Lattice, Nodes, Prediction
from mbpolinsar.models.geometry import STEEPEST_SIGHT, slope_from_terrain


class Topography(NamedTuple):
    """The terrain's shape in every cell of a tile.

    `slope` is in radians. `relief` is how far (m) the ground rises against the flattening surface
    across a window, in azimuth and range. `rise` is the terrain's own, per sample in range.
    """

    slope: Float[np.ndarray, " cell"]
    relief: Float[np.ndarray, "2 cell"]
    rise: Float[np.ndarray, " cell"]

    @staticmethod
    def unseen(tile: Tile) -> "Topography":
        """Before any fit: the ground is taken to follow the flattening surface."""
        slope = np.array(tile.cells.slope)
        rise = np.zeros_like(slope) if tile.dem_rise is None else np.array(tile.dem_rise[1])
        return Topography(slope, np.zeros((2, len(slope)), slope.dtype), rise)

    def typical_rise(self, tile: Tile, window: tuple[int, int]) -> float:
        """The RMS rise (m) from one look to the next, were the window square."""
        known = tile.has_data() & np.isfinite(self.rise)
        squares = (self.rise[known] * window[1]) ** 2 / np.asarray(tile.cells.looks)[known]
        return float(np.sqrt(squares.mean())) if known.any() else 0.0

    def layover(self, tile: Tile) -> Bool[np.ndarray, " cell"]:
        return np.asarray(tile.cells.incidence) - self.slope < constants.LEAST_LOCAL_INCIDENCE

    def tilt(self, tile: Tile) -> Cells:
        """The tile's cells on these slopes; an estimated one stops short of layover."""
        if tile.ground_spacing is None:
            return tile.cells
        incidence = np.asarray(tile.cells.incidence)
        lowest, steepest = incidence - STEEPEST_SIGHT, incidence - constants.LEAST_LOCAL_INCIDENCE
        slope = np.clip(self.slope, np.minimum(lowest, 0), np.maximum(steepest, 0))
        return tile.cells._replace(slope=slope)  # type: ignore[arg-type]

    def variables(self, tile: Tile) -> dict[str, Variable]:
        """The slope that the fit used, unless it knew of none."""
        if tile.ground_spacing is None:
            return {}
        slope = np.where(tile.has_data(), self.tilt(tile).slope, np.nan)
        return {"range_slope": Variable(slope, "rad", "range slope, positive facing the radar")}

    def notes(self, tile: Tile) -> dict[str, str]:
        if tile.ground_spacing is None:
            return {}
        source = "the terrain found" if tile.dem is None else "`dem` plus the terrain found"
        return {"slope": f"estimated from {source}; add `range_slope` to override it"}


def slope_warnings(tile: Tile, rise: float) -> tuple[str, ...]:
    """A warning if the terrain has relief, but no spacing makes that a slope.

    `rise` is in metres per look, as from `Topography.typical_rise`.
    """
    hilly = rise > constants.NOTABLE_RISE or (
        tile.dem_rise is not None and np.nanmax(np.abs(tile.dem_rise[1])) > 0
    )
    if tile.slope_given or tile.ground_spacing is not None or not hilly:
        return ()
    return (
        "the terrain has relief, but its slope is unknown, and heights on a slope will be off. Add "
        "a `range` coordinate in metres, `latitude` and `longitude`, or `range_slope`.",
    )


def read_terrain(
    tile: Tile, lattice: Lattice, ground: Nodes, std: Nodes, cells: Int[np.ndarray, " cell"]
) -> tuple[Topography, Prediction]:
    """The topography in `cells`, and their `ground_height`, from the nodes' (NaN if unknown).

    A surface model follows the canopy, and then the terrain is the smoother; a terrain model
    follows the ground, and then the height above it is. Each cell trusts the smoother of the two.
    """
    topography, stride = Topography.unseen(tile), np.array(lattice.recipe.stride)[:, None]
    above = lattice.predict(ground, std, cells, sloping=True)
    rise = relief = above.steps / stride
    if tile.dem is not None and tile.dem_rise is not None:
        dem, dem_rise = tile.dem, tile.dem_rise[:, cells]
        under_nodes = np.asarray((tile.nodes or tile).dem)[lattice.nodes()]
        whole = lattice.predict(ground + under_nodes, std, cells, sloping=True)
        whole = whole._replace(value=whole.value - dem[cells])
        smoother = whole.variance < above.variance
        relief = np.where(smoother, whole.steps / stride - dem_rise, relief)
        rise = relief + dem_rise
        above = Prediction(*(np.where(smoother, a, b) for a, b in zip(whole, above, strict=True)))
    topography.relief[:, cells] = relief * np.array(lattice.recipe.window)[:, None]
    topography.rise[cells] = rise[1]
    if tile.ground_spacing is not None:
        incidence = np.asarray(tile.cells.incidence)[cells]
        topography.slope[cells] = slope_from_terrain(
            rise[1] * stride[1] / tile.ground_spacing[cells], incidence
        )
    return topography, above
