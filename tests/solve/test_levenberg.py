import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from mbpolinsar.solve import implicit_solution, minimise, standard_deviation, sum_of_squares
from mbpolinsar.solve.starts import pick, search_grid, unit_grid

CELLS = 150  # more than are iterated together
TIME = np.linspace(0, 3, 20)[:, None]
START = np.tile([[1.0], [0.5], [2.0]], CELLS)
WIDE = np.array([[0.0], [0.0], [0.0]]), np.array([[5.0], [3.0], [6.0]])
TIGHT = np.array([[0.0], [0.6], [0.0]]), np.array([[1.4], [3.0], [6.0]])


def misfit(x, data, xp=jnp):
    """A damped wave: amplitude, decay and frequency."""
    return x[0] * xp.exp(-x[1] * TIME) * xp.cos(x[2] * TIME) - data


OBJECTIVE = sum_of_squares(misfit)


def waves(seed):
    rng = np.random.default_rng(seed)
    truth = rng.uniform([[1], [0.3], [1.6]], [[2], [0.9], [2.4]], (3, CELLS))
    return truth, misfit(truth, rng.normal(0, 0.05, (len(TIME), CELLS)), np)


@jax.jit
def solve(data, start, lower, upper):
    return minimise(OBJECTIVE, data, start, lower, upper)


def with_scipy(data, lower, upper):
    def residuals(x):
        return misfit(x, data[:, None], np)[:, 0]

    bounds = lower[:, 0], upper[:, 0]
    start = np.clip(START[:, 0], *bounds)
    return least_squares(residuals, start, bounds=bounds, xtol=1e-14, ftol=1e-14, gtol=1e-14)


@pytest.mark.parametrize(("bounds", "active"), [(WIDE, False), (TIGHT, True)])
def test_minima_match_scipy(bounds, active):
    _, data = waves(0)
    solution = jax.device_get(solve(data, START, *bounds))
    assert solution.converged.all()
    expected = [with_scipy(data[:, cell], *bounds) for cell in range(0, CELLS, 5)]
    assert any(fit.active_mask.any() for fit in expected) == active
    np.testing.assert_allclose(solution.x.T[::5], [fit.x for fit in expected], atol=2e-3)
    np.testing.assert_allclose(solution.cost[::5], [fit.cost for fit in expected], rtol=1e-4)


@given(st.integers(0, 1000), st.lists(st.floats(0, 3), min_size=6, max_size=6))
def test_solutions_keep_within_any_bounds_and_never_lose_ground(seed, ends):
    lower, upper = np.sort(np.float32(ends).reshape(2, 3, 1).round(3), axis=0)
    _, data = waves(seed)
    solution = jax.device_get(solve(data, START, lower, upper))
    assert ((solution.x >= lower) & (solution.x <= upper)).all()
    at_start = (misfit(np.clip(START, lower, upper), data, np) ** 2).sum(0) / 2
    assert (solution.cost <= at_start * (1 + 1e-5)).all()


def test_a_bad_cell_is_flagged_and_leaves_the_others_alone():
    _, data = waves(1)
    clean = jax.device_get(solve(data, START, *WIDE))
    start = START.copy()
    data[3, 0], data[3, 1], start[0, 2] = np.nan, np.inf, np.nan
    spoilt = jax.device_get(solve(data, start, *WIDE))
    assert not spoilt.converged[:3].any()
    assert np.isinf(spoilt.cost[:3]).all()
    np.testing.assert_array_equal(spoilt.x[:, 3:], clean.x[:, 3:])


def test_an_unchecked_last_step_saves_evaluations_and_keeps_the_tolerance():
    _, data = waves(0)
    options = {"relative_tolerance": 1e-3, "lanes": CELLS}
    checked, unchecked = (
        minimise(
            jax.jit(OBJECTIVE), np.float32(data), np.float32(START), *WIDE, **options, unchecked=u
        )
        for u in (1, 10)
    )
    assert unchecked.converged.all() and unchecked.steps.sum() < checked.steps.sum()
    least = np.array([with_scipy(data[:, cell], *WIDE).cost for cell in range(CELLS)])
    reached = (misfit(unchecked.x, data, np) ** 2).sum(0) / 2
    np.testing.assert_allclose(reached, least, rtol=2e-3)
    np.testing.assert_allclose(unchecked.cost, reached, rtol=5e-3)


def test_running_out_of_steps_is_not_convergence():
    solution = jax.jit(lambda d: minimise(OBJECTIVE, d, jnp.asarray(START), *WIDE, max_steps=2))
    assert not solution(waves(0)[1]).converged.any()


def test_the_start_search_escapes_local_minima():
    truth = np.stack([np.ones(CELLS), np.full(CELLS, 0.1), np.linspace(1, 14, CELLS)])
    lower, upper = (np.tile(bound, CELLS) for bound in (WIDE[0], [[2.0], [1.0], [15.0]]))

    @jax.jit
    def search(data, lower, upper):
        def point(frequency):
            return ((lower + upper) / 2).at[2].set(frequency)

        count = jnp.full(CELLS, 20.0)
        grid = search_grid(
            lambda f: OBJECTIVE(point(f), data).cost[None], lower[2], upper[2], count
        )
        starts = jax.vmap(point, out_axes=1)(grid.valleys[1])
        solutions = minimise(OBJECTIVE, data, starts, lower, upper)
        return pick(solutions, solutions.cost.argmin(0)).x

    data = misfit(truth, 0, np)
    assert np.abs(solve(data, START, WIDE[0], upper[:, :1]).x - truth).max() > 1
    np.testing.assert_allclose(search(data, lower, upper), truth, atol=1e-3)


def test_many_parameters_get_a_capped_and_even_set_of_starts():
    points = unit_grid([4] * 6)
    assert points.shape == (6, 64)
    assert all(np.histogram(row, 4, (0, 1))[0].min() >= 10 for row in points)


def test_standard_deviations_match_the_scatter_of_the_estimates():
    scores = []
    for seed in range(10):
        truth, data = waves(seed)
        solution = solve(data, START, *WIDE)
        std = jax.jit(standard_deviation)(solution.curvature / 0.05**2, WIDE[1] - WIDE[0])
        scores.append((solution.x - truth) / std)
    np.testing.assert_allclose(np.std(scores, axis=(0, 2)), 1, atol=0.06)


def test_an_undetermined_parameter_gets_the_spread_of_its_range():
    std = jax.jit(standard_deviation)(np.diag([1e4, 0.0])[..., None], np.full((2, 1), 6.0))
    np.testing.assert_allclose(std[:, 0], [0.01, 6 / 12**0.5], rtol=1e-3)


@pytest.mark.parametrize("bounds", [WIDE, TIGHT])
def test_implicit_derivatives_match_differences_of_scipy_minima(bounds):
    inputs = (waves(2)[1][:, :8], *bounds)
    rng = np.random.default_rng(0)
    changes = tuple(rng.normal(size=array.shape) for array in inputs)
    forward, backward = jax.device_get(derivatives(inputs, changes))

    def scipy_minima(step):
        data, lower, upper = (a + step * change for a, change in zip(inputs, changes, strict=True))
        return np.transpose([with_scipy(column, lower, upper).x for column in data.T])

    expected = (scipy_minima(1e-4) - scipy_minima(-1e-4)) / 2e-4
    np.testing.assert_allclose(forward, expected, atol=0.01)
    along = sum(
        (gradient * change).sum() for gradient, change in zip(backward, changes, strict=True)
    )
    assert along == pytest.approx(expected.sum(), abs=0.03)


@jax.jit
def derivatives(inputs, changes):
    x = minimise(OBJECTIVE, inputs[0], jnp.asarray(START[:, :8]), *inputs[1:]).x

    def minimum(data, lower, upper):
        return implicit_solution(OBJECTIVE, data, x, lower, upper)

    return jax.jvp(minimum, inputs, changes)[1], jax.grad(lambda a: minimum(*a).sum())(inputs)


def test_the_loop_on_the_host_finds_what_the_loop_on_the_device_finds():
    data, start = waves(0)[1].astype("f4"), START.astype("f4")
    start[:, 0] = np.nan
    on_host = minimise(jax.jit(OBJECTIVE), data, start, *TIGHT, lanes=48)
    on_device = solve(data, start, *TIGHT)
    assert isinstance(on_host.x, np.ndarray) and on_host.converged[1:].all()
    np.testing.assert_allclose(on_host.x, on_device.x, atol=2e-3)
    np.testing.assert_allclose(on_host.cost, on_device.cost, rtol=1e-4)


@pytest.mark.parametrize("lanes", [None, 48])
@pytest.mark.slow
def test_only_a_start_that_trails_is_given_up(lanes):
    data = waves(0)[1].astype("f4")
    starts = np.stack([START, START * [[1], [1], [2.9]]], 1).astype("f4")
    whole, hasty = (
        minimise(jax.jit(OBJECTIVE), data, starts, *WIDE, patience=steps, lanes=lanes)
        for steps in (None, 3)
    )
    assert hasty.steps.sum() <= whole.steps.sum() * (0.9 if lanes else 1)
    np.testing.assert_allclose(hasty.cost.min(0), whole.cost.min(0), rtol=1e-4)
    assert pick(hasty, hasty.cost.argmin(0)).converged.all()
