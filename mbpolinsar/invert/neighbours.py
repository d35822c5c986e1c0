"""What the cells around a cell suggest for a parameter that varies slowly.

A first fit is made on a lattice half a window to a whole one apart. Around each node, robust
statistics of the other nodes give a prediction and its scatter: small where the parameter is
smooth, large where it is not, so that the neighbours count only as far as they agree.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from mbpolinsar.invert import constants
from mbpolinsar.invert.estimate import Fit, PerCell
from mbpolinsar.invert.method import Tile
from mbpolinsar.invert.status import Status
from mbpolinsar.recipe import Recipe

_REACH = 2.0  # windows
_FEWEST_NODES = 5
MAD_TO_STD = 1.4826
_MEDIAN_INEFFICIENCY = np.pi / 2

Nodes = Float[np.ndarray, "azimuth range"]


class Prediction(NamedTuple):
    """A value and its variance (NaN without enough neighbours), and its steps per cell."""

    value: Float[np.ndarray, " cell"]
    variance: Float[np.ndarray, " cell"]
    steps: Float[np.ndarray, "2 cell"]


def lattice_spacing(recipe: Recipe) -> Int[np.ndarray, " 2"]:
    """Output cells between nodes: half a window, or two cells if a window spans that many."""
    cells = np.array(recipe.window) // np.array(recipe.stride)
    return np.maximum(cells // 2, np.clip(cells, 1, 2))


def node_steps(recipe: Recipe) -> tuple[int, int]:
    """`lattice_spacing`, for `Method.lattice`."""
    down, across = lattice_spacing(recipe).tolist()
    return down, across


def corner_halo(recipe: Recipe) -> tuple[int, int]:
    """How far, in output cells, the nodes at a cell's corners can lie from it."""
    down, across = node_steps(recipe)
    return down - 1, across - 1


def halo(recipe: Recipe) -> tuple[int, int]:
    """How far, in output cells, one cell's data can affect another."""
    usual = Lattice(recipe, (0, 0), (0, 0))
    reach = np.maximum(usual.reach, replace(usual, side=recipe.median).reach)
    azimuth, range_ = (reach + 1) * usual.spacing - 1
    return int(azimuth), int(range_)


@dataclass(frozen=True)
class Lattice:
    """The nodes of a tile, anchored to the whole image so that tiling does not move them.

    They lie within the tile, unless `span` gives the origin and shape of its `Tile.nodes`.
    A cell's neighbours lie in a circle or, with a `side`, in a square of that many cells.
    `every_cell` is a node where all have been fitted already.
    """

    recipe: Recipe
    shape: tuple[int, int]
    origin: tuple[int, int]
    span: tuple[tuple[int, int], tuple[int, int]] | None = None
    side: int | None = None
    every_cell: bool = False

    @staticmethod
    def of(tile: Tile, recipe: Recipe) -> tuple["Lattice", Tile]:
        """The lattice, and the tile of its nodes."""
        if (nodes := tile.nodes) is None:
            within = Lattice(recipe, tile.shape, tile.origin)
            top, left = (within._first + tile.origin) // within.spacing
            return within, tile.taken(within.nodes(), (top, left))
        return Lattice(recipe, tile.shape, tile.origin, (nodes.origin, nodes.shape)), nodes

    @property
    def spacing(self) -> Int[np.ndarray, " 2"]:
        return np.ones(2, int) if self.every_cell else lattice_spacing(self.recipe)

    @property
    def reach(self) -> Int[np.ndarray, " 2"]:
        """The nodes that count, in each direction."""
        if self.side is not None:
            return -(-(self.side // 2) // self.spacing)
        return np.maximum(2, np.floor(_REACH / self._windows_per_node + 1e-6).astype(int))

    @property
    def _windows_per_node(self) -> Float[np.ndarray, " 2"]:
        return self.spacing * np.array(self.recipe.stride) / np.array(self.recipe.window)

    @property
    def _first(self) -> Int[np.ndarray, " 2"]:
        spacing, origin = self.spacing, np.array(self.origin)
        return -origin % spacing if self.span is None else spacing * self.span[0] - origin

    def nodes(self) -> Int[np.ndarray, "azimuth range"]:
        """The flat index of each node's cell, in the tile that holds it."""
        if self.span is not None:
            return np.arange(np.prod(self.span[1])).reshape(self.span[1])
        rows, columns = map(np.arange, self._first, self.shape, self.spacing)
        return rows[:, None] * self.shape[1] + columns

    def change(self, values: Nodes, cells: Int[np.ndarray, " cell"]) -> Float[np.ndarray, " cell"]:
        """The RMS difference between a node and those within a window of it."""
        near = (np.abs(self._offsets()) * self._windows_per_node[:, None, None] <= 1).all(0)
        squares = (self._around(values)[..., near] - values[..., None]) ** 2
        rms = np.sqrt(np.nansum(squares, -1) / np.maximum(np.isfinite(squares).sum(-1) - 1, 1))
        return self._corners(cells).between(rms)

    def typical(self, values: Nodes, cells: Int[np.ndarray, " cell"]) -> Float[np.ndarray, " cell"]:
        """The median over each cell's neighbourhood."""
        return self._corners(cells).between(_median(self._around(values)))

    def guess(
        self, values: Mapping[str, Nodes], cells: Int[np.ndarray, " cell"], tile: Tile
    ) -> Float[np.ndarray, "parameter cell"]:
        """A start for each cell: the `values` at its corners, if they are one solution.

        Otherwise it is NaN, as it is beside a node whose values are.
        """
        corners, longest = self._corners(cells), np.ptp(np.asarray(tile.cells.kz), 0)[cells]
        guess = np.stack([corners.between(own) for own in values.values()])
        for name in values.keys() & constants.SAME_SOLUTION:
            apart = np.ptp(values[name].take(corners.nodes), 0) * longest
            guess[:, apart > constants.SAME_SOLUTION[name]] = np.nan
        return np.where(np.isfinite(guess).all(0), guess, np.nan)

    def predict(
        self, values: Nodes, std: Nodes, cells: Int[np.ndarray, " cell"], sloping: bool
    ) -> Prediction:
        """Predict `cells` from the nodes' `values` (NaN where unknown), by a level or a plane."""
        around, offsets = self._around(values), self._offsets()
        tilt = np.zeros((2, *values.shape))
        if sloping:
            tilt = np.stack([self._tilt(around, axis) for axis in (0, 1)])
            around = around - np.einsum("dij,dkl->ijkl", tilt, offsets)
        # Nodes whose windows overlap the cell's share its errors, and would count its data twice.
        if self.side is None:
            around = np.where(self._overlapping(), np.nan, around)
        level = _median(around)
        spread = (MAD_TO_STD * _median(np.abs(around - level[..., None, None]))) ** 2
        error = _median(self._around(std)) ** 2
        count = np.isfinite(around).sum((2, 3))
        independent = np.maximum(count * np.minimum(self._windows_per_node, 1).prod(), 1)
        # What the nodes' own errors do not explain is real variation; the level is uncertain too.
        # Errors that do not show as scatter are common to a terrain's nodes, and stay.
        variance = np.abs(spread - error) if sloping else np.maximum(spread - error, 0.0)
        variance += 2 * _MEDIAN_INEFFICIENCY * np.maximum(spread, error) / independent
        variance = np.where(count >= _FEWEST_NODES, variance, np.nan)

        corners = self._corners(cells)
        guesses, steps = level.take(corners.nodes), np.zeros((2, len(cells)))
        if sloping:
            tilts = tilt.reshape(2, -1).take(corners.nodes, 1)
            guesses = guesses + (tilts * corners.away).sum(0)
            steps = (corners.weights * tilts).sum(1) / self.spacing[:, None]
        value = (corners.weights * guesses).sum(0)
        variances = variance.take(corners.nodes) + (guesses - value) ** 2
        return Prediction(value, (corners.weights * variances).sum(0), steps)

    def _offsets(self) -> Int[np.ndarray, "2 row column"]:
        reach = self.reach
        return np.indices(2 * reach + 1) - reach[:, None, None]

    def _overlapping(self) -> Bool[np.ndarray, "row column"]:
        return (np.abs(self._offsets()) * self._windows_per_node[:, None, None] < 0.75).all(0)

    def _around(self, values: Nodes) -> Float[np.ndarray, "azimuth range row column"]:
        reach = self.reach
        padded = np.pad(values, np.stack([reach, reach], 1), constant_values=np.nan)
        around = sliding_window_view(padded, tuple(2 * reach + 1))
        if self.side is not None:
            return around
        beyond = ((self._offsets() / (reach[:, None, None] + 0.25)) ** 2).sum(0) > 1
        return np.where(beyond, np.nan, around)

    def _tilt(self, around: Float[np.ndarray, "azimuth range row column"], axis: int) -> Nodes:
        """The median change per node over one window, which a step in the terrain does not sway."""
        lag = max(1, round(1 / self._windows_per_node[axis]))
        along = np.moveaxis(around, 2 + axis, -1)
        if (lag := min(lag, along.shape[-1] - 1)) == 0:
            return np.zeros(around.shape[:2])
        return np.nan_to_num(_median(along[..., lag:] - along[..., :-lag]) / lag)

    def _corners(self, cells: Int[np.ndarray, " cell"]) -> "_Corners":
        return _Corners(*(table.take(cells, -1) for table in self._every_corner))

    @cached_property
    def _every_corner(self) -> "_Corners":
        count, axes = self.nodes().shape, []
        for axis, spacing in enumerate(self.spacing):
            before, rest = np.divmod(np.arange(self.shape[axis]) - self._first[axis], spacing)
            # Only a tile without a halo has cells beyond its first or last node.
            node = np.clip([before, before + (rest > 0)], 0, count[axis] - 1)
            share = rest / spacing
            along = np.array([1 - share, share, *(share - node + before)])
            shape = (2, 1, -1, 1) if axis == 0 else (1, 2, 1, -1)
            axes.append([part.reshape(shape) for part in (node, along[:2], along[2:])])
        (row, high, down), (column, wide, across) = axes
        return _Corners(
            (row * count[1] + column).reshape(4, -1),
            (high * wide).reshape(4, -1),
            np.reshape(np.broadcast_arrays(down, across), (2, 4, -1)),
        )


def posterior_spread(fit: Fit, names: tuple[str, ...], name: str) -> PerCell:
    """The RMS distance of a free parameter from its estimate; of a length, over all the modes."""
    if fit.mixture is not None and name in fit.mixture.centres:
        return fit.mixture.distance(name, fit.cells.values[name])
    return fit.posterior.width[names.index(name)]


def clear_solutions(fit: Fit, names: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, Nodes]:
    """Maps of the free parameters; NaN but for a clear canopy that has no rival to speak of."""
    values = fit.cells.values
    clear = (fit.cells.status == Status.GOOD) & (fit.canopy > constants.CLEAR_CANOPY)
    clear &= values.get("height", np.inf) > constants.CANOPY_DEPTH
    for name in constants.SAME_SOLUTION.keys() & names:
        width = fit.posterior.width[names.index(name)]
        clear &= posterior_spread(fit, names, name) <= constants.CLEAR_WIDTH * width
    return {name: np.where(clear, values[name], np.nan).reshape(shape) for name in names}


class _Corners(NamedTuple):
    """The four nodes around each cell, their bilinear weights, and its offset from them."""

    nodes: Int[np.ndarray, "4 cell"]
    weights: Float[np.ndarray, "4 cell"]
    away: Float[np.ndarray, "2 4 cell"]

    def between(self, values: Nodes) -> Float[np.ndarray, " cell"]:
        return (self.weights * values.take(self.nodes)).sum(0)


def _median(around: Float[np.ndarray, "azimuth range row column"]) -> Nodes:
    """The median of the finite entries; several times faster than `np.nanmedian`, and silent."""
    ordered = np.sort(around.reshape(*around.shape[:2], -1), -1)
    count = np.isfinite(ordered).sum(-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], -1)
    return np.take_along_axis(ordered, middle, -1).mean(-1)
