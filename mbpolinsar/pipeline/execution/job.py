"""The work on one tile, wherever it runs."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from mbpolinsar.invert.method import Estimate, Tile, Variable
from mbpolinsar.pipeline.execution.devices import device_for_tile
from mbpolinsar.pipeline.grid import Box, at_centre
from mbpolinsar.pipeline.tile_reader import Piece, TileReader


class Block(NamedTuple):
    """A finished tile: where it lies, its arrays (image axes first) and a checksum of its input."""

    box: Box
    arrays: dict[str, np.ndarray]
    checksum: int


@dataclass(frozen=True)
class Job:
    """Runs `estimate` on tiles. It holds no samples, so it is cheap to send to a worker.

    `carried` names the stack's maps that are copied to the output at the cells' centres.
    """

    tiler: TileReader
    estimate: Callable[[Tile], Estimate]
    template: Estimate
    carried: tuple[str, ...]
    device: str | None = None
    float64: bool = False

    def __call__(self, piece: Piece, box: Box, turn: int) -> Block:
        """Read `piece`, which covers the padding too, then take a device and fit `box` on it."""
        piece = loaded(piece)
        checksum, outer = input_checksum(piece), box.grown(self.tiler.padding)
        kept = box.clipped(self.tiler.grid.shape)
        crop: tuple = (..., *kept.within(outer))
        arrays = {}
        for name in self.carried:
            period = 360 if name == "longitude" else None
            arrays[name] = at_centre(self.tiler.cores(piece, name, outer), period)[crop].copy()
        with (
            device_for_tile(self.device, turn) as device,
            jax.default_device(device),
            jax.enable_x64(self.float64),
        ):
            tile, outer = self.tiler.for_method(piece, box), self.tiler.given(box)
            crop = (..., *kept.within(outer))
            del piece
            if tile.cells.looks.reshape(outer.shape)[crop].any():
                variables, shape = self.estimate(tile).variables, outer.shape
            else:
                variables, shape, crop = self.template.variables, (1, 1), (...,)
            for name, model in self.template.variables.items():
                values = np.asarray(variables[name].values)
                values = values.reshape(*values.shape[:-1], *shape)[crop]
                arrays[name] = np.empty(kept.shape + values.shape[:-2], model.values.dtype)
                arrays[name][...] = np.moveaxis(values, (-2, -1), (0, 1))
        return Block(kept, arrays, checksum)


def looks_variable(tile: Tile) -> Variable:
    return Variable(np.asarray(tile.cells.looks), "1", "independent looks in the window")


def loaded(piece: Piece) -> Piece:
    """Read a piece, in this thread: the other cores have tiles of their own."""
    return {name: variable.compute(scheduler="synchronous") for name, variable in piece.items()}


def input_checksum(piece: Piece) -> int:
    """CRC-32 of a `loaded` piece, by which a resumed run tells that its input is unchanged."""
    checksum = 0
    for name in sorted(piece):
        checksum = zlib.crc32(
            np.ascontiguousarray(piece[name].values).view(np.uint8).data, checksum
        )
    return checksum
