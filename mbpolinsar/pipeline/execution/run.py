"""Run any job over a scene's tiles: into memory, into a file, or as Dask arrays."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.io.atomic import Inputs, check_output
from mbpolinsar.io.native import open_dataset
from mbpolinsar.pipeline.execution.checkpoint import stream
from mbpolinsar.pipeline.execution.cluster import (
    cluster_capacity,
    connected,
    current_client,
    run_on_cluster,
)
from mbpolinsar.pipeline.execution.devices import (
    chosen_device,
    describe_devices,
    find_accelerators,
    find_devices,
    usable_cores,
)
from mbpolinsar.pipeline.execution.graph import lazy_output
from mbpolinsar.pipeline.execution.plan import (
    DEFAULT_MEMORY,
    Plan,
    Workload,
    parse_memory,
    plan_tiles,
)
from mbpolinsar.pipeline.execution.progress import Meter, Report, displayed
from mbpolinsar.pipeline.execution.schedule import Schedule, gathered, run_in_threads
from mbpolinsar.pipeline.scene import Scene
from mbpolinsar.signal.covariance import Size
from mbpolinsar.stack.normalise import about


@dataclass(frozen=True)
class Resources:
    """What a job may use. `scheduler` is a client by the time that a job is prepared."""

    workers: int | None
    budget: int
    device: str | None
    scheduler: Any

    @staticmethod
    def of(
        workers: int | None = None,
        memory: int | str | None = None,
        device: str | None = None,
        scheduler: Any = None,
    ) -> "Resources":
        """Check these arguments of `fit`."""
        if workers is not None and workers < 1:
            raise InputError(f"workers must be at least 1, not {workers}.")
        budget = DEFAULT_MEMORY if memory is None else parse_memory(memory)
        if device is None and scheduler is None:
            device = chosen_device()
        find_devices(device if scheduler is None else None)
        return Resources(workers, budget, device, scheduler)

    def plan(self, load: Workload, tile: Size | None) -> tuple[Plan, str]:
        """Tiles and workers within the budget, and a description of the devices."""
        if self.scheduler is None:
            cores = max(usable_cores(), len(find_devices(self.device)))
            accelerators = find_accelerators(self.device)
            plan = plan_tiles(load, tile, self.workers, cores, self.budget, accelerators)
            return plan, describe_devices(self.device)
        threads, accelerators, used = cluster_capacity(self.scheduler, self.device)
        workers = self.workers or threads
        plan = plan_tiles(load, tile, workers, threads, self.budget, accelerators, shared=False)
        return plan, used


def execute(
    scene: Scene,
    prepare: Callable[[Scene, Resources], Schedule],
    resources: Resources,
    *,
    output: str | PathLike[str] | None = None,
    overwrite: bool = False,
    inputs: Inputs = (),
    progress: bool | Report = False,
    close: bool = False,
) -> xr.Dataset:
    """The output of the job that `prepare` schedules, in the form that `fit` describes.

    `inputs` are files that `output` must not replace. `close` closes the stack afterwards.
    """
    if output is not None:
        check_output(output, overwrite, inputs)
    scheduler = resources.scheduler
    with ExitStack() as held:
        if close:
            held.enter_context(scene.stack)
        local_device = find_devices(resources.device if scheduler is None else None)[0]
        held.enter_context(jax.default_device(local_device))
        if scheduler is None and output is not None and scene.dask_backed:
            scheduler = current_client()
        client = held.enter_context(connected(scheduler))
        with about(scene.stack):
            schedule = prepare(scene, replace(resources, scheduler=client))
        if output is None and client is None and scene.dask_backed:
            return lazy_output(schedule)
        report = held.enter_context(displayed(Meter())) if progress is True else progress
        report = report or Meter()
        run = (
            run_in_threads if client is None else partial(run_on_cluster, client, resources.workers)
        )
        if output is None:
            return gathered(schedule, report, run)
        stream(schedule, Path(output), overwrite, inputs, report, run)
    return open_dataset(output)
