"""Run a kernel over any number of cells with one compiled shape."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from mbpolinsar.numerics.compiling import compiled, on_accelerator

# Cells worked on together on a CPU. Their data stay in its cache, which rows a power of two apart
# would not: they compete for the same few cache sets.
LANES = 144
_FEW_LANES = 48  # for cells of many numbers; fewer would not be vectorised
_SMALL_CELL, _BATCH_NUMBERS = 600, 24_000 * LANES
_ACCELERATOR_BATCHES = 28  # of a CPU's, in one

Value = TypeVar("Value")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared(Generic[Value]):
    """What all cells have in common, such as a model. Its arrays have no cell axis.

    Those arrays are traced. Its other leaves, such as numbers and functions, are compiled in.
    """

    arrays: list[Any]
    rest: tuple[Any, tuple[Any, ...]] = field(metadata={"static": True})

    @staticmethod
    def of(value: Value) -> "Shared[Value]":
        leaves, structure = jax.tree.flatten(value)
        is_array = [isinstance(leaf, np.ndarray | np.generic | jax.Array) for leaf in leaves]
        arrays = [leaf for leaf, kept in zip(leaves, is_array, strict=True) if kept]
        others = tuple(None if kept else leaf for leaf, kept in zip(leaves, is_array, strict=True))
        return Shared(arrays, (structure, others))

    @property
    def value(self) -> Value:
        arrays, (structure, others) = iter(self.arrays), self.rest
        return structure.unflatten([next(arrays) if leaf is None else leaf for leaf in others])


def _is_shared(node: Any) -> bool:
    return isinstance(node, Shared)


def per_cell_map(function: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
    """`jax.tree.map` over the arrays that have a cell axis: all but the `Shared` ones."""

    def apply(leaf: Any, *rest: Any) -> Any:
        return leaf if _is_shared(leaf) else function(leaf, *rest)

    return jax.tree.map(apply, tree, *others, is_leaf=_is_shared)


def each_cell(function: Callable[..., PyTree], axis: int = -1) -> Callable[..., PyTree]:
    """`function` of one cell, for arguments with the cell axis last and results with it `axis`."""

    def mapped(*arguments: PyTree) -> PyTree:
        axes = jax.tree.map(lambda a: None if _is_shared(a) else -1, arguments, is_leaf=_is_shared)
        return jax.vmap(function, axes, axis)(*arguments)

    return mapped


def is_traced(tree: PyTree) -> bool:
    """Whether any array in `tree` belongs to a surrounding jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: PyTree) -> Any:
    """NumPy, or `jax.numpy` for traced arrays: what runs once per cell then needs no compiling."""
    return jnp if is_traced(trees) else np


def constant(tree: PyTree) -> PyTree:
    """`tree` without derivatives, such as a start's."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _shapes(per_cell: PyTree) -> list[tuple[int, ...]]:
    leaves = jax.tree.leaves(per_cell, is_leaf=_is_shared)
    return [leaf.shape for leaf in leaves if not _is_shared(leaf)]


def _numbers(per_cell: PyTree) -> int:
    return sum(math.prod(shape[:-1]) for shape in _shapes(per_cell))


def lanes_for(per_cell: PyTree) -> int:
    """How many such cells a CPU should work on together."""
    return LANES if _numbers(per_cell) <= _SMALL_CELL else _FEW_LANES


def lanes_of(rows: int, unknowns: int = 6) -> int:
    """The cells of one call to a small kernel that works on matrices of this many rows.

    More would spread the cost of the call, but take as long when few cells are left.
    """
    lighter = max(6 / unknowns, 1) ** 0.5
    return _FEW_LANES * (min(round(7 * (7 / rows) ** 2 * lighter), 21) | 1)


def batch_size(numbers: int, accelerator: bool = False) -> int:
    """The cells that a fit holds at a time, if each brings this many numbers."""
    most = _BATCH_NUMBERS // numbers
    size = _FEW_LANES if most < LANES // 4 else int(np.clip(most // LANES, 1, 8)) * LANES
    return size * (_ACCELERATOR_BATCHES if accelerator else 1)


def _taking(cells: Int[np.ndarray, " cell"]) -> Callable[[np.ndarray], np.ndarray]:
    """The quickest way to these cells of an array; a view if they are adjacent."""
    if len(cells) and (np.diff(cells) == 1).all():
        return lambda array: array[..., cells[0] : cells[-1] + 1]
    return lambda array: array.take(cells, -1) if array.flags.c_contiguous else array[..., cells]


def _padded(per_cell: PyTree, cells: Int[np.ndarray, " cell"], size: int) -> PyTree:
    """These cells of arrays on the host, filled up to `size` with NaN, or zero for integers."""
    take = _taking(cells)

    def cut(array: np.ndarray) -> np.ndarray:
        taken = take(array)
        if len(cells) == size:
            return taken
        blank = np.nan if array.dtype.kind in "fc" else 0
        part = np.full((*array.shape[:-1], size), blank, array.dtype)
        part[..., : len(cells)] = taken
        return part

    return per_cell_map(cut, per_cell)


class Packed:
    """A copy of host arrays as the rows of one per type: picking cells is then a few operations."""

    def __init__(self, per_cell: PyTree) -> None:
        self._structure: Any
        self._leaves, self._structure = jax.tree.flatten(per_cell, is_leaf=_is_shared)
        self._places: dict[int, tuple[Any, slice, tuple[int, ...]]] = {}
        self._parts: dict[Any, list[int]] = {}
        rows: dict[Any, int] = {}
        for index, leaf in enumerate(self._leaves):
            if not _is_shared(leaf):
                first = rows.get(leaf.dtype, 0)
                rows[leaf.dtype] = first + math.prod(leaf.shape[:-1])
                self._places[index] = leaf.dtype, slice(first, rows[leaf.dtype]), leaf.shape[:-1]
                self._parts.setdefault(leaf.dtype, []).append(index)
        self._arrays = self._joined(self._leaves)

    def take(self, cells: Int[np.ndarray, " cell"] | None = None) -> PyTree:
        """These cells; by default all, as views that follow `put`."""
        arrays = self._arrays
        if cells is not None:
            take = _taking(cells)
            arrays = {dtype: np.ascontiguousarray(take(array)) for dtype, array in arrays.items()}
        leaves = list(self._leaves)
        for index, (dtype, rows, shape) in self._places.items():
            leaves[index] = arrays[dtype][rows].reshape(*shape, arrays[dtype].shape[-1])
        return self._structure.unflatten(leaves)

    def put(self, cells: Int[np.ndarray, " cell"], per_cell: PyTree) -> None:
        """Overwrite these cells with the first ones of `per_cell`."""
        for dtype, new in self._joined(self._structure.flatten_up_to(per_cell)).items():
            self._arrays[dtype][:, cells] = new[:, : len(cells)]

    def _joined(self, leaves: list[Any]) -> dict[Any, np.ndarray]:
        return {
            dtype: np.concatenate(
                [np.asarray(leaves[i]).reshape(-1, leaves[i].shape[-1]) for i in own]
            )
            for dtype, own in self._parts.items()
        }


def map_cells(
    kernel: Callable[..., PyTree],
    per_cell: PyTree,
    *shared: PyTree,
    where: Bool[Any, " cell"] | None = None,
    size: int | None = None,
    staged: bool = False,
    **static: Hashable,
) -> PyTree:
    """Call `kernel(per_cell, *shared, **static)` on batches of `size` cells and join the results.

    Every array in `per_cell` and in the result has the cell axis last, unless it is `Shared`.
    Keyword arguments are compile-time constants. The last batch is padded with NaN, which a kernel
    treats as no data. Cells outside `where` are not computed, and get the result of that padding.

    A `staged` kernel calls compiled ones. A CPU runs it as it is, so that each of those is compiled
    once for all its users; an accelerator gets it as one program, to spare round trips.
    Under a jit, vmap or grad, the kernel gets all cells at once.
    """
    if is_traced((per_cell, shared)):
        return jax.jit(kernel, static_argnames=tuple(static))(per_cell, *shared, **static)
    per_cell, accelerator = per_cell_map(np.asarray, per_cell), on_accelerator()
    count = _shapes(per_cell)[0][-1]
    chosen = np.arange(count) if where is None else np.flatnonzero(where)
    size = size or batch_size(_numbers(per_cell), accelerator)
    run = kernel if staged and not accelerator else compiled(kernel, tuple(static))
    needed = max(len(chosen) + (len(chosen) < count), 1)
    parts = [
        run(_padded(per_cell, chosen[first : first + size], size), *shared, **static)
        for first in range(0, needed, size)
    ]
    slot = np.full(count, len(chosen))
    slot[chosen] = np.arange(len(chosen))

    def join(*pieces: Array) -> np.ndarray:
        whole = np.concatenate(pieces, -1)
        return np.ascontiguousarray(whole[..., :count]) if where is None else whole.take(slot, -1)

    return per_cell_map(join, *parts)
