"""Which calls get XLA's options for a CPU, and that sums are right with or without them."""

import jax
import numpy as np

from mbpolinsar.numerics import compiling
from mbpolinsar.numerics.compiling import COMPILER_OPTIONS, compiled
from mbpolinsar.numerics.sums import summed, total

X = np.arange(6, dtype=np.float32).reshape(2, 3)
ROWS = np.random.default_rng(0).normal(size=(1, 3, 9, 144)).astype("f4")
GRAM = np.einsum("birc,bjrc->bijc", ROWS, ROWS)


def gram(row):
    return total(row[:, None] * row[None], 2)


def has_options(kernel):
    """Without the options, XLA removes the barrier of `total`."""
    return "opt-barrier" in kernel.lower(ROWS[0]).compile().as_text()


def test_transformations_see_through_a_kernel():
    kernel = compiled(summed)
    kernel(X[0])
    np.testing.assert_array_equal(jax.vmap(kernel)(X), [3, 12])
    np.testing.assert_array_equal(jax.grad(kernel)(X[0]), [1, 1, 1])
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.grad(kernel)))(X), np.ones_like(X))
    np.testing.assert_array_equal(jax.lax.map(kernel, X), [3, 12])
    assert jax.jit(lambda x: kernel(x) + kernel(X[0]))(X[1]) == 15


def test_options_follow_the_device_in_use(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    kernel = compiled(lambda row: gram(row))
    assert not has_options(kernel)
    with jax.default_device(jax.devices("cpu")[0]):
        assert has_options(kernel)
        np.testing.assert_allclose(compiled(jax.vmap(gram))(ROWS), GRAM, atol=1e-4)
    assert not has_options(kernel)


def test_a_sum_that_was_first_traced_in_a_kernel_is_right_under_a_users_jit():
    helper = jax.jit(lambda row: gram(row))
    compiled(lambda row: helper(row))(ROWS[0])
    np.testing.assert_allclose(jax.jit(jax.vmap(helper))(ROWS), GRAM, atol=1e-4)


def test_one_trial_settles_the_options_unless_one_is_refused(monkeypatch):
    compiling._compiles_with.cache_clear()
    assert compiling.refused_options() == ()
    assert has_options(compiled(lambda row: gram(row)))
    assert compiling._compiles_with.cache_info().misses == 1

    monkeypatch.setitem(COMPILER_OPTIONS, "xla_cpu_no_such_option", True)
    assert compiling.refused_options() == ("xla_cpu_no_such_option",)
    assert has_options(compiled(lambda row: gram(row)))
