"""Three ways to run a job's tiles: local threads, a Dask cluster, or a lazy Dask graph."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from mbpolinsar.errors import InputError
from mbpolinsar.pipeline.grid import Box
from mbpolinsar.pipeline.job import Block, Job
from mbpolinsar.pipeline.layout import Layout
from mbpolinsar.pipeline.plan import Plan
from mbpolinsar.pipeline.scene import Scene
from mbpolinsar.pipeline.tiler import Piece

Item = TypeVar("Item")
Deliver = Callable[[Block], None]


def in_threads(work: Callable[[Item], None], items: Iterable[Item], workers: int) -> None:
    """Call `work` on every item. After an error or Ctrl-C, calls under way end and no more start."""
    items = iter(items)
    with ThreadPoolExecutor(workers, "mbpolinsar") as pool:
        running: set[Future] = {pool.submit(work, item) for item in islice(items, workers)}
        while running:
            # The timeout lets Ctrl-C through where the signal lands on another thread.
            done, running = wait(running, 0.5, FIRST_COMPLETED)
            for future in done:
                future.result()
            running |= {pool.submit(work, item) for item in islice(items, len(done))}


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A `distributed.Client` for an address; a client or None as it is."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask's cluster: pip install 'mbpolinsar[cluster]'."
        ) from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
        ) from None
    with client:
        yield client


@dataclass(frozen=True)
class Tiling:
    """A job, the scene that it reads, the output that it fills and the plan that cuts them up."""

    scene: Scene
    job: Job
    layout: Layout
    plan: Plan

    def boxes(self) -> list[Box]:
        return list(self.job.tiler.grid.boxes(self.plan.tile))

    def piece(self, box: Box) -> Piece:
        return self.scene.piece(box.grown(self.job.halo), self.job.carried)

    def run(self, boxes: Sequence[Box], deliver: Deliver, client: Any = None) -> None:
        """Fit `boxes` and `deliver` each, from any thread and in any order."""
        if client is not None:
            return self._on_cluster(boxes, deliver, client)

        def work(turn: int) -> None:
            deliver(self.job(self.piece(boxes[turn]), boxes[turn], turn))

        return in_threads(work, range(len(boxes)), self.plan.workers)

    def _on_cluster(self, boxes: Sequence[Box], deliver: Deliver, client: Any) -> None:
        from distributed import as_completed

        def submit(turn: int) -> Any:
            key, graph = self._task(boxes[turn], turn, f"tile-{uuid4().hex}")
            return client.get(graph.cull({key}), key, sync=False)

        turns = iter(range(len(boxes)))
        # Few tiles are in flight, so that results cannot pile up on the workers or here.
        running = as_completed(map(submit, islice(turns, 2 * self.plan.workers)), loop=client.loop)
        for future in running:
            deliver(future.result())
            running.update(map(submit, islice(turns, 1)))

    def _task(self, box: Box, turn: int, name: str) -> tuple[Any, HighLevelGraph]:
        """The key of a tile's `Block`, and a graph that also computes its Dask-backed inputs."""
        piece = self.piece(box)
        chunked = {key: part for key, part in piece.items() if part.chunks is not None}
        arrays = [part.data.rechunk(-1) for part in chunked.values()]
        call = _Call(
            self.job,
            {key: part for key, part in piece.items() if key not in chunked},
            {key: part.dims for key, part in chunked.items()},
            box,
            turn,
        )
        inputs = List(*(TaskRef((array.name, *[0] * array.ndim)) for array in arrays))
        return name, HighLevelGraph.from_collections(name, {name: Task(name, call, inputs)}, arrays)

    def lazy(self) -> xr.Dataset:
        """The output with Dask arrays, one chunk per tile."""
        token, (rows, columns) = uuid4().hex, self.plan.tile
        tasks = {
            (box.top // rows, box.left // columns): self._task(box, turn, f"tile-{token}-{turn}")
            for turn, box in enumerate(self.boxes())
        }
        tiles = HighLevelGraph.merge(*(graph for _, graph in tasks.values()))
        sources = {key for key, _ in tasks.values()}
        arrays = {}
        for name in self.layout.tiled:
            model, label = self.layout.dataset.variables[name], f"{name}-{token}"
            keys = {(label, *at, *[0] * (model.ndim - 2)): tile for at, (tile, _) in tasks.items()}
            layer = {key: Task(key, _pick, TaskRef(tile), name) for key, tile in keys.items()}
            graph = HighLevelGraph(
                {**tiles.layers, label: layer}, {**tiles.dependencies, label: sources}
            )
            chunks = da.core.normalize_chunks((rows, columns, *model.shape[2:]), model.shape)
            arrays[name] = da.Array(graph, label, chunks, model.dtype)
        return self.layout.filled(arrays)

    def gathered(self, advance: Callable[[Box], None], client: Any = None) -> xr.Dataset:
        """The output in memory."""
        models = self.layout.dataset.variables
        arrays = {
            name: np.empty(models[name].shape, models[name].dtype) for name in self.layout.tiled
        }

        def deliver(block: Block) -> None:
            for name, values in block.arrays.items():
                arrays[name][block.box.slices] = values
            advance(block.box)

        self.run(self.boxes(), deliver, client)
        return self.layout.filled(arrays)


@dataclass(frozen=True)
class _Call:
    """A job on one tile, waiting for the values of its Dask-backed variables."""

    job: Job
    ready: Piece
    awaited: dict[str, tuple]
    box: Box
    turn: int

    def __call__(self, values: list[np.ndarray]) -> Block:
        arrived = zip(self.awaited.items(), values, strict=True)
        piece = {name: xr.Variable(dims, array) for (name, dims), array in arrived}
        return self.job({**self.ready, **piece}, self.box, self.turn)


def _pick(block: Block, name: str) -> np.ndarray:
    return block.arrays[name]
