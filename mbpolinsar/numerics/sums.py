"""Sums and stored intermediates, in the forms that XLA vectorises on a CPU."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mbpolinsar.numerics.compiling import on_accelerator

# LLVM vectorises a sum across cells only if it unrolls the terms, and a longer sum is ten times
# slower for it. The limits are for one array, and for two that are summed in one pass.
_MOST_TERMS = 21, 16


def materialise(tree: PyTree) -> PyTree:
    """Have XLA store these arrays once, rather than recompute them inside each of their users."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def summed(array: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """`jnp.sum`, safe under a user's own jit.

    There XLA's CPU library (jaxlib 0.10.2) sums broadcast products wrongly if a leading axis has
    length one, as under a vmap over one item. Rounding to the same precision changes nothing,
    and keeps the product out of that library. Every sum has this guard, since JAX reuses a trace
    whatever options and device it is later compiled for.
    """
    if jnp.issubdtype(jnp.result_type(array), jnp.floating):
        precision = jnp.finfo(jnp.result_type(array))
        array = jax.lax.reduce_precision(array, precision.nexp, precision.nmant)
    return jnp.sum(array, axis)


def total(array: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """A sum that is stored at once: XLA does not vectorise sums fused into other sums."""
    if (blocks := _in_blocks(array, axis, _MOST_TERMS[0])) is None:
        return materialise(summed(array, axis))
    return total(total(blocks, cast(int, axis) % array.ndim + 1), axis)


def totals(first: Array, second: Array, axis: int) -> tuple[Array, Array]:
    """The `total` of two arrays of one shape, in one pass over what they are computed from."""
    axis %= first.ndim
    one, other = (_in_blocks(array, axis, _MOST_TERMS[1]) for array in (first, second))
    if one is None or other is None:
        return materialise(_summed_together(first, second, axis))
    return totals(*totals(one, other, axis + 1), axis)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _summed_together(first: Array, second: Array, axis: int) -> tuple[Array, Array]:
    zero = np.zeros((), first.dtype)
    return jax.lax.reduce(
        (first, second), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (axis,)
    )


@_summed_together.defjvp
def _summed_together_jvp(axis: int, primals: tuple, tangents: tuple) -> tuple:
    return _summed_together(*primals, axis), tuple(summed(part, axis) for part in tangents)


def _in_blocks(array: Array, axis: int | tuple[int, ...], most: int) -> Array | None:
    """A long `axis` as (block, term), padded with zeros; None if it needs no splitting."""
    if not isinstance(axis, int) or array.shape[axis] <= most or on_accelerator():
        return None
    if (axis := axis % array.ndim) == array.ndim - 1:
        return None
    size, limit = array.shape[axis], _MOST_TERMS[1]
    terms = min(range(limit, limit // 3, -1), key=lambda terms: -size % terms)
    padding = [(0, -size % terms * (each == axis)) for each in range(array.ndim)]
    return jnp.pad(array, padding).reshape(*array.shape[:axis], -1, terms, *array.shape[axis + 1 :])
