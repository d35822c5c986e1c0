"""Reference canopy heights, placed on a stack's grid."""

import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from mbpolinsar.compare import compare
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io.locate import image_indices
from mbpolinsar.io.maps import is_located, position_variables
from mbpolinsar.io.reference import open_reference
from mbpolinsar.io.shots import PLAUSIBLE_HEIGHTS, is_fill, plausible, read_shot_table
from mbpolinsar.pipeline.grid import Grid
from mbpolinsar.pipeline.scene import Scene
from mbpolinsar.signal.covariance import size_text
from mbpolinsar.stack.lazy import IMAGE

Lidar = str | PathLike[str] | np.ndarray | xr.DataArray

_TABLES = (".csv", ".tsv", ".txt", ".tab", ".psv")


class Shots(NamedTuple):
    """Heights (m) at fractional rows and columns of a stack, counted from 0 at a sample's centre.

    `outside` counts the shots beyond the scene and `missing` those without a usable value. Shots
    `from_raster` are the means of cells, so neighbours are not independent.
    """

    row: Float[np.ndarray, " shot"]
    column: Float[np.ndarray, " shot"]
    height: Float[np.ndarray, " shot"]
    outside: int = 0
    missing: int = 0
    from_raster: bool = False

    def cells(self, grid: Grid) -> Int[np.ndarray, "2 shot"]:
        """The output cell that is nearest to each shot."""
        blocks = (np.array([self.row, self.column]).T + 0.5) // grid.stride
        return np.minimum(blocks, np.subtract(grid.shape, 1)).astype(int).T

    def __str__(self) -> str:
        return (
            f"{len(self.height):,} lidar shots in the scene; skipped {self.outside:,} outside it "
            f"and {self.missing:,} without a value"
        )


def read_lidar(
    source: Lidar, scene: Scene, column: str | None = None, most_cells: int | None = None
) -> Shots:
    """The shots of a table (.csv, .tsv, .txt), or one shot per cell that a canopy raster covers.

    A raster is anything that `compare` takes, and is averaged over each cell. `column` names a
    table's heights, such as "rh98", or a raster's variable or band. With `most_cells`, a large
    scene's raster is averaged over blocks of cells, about that many in all.
    """
    name = str(source) if isinstance(source, str | PathLike) else "The lidar"
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() in _TABLES:
        shots, implausible = _from_table(Path(source), scene, column)
    else:
        shots, implausible = _from_raster(source, name, scene, column, most_cells)
    if implausible:
        low, high = PLAUSIBLE_HEIGHTS
        warnings.warn(
            f"{name}: skipped {implausible:,} heights beyond {low:g} to {high:g} m. "
            "If they stand for no data, declare that value or leave them empty.",
            DataWarning,
            stacklevel=2,
        )
    return shots._replace(missing=shots.missing + implausible)


def _from_table(path: Path, scene: Scene, column: str | None) -> tuple[Shots, int]:
    image = scene.tiler.grid.image
    table = read_shot_table(path, column, is_located(scene.stack), image)
    index = image_indices(scene.stack, *table.position) if table.geographic else table.position
    inside = ((index.T >= -0.5) & (np.subtract(image, 0.5) > index.T)).all(1)
    if not inside.any():
        hint = (
            "Are latitude and longitude swapped?"
            if table.geographic
            else f"Rows and columns count the stack's {size_text(image)} samples from 0."
        )
        raise InputError(
            f"None of the {len(table.height):,} shots in {path} lies in the scene. {hint}"
        )
    row, across = index[:, inside]
    shots = Shots(row, across, table.height[inside], int((~inside).sum()), table.missing)
    return shots, table.implausible


def _from_raster(
    source: Lidar, name: str, scene: Scene, layer: str | None, most_cells: int | None
) -> tuple[Shots, int]:
    fine = scene.tiler.grid
    side = np.ceil(np.sqrt(np.prod(fine.shape) / most_cells)) if most_cells else 1
    block = np.clip(side, 1, np.maximum(np.floor_divide(fine.shape, 2), 1)).astype(int)
    grid = replace(fine, stride=tuple((block * fine.stride).tolist()))
    cells = _as_result(scene.stack, grid)
    if grid != fine and open_reference(source, "height", layer, cells).image.shape == fine.shape:
        cells.attrs["stride"] = size_text(tuple(block))  # in the raster's pixels
    height = compare(cells, source, reference_layer=layer).reference.astype(float)
    usable = plausible(height, ~is_fill(height), name)
    row, column = (grid.centres(axis, index) for axis, index in enumerate(np.nonzero(usable)))
    return Shots(row, column, height[usable], from_raster=True), int(
        (np.isfinite(height) & ~usable).sum()
    )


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
