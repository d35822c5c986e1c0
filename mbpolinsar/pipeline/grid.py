"""Where the output cells and their windows lie on the image."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Shaped

from mbpolinsar.signal.covariance import Size
from mbpolinsar.stack.lazy import IMAGE


class Box(NamedTuple):
    """A rectangle of cells or samples. It may hang over the edges of its image."""

    top: int
    left: int
    rows: int
    columns: int

    @property
    def shape(self) -> Size:
        return self.rows, self.columns

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.rows), slice(self.left, self.left + self.columns)

    @property
    def indexers(self) -> dict[str, slice]:
        return dict(zip(IMAGE, self.slices, strict=True))

    def cut(self, variables: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
        """This box of each variable, not yet read."""
        return {
            name: part.isel(self.indexers, missing_dims="ignore")
            for name, part in variables.items()
        }

    def grown(self, margin: Size) -> "Box":
        down, across = margin
        return Box(
            self.top - down, self.left - across, self.rows + 2 * down, self.columns + 2 * across
        )

    def clipped(self, shape: Size) -> "Box":
        """The part that lies within an image of `shape`."""
        (top, bottom), (left, right) = (
            [min(max(end, 0), size) for end in (span.start, span.stop)]
            for span, size in zip(self.slices, shape, strict=True)
        )
        return Box(top, left, bottom - top, right - left)

    def on_lattice(self, step: Size) -> "Box":
        """The box from this one's first multiples of `step` to its last, or to the next.

        Its shape does not depend on where this one lies.
        """
        top, left = (-(-first // each) * each for first, each in zip(self[:2], step, strict=True))
        sides = ((size - 1) // each * each + 1 for size, each in zip(self[2:], step, strict=True))
        return Box(top, left, *sides)

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Where this box lies in an array that covers `outer`."""
        return Box(self.top - outer.top, self.left - outer.left, *self.shape).slices


@dataclass(frozen=True)
class Grid:
    """One cell per whole `stride` block of an `image`, its `window` centred on that block.

    Where window and stride differ by an odd number, the extra sample is on the side of index 0.
    A cell's core is what its block and its window share. Of a box of cells, only every `step`-th
    row and column is meant.
    """

    image: Size
    window: Size
    stride: Size
    step: Size = (1, 1)

    @property
    def pitch(self) -> Size:
        """Samples from one of the cells that are meant to the next."""
        return self.stride[0] * self.step[0], self.stride[1] * self.step[1]

    @property
    def shape(self) -> Size:
        return self.image[0] // self.stride[0], self.image[1] // self.stride[1]

    def boxes(self, tile: Size) -> Iterator[Box]:
        """Tiles of one shape that cover the grid; the last of a row or column may hang over."""
        corners = (range(0, size, step) for size, step in zip(self.shape, tile, strict=True))
        return (Box(top, left, *tile) for top, left in product(*corners))

    def samples(self, cells: Box) -> Box:
        """The samples under the windows of `cells`."""
        (down, across), (high, wide) = self.stride, self.window
        return Box(
            cells.top * down + (down - high) // 2,
            cells.left * across + (across - wide) // 2,
            (cells.rows - 1) * down + high,
            (cells.columns - 1) * across + wide,
        )

    def inside(self, cells: Box) -> Bool[np.ndarray, "rows columns"]:
        inside = np.zeros(cells.shape, bool)
        inside[cells.clipped(self.shape).within(cells)] = True
        return inside[:: self.step[0], :: self.step[1]]

    def cores(
        self, values: Shaped[np.ndarray, "*lead azimuth range"]
    ) -> Shaped[np.ndarray, "*lead rows columns high wide"]:
        """A view of each cell's core in `values`, which cover the cells' `samples`."""
        windows = np.lib.stride_tricks.sliding_window_view(values, self.window, (-2, -1))
        core = [
            slice(max(-((step - side) // 2), 0), None) if side > step else slice(None)
            for side, step in zip(self.window, self.stride, strict=True)
        ]
        cores = windows[..., :: self.pitch[0], :: self.pitch[1], core[0], core[1]]
        return cores[..., : self.stride[0], : self.stride[1]]

    def centres(self, axis: int, cells: np.ndarray) -> Float[np.ndarray, " cell"]:
        """The middle of the blocks of `cells` along `axis`, as a sample index."""
        return cells * self.stride[axis] + (self.stride[axis] - 1) / 2

    def position(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> Float[np.ndarray, "2 rows columns"]:
        """Sample indices scaled so that the image runs from -0.5 to 0.5."""
        scaled = [
            (i + 0.5) / size - 0.5 for i, size in zip((rows, columns), self.image, strict=True)
        ]
        return np.array(np.meshgrid(*scaled, indexing="ij"), np.float32)

    def cell_position(self, cells: Box) -> Float[np.ndarray, "2 cell"]:
        centres = (
            self.centres(axis, np.r_[span][:: self.step[axis]])
            for axis, span in enumerate(cells.slices)
        )
        return self.position(*centres).reshape(2, -1)


def middle(
    cores: Shaped[np.ndarray, "*cells high wide"],
) -> Shaped[np.ndarray, "*cells one_or_two one_or_two"]:
    """The one, two or four samples around the centre of each core."""
    high, wide = (slice((side - 1) // 2, side // 2 + 1) for side in cores.shape[-2:])
    return cores[..., high, wide]


def at_centre(
    cores: Float[np.ndarray, "*cells high wide"], period: float | None = None
) -> Float[np.ndarray, "*cells"]:
    """Values interpolated to the centre of each core, the short way round if they have a period."""
    samples = middle(cores)
    first = samples[..., 0, 0]
    if samples.shape[-2:] == (1, 1):
        return first
    with np.errstate(invalid="ignore"):
        steps = [samples[..., i, j] - first for i, j in np.ndindex(samples.shape[-2:])]
        if period:
            steps = [step - period * np.round(step / period) for step in steps]
        return first + sum(steps) / len(steps)
