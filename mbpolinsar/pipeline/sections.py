"""A vertical section through a stack, with the fitted model's beside it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from mbpolinsar.errors import DataWarning, InputError, unknown_name
from mbpolinsar.invert.method import Tile
from mbpolinsar.io.lidar_files import Lidar
from mbpolinsar.io.placed import PlacedImage
from mbpolinsar.models import Profile, TwoLayer
from mbpolinsar.pipeline.fitted_model import fitted_covariance, fitted_geometry, per_cell
from mbpolinsar.pipeline.grid import Box
from mbpolinsar.pipeline.layout import inherited
from mbpolinsar.pipeline.lidar import Shots, at_tops, read_lidar
from mbpolinsar.pipeline.reopen import scene_of
from mbpolinsar.pipeline.scene import Scene, StackLike, open_scene
from mbpolinsar.pipeline.tomography import Z_ATTRIBUTES, Heights, Tomography
from mbpolinsar.signal.covariance import Size
from mbpolinsar.stack.lazy import IMAGE

_CELLS_AT_ONCE = 256
_HEIGHTS = 160
_MAPS = [
    "status",
    *(name + end for name in ("height", "ground_height") for end in ("", "_std", "_uncertainty")),
]


def line_of(shape: Size, azimuth: int | None, column: int | None) -> Box:
    """The row `azimuth`, or the `column`, or the cell where they meet; else the middle row."""
    for dim, index, size in zip(IMAGE, (azimuth, column), shape, strict=True):
        if index is not None and not 0 <= index < size:
            raise InputError(f"{dim} {index} is outside the cells, whose last is {size - 1}.")
    if azimuth is None and column is None:
        azimuth, column = (shape[0] // 2, None) if shape[1] > 1 else (None, 0)
    rows, columns = (
        1 if i is not None else n for i, n in zip((azimuth, column), shape, strict=True)
    )
    return Box(azimuth or 0, column or 0, rows, columns)


def section(
    stack: StackLike,
    result: xr.Dataset | None = None,
    azimuth: int | None = None,
    range: int | None = None,
    *,
    channels: str | Sequence[str] | None = None,
    method: str = "capon",
    heights: Heights = None,
    window: Size | int | str | None = None,
    lidar: Lidar | None = None,
    lidar_column: str | None = None,
    lidar_crs: str | None = None,
    keep_layover: bool = False,
    model: TwoLayer | Profile | None = None,
) -> xr.Dataset:
    """The tomogram along the row `azimuth` or the column `range` of cells, or in one cell.

    It holds `power(cell, channel, z)`. A `result` adds its heights with their uncertainties, the
    `stretch` of heights by the slope and, if it has layers, `fitted_power`: the model's covariance
    focused in the same way. `lidar` adds the shots whose tops lie within the cells' windows, as
    `lidar_cell` and `lidar_height`; its options are those of `fit`. `model` is the object given to
    `fit`, if any. `channels` default to two.
    """
    if result is not None and window is not None:
        raise InputError("A section through a result has the result's window. Leave it out.")
    if lidar is None and lidar_column is not None:
        raise InputError("--lidar-column names a column of --lidar, which is not given.")
    if lidar is None and (lidar_crs or keep_layover):
        raise InputError("--lidar-crs and --keep-layover apply to --lidar, which is not given.")
    scene = open_scene(stack, window=window) if result is None else scene_of(stack, result)
    line = line_of(scene.shape, azimuth, range)
    settings = Tomography.of(scene, heights, channels or scene.tiler.pol[:2], method)
    if heights is None and result is not None and {"height", "ground_height"} <= {*result}:
        settings = _around_canopy(settings, result.isel(line.indexers))
    size = min(line.rows, _CELLS_AT_ONCE), min(line.columns, _CELLS_AT_ONCE)
    parts = []
    for part in replace(scene.tiler.grid, image=line.shape, stride=(1, 1)).boxes(size):
        box = Box(line.top + part.top, line.left + part.left, *part.clipped(line.shape).shape)
        fitted = None if result is None else result.isel(box.indexers)
        parts.append(_focused(scene.tile(*box.slices), settings, fitted, model))

    found = xr.concat(parts, "cell").assign_coords(
        channel=list(settings.channels), z=("z", settings.heights, Z_ATTRIBUTES)
    )
    cells = inherited(
        scene.stack, scene.tiler.grid, [dim for dim in IMAGE if dim in scene.stack.coords]
    ).dataset
    found = _placed(found.assign_attrs(settings.attributes(scene.looks)), line, cells)
    if lidar is not None:
        shots, placement = read_lidar(lidar, scene, lidar_column, crs=lidar_crs), ""
        if shots.by_position and not keep_layover:
            shots, placement = at_tops(shots, scene, partial(_terrain_of, scene, result))
        found = _with_shots(found, shots, scene, line)
        found.attrs["lidar"] += f"; {placement}" * bool(placement)
    if "ground_height" not in found and (lidar is not None or result is not None):
        warnings.warn(
            "Neither the result nor the stack has a ground_height, so the canopy heights are "
            "drawn from zero.",
            DataWarning,
            stacklevel=2,
        )
    return found


def cut_tomogram(
    tomogram: xr.Dataset,
    azimuth: int | None = None,
    range: int | None = None,
    channels: Sequence[str] | None = None,
) -> xr.Dataset:
    """A row, a column or a cell of a finished tomogram, in the form of a `section`."""
    if "power" not in tomogram or {*tomogram["power"].dims} != {*IMAGE, "channel", "z"}:
        raise InputError("Give a section, or a tomogram over azimuth, range, channel and z.")
    held = [str(name) for name in tomogram["channel"].values]
    names = [name.upper() for name in channels or held]
    for name in sorted({*names} - {*held}):
        raise unknown_name("channel", name, held)
    line = line_of((tomogram.sizes["azimuth"], tomogram.sizes["range"]), azimuth, range)
    power = tomogram["power"].isel(line.indexers).sel(channel=names)
    values = power.transpose(*IMAGE, "channel", "z").values.reshape(
        -1, len(names), power.sizes["z"]
    )
    coordinates = {"channel": names, "z": tomogram["z"].variable}
    found = xr.Dataset({"power": (("cell", "channel", "z"), values)}, coordinates, tomogram.attrs)
    return _placed(found, line, tomogram)


def _placed(found: xr.Dataset, line: Box, cells: xr.Dataset) -> xr.Dataset:
    """With the cells' numbers, the axis that they run `along`, and their index on the other.

    `position` is the coordinate that `cells` has along that axis.
    """
    axis = int(line.rows == 1)
    place = {"along": IMAGE[axis], IMAGE[1 - axis]: line[1 - axis]}
    position = cells[IMAGE[axis]][line.slices[axis]]
    found = found.assign_coords(position=("cell", position.values, position.attrs))
    return found.assign_coords(cell=np.r_[line.slices[axis]]).assign_attrs(place)


def _around_canopy(settings: Tomography, fitted: xr.Dataset) -> Tomography:
    """With heights from below the fitted terrain to above the canopy."""
    ground = per_cell(fitted, "ground_height")
    top = ground + per_cell(fitted, "height")
    if not np.isfinite(top).any():
        return settings
    low, high = np.nanpercentile(ground, 2), np.nanpercentile(top, 98)
    margin = max(0.8 * settings.resolution[1], 0.25 * (high - low))
    margin = min(margin, max((settings.ambiguity[0] - (high - low)) / 2, 0.15 * (high - low)))
    return replace(settings, heights=np.linspace(low - margin, high + margin, _HEIGHTS))


def _focused(
    tile: Tile, settings: Tomography, fitted: xr.Dataset | None, model: TwoLayer | Profile | None
) -> xr.Dataset:
    def power(tile: Tile) -> tuple:
        values = settings.estimate(tile).variables["power"].values
        return ("cell", "channel", "z"), np.moveaxis(values, -1, 0)

    found = xr.Dataset({"power": power(tile)})
    if "ground_height" in tile.maps:
        found["ground_height"] = "cell", tile.maps["ground_height"]
    geometry = tile.cells.geometry
    geometry = geometry if fitted is None else fitted_geometry(fitted, geometry)
    found["stretch"] = "cell", np.asarray(geometry.stretch())
    if fitted is None:
        return found
    found = found.assign({n: ("cell", per_cell(fitted, n)) for n in _MAPS if n in fitted})
    if (covariance := fitted_covariance(fitted, tile.cells, model)) is not None:
        folded = np.moveaxis(covariance.real + covariance.imag, 0, -1)
        found["fitted_power"] = power(replace(tile, cells=tile.cells._replace(covariance=folded)))
    return found


def _terrain_of(
    scene: Scene, result: xr.Dataset | None, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The height and slope of the terrain that a section draws: the result's, the stack's, or 0."""
    samples = (cells + 0.5) * np.array(scene.tiler.grid.stride)[:, None]

    def read(name: str) -> np.ndarray:
        for dataset, at in ((result, cells + 0.5), (scene.stack, samples)):
            if dataset is not None and name in dataset.variables:
                layer = dataset.variables[name].to_base_variable()
                if layer.dims != IMAGE:
                    layer = layer.set_dims({dim: dataset.sizes[dim] for dim in IMAGE})
                return PlacedImage(layer).nearest(at)
        return np.zeros(cells.shape[1])

    return read("ground_height"), read("range_slope")


def _with_shots(found: xr.Dataset, shots: Shots, scene: Scene, line: Box) -> xr.Dataset:
    """With the shots that lie under the line's windows or in its blocks."""
    grid, position = scene.tiler.grid, np.array([shots.row, shots.column])
    cells = (position.T - (np.array(grid.stride) - 1) / 2) / grid.stride
    beyond = np.abs(cells - np.clip(cells, line[:2], np.add(line[:2], line.shape) - 1))
    near = (beyond <= np.maximum(np.divide(grid.window, grid.stride), 1) / 2).all(1)
    if shots.from_raster:
        near &= (beyond < 0.5).all(1)
    if not near.any():
        warnings.warn(f"{shots}. None of them lies on this section.", DataWarning, stacklevel=3)
    along = cells[near, IMAGE.index(found.attrs["along"])]
    found = found.assign(lidar_cell=("shot", along), lidar_height=("shot", shots.height[near]))
    return found.assign_attrs(lidar=f"{shots}; {near.sum():,} on this section")
