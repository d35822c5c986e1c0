"""Starting points that cover a box."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from mbpolinsar.solve.levenberg import Point


def unit_grid(counts: Sequence[int], most: int = 64) -> Float[np.ndarray, "parameter start"]:
    """Centres of a grid on the unit box; past `most` points, a low-discrepancy set instead."""
    if math.prod(counts) <= most:
        axes = np.meshgrid(*[(np.arange(count) + 0.5) / count for count in counts], indexing="ij")
        return np.reshape(axes, (len(counts), math.prod(counts)))
    # Additive recurrence on the powers of the generalised golden ratio, x^(d+1) = x + 1.
    ratio = np.roots([1, *[0] * (len(counts) - 1), -1, -1]).real.max()
    return (0.5 + np.outer(ratio ** -np.arange(1.0, len(counts) + 1), np.arange(most))) % 1


def best_starts(
    cost: Callable[[Point], Float[Array, " cell"]],
    unit: Float[np.ndarray, "parameter start"],
    lower: Point,
    upper: Point,
    keep: int = 1,
) -> Float[Array, "parameter keep cell"]:
    """The `keep` points of lowest cost, for each cell, among `unit` mapped onto its bounds."""
    points = jnp.asarray(unit, lower.dtype)
    costs = jax.lax.map(lambda point: cost(lower + point[:, None] * (upper - lower)), points.T)
    costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
    chosen = []
    for _ in range(keep):
        chosen.append(jnp.argmin(costs, 0))
        costs = jnp.where(jnp.arange(len(costs))[:, None] == chosen[-1], jnp.inf, costs)
    return lower[:, None] + points[:, jnp.stack(chosen)] * (upper - lower)[:, None]


def pick(options: PyTree, index: Int[Array, " cell"]) -> PyTree:
    """From arrays shaped (..., start, cell), such as a `Solution`, one start for each cell."""

    def take(leaf: Array) -> Array:
        chosen = leaf[..., 0, :]
        for start in range(1, leaf.shape[-2]):
            chosen = jnp.where(index == start, leaf[..., start, :], chosen)
        return chosen

    return jax.tree.map(take, options)
