"""The search for starting points: a table of canopies, tried at a range of terrain heights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.invert.bounds import Search
from mbpolinsar.numerics.batches import namespace
from mbpolinsar.solve.starts import Grid, unit_grid

TERRAIN_STEP = 1.5  # rad between terrain nodes, on the longest baseline
_FEWEST_NODES, _MOST_NODES = 12, 1000
_FEWEST_LENGTHS = 10  # along a parameter in metres
_OTHER_LENGTH = 4.5  # rad on the longest baseline; nearer heights share a minimum

PerCell = Float[Any, " cell"]
Table = dict[str, Float[Array, "candidate cell"]]


def candidates(
    search: Search,
    most: int = 32,
    fewest: int = _FEWEST_LENGTHS,
    counts: Mapping[str, int] | None = None,
) -> Table:
    """Trial values of the free parameters, terrain aside, that ask for more than one start."""
    declared, lengths = dict(search.declared), search.lengths()
    if counts is None:
        counts = {
            name: max(declared[name].starts, fewest * (name in lengths))
            for name in search.names
            if name != "ground_height" and declared[name].starts > 1
        }
    unit, table = unit_grid(list(counts.values()), most).astype(search.lower.dtype), {}
    for name, nodes in zip(counts, unit, strict=True):
        # Short canopies are common and keep their coherence, so their minima are narrow.
        nodes = nodes**1.4 if name == "height" else nodes
        lower, upper = search.range_of(name)
        table[name] = lower + nodes[:, None] * (upper - lower)
    return table


def terrain_nodes(
    search: Search, longest: PerCell, fewest: int = _FEWEST_NODES
) -> tuple[PerCell, PerCell, PerCell]:
    """The range (m) of the terrain, and how many heights to try in it; `longest` is in rad/m."""
    xp, (lowest, highest) = namespace(search, longest), search.range_of("ground_height")
    phase_span = (highest - lowest) * longest
    count = xp.clip(xp.ceil(phase_span / TERRAIN_STEP), fewest, _MOST_NODES)
    return lowest, highest, xp.where(phase_span > 0, count, 1).astype(lowest.dtype)


def best_starts(
    search: Search, table: Table, grid: Grid, longest: PerCell
) -> tuple[Float[Array, "parameter 3 cell"], Float[Array, "3 cell"]]:
    """The grid's best point, the best at another terrain, and the best with another height.

    Also returns their costs. A start that does not exist is NaN.
    """
    xp, (cost, terrain, index) = namespace(search, grid), grid.valleys
    index = xp.where(xp.isfinite(index), index, 0).astype(np.int32)
    other = xp.zeros(grid.cost.shape, bool)
    for name in table.keys() & search.lengths():
        best = xp.take_along_axis(table[name], index[:1], 0)
        other |= xp.abs(table[name] - best) * longest > _OTHER_LENGTH
    costs = xp.where(other, grid.cost, np.inf)
    third = costs.argmin(0)[None]
    cost = xp.concatenate([cost, costs.min(0)[None]])
    index = xp.concatenate([index, third.astype(np.int32)])
    values = search.named() | {n: xp.take_along_axis(t, index, 0) for n, t in table.items()}
    values["ground_height"] = xp.concatenate([terrain, xp.take_along_axis(grid.level, third, 0)])
    found = xp.isfinite(cost)
    return xp.stack([xp.where(found, values[name], np.nan) for name in search.names]), cost
