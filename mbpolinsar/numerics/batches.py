"""Run a kernel over any number of cells with one compiled shape."""

import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from mbpolinsar.numerics.compiling import compiled, on_accelerator
from mbpolinsar.numerics.sums import materialise

# Cells worked on together on a CPU. Their data stay in its cache, which rows a power of two apart
# would not: they compete for the same few cache sets.
LANES = 144
_FEW_LANES = 48  # for cells of many numbers; fewer would not be vectorised
_SMALL_CELL, _BATCH_NUMBERS = 600, 24_000 * LANES
_ACCELERATOR_BATCHES = 28  # of a CPU's, in one

Kernel = TypeVar("Kernel", bound=Callable[..., PyTree])
_staged: set[Callable[..., PyTree]] = set()


def _numbers(per_cell: PyTree) -> int:
    return sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(per_cell))


def lanes_for(per_cell: PyTree) -> int:
    """How many such cells a CPU should work on together."""
    return LANES if _numbers(per_cell) <= _SMALL_CELL else _FEW_LANES


def batch_size(numbers: int, accelerator: bool = False) -> int:
    """The cells that a fit holds at a time, if each brings this many numbers."""
    most = _BATCH_NUMBERS // numbers
    cells = _FEW_LANES if most < LANES // 4 else int(np.clip(most // LANES, 1, 8)) * LANES
    return cells * (_ACCELERATOR_BATCHES if accelerator else 1)


def call_size(per_cell: PyTree) -> int:
    """The cells of one call to a kernel, on the current device."""
    return batch_size(_numbers(per_cell), on_accelerator())


def padded(per_cell: PyTree, cells: Int[np.ndarray, " cell"], size: int) -> PyTree:
    """These cells of arrays on the host, filled up to `size` with NaN, or zero for integers."""
    whole = len(cells) == size and (np.diff(cells) == 1).all()

    def cut(array: np.ndarray) -> np.ndarray:
        if whole:
            return array[..., cells[0] : cells[-1] + 1]
        blank = np.nan if array.dtype.kind in "fc" else 0
        part = np.full((*array.shape[:-1], size), blank, array.dtype)
        part[..., : len(cells)] = (
            np.take(array, cells, -1) if array.flags.c_contiguous else array[..., cells]
        )
        return part

    return jax.tree.map(cut, per_cell)


def in_lanes(kernel: Callable[[PyTree], PyTree], per_cell: PyTree) -> PyTree:
    """Inside a kernel: `kernel(per_cell)`, evaluated a few cells at a time where that helps."""
    count, lanes = jax.tree.leaves(per_cell)[0].shape[-1], lanes_for(per_cell)
    if on_accelerator() or count <= lanes or count % lanes:
        return kernel(per_cell)

    def run(first: Array) -> PyTree:
        part = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, lanes, -1), per_cell)
        return kernel(materialise(part))

    parts = jax.lax.map(run, jnp.arange(0, count, lanes))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], count), parts)


def only_if(needed: Bool[Array, ""], kernel: Callable[[PyTree], PyTree], data: PyTree) -> PyTree:
    """Inside a kernel: `kernel(data)` if it is `needed`, else zeros in its place."""
    once = jax.jit(lambda data: kernel(data))  # one trace serves both uses here, and no other call
    shapes = jax.eval_shape(once, data)
    return jax.lax.cond(needed, once, lambda _: jax.tree.map(jnp.zeros_like, shapes), data)


def in_stages(kernel: Kernel) -> Kernel:
    """Mark a kernel that does nothing but call `stage`, so that `map_cells` leaves it uncompiled.

    The compiler's memory grows with the program, and a stage may serve several kernels.
    """
    _staged.add(kernel)
    return kernel


def stage(part: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`part(*arguments)`, as a program of its own unless it is traced as part of another."""
    return part(*arguments) if is_traced(arguments) else compiled(part)(*arguments)


def is_traced(tree: PyTree) -> bool:
    """Whether any array in `tree` belongs to a surrounding jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def map_cells(
    kernel: Callable[..., PyTree],
    per_cell: PyTree,
    *shared: PyTree,
    where: Bool[np.ndarray, " cell"] | None = None,
    last: Bool[np.ndarray, " cell"] | None = None,
    **static: Hashable,
) -> PyTree:
    """Call `kernel(per_cell, *shared, **static)` on batches of cells and join the results.

    Every array in `per_cell` and in the result has the cell axis last. Keyword arguments are
    compile-time constants. The last batch is padded with NaN, which a kernel treats as no data.
    Cells outside `where` are not computed, and get the result of that padding. Those marked
    `last` are batched together, for a kernel that has less to do for them.
    """
    per_cell = jax.tree.map(np.asarray, per_cell)
    count = jax.tree.leaves(per_cell)[0].shape[-1]
    chosen = np.arange(count) if where is None else np.flatnonzero(where)
    if last is not None:
        chosen = chosen[np.argsort(last[chosen], kind="stable")]
    size = call_size(per_cell)
    run = kernel if kernel in _staged else compiled(kernel, tuple(static))

    needed = max(len(chosen) + (len(chosen) < count), 1)
    parts = [
        jax.device_get(run(padded(per_cell, chosen[first : first + size], size), *shared, **static))
        for first in range(0, needed, size)
    ]
    slot = np.full(count, len(chosen))
    slot[chosen] = np.arange(len(chosen))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1).take(slot, -1), *parts)
