"""One fit to every frequency, channel and baseline of a ground-based sweep.

The kernel fits one sweep, and `jax.vmap` makes it fit many. Compiling takes far longer than
solving, so bands and batches are padded to a few sizes, and the solver appears in it only once.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int8

from mbpolinsar.errors import InputError
from mbpolinsar.invert.bounds import Constraints, Search
from mbpolinsar.invert.oriented.channel_fit import ChannelLayers, ChannelProblem, Channels
from mbpolinsar.invert.oriented.minimum import (
    LEVELS,
    SUSPICIOUSLY_GOOD,
    ChannelMinimum,
    best_minimum,
)
from mbpolinsar.invert.oriented.ovog import ovog_constraints
from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.mast import Mast, two_way_wavenumber
from mbpolinsar.models.near_field import near_field_coherences
from mbpolinsar.models.oriented import Dispersive, ratio_name
from mbpolinsar.numerics.batches import is_traced
from mbpolinsar.numerics.compiling import compiled_briefly, is_staged
from mbpolinsar.numerics.split import Real, Split, select
from mbpolinsar.signal.sweep.bands import MOST_BANDS, Bands
from mbpolinsar.signal.whitening import track_pairs
from mbpolinsar.solve.implicit import implicit_solution
from mbpolinsar.solve.levenberg import Point, Quadratic, sum_of_squares
from mbpolinsar.solve.starts import valley_starts

_LOADING = 5e-3
_SOIL_LEVELS, _HEIGHTS, _STARTS = 32, 48, 3
_BATCHES = (1, 8, 16, 32, 64)  # sweeps in one call

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


class SweepFit(NamedTuple):
    """Every parameter's value and standard deviation (0 if fixed), and doubts about them.

    `misfit` is chi-square over what speckle would give, and `status` the first of the `doubts`. A
    parameter is `undetermined` if the data fail to halve the spread that its bounds and its prior
    give it. With the `soil_hidden` in every channel, its level and the height are undetermined
    too, whatever their local standard deviations.
    """

    values: dict[str, Scalar]
    std: dict[str, Scalar]
    coherence: Complex[Array, "pair channel band"]
    misfit: Scalar
    status: Int8[Array, ""]
    doubts: dict[Status, Flag]
    undetermined: dict[str, Flag]
    soil_hidden: Flag


class SweepProblem(eqx.Module):
    """What a sweep's fit works on, as a pytree; `sweep_problem` makes one.

    `bands` hold the channels `pol`. The model's power laws start from `centre_frequency` (Hz).
    """

    bands: Bands
    mast: Mast
    pol: tuple[str, ...] = eqx.field(static=True)
    model: Dispersive
    constraints: Constraints
    centre_frequency: Real

    def fit(
        self,
        covariance: Complex[ArrayLike, "band position pol position pol"] | None = None,
        parameters: Constraints | None = None,
    ) -> SweepFit:
        """The fit as arrays, usable under jit, vmap and grad.

        `covariance` replaces `bands.covariance`. In `parameters` a value fixes a parameter and a
        pair bounds it. The `values` are differentiable in both, by the implicit function theorem
        at the minimum. The other fields count as constants.
        """
        measured: Any = self.bands.covariance if covariance is None else covariance
        bands = self.bands._replace(covariance=measured)
        if np.shape(bands.covariance) != self.bands.covariance.shape:
            raise InputError(
                f"`covariance` has shape {np.shape(bands.covariance)}, but this sweep's (band, "
                f"position, pol, position, pol) are {self.bands.covariance.shape}."
            )
        given = ovog_constraints(self.model.at_centre, parameters or {}, self.pol)
        given = {name: tuple(e) if isinstance(e, list) else e for name, e in given.items()}
        given = jax.tree.map(lambda value: value * 1.0, given)  # whole numbers have no derivative
        constraints = {**self.constraints, **given}
        return _differentiable(replace(self, bands=bands, constraints=constraints))[0]


def search_ranges(mast: Mast, lowest_frequency: float) -> dict[str, tuple[float, float]]:
    """Default bounds (m): soil within half a fringe of the reference, plants below the antenna."""
    kz = mast.kz(lowest_frequency)
    fringe = float(2 * np.pi * (len(kz) - 1) / np.ptp(kz))
    top = float(mast.elevation.max())
    soil = min(fringe, top) / 2
    return {"ground_height": (-soil, soil), "height": (0.0, min(4 * fringe, top))}


def fit_together(problems: Sequence[SweepProblem]) -> list[SweepFit]:
    """Each problem's fit. Up to 64 with alike positions, channels and models share one call."""
    return [fit for fit, _ in _fit_all(problems)]


_Outcome = tuple[SweepFit, tuple[Point, Scalar]]  # with the minimum and its prior's weight


def _fit_all(problems: Sequence[SweepProblem]) -> list[_Outcome]:
    traced = is_traced(problems) or is_staged()
    run = compiled_briefly(_fit_batch)
    counts = [len(problem.bands.frequency) for problem in problems]
    padded = [
        replace(problem, bands=problem.bands.padded(max(MOST_BANDS, *counts)))
        for problem in (problems if traced else jax.device_get(problems))
    ]
    alike = defaultdict(list)
    for index, problem in enumerate(padded):
        alike[jax.tree.structure(problem), problem.bands.covariance.shape].append(index)

    outcomes = {}
    for group in alike.values():
        for first in range(0, len(group), _BATCHES[-1]):
            members = group[first : first + _BATCHES[-1]]
            size = min(size for size in _BATCHES if size >= len(members))
            batch = (padded[index] for index in np.resize(members, size))
            found = run(jax.tree.map(lambda *leaves: _strong(leaves), *batch))
            found = found if traced else jax.device_get(found)
            for row, index in enumerate(members):
                fit, minimum = jax.tree.map(itemgetter(row), found)
                fit = fit._replace(coherence=fit.coherence[..., : counts[index]])
                outcomes[index] = fit, minimum
    return [outcomes[index] for index in range(len(problems))]


def _strong(values: Any) -> Any:
    """An array of one fixed type, since a whole number or a Python float would compile anew."""
    xp: Any = jnp if is_traced(values) else np
    array = xp.asarray(values)
    return array.astype(complex if xp.iscomplexobj(array) else float)


def _fit_batch(sweeps: SweepProblem) -> _Outcome:
    return jax.vmap(_fit_one)(sweeps)


def _fit_one(sweep: SweepProblem) -> _Outcome:
    problem = _weighted(sweep, 1.0)

    def trial(soil: Array, height: Array) -> tuple[Point, Array]:
        x = problem.grid_point(soil, height)
        return problem.with_best_ratios(x, _layers(x, problem, sweep), sweep.pol)

    def refine(starts: Array, prior_weight: Scalar) -> tuple[Array, ChannelMinimum]:
        weighted = problem._replace(prior_weight=prior_weight[None])
        cost = sum_of_squares(lambda x, _: _residuals(x, (weighted, sweep)))
        best = best_minimum(weighted, cost, (), starts, max_steps=200, tolerance=1e-6)
        again = (best.misfit < SUSPICIOUSLY_GOOD) & (np.arange(_STARTS) == 0)[:, None]
        return jnp.where(again, best.x[:, None], jnp.nan), best

    starts, _ = valley_starts(trial, (_SOIL_LEVELS, _HEIGHTS), _STARTS, together=_HEIGHTS)
    _, both = jax.lax.scan(refine, starts, jnp.array([1.0, 0.0]))
    aided, unaided = (jax.tree.map(itemgetter(turn), both) for turn in (0, 1))
    best = select(unaided.speckle_free, unaided._replace(ambiguous=aided.ambiguous), aided)
    fit = jax.tree.map(lambda leaf: leaf[..., 0], _described(best, problem, sweep))
    return fit, (best.x, jnp.where(unaided.speckle_free[0], 0.0, 1.0))


@jax.custom_jvp
def _differentiable(sweep: SweepProblem) -> _Outcome:
    return _fit_all([sweep])[0]


@_differentiable.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[_Outcome, _Outcome]:
    """Under grad alone the primals are plain arrays, so the fit needs no new compilation."""
    fit, minimum = outcome = _differentiable(*primals)
    slopes = compiled_briefly(_slopes, level=0)(jax.tree.map(_strong, *primals), *minimum)
    changes = (slopes * _flat(tangents)).real.sum(1)
    still, held = jax.tree.map(zero_from_primal, outcome)
    values = dict(zip(sorted(fit.values), changes, strict=True))
    return outcome, (still._replace(values=values), held)


def _slopes(sweep: SweepProblem, x: Point, prior_weight: Scalar) -> Complex[Array, "value input"]:
    """The gradient of each value, at the minimum `x`, in everything that `sweep` holds."""

    def gradient(x: Point, posed: SweepProblem) -> Point:
        problem = _weighted(posed, prior_weight)
        return jax.grad(lambda x: (_residuals(x, (problem, posed)) ** 2).sum() / 2)(x)

    # One pass gives all second derivatives, and compiles in half the time of two.
    slope, pull_back = jax.vjp(gradient, x, sweep)
    hessian, mixed = jax.vmap(pull_back)(jnp.eye(len(x))[..., None])
    mixed = jax.vmap(_flat)(mixed)

    def near_minimum(point: Point, change: Array) -> Quadratic:
        drift = (mixed * change).real.sum(1, keepdims=True)
        return Quadratic(jnp.zeros(1), slope + (hessian * (point - x)).sum(1) + drift, hessian)

    def values(posed: SweepProblem) -> dict[str, Scalar]:
        search = Search.of(posed.model, posed.constraints, jnp.ones(1))
        change = _flat(posed) - _flat(sweep)
        followed = implicit_solution(near_minimum, change, x, search.lower, search.upper)
        return {n: v[0] for n, v in _with_difference(search.at(followed).values()).items()}

    slopes = jax.jacrev(values)(sweep)
    return jnp.stack([_flat(slopes[name]) for name in sorted(slopes)])


def _flat(tree: Any) -> Complex[Array, " input"]:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _weighted(sweep: SweepProblem, prior_weight: Real) -> ChannelProblem:
    """The sweep as a problem of one cell."""
    bands, mast = sweep.bands, sweep.mast
    first, second = track_pairs(len(mast.elevation))
    signal = jnp.sqrt(jnp.clip(1 - bands.noise / bands.power(), 0.05, 1)).transpose(1, 2, 0)
    # One polarimetric matrix for the whole sweep: a single band's would be too noisy.
    share = (bands.joint_looks > 0) / bands.power().sum((1, 2))
    polarimetric = (bands.covariance.trace(0, 1, 3) * share[:, None, None]).sum(0)
    channels = Channels(
        Split.of(bands.coherence().transpose(2, 3, 1, 0)[..., None]),
        Split.of(polarimetric[..., None, None]),
        jnp.asarray(bands.joint_looks)[:, None],
        (signal[first] * signal[second])[..., None],
    )
    search = Search.of(sweep.model, sweep.constraints, jnp.ones(1))
    geometry = Geometry(jnp.arctan2(mast.ground_range, mast.elevation.mean()))
    return ChannelProblem.of(search, channels, geometry, _LOADING, prior_weight)


def _layers(x: Point, problem: ChannelProblem, sweep: SweepProblem) -> ChannelLayers:
    frequency, spread = sweep.bands.frequency[:, None], sweep.bands.spread[:, None]
    # The two Gauss points of each band's width.
    wavenumber = two_way_wavenumber(jnp.stack([frequency - spread, frequency + spread]))
    return ChannelLayers.of(
        problem.search.at(x).at(frequency / sweep.centre_frequency),
        sweep.pol,
        partial(
            near_field_coherences, mast=sweep.mast, wavenumber=wavenumber, geometry=problem.geometry
        ),
    )


def _residuals(
    x: Point, posed: tuple[ChannelProblem, SweepProblem]
) -> Float[Array, "residual cell"]:
    return posed[0].residuals(x, posed[0].coherences(_layers(x, *posed)))


def _with_difference(values: dict[str, Any]) -> dict[str, Any]:
    if not {"extinction_h", "extinction_v"} <= values.keys():
        return values
    return values | {"differential_extinction": values["extinction_v"] - values["extinction_h"]}


def _described(best: ChannelMinimum, problem: ChannelProblem, sweep: SweepProblem) -> SweepFit:
    search = problem.search
    values = _with_difference(search.at(jnp.where(best.solved, best.x, jnp.nan)).values())
    # Every reported quantity is a weighted sum of the free parameters.
    rows = _with_difference({n: np.equal(search.names, n) * 1.0 for n in search.model.values()})
    weights = np.array(list(rows.values()))[..., None]
    variance = (weights[:, None] * weights[:, :, None] * best.covariance).sum((1, 2))
    std = dict(zip(rows, jnp.sqrt(jnp.where(best.solved, variance, jnp.nan)), strict=True))
    vague = 4 * variance > ((weights * best.prior_std) ** 2).sum(1)
    # The soil's share of the power, mu / (1 + mu), against its deviation, std / (1 + mu)^2.
    faint = [values[n] * (1 + values[n]) <= 3 * std[n] for n in map(ratio_name, sweep.pol)]
    soil_hidden = jnp.stack(faint).all(0) & ("ground_height" in search.names)
    levels = np.isin(search.names, LEVELS)[:, None]
    vague |= soil_hidden & (np.isin(list(rows), LEVELS)[:, None] & weights.any(1))
    margin = jnp.minimum(best.x - search.lower, search.upper - best.x)
    doubts: dict[Status, Any] = {
        Status.NO_DATA: ~best.solved,
        Status.NOT_CONVERGED: ~best.converged,
        Status.AT_BOUND: (levels & (margin < 1e-4 * (search.upper - search.lower))).any(0),
        Status.POOR_FIT: best.poor_fit,
        Status.AMBIGUOUS: best.ambiguous,
    }
    coherence = problem.coherences(_layers(best.x, problem, sweep)).complex()
    undetermined = dict(zip(rows, vague, strict=True))
    return SweepFit(
        values, std, coherence, best.misfit, first_status(doubts), doubts, undetermined, soil_hidden
    )
