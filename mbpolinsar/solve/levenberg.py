"""Bounded Levenberg-Marquardt on many small problems at once, the problem axis last."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from mbpolinsar.numerics.batches import LANES, Packed, is_traced, lanes_for, per_cell_map
from mbpolinsar.numerics.compiling import compiled, on_accelerator
from mbpolinsar.numerics.matrices import diagonal, identity_like, solve_positive
from mbpolinsar.numerics.split import select
from mbpolinsar.numerics.sums import materialise, total

Point = Float[Array, "parameter cell"]

_FAR = 200  # tolerances


class Quadratic(NamedTuple):
    """A cost, its gradient and a positive semi-definite stand-in for its Hessian."""

    cost: Float[Array, " cell"]
    gradient: Point
    curvature: Float[Array, "parameter parameter cell"]


Objective = Callable[[Point, PyTree], Quadratic]


class Solution(NamedTuple):
    """The minimum, and the objective there. A problem that was skipped has infinite cost."""

    x: Point
    cost: Float[Array, " cell"]
    gradient: Point
    curvature: Float[Array, "parameter parameter cell"]
    converged: Bool[Array, " cell"]
    steps: Int[Array, " cell"]


class _State(NamedTuple):
    best: Solution
    trial: Point
    predicted: Float[Array, " cell"]
    damping: Float[Array, " cell"]
    running: Bool[Array, " cell"]


def half_squares(
    residuals: Float[Array, "residual cell"], jacobian: Float[Array, "residual parameter cell"]
) -> Quadratic:
    """|r|^2 / 2, with its gradient and Gauss-Newton matrix."""
    return Quadratic(
        total(residuals * residuals) / 2,
        total(jacobian * residuals[:, None]),
        total(jacobian[:, :, None] * jacobian[:, None]),
    )


def sum_of_squares(
    residuals: Callable[[Point, PyTree], Float[Array, "residual cell"]],
) -> Objective:
    """The objective |r|^2 / 2 with its Gauss-Newton matrix, from real `residuals(x, data)`."""

    def objective(x: Point, data: PyTree) -> Quadratic:
        value, linear = jax.linearize(lambda point: residuals(point, data), x)
        directions = jnp.broadcast_to(jnp.eye(len(x), dtype=x.dtype)[..., None], (len(x), *x.shape))
        return half_squares(value, jax.vmap(linear, out_axes=1)(directions))

    return objective


def minimise(
    objective: Objective,
    data: PyTree,
    start: Float[Array, "parameter *starts cell"],
    lower: Float[ArrayLike, "parameter #cell"],
    upper: Float[ArrayLike, "parameter #cell"],
    *,
    max_steps: int = 60,
    relative_tolerance: float = 1e-5,
    absolute_tolerance: float = 0.0,
    patience: int | None = None,
    unchecked: float = 1.0,
    lanes: int | None = None,
) -> Solution:
    """Minimise `objective(x, data)` for every cell and start, within finite bounds.

    Arrays in `data` have the cell axis last; the objective is called on subsets of the cells.
    Equal bounds fix a parameter, and a NaN start skips the problem. A problem has converged when
    its next step promises less than `relative_tolerance * cost + absolute_tolerance`.
    Finished problems leave the batch, so no cell waits for, or is affected by, another.
    The result carries no derivatives; `implicit_solution` adds them.
    After `patience` steps, a start is given up if it trails its cell's best by 200 tolerances.
    A last step that promises up to `unchecked` tolerances is taken without evaluating it, if the
    steps are shrinking by that factor. Its cost is the predicted one.

    With `lanes`, and outside any jit, vmap or grad, the host runs the loop and calls the objective
    on that many cells at a time. That suits an objective which calls compiled kernels.
    """
    on_host = lanes is not None and not is_traced((data, start, lower, upper))
    xp: Any = np if on_host else jnp
    size, *layout = start.shape
    cells = layout[-1]
    lower, upper = (xp.broadcast_to(b, (size, cells)).astype(start.dtype) for b in (lower, upper))
    problem = data, lower, upper
    if not on_host:
        problem, start = jax.lax.stop_gradient((problem, start))
    x = xp.clip(start.reshape(size, -1, cells), problem[1][:, None], problem[2][:, None])
    x = x.reshape(size, -1)
    zero = xp.zeros(x.shape[-1], x.dtype)
    untried = Solution(
        x,
        zero + np.inf,
        xp.zeros_like(x),
        xp.zeros((size, *x.shape), x.dtype),
        zero > 0,
        zero.astype(np.int32),
    )
    state = _State(untried, x.copy(), zero, zero + 1e-2, xp.isfinite(x).all(0))
    limits: Any = np.array([max_steps, relative_tolerance, absolute_tolerance, unchecked], x.dtype)
    step = compiled(_step) if on_host else _step

    def advance(state: _State, problem: tuple[PyTree, Point, Point]) -> _State:
        return step(state, objective(state.trial, problem[0]), *problem[1:], limits)

    def wanted(state: _State) -> Bool[Array, " problem"]:
        if patience is None:
            return state.running
        cost = state.best.cost.reshape(-1, cells)
        lowest = cost.min(0)
        trails = cost > lowest + _FAR * (relative_tolerance * abs(lowest) + absolute_tolerance)
        return state.running & ~(trails.ravel() & (state.best.steps >= patience))

    if lanes is not None and on_host:
        state = _loop_on_host(advance, wanted, state, problem, lanes)
    else:
        state = _loop_on_device(advance, wanted, state, problem)
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *layout), state.best)


_Advance = Callable[[_State, PyTree], _State]
_Wanted = Callable[[_State], Bool[Array, " problem"]]


def _loop_on_host(
    advance: _Advance, wanted: _Wanted, state: _State, problem: PyTree, lanes: int
) -> _State:
    if not state.running.any():
        return state
    cells, states, problems = problem[1].shape[-1], Packed(state), Packed(problem)
    state = states.take()
    while len(running := np.flatnonzero(wanted(state))):
        for first in range(0, len(running), lanes):
            chosen = running[first : first + lanes]
            filled = np.resize(chosen, lanes)
            states.put(chosen, advance(states.take(filled), problems.take(filled % cells)))
    return state


def _loop_on_device(advance: _Advance, wanted: _Wanted, state: _State, problem: PyTree) -> _State:
    cells, count = problem[1].shape[-1], len(state.running)
    lanes = min(count, max(LANES, count // 4) if on_accelerator() else lanes_for(problem[0]))

    def take(tree: PyTree, index: Int[Array, " lane"]) -> PyTree:
        return per_cell_map(lambda leaf: jnp.take(leaf, index, axis=-1, mode="clip"), tree)

    def run_round(state: _State) -> _State:
        (chosen,) = jnp.nonzero(wanted(state), size=lanes, fill_value=count)
        own, part = take(problem, chosen % cells), take(state, chosen)
        part = part._replace(running=part.running & (chosen < count))
        # Regrouping costs about a step. It waits until a third are done, if any others wait at all.
        fewest = jnp.where(wanted(state).sum() > lanes, 2 * lanes // 3, 0)
        part = jax.lax.while_loop(
            lambda part: part.running.sum() > fewest,
            lambda part: select(part.running, advance(part, own), part),
            part,
        )
        return jax.tree.map(lambda a, b: a.at[..., chosen].set(b, mode="drop"), state, part)

    return jax.lax.while_loop(lambda state: wanted(state).any(), run_round, state)


def _step(
    state: _State, tried: Quadratic, lower: Point, upper: Point, limits: Float[Array, " 4"]
) -> _State:
    """Judge a trial and propose the next. `limits`: `max_steps`, the tolerances and `unchecked`."""
    best, damping = materialise(_judge(state, tried))
    trial, predicted, promise = _propose(best, damping, lower, upper)
    moved = (jnp.abs(trial - best.x) > 2 * jnp.finfo(trial.dtype).eps * (upper - lower)).any(0)
    solvable = jnp.isfinite(best.cost)
    tolerance = limits[1] * jnp.abs(best.cost) + limits[2]
    # The step after this one would gain about promise^2 / gained.
    gained = state.best.cost - best.cost
    shrinking = jnp.where(gained > state.predicted / 2, state.predicted / promise, 0.0)
    last = (promise <= tolerance * jnp.minimum(shrinking, limits[3])) & (limits[3] > 1)
    last &= predicted > promise / 2
    flat = last | (promise <= tolerance)
    best = best._replace(
        x=jnp.where(last, trial, best.x),
        cost=jnp.where(last, best.cost - predicted, best.cost),
        converged=solvable & jnp.isfinite(promise) & (flat | ~moved),
    )
    running = solvable & ~best.converged & (best.steps < limits[0])
    return _State(best, trial, predicted, damping, running)


def _judge(state: _State, tried: Quadratic) -> tuple[Solution, Float[Array, " cell"]]:
    """Keep the trial if it is better; damp by how well its gain was predicted (Nielsen's rule)."""
    best = state.best
    better = (tried.cost < best.cost) & jnp.isfinite(tried.gradient).all(0)
    gain = (best.cost - tried.cost) / jnp.maximum(state.predicted, 1e-30)
    eased = state.damping * jnp.maximum(0.1, 1 - (2 * jnp.minimum(gain, 1) - 1) ** 3)
    eased = jnp.maximum(eased, jnp.finfo(eased.dtype).eps)
    best = select(better, Solution(state.trial, *tried, best.converged, best.steps), best)
    damping = jnp.where(better, eased, jnp.maximum(state.damping * 8, 1e-5))
    return best._replace(steps=best.steps + 1), damping


def _propose(
    best: Solution, damping: Float[Array, " cell"], lower: Point, upper: Point
) -> tuple[Point, Float[Array, " cell"], Float[Array, " cell"]]:
    """The next trial, its predicted gain, and the gain promised were no new bound in the way."""
    x, gradient, curvature = best.x, best.gradient, best.curvature
    eye = identity_like(curvature)
    span = jnp.where(upper > lower, upper - lower, 1.0)
    stiffness = diagonal(curvature)
    # The floor keeps a parameter that has no effect here from taking an arbitrary step.
    floor = 1e-6 * (stiffness * span**2).max(0) / span**2 + 1e-30
    damped = curvature + eye * (damping * jnp.maximum(stiffness, floor))

    def gain(step: Point) -> Float[Array, " cell"]:
        return -total(step * (gradient + 0.5 * total(curvature * step[None], 1)))

    def solve(turn: Array, carried: tuple) -> tuple:
        """Parameters that would cross a bound stop on it, and the others are solved again."""
        held, trial, promise = carried
        right = materialise(jnp.where(held, trial - x, -gradient))
        step = solve_positive(jnp.where(held[:, None], eye, damped), right[:, None])[:, 0]
        crossed = (x + step < lower) | (x + step > upper)
        trial = jnp.where(held, trial, jnp.clip(x + step, lower, upper))
        return held | crossed, trial, jnp.where(turn == 0, gain(step), promise)

    first = held_at_bound(x, gradient, lower, upper), x, best.cost
    _, trial, promise = jax.lax.fori_loop(0, 2, solve, first)
    return trial, gain(trial - x), promise


def held_at_bound(
    x: Point, gradient: Point, lower: Point, upper: Point
) -> Bool[Array, "parameter cell"]:
    """Parameters that sit on a bound and that the cost pushes against it."""
    return ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
