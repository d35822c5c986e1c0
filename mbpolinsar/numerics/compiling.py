"""Compile kernels with the options that suit the cell-last layout."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

COMPILER_OPTIONS: dict[str, Any] = {
    # XLA's CPU library for sums is several times slower on short leading axes than its fused loops.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The first pass would remove `materialise` before fusion. The second spreads loops of a few
    # microseconds over threads, which doubles their cost; each core has a tile of its own instead.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

with jax.core.eval_context():  # the import itself may happen under a jit
    _UNTRANSFORMED = get_opaque_trace_state()


def on_accelerator() -> bool:
    """Whether JAX currently places new work on something other than a CPU."""
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) != "cpu"


class Kernel:
    """`jax.jit` of a function, with `COMPILER_OPTIONS` for an outermost call on a CPU.

    JAX refuses options within another jit, and these would not suit an accelerator.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...]) -> None:
        self._function, self._static = function, static
        self._plain = jax.jit(function, static_argnames=static)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._jitted()(*arguments, **keywords)

    def lower(self, *arguments: Any, **keywords: Any) -> jax.stages.Lowered:
        return self._jitted().lower(*arguments, **keywords)

    def _jitted(self) -> Any:
        is_outermost = get_opaque_trace_state() == _UNTRANSFORMED
        return self._tuned if is_outermost and not on_accelerator() else self._plain

    @cached_property
    def _tuned(self) -> Any:
        options = _accepted(COMPILER_OPTIONS)
        return jax.jit(self._function, static_argnames=self._static, compiler_options=options)


@cache
def compiled(kernel: Callable[..., Any], static: tuple[str, ...] = ()) -> Kernel:
    """`jax.jit`, tuned for the cell-last layout unless a jit, vmap or grad surrounds the call."""
    return Kernel(kernel, static)


def refused_options() -> tuple[str, ...]:
    """The options for fast kernels that this version of XLA refuses, if a CPU is in use."""
    accepted = COMPILER_OPTIONS if on_accelerator() else _accepted(COMPILER_OPTIONS)
    return tuple(name for name in COMPILER_OPTIONS if name not in accepted)


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA knows. They affect speed alone, so it need not know all."""
    if _compiles_with(*options.items()):
        return options
    return dict(filter(_compiles_with, options.items()))


@cache
def _compiles_with(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options=dict(options)).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
