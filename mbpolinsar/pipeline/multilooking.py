"""Average a stack into a stack of covariances."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mbpolinsar.invert.method import Estimate, Tile, Variable
from mbpolinsar.pipeline.execution.devices import chosen_device, usable_cores
from mbpolinsar.pipeline.execution.graph import lazy_output
from mbpolinsar.pipeline.execution.job import Job, looks_variable
from mbpolinsar.pipeline.execution.plan import DEFAULT_MEMORY, Workload, plan_tiles
from mbpolinsar.pipeline.execution.progress import Meter
from mbpolinsar.pipeline.execution.schedule import Schedule, gathered
from mbpolinsar.pipeline.layout import Layout, carried_names, inherited, placeholder
from mbpolinsar.pipeline.scene import StackLike, open_scene
from mbpolinsar.pipeline.settings import is_image_map
from mbpolinsar.signal.covariance import Size, size_text
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.normalise import with_history


def multilook(
    stack: StackLike,
    window: Size | int | str,
    stride: Size | int | str | None = None,
    *,
    looks: float | None = None,
    averaging: str = "boxcar",
) -> xr.Dataset:
    """A stack of covariances, with the cells and windows that `fit` would use.

    `stride` defaults to `window`. `looks` are the independent looks of a full window, estimated
    from the speckle if not given. With `averaging="edge-aware"`, a window holds only the samples
    that are like its centre. The result is Dask-backed if the stack is, else in memory.
    """
    scene = open_scene(
        stack, window=window, stride=stride or window, looks=looks, averaging=averaging
    )
    stack, grid = scene.stack, scene.tiler.grid
    names = carried_names(stack)
    layers = [str(name) for name in stack.data_vars if is_image_map(stack.variables[name])]
    layers = [name for name in ("kz", *layers) if name not in (*names, "mask", "looks")]
    # Geometry that varies over the image is taken where the fit takes it, from valid samples.
    maps = tuple(name for name in layers if set(IMAGE) & set(stack[name].dims))
    scene = replace(scene, tiler=replace(scene.tiler, pauli=False, maps=maps))
    carried = inherited(stack, grid, names + [name for name in layers if name not in maps])

    template = _observations(scene.tiler.blank())
    variables = {}
    for name, (values, units, description) in template.variables.items():
        dims = {"covariance": ("row", "col"), "kz": ("track",)}.get(name, ())
        shape = (scene.tiler.tracks,) if name == "kz" else values.shape[:-1]
        sizes = dict(zip(IMAGE + dims, grid.shape + shape, strict=True))
        attrs = stack[name].attrs if name in maps else {"units": units, "long_name": description}
        variables[name] = placeholder(sizes, values.dtype, attrs)
    others = {name: v for name, v in stack.coords.variables.items() if not set(IMAGE) & set(v.dims)}
    dataset = carried.dataset.assign(variables).assign_coords(others)
    layout = Layout(dataset, (*variables, *carried.tiled))

    load = Workload(scene.tiler, "slc" not in stack)
    plan = plan_tiles(load, None, None, usable_cores(), DEFAULT_MEMORY)
    job = Job(scene.tiler, _observations, template, carried.tiled, chosen_device())
    schedule = Schedule(scene, job, layout, plan)
    result = lazy_output(schedule) if scene.dask_backed else gathered(schedule, Meter())
    result["kz"] = result["kz"].transpose("track", ...)
    step = f"Multilooked with window {size_text(grid.window)}, stride {size_text(grid.stride)}."
    return with_history(result, step)


def _observations(tile: Tile) -> Estimate:
    folded = np.asarray(tile.cells.covariance, np.float32)
    covariance = (folded * (0.5 + 0.5j)) + folded.swapaxes(0, 1) * (0.5 - 0.5j)
    variables = {
        "covariance": Variable(covariance, "1", "covariance of all tracks and channels"),
        "looks": looks_variable(tile),
    }
    return Estimate(variables | {name: Variable(v, "", "") for name, v in tile.maps.items()}, {})
