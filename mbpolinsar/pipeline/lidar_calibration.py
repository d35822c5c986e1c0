"""Lidar calibration, after that of the scene: fit around the shots, and learn from them."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mbpolinsar.errors import InputError
from mbpolinsar.invert.method import Estimate, Findings, Tile
from mbpolinsar.invert.scene.lidar import (
    LidarCalibration,
    Refit,
    calibrate_heights,
    calibrated_variables,
    edge_reach,
    heights_within_stands,
)
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.io.lidar_files import Lidar, lidar_paths
from mbpolinsar.io.recipe import LIDAR_ARRAY, NO_LIDAR
from mbpolinsar.pipeline.calibration import warned
from mbpolinsar.pipeline.execution.job import Job
from mbpolinsar.pipeline.execution.plan import Workload
from mbpolinsar.pipeline.execution.run import Resources
from mbpolinsar.pipeline.execution.schedule import in_threads
from mbpolinsar.pipeline.grid import Box, Grid
from mbpolinsar.pipeline.lidar import Shots, at_tops, read_lidar
from mbpolinsar.pipeline.scene import Scene
from mbpolinsar.recipe.settings import warn_ignored
from mbpolinsar.signal.covariance import Size

# What is consulted, however much lidar there is: shots, the patches of cells that are fitted
# around them, and the cells onto which a raster is averaged.
_MOST_SHOTS, _MOST_PATCHES, _MOST_RASTER_CELLS = 1500, 200, 2**18
_PATCH_CELLS, _PATCH_SAMPLES = 24, 192  # a patch's side is the smaller of these
_OPTIONS = ("lidar_column", "lidar_crs", "keep_layover")


def lidar_apart(settings: dict[str, Any]) -> tuple[dict[str, Any], Lidar | None]:
    """The settings with the lidar as a recipe can store it, and the lidar itself."""
    lidar = settings.get("lidar", NO_LIDAR)
    if isinstance(lidar, str) and lidar.lower() == NO_LIDAR:
        for key in _OPTIONS:
            if settings.get(key) and "lidar" not in settings:
                warn_ignored(key, "it needs `lidar`")
        return settings | dict.fromkeys(("lidar", *_OPTIONS)), None
    if paths := lidar_paths(lidar):
        if isinstance(lidar, str) and lidar == LIDAR_ARRAY:
            raise InputError(
                "The recipe's lidar was an array, which a result cannot hold. Give it again, or "
                f"fit without: --lidar {NO_LIDAR}."
            )
        for name in lidar if isinstance(lidar, tuple) else [lidar]:
            if not str(name) or not Path(name).exists():
                raise InputError(
                    f"The lidar '{name}' does not exist. Give its path as --lidar, or fit "
                    f"without: --lidar {NO_LIDAR}."
                )
        stored = tuple(str(path.absolute()) for path in paths)
        return settings | {"lidar": stored if len(stored) > 1 else stored[0]}, lidar
    if getattr(lidar, "ndim", 0) < 2 or hasattr(lidar, "columns"):
        raise InputError(
            "`lidar` is the path of a table or raster, or a raster as an array. Save a table of "
            f"shots as CSV; this {type(lidar).__name__} is neither."
        )
    return settings | {"lidar": LIDAR_ARRAY}, lidar


def shots_for(lidar: Lidar | None, scene: Scene, template: Estimate) -> tuple[Scene, Shots | None]:
    """The shots; or, if the fit has no height to scale, a warning and the scene without lidar."""
    recipe = scene.recipe
    if lidar is None:
        return scene, None
    if "height" not in template.variables:
        warn_ignored("lidar", f"the method '{recipe.method}' gives no height")
    elif isinstance(recipe.parameters.get("height"), float | str):
        warn_ignored("lidar", "`parameters` fixes the height")
    else:
        return scene, read_lidar(
            lidar, scene, recipe.lidar_column, _MOST_RASTER_CELLS, recipe.lidar_crs
        )
    without = recipe.model_copy(update=dict.fromkeys(("lidar", *_OPTIONS)))
    return replace(scene, recipe=without), None


def calibrated_by_lidar(
    scene: Scene, job: Job, shots: Shots, findings: Findings, resources: Resources
) -> tuple[Job, Findings]:
    """The job with the shots' scene model and factor, and the findings with an account of it."""
    grid = scene.tiler.grid
    patch = _patch_shape(grid)
    fitted = partial(_fitted_at, scene=scene, job=job, patch=patch, resources=resources, done={})
    has_ground = "ground_height" in job.template.variables
    terrain = (lambda cells: tuple(fitted(cells)[1:])) if has_ground else None
    consulted, placement = at_tops(_consulted(shots, grid, patch), scene, terrain)
    cells, own_model = consulted.cells(grid), job.tiler.scene_model
    radar, refit = fitted(cells)[0], None

    def under(model: SceneModel) -> Job:
        return replace(job, tiler=replace(job.tiler, scene_model=replace(model, has_lidar=True)))

    if isinstance(own_model, SceneModel):
        tapers = "crown_taper" in job.template.variables
        refit = Refit(own_model, lambda model: fitted(cells, job=under(model), done={})[0], tapers)
    place = (np.array([consulted.row, consulted.column]).T + 0.5) / grid.window
    calibration, own = calibrate_heights(
        radar, consulted.height, place, np.divide(grid.image, grid.window), refit
    )

    digest = hashlib.sha256(np.array(shots[:3]).tobytes()).hexdigest()[:16]
    counts = f"{shots}; {len(radar):,} consulted, {placement}; sha256 {digest}"
    job = replace(
        job if own.facts is None else under(own.facts),
        estimate=partial(_estimate, job.estimate, calibration),
        template=job.template._replace(
            variables=calibrated_variables(job.template.variables, calibration)
        ),
    )
    return job, findings._replace(
        notes={**findings.notes, "lidar_shots": counts, **own.notes},
        warnings=findings.warnings + warned(own.warnings),
        variables={**findings.variables, **own.variables},
    )


def _estimate(
    estimate: Callable[[Tile], Estimate], calibration: LidarCalibration | None, tile: Tile
) -> Estimate:
    variables, notes = estimate(tile)
    return Estimate(calibrated_variables(variables, calibration), notes)


def _patch_shape(grid: Grid) -> Size:
    """Cells that are fitted together. The tiles have no say, or they would change the result."""
    sides = np.clip(np.floor_divide(_PATCH_SAMPLES, grid.stride), 1, _PATCH_CELLS)
    rows, columns = np.minimum(sides, grid.shape)
    return int(rows), int(columns)


def _consulted(shots: Shots, grid: Grid, patch: Size) -> Shots:
    """A seeded sample of the shots, in few enough patches, whatever their order in the file."""
    order, draw = np.lexsort(shots[:3]), np.random.default_rng(0).permutation
    patches = np.ravel_multi_index(tuple((shots.cells(grid).T // patch).T), grid.shape)[order]
    order = order[np.isin(patches, draw(np.unique(patches))[:_MOST_PATCHES])]
    chosen = draw(order)[:_MOST_SHOTS]
    return shots._replace(
        row=shots.row[chosen], column=shots.column[chosen], height=shots.height[chosen]
    )


def _fitted_at(
    cells: Int[np.ndarray, "2 shot"],
    scene: Scene,
    job: Job,
    patch: Size,
    resources: Resources,
    done: dict[Box, Float[np.ndarray, "3 rows columns"]],
) -> Float[np.ndarray, "3 shot"]:
    """The height, ground_height and range_slope that the tiles would find there, or NaN.

    A height is NaN where there is none to rely on. `done` keeps the patches for a later call.
    """
    if resources.scheduler is not None:  # the cluster's workers and devices are not here
        resources = replace(resources, workers=1, device=None, scheduler=None)
    load = Workload(scene.tiler, "slc" not in scene.stack)
    job = replace(job, carried=(), device=resources.device)
    corners, members = np.unique(cells.T // patch * patch, axis=0, return_inverse=True)
    values, reach = np.full((3, cells.shape[1]), np.nan), edge_reach(scene.recipe)

    def fit_patch(turn: int) -> None:
        top, left = corners[turn].tolist()
        box, here = Box(top, left, *patch).grown(reach), members.ravel() == turn
        if box not in done:
            found = job(scene.piece(box.grown(job.tiler.padding)), box, turn).arrays
            within = heights_within_stands(found["height"], found.get("status"), reach)
            terrain = (
                found.get(name, within * np.nan) for name in ("ground_height", "range_slope")
            )
            done[box] = np.stack([within, *terrain])
        held = box.clipped(scene.shape)
        values[:, here] = done[box][:, cells[0, here] - held.top, cells[1, here] - held.left]

    fitted = Box(0, 0, *patch).grown(reach).shape
    in_threads(fit_patch, range(len(corners)), resources.plan(load, fitted)[0].workers)
    return values
