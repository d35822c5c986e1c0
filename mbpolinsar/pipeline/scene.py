"""A stack seen through a recipe: the observations of any of its output cells."""

import warnings
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.invert.method import Method, Tile
from mbpolinsar.invert.scene.range_shift import is_set
from mbpolinsar.io.native import open_stack
from mbpolinsar.pipeline.grid import Box
from mbpolinsar.pipeline.settings import RecipeLike, is_image_map, merged_settings, resolve
from mbpolinsar.pipeline.spacing import range_spacing
from mbpolinsar.pipeline.tile_reader import Piece, TileReader
from mbpolinsar.recipe import Recipe
from mbpolinsar.recipe.settings import warn_ignored
from mbpolinsar.signal.covariance import Size
from mbpolinsar.signal.edge_aware import Likeness
from mbpolinsar.signal.looks import effective_looks, speckle_correlation
from mbpolinsar.stack import flip_kz, normalise_stack
from mbpolinsar.stack.lazy import sample
from mbpolinsar.stack.sampling import speckle_patches

StackLike = xr.Dataset | str | PathLike[str]

_STRIP_VALUES = 21 * 2**16  # of all tracks and channels


@dataclass(frozen=True)
class Scene:
    """A checked stack and recipe; see `open_scene`. `looks` are those of a full window.

    `method` is the one given as an object or, once `fit` has looked it up, by name.
    """

    stack: xr.Dataset
    recipe: Recipe
    looks: float
    tiler: TileReader
    method: Method | None = None

    @property
    def shape(self) -> Size:
        """Output cells in azimuth and range."""
        return self.tiler.grid.shape

    @property
    def dask_backed(self) -> bool:
        return self.stack["slc" if "slc" in self.stack else "covariance"].chunks is not None

    def tile(self, azimuth: slice = slice(None), range: slice = slice(None)) -> Tile:
        """The observations of a rectangle of output cells. Only their samples are read."""
        rows, columns = azimuth.indices(self.shape[0]), range.indices(self.shape[1])
        cells = Box(rows[0], columns[0], rows[1] - rows[0], columns[1] - columns[0])
        if min(cells.shape) < 1 or (rows[2], columns[2]) != (1, 1):
            raise InputError(
                f"Choose adjacent cells within the output grid, which is {self.shape}."
            )
        return self.tiler.tile(self.piece(cells), cells)

    def sample(self, count: int) -> tuple[Tile, Float[np.ndarray, "2 cell"]]:
        """About `count` cells on a lattice over the image, and their positions from -0.5 to 0.5."""
        grid = self.tiler.grid
        spacing = np.sqrt(grid.image[0] * grid.image[1] / count)
        rows = int(np.clip(round(grid.image[0] / spacing), 1, min(grid.image[0], count, 48)))
        columns = int(np.clip(count // rows, 1, grid.image[1]))
        stride = -(-grid.image[0] // rows), -(-grid.image[1] // columns)
        lattice = replace(grid, stride=stride)
        whole = Box(0, 0, *lattice.shape)
        return self.lattice(stride, whole), lattice.cell_position(whole)

    def lattice(self, stride: Size, cells: tuple[int, int, int, int]) -> Tile:
        """The `cells` (top, left, rows, columns) of a grid with another stride."""
        grid, box = replace(self.tiler.grid, stride=stride), Box(*cells)
        coarse = replace(self, tiler=replace(self.tiler, grid=grid, margin=None))
        # In small pieces, and where windows lie apart a row at a time, to skip what is between.
        samples = _STRIP_VALUES // max(self.tiler.tracks * len(self.tiler.pol), 21)
        width = int(np.clip(samples // (grid.window[0] * stride[1]), 1, box.columns))
        height = samples // (width * stride[0] * stride[1])
        height = int(np.clip(height, 1, box.rows)) if stride[0] <= grid.window[0] else 1
        pieces = [
            Box(top, left, height, width)
            for top in range(box.top, box.top + box.rows, height)
            for left in range(box.left, box.left + box.columns, width)
        ]
        tiles = [coarse.tiler.tile(coarse.piece(piece), piece) for piece in pieces]
        return Tile.joined(tiles, (box.top, box.left), box.shape)

    def inputs(self, also: tuple[str, ...] = ()) -> dict[str, xr.Variable]:
        """The variables that tiles are made from, and those named in `also`."""
        data = ("slc",) if "slc" in self.stack else ("covariance", "looks")
        names = (*data, "kz", "incidence", "mask", *self.tiler.maps, *self.tiler.surfaces, *also)
        names += () if _kz_includes_slope(self.stack) else ("range_slope",)
        held = self.stack.variables
        variables = {name: held[name].to_base_variable() for name in names if name in held}
        if self.tiler.spacing is not None:
            variables["range_step"] = xr.Variable("range", self.tiler.spacing.step)
        return variables

    def piece(self, cells: Box, also: tuple[str, ...] = ()) -> Piece:
        """The part of the `inputs` that `cells` need, not yet read."""
        return self.tiler.footprint(cells).cut(self.inputs(also))


def open_scene(stack: StackLike, recipe: RecipeLike = None, **settings: Any) -> Scene:
    """Check a stack (or the path of one) and settings as `fit` does, and estimate its looks."""
    given = merged_settings(recipe, settings)
    method = given["method"] if isinstance(given.get("method"), Method) else None
    if method is not None:
        # No built-in has such a name, so a rerun from the stored recipe asks for the object.
        given["method"] = f"python:{getattr(method.run, '__name__', 'method')}"
    opened = open_stack(stack) if isinstance(stack, str | PathLike) else normalise_stack(stack)
    stack, recipe, grid = resolve(opened, given)
    if recipe.flip_kz:
        stack = flip_kz(stack)
    stack.set_close(opened.close)
    pol = tuple(map(str, stack["pol"].values))
    weight = float(grid.window[0] * grid.window[1])
    if "slc" in stack:
        patches = speckle_patches(stack)
        looks = recipe.looks or effective_looks(speckle_correlation(patches), grid.window)
    else:
        weight *= _typical_looks(stack.variables["looks"])
        looks = recipe.looks or weight
    maps = tuple(sorted(recipe.map_names() | ({"ground_height"} & set(stack.variables))))
    tiler = TileReader(
        grid, stack.sizes["track"], pol, len(pol) == 3, maps, looks / weight, range_spacing(stack)
    )
    tiler = replace(
        tiler,
        times=track_times(stack),
        has_dem="dem" in stack.variables and is_image_map(stack.variables["dem"]),
        slope_given=_kz_includes_slope(stack) or _has_own_slope(stack, tiler.spacing is not None),
    )
    if recipe.averaging == "edge-aware" and ("slc" not in stack or recipe.sublooks):
        stored = "the stack holds covariances, which are averaged already"
        warn_ignored("averaging", "sublooks take whole windows" if "slc" in stack else stored)
        recipe = recipe.model_copy(update={"averaging": "boxcar"})
    elif recipe.averaging == "edge-aware":
        tiler = replace(tiler, likeness=Likeness.of(typical_kz(stack), looks / weight))
    return Scene(stack, recipe, looks, tiler, method)


def typical_kz(stack: xr.Dataset) -> Float[np.ndarray, " track"]:
    """Each track's median kz (rad/m) in a sample of the stack; zeros if that has none."""
    kz = sample(stack.variables["kz"], 16, 32).reshape(stack.sizes["track"], -1)
    kz = kz[:, np.isfinite(kz).all(0) & kz.any(0)]
    return np.median(kz, 1) if kz.size else np.zeros(len(kz))


def _has_own_slope(stack: xr.Dataset, spaced: bool) -> bool:
    """Whether `range_slope` is final. One that a reader took from `dem` can be improved on."""
    if "range_slope" not in stack.variables:
        return False
    return not (spaced and "dem" in stack and stack["range_slope"].attrs.get("source") == "dem")


def _kz_includes_slope(stack: xr.Dataset) -> bool:
    return is_set(stack.attrs.get("kz_includes_slope"))


def track_times(stack: xr.Dataset) -> Float[np.ndarray, " track"] | None:
    """Seconds from the first track to each, if the stack has a `time` for every track."""
    if "time" not in stack.variables or stack["time"].dims != ("track",):
        return None
    times = stack["time"].values
    if times.dtype.kind not in "Mm" or np.isnat(times).any():
        message = "The stack's `time` is ignored: it must hold a datetime64 for every track."
        warnings.warn(message, DataWarning, stacklevel=2)
        return None
    return (times - times[0]) / np.timedelta64(1, "s")


def _typical_looks(looks: xr.Variable) -> float:
    values = sample(looks)
    values = values if (values >= 1).any() else sample(looks, 256, 256)
    return float(np.median(values[values >= 1]))
