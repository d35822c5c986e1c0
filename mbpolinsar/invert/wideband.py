"""One fit to every frequency, channel and baseline of a ground-based sweep.

There is a single problem to solve, so compiling takes far longer than solving. Only the residuals
are therefore compiled, in double precision, and SciPy iterates on their finite differences.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.optimize import OptimizeResult, least_squares

from mbpolinsar.invert.channel_fit import RIVAL, Channels, Layers, Problem, precision
from mbpolinsar.invert.search import Constraints, Search, free_names
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.mast import Mast, two_way_wavenumber
from mbpolinsar.models.near_field import near_field_coherences
from mbpolinsar.models.oriented import Dispersive
from mbpolinsar.numerics.split import Split
from mbpolinsar.signal.bands import Bands
from mbpolinsar.signal.whitening import track_pairs
from mbpolinsar.solve.levenberg import Point

_LOADING = 1e-3
_SOIL_LEVELS, _HEIGHTS, _STARTS = 32, 48, 3
_BATCH = 24  # points evaluated at once: enough for one point and a step in each parameter
_STEP = 1e-6
# These halve the time that XLA takes to compile for a CPU, and change nothing else.
_QUICKLY = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


class WidebandFit(NamedTuple):
    """Every parameter's value and standard deviation (0 if fixed), and doubts about them.

    `misfit` is chi-square over what speckle would give. A parameter is `undetermined` if the data
    fail to halve the spread that its bounds and its prior give it.
    """

    values: dict[str, float]
    std: dict[str, float]
    coherence: Complex[np.ndarray, "pair channel band"]
    misfit: float
    undetermined: list[str]
    at_bound: list[str]
    converged: bool
    poor_fit: bool
    ambiguous: bool


class _Data(NamedTuple):
    channels: Channels
    geometry: Geometry
    mast: Mast
    wavenumber: Float[Array, "2 band 1"]
    relative_frequency: Float[Array, "band 1"]


class _Evaluation(NamedTuple):
    residuals: Float[np.ndarray, "residual point"]
    prior: Float[np.ndarray, "extinction point"]
    coherence: Split
    start: Float[np.ndarray, "parameter point"]
    start_cost: Float[np.ndarray, " point"]
    bounds: Float[np.ndarray, "2 parameter point"]
    freedom: Float[np.ndarray, " 1"]


def search_ranges(mast: Mast, lowest_frequency: float) -> dict[str, tuple[float, float]]:
    """Default bounds (m): soil within half a fringe of the reference, plants below the antenna."""
    kz = mast.kz(lowest_frequency)
    fringe = float(2 * np.pi * (len(kz) - 1) / np.ptp(kz))
    top = float(mast.elevation.max())
    soil = min(fringe, top) / 2
    return {"ground_height": (-soil, soil), "height": (0.0, min(4 * fringe, top))}


def fit_bands(
    bands: Bands,
    mast: Mast,
    channels: Sequence[str],
    model: Dispersive,
    constraints: Constraints,
    centre_frequency: float,
) -> WidebandFit:
    """Fit `model`, whose power laws start from `centre_frequency` (Hz), to all of `bands`."""
    names = free_names(model, constraints)
    batch = max(_BATCH, len(names) + 1)
    data = _data(bands, mast, centre_frequency)
    kernel = partial(_compiled_quickly(_evaluate, ("names",)), names=tuple(channels))

    def evaluate(x: np.ndarray, grid: np.ndarray | None = None) -> _Evaluation:
        grid = np.zeros((2, batch)) if grid is None else grid
        return jax.device_get(kernel(x, grid, data, model, constraints))

    @lru_cache(1)
    def around(*x: float) -> _Evaluation:
        return evaluate(np.array(x)[:, None] + _STEP * np.eye(len(x), batch, 1))

    def slopes(values: np.ndarray) -> np.ndarray:
        return (values[:, 1 : len(names) + 1] - values[:, :1]) / _STEP

    def refine(start: np.ndarray) -> OptimizeResult:
        return least_squares(
            lambda x: around(*x).residuals[:, 0],
            start,
            lambda x: slopes(around(*x).residuals),
            bounds=(lower, upper),
            x_scale="jac",
            ftol=1e-6,
            max_nfev=200,
        )

    with jax.enable_x64():
        starts, (lower, upper) = _grid_search(evaluate, len(names), batch)
        best, *rivals = sorted(map(refine, starts), key=lambda found: found.cost)
        at = around(*best.x)
        prior = slopes(at.prior)
        chi_square = np.square(at.residuals[: -len(prior), 0]).sum(keepdims=True)
        curvatures = ((jacobian.T @ jacobian)[..., None] for jacobian in (best.jac, prior))
        found = _compiled_quickly(precision)(
            chi_square, at.freedom, *curvatures, (upper - lower)[:, None]
        )
    covariance, prior_std, misfit, poor_fit = (np.asarray(item)[..., 0] for item in found)
    std = np.sqrt(np.diag(covariance))

    levels = np.isin(names, ("height", "ground_height"))
    on_bound = np.minimum(best.x - lower, upper - best.x) < 1e-4 * (upper - lower)
    given = model.values() | dict(constraints) | dict(zip(names, best.x, strict=True))
    values = {name: float(np.asarray(value)) for name, value in given.items()}
    # Every reported quantity is a weighted sum of the free parameters.
    weights = {name: np.equal(names, name) * 1.0 for name in values}
    if {"extinction_h", "extinction_v"} <= values.keys():
        values["differential_extinction"] = values["extinction_v"] - values["extinction_h"]
        weights["differential_extinction"] = weights["extinction_v"] - weights["extinction_h"]
    spreads = {name: float(np.sqrt(w @ covariance @ w)) for name, w in weights.items()}
    return WidebandFit(
        values,
        spreads,
        (at.coherence.re + 1j * at.coherence.im)[..., 0],
        float(misfit),
        [name for name, w in weights.items() if spreads[name] > np.linalg.norm(w * prior_std) / 2],
        np.compress(on_bound & levels, names).tolist(),
        best.status > 0,
        bool(poor_fit),
        any(
            2 * (rival.cost - best.cost) < RIVAL * max(misfit, 1)
            and (np.abs(rival.x - best.x) > 3 * std)[levels].any()
            for rival in rivals
        ),
    )


@cache
def _compiled_quickly(kernel: Callable[..., Any], static: tuple[str, ...] = ()) -> Any:
    try:
        jax.jit(lambda: 0, compiler_options=_QUICKLY).lower().compile()
    except jax.errors.JaxRuntimeError:  # this version of XLA does not know them
        return jax.jit(kernel, static_argnames=static)
    return jax.jit(kernel, static_argnames=static, compiler_options=_QUICKLY)


def _data(bands: Bands, mast: Mast, centre_frequency: float) -> _Data:
    first, second = track_pairs(len(mast.elevation))
    signal = np.sqrt(np.clip(1 - bands.noise / bands.power(), 0.05, 1)).transpose(1, 2, 0)
    # One polarimetric matrix for the whole sweep: a single band's would be too noisy.
    level = bands.power().sum((1, 2)).reshape(-1, 1, 1, 1, 1)
    polarimetric = np.einsum("bipiq->pq", bands.covariance / level)[..., None]
    coherence = bands.coherence().transpose(2, 3, 1, 0)
    channels = Channels(
        Split(coherence.real, coherence.imag),
        Split(polarimetric.real, polarimetric.imag),
        bands.joint_looks,
        signal[first] * signal[second],
    )
    # The two Gauss points of each band's width.
    wavenumber = two_way_wavenumber(bands.frequency + np.array([[-1], [1]]) * bands.spread)
    geometry = Geometry(mast.incidence(), 0.0)
    data = _Data(channels, geometry, mast, wavenumber, bands.frequency / centre_frequency)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[..., None], data)._replace(mast=mast)


def _evaluate(
    x: Point,
    grid: Float[Array, "2 point"],
    data: _Data,
    model: Dispersive,
    constraints: Constraints,
    names: tuple[str, ...],
) -> _Evaluation:
    """Everything that the fit needs at the points `x`; where those are NaN, at the `grid`'s."""
    search = Search.of(model, constraints, jnp.ones(x.shape[-1]))
    problem = Problem.of(search, data.channels, data.geometry, _LOADING)
    x = jnp.where(jnp.isnan(x), problem.grid_point(grid[0], grid[1]), x)
    model = search.at(x)
    layers = Layers.of(
        model.at(data.relative_frequency),
        names,
        lambda layers: near_field_coherences(layers, data.mast, data.wavenumber, data.geometry),
    )
    coherence = problem.coherences(model, layers)
    return _Evaluation(
        problem.residuals(x, coherence),
        problem.prior(x),
        coherence,
        *problem.with_best_ratios(x, layers, names),
        jnp.stack([search.lower, search.upper]),
        problem.freedom,
    )


def _grid_search(
    evaluate: Callable[[np.ndarray, np.ndarray], _Evaluation], size: int, batch: int
) -> tuple[Float[np.ndarray, "start parameter"], Float[np.ndarray, "2 parameter"]]:
    """The best local minima, along the soil level, of a grid of soils and heights; the bounds."""
    shape = _SOIL_LEVELS, _HEIGHTS
    grid = (np.indices(shape).reshape(2, -1) + 0.5) / np.reshape(shape, (2, 1))
    count = grid.shape[1]
    parts = [
        evaluate(
            np.full((size, batch), np.nan), grid.take(range(first, first + batch), 1, mode="clip")
        )
        for first in range(0, count, batch)
    ]
    points = np.concatenate([part.start for part in parts], 1)[:, :count].T.reshape(*shape, size)
    costs = np.concatenate([part.start_cost for part in parts])[:count].reshape(shape)
    lowest = np.pad(costs.min(1), 1, constant_values=np.inf)
    (minima,) = np.nonzero((lowest[1:-1] < lowest[:-2]) & (lowest[1:-1] <= lowest[2:]))
    chosen = minima[np.argsort(lowest[1 + minima])[:_STARTS]]
    return points[chosen, costs.argmin(1)[chosen]], parts[0].bounds[..., 0]
