import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mbpolinsar.solve import implicit_solution, sum_of_squares
from mbpolinsar.solve.starts import search_grid


def test_valleys_come_lowest_first_and_missing_ones_are_infinite():
    def costs(level):
        """Two valleys in the first cell, one in the second, and no cost in the third."""
        two = jnp.minimum((level[0] - 0.15) ** 2 + 0.01, (level[0] - 0.75) ** 2)
        return jnp.stack([two, level[1], jnp.nan]) + (np.arange(0.1, 1, 0.2)[:, None] - 0.3) ** 2

    grid = jax.jit(lambda: search_grid(costs, jnp.zeros(3), jnp.ones(3), jnp.full(3, 10.0)))()
    cost, level, candidate = grid.valleys
    np.testing.assert_allclose(level, [[0.75, 0.05, np.inf], [0.15, np.inf, np.inf]], 1e-5)
    np.testing.assert_array_equal(candidate[:, 0], 1)
    np.testing.assert_allclose(cost, [[0, 0.05, np.inf], [0.01, np.inf, np.inf]], atol=1e-6)
    np.testing.assert_allclose(grid.level[:, :2], np.tile([0.75, 0.05], (5, 1)), 1e-5)


def test_the_curvature_holds_under_a_vmap_of_length_one():
    slopes = np.random.default_rng(0).normal(size=(1, 7, 146, 3)).astype(np.float32)
    objective = sum_of_squares(lambda x, slopes: (x[:, None] * slopes).sum(0))
    found = jax.jit(jax.vmap(objective))(np.ones((1, 7, 3), np.float32), slopes).curvature
    np.testing.assert_allclose(found, np.einsum("bprc,bqrc->bpqc", slopes, slopes), atol=1e-3)


def test_the_second_derivative_of_a_square_root_found_as_a_minimum():
    objective = sum_of_squares(lambda x, square: x * x - square)

    def root(square):
        return implicit_solution(objective, square, jnp.full((1, 1), 2.0), 0.0, 9.0)[0, 0]

    assert jax.jit(jax.grad(jax.grad(root)))(4.0) == pytest.approx(-1 / 32)
