"""Run a kernel over any number of cells with one compiled shape."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

# XLA hands sums to a CPU library that is several times slower on our short leading axes than
# its own fused loops. Other backends ignore the option.
_COMPILER_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def _compiler_options() -> dict[str, Any]:
    """The options, unless this version of XLA no longer knows them."""
    try:
        jax.jit(lambda: 0, compiler_options=_COMPILER_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _COMPILER_OPTIONS


@cache
def compiled(kernel: Callable[..., Any], static: tuple[str, ...] = ()) -> Any:
    """`jax.jit` for an outermost call, tuned for the cell-last layout."""
    return jax.jit(kernel, static_argnames=static, compiler_options=_compiler_options())


def on_accelerator() -> bool:
    """Whether JAX currently places new work on something other than a CPU."""
    device = jax.config.jax_default_device
    return (getattr(device, "platform", device) or jax.default_backend()) != "cpu"


def map_cells(
    kernel: Callable[..., PyTree], per_cell: PyTree, *shared: PyTree, **static: Hashable
) -> PyTree:
    """Call `kernel(per_cell, *shared, **static)` on batches of cells and join the results.

    Every array in `per_cell` and in the result has the cell axis last. Keyword arguments are
    compile-time constants. The last batch is padded with NaN, which a kernel treats as no data.
    """
    count = jax.tree.leaves(per_cell)[0].shape[-1]
    size = 32768 if on_accelerator() else 1024
    run = compiled(kernel, tuple(static))

    def batch(first: int) -> PyTree:
        def cut(array: np.ndarray) -> np.ndarray:
            part = np.asarray(array[..., first : first + size])
            if part.shape[-1] == size:
                return part
            padding = [(0, 0)] * (part.ndim - 1) + [(0, size - part.shape[-1])]
            return np.pad(part, padding, constant_values=np.nan if part.dtype.kind in "fc" else 0)

        return jax.device_get(run(jax.tree.map(cut, per_cell), *shared, **static))

    parts = [batch(first) for first in range(0, max(count, 1), size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., :count], *parts)
