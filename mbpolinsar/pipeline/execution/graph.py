"""Tiles as Dask tasks.

Each task refers straight to the chunks that it overlaps. Slicing the arrays instead would add
layers to the graph for every tile, and a whole campaign has tens of thousands of them.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import accumulate, product
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from mbpolinsar.numerics.kernel_cache import cache_choice, follow_choice
from mbpolinsar.pipeline.execution.job import Block, Job
from mbpolinsar.pipeline.execution.schedule import Schedule
from mbpolinsar.pipeline.grid import Box
from mbpolinsar.pipeline.tile_reader import Piece

# Chunk index, the part of that chunk, and where the part goes.
_Overlap = tuple[int, slice, slice]


class _Cut(NamedTuple):
    """The part of a Dask-backed variable that a tile needs, as overlaps along each axis."""

    dims: tuple[Hashable, ...]
    overlaps: list[list[_Overlap]]

    def assemble(self, chunks: Iterator[np.ndarray]) -> xr.Variable:
        parts = [(where, np.asarray(next(chunks))) for where in product(*self.overlaps)]
        values = np.empty([axis[-1][2].stop for axis in self.overlaps], parts[0][1].dtype)
        for where, chunk in parts:
            values[tuple(axis[2] for axis in where)] = chunk[tuple(axis[1] for axis in where)]
        return xr.Variable(self.dims, values)


def _overlaps(edges: list[int], span: slice) -> list[_Overlap]:
    start, stop, _ = span.indices(edges[-1])
    found = []
    for index in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
        corner = edges[index]
        first, last = max(start, corner), min(stop, edges[index + 1])
        source, target = (slice(first - origin, last - origin) for origin in (corner, start))
        found.append((index, source, target))
    return found


@dataclass(frozen=True)
class _Call:
    """A job on one tile, waiting for the chunks of its Dask-backed variables."""

    job: Job
    ready: Piece
    awaited: dict[str, _Cut]
    box: Box
    turn: int
    cache: str | None  # every task brings it, since a worker may join at any time

    def __call__(self, *chunks: np.ndarray) -> Block:
        follow_choice(self.cache)
        remaining = iter(chunks)
        arrived = {name: cut.assemble(remaining) for name, cut in self.awaited.items()}
        return self.job({**self.ready, **arrived}, self.box, self.turn)


class TileTasks:
    """Builds the task of any tile of a `Schedule`."""

    def __init__(self, schedule: Schedule) -> None:
        self._job = schedule.job
        variables = schedule.scene.inputs(schedule.job.carried)
        self._chunked = {name: part for name, part in variables.items() if part.chunks is not None}
        self._plain = {name: part for name, part in variables.items() if part.chunks is None}
        self._edges = {
            name: [[0, *accumulate(sizes)] for sizes in part.data.chunks]
            for name, part in self._chunked.items()
        }

    def task(self, key: Any, box: Box, turn: int) -> Task:
        footprint = self._job.tiler.footprint(box.grown(self._job.tiler.padding))
        cuts, chunks = {}, []
        for name, part in self._chunked.items():
            overlaps = [
                _overlaps(edges, footprint.indexers.get(str(dim), slice(None)))
                for dim, edges in zip(part.dims, self._edges[name], strict=True)
            ]
            cuts[name] = _Cut(part.dims, overlaps)
            indices = product(*([overlap[0] for overlap in axis] for axis in overlaps))
            chunks += [TaskRef((part.data.name, *index)) for index in indices]
        call = _Call(self._job, footprint.cut(self._plain), cuts, box, turn, cache_choice())
        return Task(key, call, *chunks)

    def graph(self, name: str, tasks: list[Task]) -> HighLevelGraph:
        """`tasks` as the layer `name`, on top of the stack's own."""
        sources = [part.data for part in self._chunked.values()]
        return HighLevelGraph.from_collections(name, {task.key: task for task in tasks}, sources)


def lazy_output(schedule: Schedule) -> xr.Dataset:
    """The output with Dask arrays, one chunk per tile."""
    name, (rows, columns), builder = f"tile-{uuid4().hex}", schedule.plan.tile, TileTasks(schedule)
    tasks = [
        builder.task((name, box.top // rows, box.left // columns), box, turn)
        for turn, box in enumerate(schedule.boxes())
    ]
    chunks = da.core.normalize_chunks(schedule.plan.tile, schedule.scene.shape)
    blocks = da.Array(builder.graph(name, tasks), name, chunks, meta=np.empty((0, 0), object))
    arrays = {}
    for variable in schedule.layout.tiled:
        model = schedule.layout.dataset.variables[variable]
        inner = dict(enumerate(model.shape[2:], 2))
        arrays[variable] = da.blockwise(
            _pick,
            (0, 1, *inner),
            blocks,
            (0, 1),
            variable=variable,
            new_axes=inner,
            meta=np.empty((0,) * model.ndim, model.dtype),
        )
    return schedule.layout.filled(arrays)


def _pick(block: Block, variable: str) -> np.ndarray:
    return block.arrays[variable]
