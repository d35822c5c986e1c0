"""Starting points that cover a box."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from mbpolinsar.numerics.batches import namespace
from mbpolinsar.numerics.sums import materialise


def unit_grid(counts: Sequence[int], most: int = 64) -> Float[np.ndarray, "parameter start"]:
    """Centres of a grid on the unit box; past `most` points, a low-discrepancy set instead."""
    if math.prod(counts) <= most:
        axes = np.meshgrid(*[(np.arange(count) + 0.5) / count for count in counts], indexing="ij")
        return np.reshape(axes, (len(counts), math.prod(counts)))
    # Additive recurrence on the powers of the generalised golden ratio, x^(d+1) = x + 1.
    ratio = np.roots([1, *[0] * (len(counts) - 1), -1, -1]).real.max()
    return (0.5 + np.outer(ratio ** -np.arange(1.0, len(counts) + 1), np.arange(most))) % 1


class Grid(NamedTuple):
    """Minima of a cost over a table of candidates and a range of levels.

    `valleys` are the two lowest minima, against the level, of the best candidate's cost. Each is
    the rows (cost, level, candidate), with an infinite cost where there is none. `cost` and `level`
    are those of each candidate at its best.
    """

    valleys: Float[Array, "3 2 cell"]
    cost: Float[Array, "candidate cell"]
    level: Float[Array, "candidate cell"]


def search_grid(
    costs_at: Callable[[Float[Array, " cell"]], Float[Array, "candidate cell"]],
    lowest: Float[Array, " cell"],
    highest: Float[Array, " cell"],
    count: Float[Array, " cell"],
) -> Grid:
    """Evaluate `costs_at` the centres of `count` equal parts of each cell's range of levels."""
    once = jax.jit(costs_at)  # one trace serves for the shape too
    size = len(jax.eval_shape(once, lowest))
    rank = jnp.arange(size, dtype=lowest.dtype)[:, None]

    def visit(index: Array, state: tuple) -> tuple:
        before, current, (valleys, cost, level) = state
        here = materialise(lowest + (index + 0.5) / count * (highest - lowest))
        costs = once(here)
        costs = materialise(jnp.where((index < count) & ~jnp.isnan(costs), costs, jnp.inf))
        least = materialise(costs.min(0))
        candidate = materialise(jnp.where(costs == least, rank, size - 1).min(0))
        is_valley = (current[0] < before) & (current[0] <= least)
        beats = is_valley & (current[0] < valleys[0])
        # The former best moves to second place.
        moved = jnp.where(beats[0] & (np.arange(2) > 0)[:, None], valleys[:, :1], current[:, None])
        return (
            current[0],
            jnp.stack([least, here, candidate]),
            Grid(
                jnp.where(beats, moved, valleys),
                jnp.minimum(costs, cost),
                jnp.where(costs < cost, here, level),
            ),
        )

    def unseen(*shape: int) -> Array:
        return jnp.full((*shape, len(count)), jnp.inf, lowest.dtype)

    state = unseen(), unseen(3), Grid(unseen(3, 2), unseen(size), unseen(size))
    return jax.lax.fori_loop(0, jnp.nanmax(count).astype(int) + 1, visit, state)[2]


def pick(options: PyTree, index: Int[Array, " cell"]) -> PyTree:
    """From arrays shaped (..., start, cell), such as a `Solution`, one start for each cell."""
    xp = namespace(options, index)

    def take(leaf: Array) -> Array:
        chosen = leaf[..., 0, :]
        for start in range(1, leaf.shape[-2]):
            chosen = xp.where(index == start, leaf[..., start, :], chosen)
        return chosen

    return jax.tree.map(take, options)
