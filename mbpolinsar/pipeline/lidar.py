"""Reference canopy heights, placed on a stack's grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from mbpolinsar.compare import compare
from mbpolinsar.io.layover import AT_SURFACE, warn_unplaced
from mbpolinsar.io.lidar_files import Lidar, LidarReader, lidar_name, none_in_scene
from mbpolinsar.io.locate import image_indices
from mbpolinsar.io.look import UnknownLookError, look_of
from mbpolinsar.io.maps import is_located, position_variables
from mbpolinsar.io.shots import Footprints, account, plausible
from mbpolinsar.models import Geometry
from mbpolinsar.pipeline.grid import Grid
from mbpolinsar.pipeline.scene import Scene
from mbpolinsar.signal.covariance import size_text
from mbpolinsar.stack.lazy import IMAGE

PerShot = Float[np.ndarray, " shot"]
Terrain = Callable[[Int[np.ndarray, "2 shot"]], tuple[PerShot, PerShot]]
"""The `ground_height` (m) and `range_slope` (rad) of cells, or NaN."""


class Shots(NamedTuple):
    """Heights (m) at fractional rows and columns of a stack, counted from 0 at a sample's centre.

    `outside` counts the shots beyond the scene, `missing` those without a usable value and
    `flagged` those that their supplier rejects. Shots `from_raster` are the means of cells, so
    neighbours are not independent. Those `by_position` lie at the sample that has their latitude
    and longitude, though layover shows their tree tops in another.
    """

    row: Float[np.ndarray, " shot"]
    column: Float[np.ndarray, " shot"]
    height: Float[np.ndarray, " shot"]
    outside: int = 0
    missing: int = 0
    from_raster: bool = False
    flagged: int = 0
    by_position: bool = False

    def cells(self, grid: Grid) -> Int[np.ndarray, "2 shot"]:
        """The output cell that is nearest to each shot."""
        blocks = (np.array([self.row, self.column]).T + 0.5) // grid.stride
        return np.minimum(blocks, np.subtract(grid.shape, 1)).astype(int).T

    def __str__(self) -> str:
        return account(len(self.height), self.outside, self.missing, self.flagged)


def read_lidar(
    source: Lidar,
    scene: Scene,
    column: str | None = None,
    most_cells: int | None = None,
    crs: str | None = None,
) -> Shots:
    """The shots of lidar files, or one shot per cell that a canopy raster covers.

    `source` is anything that `compare` takes. `column` names a table's or granule's heights, such
    as "rh98", or a raster's variable or band, and `crs` the system of a table's X and Y. With
    `most_cells`, a large scene's raster is averaged over blocks of cells, about that many in all.
    """
    fine, name = scene.tiler.grid, lidar_name(source)
    found = LidarReader(_as_result(scene.stack, fine), fine.image, column, crs).read(source)
    if isinstance(found, Footprints):
        index = found.position
        index = image_indices(scene.stack, *index) if found.geographic else index
        inside = ((index.T >= -0.5) & (np.subtract(fine.image, 0.5) > index.T)).all(1)
        if not inside.any():
            raise none_in_scene(found, name, fine.image)
        row, across = index[:, inside]
        counts = found.outside + int((~inside).sum()), found.missing, False, found.flagged
        return Shots(row, across, found.height[inside], *counts, found.geographic)
    side = np.ceil(np.sqrt(np.prod(fine.shape) / most_cells)) if most_cells else 1
    block = np.clip(side, 1, np.maximum(np.floor_divide(fine.shape, 2), 1)).astype(int)
    grid = replace(fine, stride=tuple((block * fine.stride).tolist()))
    cells = _as_result(scene.stack, grid)
    if found.image.shape == fine.shape:
        cells.attrs["stride"] = size_text(tuple(block))  # in the raster's pixels
    height = compare(cells, source, reference_layer=column).reference.astype(float)
    usable = plausible(height, np.isfinite(height), name)
    row, across = (grid.centres(axis, index) for axis, index in enumerate(np.nonzero(usable)))
    missing, by_position = int((np.isfinite(height) & ~usable).sum()), bool(found.crs)
    return Shots(
        row, across, height[usable], 0, missing, True, 0, by_position and is_located(cells)
    )


def at_tops(shots: Shots, scene: Scene, terrain: Terrain | None) -> tuple[Shots, str]:
    """The shots in the samples that show their tree tops, and a note that says so.

    A top z above the flattening surface is imaged z / tan(incidence) of flat ground range nearer
    than that surface. Shots whose tops are not in the image count as outside it. Without a
    `terrain`, or where it is NaN, the shots stay.
    """
    if not shots.by_position:
        return shots, "placed by row and column"
    if scene.recipe.keep_layover:
        return shots, f"matched {AT_SURFACE}"
    try:
        look = look_of(scene.stack)
        if terrain is None:
            raise UnknownLookError("the method gives no ground_height")
    except UnknownLookError as reason:
        warn_unplaced(reason)
        return shots, f"matched {AT_SURFACE}"
    grid, nearest = scene.tiler.grid, np.round(shots.column).astype(int)
    incidence, step = (values.take(nearest, mode="clip") for values in (look.incidence, look.step))
    ground, slope = terrain(shots.cells(grid))
    # A cell's ground is displaced too. On a slope, that under the shot has another height.
    stretch = np.asarray(Geometry(incidence, np.nan_to_num(slope)).stretch())
    top = ground / np.where(stretch > 0, stretch, np.nan) + shots.height
    column = shots.column - np.nan_to_num(top / np.tan(incidence) / step)
    inside = (column >= -0.5) & (column < grid.image[1] - 0.5)
    moved = shots._replace(
        row=shots.row[inside],
        column=column[inside],
        height=shots.height[inside],
        outside=shots.outside + int((~inside).sum()),
        by_position=False,
    )
    return moved, f"matched at the canopy's top; the look direction is from {look.basis}"


def _as_result(stack: xr.Dataset, grid: Grid) -> xr.Dataset:
    """`compare` puts a reference on the cells of a result, for which these stand in."""
    middles = {
        dim: slice(step // 2, step * count, step)
        for dim, step, count in zip(IMAGE, grid.stride, grid.shape, strict=True)
    }
    cells = position_variables(stack).isel(middles) if is_located(stack) else xr.Dataset()
    cells.attrs["stride"] = size_text(grid.stride)
    cells["height"] = IMAGE, np.zeros(grid.shape, np.float32), {"units": "m"}
    return cells
