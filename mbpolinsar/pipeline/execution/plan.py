"""Choose the tile size and the number of workers within a memory budget."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbpolinsar.errors import InputError
from mbpolinsar.numerics.batches import batch_size
from mbpolinsar.pipeline.tile_reader import TileReader
from mbpolinsar.signal.covariance import Size, size_text

DEFAULT_MEMORY = 2 * 2**30
# Python, JAX and the compiler at its largest.
_RESERVED = 700 * 2**20
_PER_WORKER = 64 * 2**20
# A kernel's working arrays: covariances per cell of its batch, those of its lanes, and outputs.
_BATCH_MATRICES, _LANE_MATRICES, _BATCH_OUTPUTS = 6, 500, 4
_OUTPUT_COPIES = 4  # as batches, joined, in order, and in the output's layout
_UNITS = {"k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}

# Work in units of one fitted cell: a cell of the halo, which gets at most a first pass; reading
# and multiplying a sample; starting a tile.
_HALO_WORK = 0.2
_NODE_WORK = 4.0  # a node's global search
_SAMPLE_WORK = 0.03
_TILE_WORK = 500
# A smaller tile is worth this much more work: it shows progress and saves it sooner.
_SLACK = 1.04


class Plan(NamedTuple):
    tile: Size
    workers: int


def parse_memory(memory: int | float | str) -> int:
    """Bytes, from a number of them or from text such as "4GiB" or "1500 MB"."""
    if not isinstance(memory, str) and 0 < memory < np.inf:
        return int(memory)
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]i?)b?\s*", str(memory).lower())
    if not match:
        raise InputError(f"The memory budget '{memory}' is not understood. Write it like 4GiB.")
    return int(float(match[1]) * _UNITS[match[2]])


@dataclass(frozen=True)
class Workload:
    """What a tile costs. `stored` is true for a stack of covariances rather than SLCs.

    `output` is the bytes that a cell's output takes, where that is much more than a fit's.
    `lattice` is as in `Job`.
    """

    tiler: TileReader
    halo: Size
    stored: bool
    output: int = 0
    lattice: Size = (1, 1)

    def _counts(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells and samples of a tile, its halo included."""
        grid, margin = self.tiler.grid, self.tiler.margin or (0, 0)
        cells = rows + 2.0 * self.halo[0], columns + 2.0 * self.halo[1]
        samples = [(cells[i] - 1) * grid.stride[i] + grid.window[i] + 2 * margin[i] for i in (0, 1)]
        count = cells[0] * cells[1]
        if self.lattice != (1, 1):
            count = rows * columns + count / np.prod(self.lattice)
        return count, samples[0] * samples[1]

    def work(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        cells, samples = self._counts(rows, columns)
        kept = rows * columns
        halo_work = _HALO_WORK if self.lattice == (1, 1) else _NODE_WORK
        return kept + halo_work * (cells - kept) + _SAMPLE_WORK * samples + _TILE_WORK

    def memory(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Bytes that a worker holds at the peak of a tile."""
        cells, samples = self._counts(rows, columns)
        size = self.tiler.tracks * len(self.tiler.pol)
        matrix = 4 * size**2
        per_sample = 9 * matrix if self.stored else 48 * size + 64
        if self.tiler.margin is not None:
            per_sample += 48 * size
        copies = 1.5 if self.tiler.phase_errors is None else 3.5
        kernel = _PER_WORKER + _LANE_MATRICES * matrix
        kernel += batch_size(size**2) * (_BATCH_MATRICES * matrix + _BATCH_OUTPUTS * self.output)
        per_cell = copies * matrix + 1600 + _OUTPUT_COPIES * self.output
        if self.tiler.facts is not None:  # the losses of every pair, and what two fits saw
            per_cell += 2 * matrix + 1200
        return kernel + cells * per_cell + samples * per_sample


def plan_tiles(
    load: Workload,
    tile: Size | None,
    workers: int | None,
    cores: int,
    memory: int,
    shared: bool = True,
) -> Plan:
    """The plan that finishes first within `memory`, keeping a `tile` or `workers` that is given.

    Unless it is `shared`, each worker has `memory` to itself.
    """
    shape = load.tiler.grid.shape
    sides = [
        _even_splits(size) if tile is None else np.array([min(tile[axis], size)])
        for axis, size in enumerate(shape)
    ]
    rows, columns = (side.ravel() for side in np.meshgrid(*sides))
    tiles = -(-shape[0] // rows) * -(-shape[1] // columns)
    each = load.memory(rows, columns)
    running = np.minimum(tiles, workers or cores)
    if workers is None:
        running = np.clip((memory - _RESERVED) // each, 1, running)
    needed = _RESERVED + (running if shared else 1) * each
    if needed.min() > memory:
        what = "This fit" if tile is None else f"A tile of {size_text(tile)}"
        remedy = "a smaller --tile" if tile else "a smaller --window"
        raise InputError(
            f"{what} needs about {needed.min() / 2**20:.0f} MiB, but the budget is "
            f"{memory / 2**20:.0f} MiB. Raise --memory, or use {remedy}"
            f"{' or fewer --workers' if workers and workers > 1 else ''}."
        )
    time = np.where(needed <= memory, np.ceil(tiles / running) * load.work(rows, columns), np.inf)
    # Files keep rows together, so of two similar tiles the wider is read faster.
    best = np.argmin(
        np.where(time <= _SLACK * time.min(), each * (1 + rows / columns / 50), np.inf)
    )
    return Plan((int(rows[best]), int(columns[best])), int(running[best]))


def _even_splits(size: int) -> np.ndarray:
    """Tile sides that cut `size` cells into equal parts with the least left hanging over."""
    return np.unique(-(-size // np.arange(1, size + 1)))
