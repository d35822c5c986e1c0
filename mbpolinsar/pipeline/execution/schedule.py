"""A job's tiles, fitted in local threads and gathered in memory."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.pipeline.execution.devices import physical_memory
from mbpolinsar.pipeline.execution.job import Block, Job
from mbpolinsar.pipeline.execution.plan import Plan
from mbpolinsar.pipeline.execution.progress import Report, counter
from mbpolinsar.pipeline.grid import Box
from mbpolinsar.pipeline.layout import Layout
from mbpolinsar.pipeline.scene import Scene
from mbpolinsar.pipeline.tile_reader import Piece


@dataclass(frozen=True)
class Schedule:
    """A job, the scene that it reads, the output that it fills and the plan that cuts them up."""

    scene: Scene
    job: Job
    layout: Layout
    plan: Plan

    def boxes(self) -> list[Box]:
        return list(self.job.tiler.grid.boxes(self.plan.tile))

    def piece(self, box: Box) -> Piece:
        return self.scene.piece(box.grown(self.job.tiler.padding), self.job.carried)


Item = TypeVar("Item")
Deliver = Callable[[Block], None]
# Fits boxes and delivers each, from any thread and in any order.
Runner = Callable[[Schedule, Sequence[Box], Deliver], None]


def in_threads(work: Callable[[Item], None], items: Iterable[Item], workers: int) -> None:
    """Call `work` on every item. After an error or Ctrl-C, only the calls under way finish."""
    items = iter(items)
    with ThreadPoolExecutor(workers, "mbpolinsar") as pool:
        running = {pool.submit(work, item) for item in islice(items, workers)}
        while running:
            # The timeout lets Ctrl-C through where the signal lands on another thread.
            done, running = wait(running, 0.5, FIRST_COMPLETED)
            for future in done:
                future.result()
            running |= {pool.submit(work, item) for item in islice(items, len(done))}


def run_in_threads(schedule: Schedule, boxes: Sequence[Box], deliver: Deliver) -> None:
    """A `Runner`. Each thread reads, fits and delivers its own tile, so that nothing queues."""

    def work(turn: int) -> None:
        deliver(schedule.job(schedule.piece(boxes[turn]), boxes[turn], turn))

    in_threads(work, range(len(boxes)), schedule.plan.workers)


def gathered(schedule: Schedule, report: Report, run: Runner = run_in_threads) -> xr.Dataset:
    """The output in memory."""
    layout, (rows, columns) = schedule.layout, schedule.scene.shape
    if layout.dataset.nbytes > physical_memory():
        raise InputError(
            f"The result takes {layout.dataset.nbytes / 2**30:.0f} GiB, more than this machine's "
            "memory. Stream it to a file, or use a larger stride."
        )
    models = layout.dataset.variables
    arrays = {name: np.empty(models[name].shape, models[name].dtype) for name in layout.tiled}
    advance = counter(report, 0, rows * columns)

    def deliver(block: Block) -> None:
        for name, values in block.arrays.items():
            arrays[name][block.box.slices] = values
        advance(block.box)

    run(schedule, schedule.boxes(), deliver)
    return layout.filled(arrays)
