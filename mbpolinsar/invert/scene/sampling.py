"""Where a calibration reads a scene: all of a small one, and blocks spread over a large one."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from mbpolinsar.invert.method import Sampler, Tile
from mbpolinsar.recipe import Recipe
from mbpolinsar.solve.starts import unit_grid

Size = tuple[int, int]
Rectangle = tuple[int, int, int, int]  # top, left, rows, columns

_MOST_CELLS = 1152  # one batch of the fit
_MOST_ELEMENTS = 1152 * 21**2  # of their covariances, so that many tracks get fewer cells
BLOCK_CELLS = 144
_MOST_TRIALS = 48
_OVERLAP = 6  # cells
_DENSE_NODES = 20_000  # beyond this many, a screen's nodes lie three windows apart


def most_cells(size: int) -> int:
    """How many covariances of `size` rows a calibration holds at a time."""
    return int(np.clip(_MOST_ELEMENTS // size**2, BLOCK_CELLS, _MOST_CELLS))


def sample_stride(image: Size, recipe: Recipe, most: int) -> Size:
    """A third of a window to a whole one, as `most` cells allow.

    It is an odd multiple of the fit's stride if possible, so that the cells are the fit's own.
    """
    window, unit = np.array(recipe.window), np.array(recipe.stride)
    if np.prod(image // unit) < BLOCK_CELLS:
        unit = np.minimum(unit, window)
    stride = unit * (np.ceil(window / (3 * unit)).astype(int) | 1)
    while np.prod(np.maximum(image // stride, 1)) > most and (stride < 0.8 * window).any():
        stride += 2 * unit * (stride < 0.8 * window)
    down, across = np.minimum(stride, image)
    return int(down), int(across)


def screen_stride(image: Size, stride: Size) -> Size:
    """The spacing of the nodes of a screen over the whole scene."""
    nodes = np.floor_divide(image, stride)
    down, across = np.where((nodes.prod() > _DENSE_NODES) & (nodes > 36), 3, 1) * stride
    return int(down), int(across)


def block_shape(nodes: Size, cells: int) -> Size:
    """About `cells` nodes, as nearly square as the scene allows."""
    columns = min(nodes[1], max(int(cells**0.5), cells // nodes[0]))
    return min(nodes[0], cells // columns), columns


def sample_blocks(sampler: Sampler, stride: Size, most: int) -> list[Tile]:
    """The whole scene if it has at most `most` cells, else evenly spread blocks that hold data."""
    nodes = sampler.image[0] // stride[0], sampler.image[1] // stride[1]
    if nodes[0] * nodes[1] <= most:
        return [sampler.read(stride, (0, 0, *nodes))]
    shape = block_shape(nodes, BLOCK_CELLS)
    slots = np.floor_divide(nodes, shape)
    # A low-discrepancy sequence, so that any number of its first places covers the scene.
    places = (unit_grid([_MOST_TRIALS] * 2, _MOST_TRIALS).T * slots).astype(int)
    margin = (nodes - slots * shape) // 2
    wanted = most // BLOCK_CELLS
    tiles: list[Tile] = []
    for place in dict.fromkeys(map(tuple, places)):
        top, left = (place * np.array(shape) + margin).tolist()
        tiles.append(sampler.read(stride, (top, left, *shape)))
        tiles = sorted(tiles, key=lambda tile: -tile.has_data().mean())[:wanted]
        if len(tiles) == wanted and tiles[-1].has_data().mean() > 0.5:
            break
    return [tile for tile in tiles if tile.has_data().any()] or tiles[:1]


def covering_blocks(nodes: Size, most: int, seed: tuple[float, float]) -> Iterator[Rectangle]:
    """Overlapping blocks that cover all nodes, in order of their distance from `seed`."""
    shape = block_shape(nodes, most)
    starts = [
        np.linspace(0, size - side, 1 + -(-(size - side) // max(side - _OVERLAP, 1))).astype(int)
        for size, side in zip(nodes, shape, strict=True)
    ]
    corners = np.array(list(product(*starts)))
    distance = np.hypot(*((corners + np.divide(shape, 2) - seed) / shape).T)
    for top, left in corners[np.argsort(distance, kind="stable")].tolist():
        yield top, left, *shape
