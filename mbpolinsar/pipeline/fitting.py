"""Fit a whole stack."""

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import jax
import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.invert.ignored import without_ignored
from mbpolinsar.invert.method import Estimate, Method, Tile, fewest_looks
from mbpolinsar.invert.registry import method_for
from mbpolinsar.invert.separation import every_track
from mbpolinsar.io.lidar_files import Lidar, lidar_paths
from mbpolinsar.io.native import sources
from mbpolinsar.io.recipe import recipe_inputs
from mbpolinsar.models.staleness import recompile_if_changed
from mbpolinsar.pipeline.calibration import calibrated, checked
from mbpolinsar.pipeline.execution.devices import (
    release_freed_memory,
)
from mbpolinsar.pipeline.execution.job import Job, looks_variable
from mbpolinsar.pipeline.execution.plan import Workload
from mbpolinsar.pipeline.execution.progress import Report
from mbpolinsar.pipeline.execution.run import Resources, execute
from mbpolinsar.pipeline.execution.schedule import Schedule
from mbpolinsar.pipeline.lidar_calibration import calibrated_by_lidar, lidar_apart, shots_for
from mbpolinsar.pipeline.result import result_layout
from mbpolinsar.pipeline.scene import Scene, StackLike, open_scene
from mbpolinsar.pipeline.settings import RecipeLike, merged_settings
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.covariance import size_text


def fit(
    stack: StackLike,
    recipe: RecipeLike = None,
    *,
    output: str | PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    memory: int | str | None = None,
    device: str | None = None,
    scheduler: Any = None,
    progress: bool | Report = False,
    **settings: Any,
) -> xr.Dataset:
    """Estimate forest height, terrain and the method's other outputs for every cell of a stack.

    The result is computed at once and held in memory, unless there is an `output`, or the stack is
    Dask-backed and there is no `scheduler`: then the result is Dask-backed too.

    Args:
        stack: A stack, or the path of one.
        recipe: Settings as a TOML file, an earlier result's file, a mapping or a `Recipe`.
        output: A NetCDF file, or a folder named .zarr, to stream the result into and open it from.
            An interrupted call resumes when it is repeated.
        overwrite: Replace `output`, and give up an unfinished run whose input or settings differ.
        workers: Tiles fitted at a time; by default one per core, as far as memory allows.
        memory: The budget, in bytes or as text such as "4GiB"; by default 2 GiB. A result that is
            held in memory comes on top. With a `scheduler`, it is the budget of each thread.
        device: "cpu", "gpu" or one device, "gpu:1". Tiles are spread over all that match.
        scheduler: The address of a dask.distributed scheduler, or a client, to fit the tiles on.
        progress: Show progress, or call this function with the finished and the total cells.
        settings: Any key of a recipe, overriding it. The values of `parameters`, and `extinction`,
            may also be arrays on the stack's grid or the output's; `model` takes a model object,
            and `method` a `Method`. `lidar` is one or more files of shots, or a canopy raster,
            whose heights the fit learns from. A setting that has no effect draws a `DataWarning`.
    """
    resources = Resources.of(workers, memory, device, scheduler)
    settings, lidar = lidar_apart(merged_settings(recipe, settings))
    scene = open_scene(stack, settings)
    return execute(
        scene,
        partial(_prepare, lidar=lidar),
        resources,
        output=output,
        overwrite=overwrite,
        inputs=[*sources(scene.stack), *recipe_inputs(recipe), *lidar_paths(lidar)],
        progress=progress,
        close=isinstance(stack, str | PathLike),
    )


def _prepare(scene: Scene, resources: Resources, lidar: Lidar | None = None) -> Schedule:
    """Refuse what cannot work, and settle all that the tiles have in common."""
    method = scene.method or method_for(scene.recipe, scene.tiler.tracks)
    recipe, stored = without_ignored(method, scene.recipe), "slc" not in scene.stack
    scene = replace(scene, recipe=recipe, method=method)
    scene, warnings = checked(scene)
    recipe = scene.recipe
    _require_looks(scene)
    recompile_if_changed(recipe.model, scene.tiler.tracks, scene.tiler.pol)
    halo, lattice, margin = method.halo(recipe), method.lattice(recipe), method.slc_margin(recipe)
    scene = replace(scene, tiler=replace(scene.tiler, margin=margin, halo=halo, lattice=lattice))
    estimate = partial(_estimate, method, recipe)
    template = _template(estimate(scene.tiler.blank(not stored)))
    scene, shots = shots_for(lidar, scene, template)
    scene, findings = calibrated(scene, method, warnings)
    release_freed_memory()
    plan, used = resources.plan(Workload(scene.tiler, stored), recipe.tile)
    job = Job(scene.tiler, estimate, template, (), resources.device, jax.enable_x64.value)
    if shots is not None:
        job, findings = calibrated_by_lidar(scene, job, shots, findings, resources)
    layout = result_layout(scene, job.template, used, findings)
    carried = tuple(name for name in layout.tiled if name not in job.template.variables)
    return Schedule(scene, replace(job, carried=carried), layout, plan)


def _estimate(method: Method, recipe: Recipe, tile: Tile) -> Estimate:
    variables, notes = method.run(tile, recipe)
    if recipe.per_track:
        variables = variables | every_track(tile, variables)
    looks = looks_variable(tile)
    return Estimate(variables | {"looks": variables.get("looks", looks)}, notes)


def _template(blank: Estimate) -> Estimate:
    """The middle cell of the estimate for a tile without data."""
    variables = {}
    for name, variable in blank.variables.items():
        values = np.asarray(variable.values)
        variables[name] = variable._replace(values=values[..., [values.shape[-1] // 2]])
    return Estimate(variables, blank.notes)


def _require_looks(scene: Scene) -> None:
    needed = fewest_looks(len(scene.tiler.pol))
    if scene.looks < needed:
        origin = "as given by --looks" if scene.recipe.looks else "going by the data"
        raise InputError(
            f"Too few looks: a {size_text(scene.recipe.window)} window holds {scene.looks:.1f} "
            f"independent looks ({origin}), but these channels need at least {needed}. "
            "Use a larger --window."
        )
