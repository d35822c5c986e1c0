"""Choose the tile size and the number of workers within a memory budget."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbpolinsar.errors import InputError
from mbpolinsar.numerics.batches import LANES, batch_size
from mbpolinsar.pipeline.execution.devices import Accelerators
from mbpolinsar.pipeline.tile_reader import TileReader
from mbpolinsar.signal.covariance import Size, size_text

DEFAULT_MEMORY = 2 * 2**30
# Python, JAX and the compiler at its largest.
_RESERVED = 700 * 2**20
_PER_WORKER = 64 * 2**20
# A kernel's working arrays: covariances per cell of its batch, those of its lanes, and outputs.
_BATCH_MATRICES, _LANE_MATRICES, _BATCH_OUTPUTS = 6, 500, 4
_OUTPUT_COPIES = 4  # as batches, joined, in order, and in the output's layout
_READ_COPIES = 2  # of a tile's samples: as the file stores them, and decoded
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
    """

    tiler: TileReader
    stored: bool
    output: int = 0

    def _counts(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells and samples of a tile, its halo included."""
        grid, margin = self.tiler.grid, self.tiler.margin or (0, 0)
        cells = rows + 2.0 * self.tiler.padding[0], columns + 2.0 * self.tiler.padding[1]
        samples = [(cells[i] - 1) * grid.stride[i] + grid.window[i] + 2 * margin[i] for i in (0, 1)]
        count = cells[0] * cells[1]
        if self.tiler.lattice != (1, 1):
            count = rows * columns + count / np.prod(self.tiler.lattice)
        return count, samples[0] * samples[1]

    @property
    def _size(self) -> int:
        """The side of a covariance."""
        return self.tiler.tracks * len(self.tiler.pol)

    def work(self, rows: np.ndarray, columns: np.ndarray, accelerator: bool = False) -> np.ndarray:
        cells, samples = self._counts(rows, columns)
        kept, has_nodes = rows * columns, self.tiler.lattice != (1, 1)
        work = kept + (_NODE_WORK if has_nodes else _HALO_WORK) * (cells - kept)
        if accelerator:  # the padding of a last call takes as long as cells would
            call = batch_size(self._size**2, accelerator)
            work += -kept % call + has_nodes * ((kept - cells) % call)
        return work + _SAMPLE_WORK * samples + _TILE_WORK

    def memory(
        self, rows: np.ndarray, columns: np.ndarray, accelerator: bool = False
    ) -> np.ndarray:
        """Bytes that a worker holds on the host at the peak of a tile."""
        cells, samples = self._counts(rows, columns)
        size = self._size
        matrix = 4 * size**2
        per_sample = 9 * matrix if self.stored else 48 * size + 64
        if self.tiler.margin is not None:
            per_sample += 48 * size
        copies = 1.5 if self.tiler.phase_errors is None else 3.5
        batch = (1 if accelerator else _BATCH_MATRICES) * matrix + _BATCH_OUTPUTS * self.output
        kernel = _PER_WORKER + _LANE_MATRICES * matrix + batch_size(size**2, accelerator) * batch
        per_cell = copies * matrix + 2400 + _OUTPUT_COPIES * self.output
        if self.tiler.scene_model is not None:  # the losses of every pair, and what two fits saw
            per_cell += 2 * matrix + 1200
        return kernel + cells * per_cell + samples * per_sample

    def device_memory(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Bytes on an accelerator: at most the host's, and the working arrays of a whole call."""
        per_cell = (_BATCH_MATRICES + _LANE_MATRICES / LANES) * 4 * self._size**2
        return self.memory(rows, columns, True) + batch_size(self._size**2, True) * per_cell

    def reading_memory(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Bytes of a tile that is read while it waits for an accelerator."""
        per_sample = 8 * self._size ** (2 if self.stored else 1) + 4 * self.tiler.tracks + 32
        return _READ_COPIES * per_sample * self._counts(rows, columns)[1]


def plan_tiles(
    load: Workload,
    tile: Size | None,
    workers: int | None,
    cores: int,
    memory: int,
    accelerators: Accelerators | None = None,
    shared: bool = True,
) -> Plan:
    """The plan that finishes first within `memory`, keeping a `tile` or `workers` that is given.

    Each of the `accelerators` is fed by one worker at a time, while another may read its next tile.
    Unless it is `shared`, each worker has `memory` to itself.
    """
    shape = load.tiler.grid.shape
    sides = [
        _even_splits(size) if tile is None else np.array([min(tile[axis], size)])
        for axis, size in enumerate(shape)
    ]
    rows, columns = (side.ravel() for side in np.meshgrid(*sides))
    tiles = -(-shape[0] // rows) * -(-shape[1] // columns)
    each = load.memory(rows, columns, accelerators is not None)
    if accelerators is None:
        most = feeders = workers or cores
        reading = each
    else:
        most, feeders = workers or 2 * accelerators.number, accelerators.number
        reading = load.reading_memory(rows, columns)
    running = np.minimum(tiles, most)
    if workers is None:
        spare = memory - _RESERVED - feeders * each
        running = np.clip(feeders + spare // np.where(spare < 0, each, reading), 1, running)
    fitting = np.minimum(running, feeders)
    needed = _RESERVED + (fitting * each + (running - fitting) * reading if shared else each)
    what = "This fit" if tile is None else f"A tile of {size_text(tile)}"
    remedy = "a smaller --tile" if tile else "a smaller --window"
    possible = needed <= memory
    if not possible.any():
        raise InputError(
            f"{what} needs about {needed.min() / 2**20:.0f} MiB, but the budget is "
            f"{memory / 2**20:.0f} MiB. Raise --memory, or use {remedy}"
            f"{' or fewer --workers' if workers and workers > 1 else ''}."
        )
    if accelerators is not None:
        on_device = load.device_memory(rows, columns)
        possible &= on_device <= accelerators.memory
        if not possible.any():
            raise InputError(
                f"{what} needs about {on_device.min() / 2**20:.0f} MiB on the device, which has "
                f"{accelerators.memory / 2**20:.0f} MiB. Use {remedy}, or --device cpu."
            )
    work = load.work(rows, columns, accelerators is not None)
    time = np.where(possible, np.ceil(tiles / fitting) * work, np.inf)
    # Files keep rows together, so of two similar tiles the wider is read faster.
    best = np.argmin(
        np.where(time <= _SLACK * time.min(), each * (1 + rows / columns / 50), np.inf)
    )
    return Plan((int(rows[best]), int(columns[best])), int(running[best]))


def _even_splits(size: int) -> np.ndarray:
    """Tile sides that cut `size` cells into equal parts with the least left hanging over."""
    return np.unique(-(-size // np.arange(1, size + 1)))
