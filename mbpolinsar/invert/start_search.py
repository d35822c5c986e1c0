"""A global search for starting points of the two-layer fit.

Terrain height only turns every coherence by kz z, so one table of canopies serves every terrain
height: the data are turned instead of the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.invert.coherence_cost import TINY_SEPARATION, Problem, layers, physical_volume
from mbpolinsar.numerics.batches import materialise, total
from mbpolinsar.numerics.split import phasor, select, stack
from mbpolinsar.solve.starts import unit_grid

_TERRAIN_PHASE_STEP = 1.5  # rad between terrain nodes, on the longest baseline
_FEWEST_NODES, _MOST_NODES = 12, 1000


class _Node(NamedTuple):
    cost: Float[Array, " cell"]
    terrain: Float[Array, " cell"]
    canopy: Array


def terrain_range(problem: Problem) -> tuple[Float[Array, " cell"], Float[Array, " cell"]]:
    """The bounds of `ground_height` (m), equal where it is fixed."""
    search = problem.search
    if "ground_height" not in search.names:
        return (jnp.asarray(search.model.ground_height),) * 2
    row = search.names.index("ground_height")
    return search.lower[row], search.upper[row]


def terrain_nodes(problem: Problem) -> tuple[Float[Array, " cell"], Callable[[Array], Array]]:
    """How many terrain heights (m) each cell must try, and the function from an index to them."""
    lowest, highest, kz = jax.lax.stop_gradient((*terrain_range(problem), problem.data.kz))
    phase_span = (highest - lowest) * jnp.abs(kz).max(0)
    count = jnp.ceil(phase_span / _TERRAIN_PHASE_STEP)
    count = jnp.where(phase_span > 0, jnp.clip(count, _FEWEST_NODES, _MOST_NODES), 1.0)
    return count, lambda index: lowest + (index + 0.5) / count * (highest - lowest)


def two_starts(problem: Problem) -> tuple[Float[Array, "parameter 2 cell"], Float[Array, "2 cell"]]:
    """The best two local minima along terrain height, each with its best canopy, and their costs.

    A start that does not exist is NaN.
    """
    problem = jax.lax.stop_gradient(problem.channels())
    data, search, least_volume = problem
    canopies = _canopies(problem)
    model = search.model.replace(**{name: v[:, None] for name, v in canopies.items()})
    ground, separation, _ = layers(model.replace(ground_height=0.0), data)
    signal = layers(search.model, data).signal[:, None]
    shape = jnp.broadcast_shapes((1, 1, 1), ground.shape), (-1, *data.kz.shape)
    ground, separation = materialise((ground.reshape(*shape[0]), separation.reshape(*shape[1])))
    size = total(separation.power(), 1) + TINY_SEPARATION
    overlap, ground_size = total(ground.dot(separation), 1), total(ground.power(), 1)
    constant = total(total(data.pairs.power(), 1))

    count, node = terrain_nodes(problem)

    def evaluate(index: Array) -> _Node:
        terrain = node(index)
        turned = materialise(data.pairs * materialise(phasor(-data.kz * terrain)))[:, None]
        on_ground = total(turned.dot(ground[None]), 2)
        excess = total(turned.dot(separation[None]), 2) - signal * overlap
        volume = physical_volume(excess / size, signal, least_volume[:, None])
        costs = total(
            signal * (signal * ground_size - 2 * on_ground) + volume * (volume * size - 2 * excess)
        )
        cost = materialise(costs.min(0))
        rank = jnp.arange(len(costs), dtype=costs.dtype)[:, None]
        canopy = jnp.where(costs == cost, rank, len(costs) - 1).min(0)
        return _Node(jnp.where(index < count, cost + constant, jnp.inf), terrain, canopy)

    def visit(index: Array, state: tuple) -> tuple:
        before, current, best, second = state
        following = evaluate(index)
        is_minimum = (current.cost < before) & (current.cost <= following.cost)
        wins = is_minimum & (current.cost < best.cost)
        second = select(
            wins, best, select(is_minimum & (current.cost < second.cost), current, second)
        )
        return current.cost, following, select(wins, current, best), second

    nothing = _Node(jnp.full_like(count, jnp.inf), count * jnp.nan, jnp.zeros_like(count))
    state = (nothing.cost, nothing, nothing, nothing)
    found = stack(list(jax.lax.fori_loop(0, count.max().astype(int) + 1, visit, state)[2:]))
    values = {
        name: jnp.take_along_axis(table, found.canopy.astype(int), 0)
        for name, table in canopies.items()
    }
    own = {**search.model.values(), **values, "ground_height": found.terrain}
    missing = jnp.where(jnp.isfinite(found.cost), 0.0, jnp.nan)
    return jnp.stack([own[name] + missing for name in search.names]), found.cost / 2


def _canopies(problem: Problem) -> dict[str, Float[Array, "start cell"]]:
    """Trial values of the free parameters other than terrain that ask for more than one start."""
    search, declared = problem.search, problem.search.model.parameters()
    rows = [
        row
        for row, name in enumerate(search.names)
        if name != "ground_height" and declared[name].starts > 1
    ]
    unit = unit_grid([declared[search.names[row]].starts for row in rows], most=48)
    unit = np.asarray(unit, search.lower.dtype)[..., None]
    return {
        search.names[row]: search.lower[row] + nodes * (search.upper[row] - search.lower[row])
        for row, nodes in zip(rows, unit, strict=True)
    }
