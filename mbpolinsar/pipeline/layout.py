"""What an output holds: its variables, coordinates and attributes, before any tile is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar.io.cf import with_map_attributes
from mbpolinsar.pipeline.grid import Grid, at_centre
from mbpolinsar.pipeline.settings import is_image_map
from mbpolinsar.signal.covariance import size_text
from mbpolinsar.stack.lazy import IMAGE

_GEOGRAPHIC = ("latitude", "longitude")
# They describe the stack's file or its samples, and would be false of an output.
_NOT_INHERITED = ("format_version", "looks", "basis", "coordinates")


@dataclass(frozen=True)
class Layout:
    """A dataset whose `tiled` variables are placeholders that take no memory."""

    dataset: xr.Dataset
    tiled: tuple[str, ...]

    def filled(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """The dataset with NumPy or Dask `arrays` in place of the placeholders."""
        dataset = self.dataset.copy()
        for name in self.tiled:
            dataset.variables[name].data = arrays[name]
        return dataset


def placeholder(
    sizes: Mapping[str, int], dtype: np.dtype, attrs: Mapping[str, Any] | None = None
) -> xr.Variable:
    return xr.Variable(tuple(sizes), np.broadcast_to(np.zeros((), dtype), [*sizes.values()]), attrs)


def carried_names(stack: xr.Dataset) -> list[str]:
    """What an output inherits: image coordinates, geolocation, the DEM and a simulation's truth."""
    return [
        str(name)
        for name, variable in stack.variables.items()
        if (name in stack.coords and set(variable.dims) <= set(IMAGE) and variable.ndim < 2)
        or (is_image_map(variable) and (name in stack.coords or name in _GEOGRAPHIC))
        or (is_image_map(variable) and (name == "dem" or str(name).startswith("true_")))
        or name == "spatial_ref"
    ]


def inherited(stack: xr.Dataset, grid: Grid, names: list[str]) -> Layout:
    """The stack's attributes, and its variables `names` at the centres of the cells."""
    sizes = dict(zip(IMAGE, grid.shape, strict=True))
    variables = {
        dim: xr.Variable(
            dim, grid.centres(axis, np.arange(sizes[dim])), {"long_name": "sample index"}
        )
        for axis, dim in enumerate(IMAGE)
    }
    tiled = []
    for name in names:
        variable = stack.variables[name].to_base_variable()
        attrs = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
        if grid.stride != (1, 1):
            attrs.pop("GeoTransform", None)
        if set(IMAGE) <= set(variable.dims):
            lead = {str(dim): size for dim, size in variable.sizes.items() if dim not in IMAGE}
            dtype = np.result_type(variable.dtype, np.float32)
            variables[name] = placeholder(sizes | lead, dtype, attrs)
            tiled.append(name)
        else:
            variables[name] = xr.Variable(variable.dims, _at_centres(name, variable, grid), attrs)
    dataset = xr.Dataset(variables)
    coordinates = {*stack.coords, *_GEOGRAPHIC, "spatial_ref"}
    dataset = dataset.set_coords([name for name in names if name in coordinates])
    dataset.attrs = {key: value for key, value in stack.attrs.items() if key not in _NOT_INHERITED}
    dataset.attrs |= {"window": size_text(grid.window), "stride": size_text(grid.stride)}
    return Layout(with_map_attributes(dataset), tuple(tiled))


def _at_centres(name: str, variable: xr.Variable, grid: Grid) -> np.ndarray:
    """A variable along at most one of the image's axes, at the middle of the blocks."""
    values = variable.values
    for axis, dim in enumerate(IMAGE):
        step = grid.stride[axis]
        if dim in variable.dims and step > 1:
            blocks = values[..., : grid.shape[axis] * step].reshape(*values.shape[:-1], -1, 1, step)
            if values.dtype.kind in "iu" and step % 2 == 0:
                blocks = blocks.astype(float)
            if blocks.dtype.kind in "fM":
                values = at_centre(blocks, 360 if name == "longitude" else None)
            else:
                values = blocks[..., 0, step // 2]
    return values
