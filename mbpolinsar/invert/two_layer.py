"""The two-layer model, fitted by least squares (`two-layer`) or by its likelihood (`likelihood`).

Least squares minimises sum_i<j |Pi_ij - gamma_g (I - T_vn) - gamma_v T_vn|^2 over the whitened
matrices Pi_ij of all baselines (Alonso-Gonzalez and Papathanassiou, eq. 25). Its unknowns are the
model's free parameters and the whitened volume matrix T_vn, which is solved for in closed form.

The likelihood starts from that solution and minimises the Wishart deviance of `misfits.wishart`.
Its unknowns are the same parameters and each canonical channel's share of volume.

Both assume that each layer has the same polarimetric matrix on every track, and the same profile
in every channel. With two tracks and more than one free parameter of the canopy, they also assume
that the highest channel holds no ground.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from mbpolinsar.errors import InputError
from mbpolinsar.invert import constants
from mbpolinsar.invert.bare_ground import BareGround, fit_bare_ground, may_be_bare, surface_spreads
from mbpolinsar.invert.bounds import Search
from mbpolinsar.invert.cell_fit import CellFit
from mbpolinsar.invert.estimate import (
    Bare,
    Fit,
    Flag,
    Given,
    PerCell,
    Posterior,
    Problem,
    Starts,
    conclude,
    estimate,
    linearised,
    minima,
)
from mbpolinsar.invert.layer_errors import LayerErrors, two_layer_errors
from mbpolinsar.invert.method import Cells, exceeds_noise
from mbpolinsar.invert.misfits.canonical import (
    Canonical,
    Layers,
    Predicted,
    canonical,
    channel_rows,
    matrix_of,
)
from mbpolinsar.invert.misfits.least_squares import LeastSquares, searched_pairs
from mbpolinsar.invert.misfits.wishart import Wishart, channel_coherences
from mbpolinsar.invert.prior import NORMAL, Prior
from mbpolinsar.invert.separation import restored_layers
from mbpolinsar.invert.starts import TERRAIN_STEP, Table, best_starts, candidates, terrain_nodes
from mbpolinsar.invert.status import Status
from mbpolinsar.models import Geometry, TwoLayer
from mbpolinsar.models.decorrelation import KnownLosses
from mbpolinsar.numerics.batches import constant, lanes_of, map_cells, namespace
from mbpolinsar.numerics.compiling import compiled
from mbpolinsar.numerics.split import Split, select
from mbpolinsar.signal.whitening import pair_kz, track_pairs, tracks_of
from mbpolinsar.solve.levenberg import Point, Solution
from mbpolinsar.solve.starts import Grid, pick

_THINNEST = 0.02  # m; at zero height the volume has no effect, and the solver would stay there
_RIVAL_START, _RIVAL_MINIMUM = 1.3, 1.15  # times the best cost, within which one is followed up
_TRUNK_SPACE = 1.0  # crown depths below a solution at which a fainter ground is sought
_TELLING_PRIOR = 1.0  # rad on the longest baseline; a wider prior on the terrain is no start
_TOLERANCE = 0.003  # of the log-likelihood; it leaves 0.02 standard deviations
UNCHECKED = 10.0  # tolerances; a step leaves under a tenth of what it promises
ROUGH: Any = {"relative_tolerance": 1e-3, "max_steps": 25, "unchecked": UNCHECKED}  # for a start
_EXACT_TRACKS = 7  # beyond these the tolerance grows, as the cost's rounding errors do


class TwoLayers(NamedTuple):
    """A `TwoLayer` on every pair of tracks, with the `losses` of the scene: a `Forward`."""

    search: Search[TwoLayer]
    kz: Float[Array, "pair cell"]
    geometry: Geometry
    losses: Float[Array, "4 pair cell"] | None = None

    @property
    def unknowns(self) -> int:
        return len(self.search.names)

    def predict(self, x: Point) -> Predicted:
        return linearised(lambda x: self._layers(self.search.at(x)), x)

    def tabulate(self, table: Table) -> Layers:
        """The layers (candidate, pair, cell) of every candidate, on terrain of height zero."""

        def layers(values: dict[str, PerCell]) -> Layers:
            return self._layers(self.search.at().replace(**values, ground_height=0.0))

        # Ground and noise seldom differ between candidates, and then have one row. The volumes take
        # turns, since the quadrature of all would not stay in the cache.
        ground, separation, noise = layers({name: row[:, None] for name, row in table.items()})
        if table:
            separation = jax.lax.map(lambda values: layers(values).separation, table)
        ground, separation = (part.reshape(-1, *self.kz.shape) for part in (ground, separation))
        return Layers(ground, separation, noise.reshape(-1, self.kz.shape[1]))

    def _layers(self, model: TwoLayer) -> Layers:
        if self.losses is not None:
            known = KnownLosses(*self.losses)
            model = replace(model, decorrelation=(*model.decorrelation, known))
        tracks = tuple(own[:, None] for own in track_pairs(tracks_of(len(self.kz))))
        ground, volume = map(Split.of, model.layer_coherences(self.kz, self.geometry, tracks))
        return Layers(ground, volume - ground, jnp.zeros_like(self.kz[0]) + model.noise_share())


def assumes_pure_volume(tracks: int, free: tuple[str, ...]) -> bool:
    """One baseline fixes a line of coherences, and so the terrain and one more parameter only."""
    return tracks == 2 and len(set(free) - {"ground_height"}) > 1


class Posed(NamedTuple):
    """Cells in the form that the fits read, and their problem of least squares."""

    cells: Cells
    status: Int8[Array, " cell"]
    data: Canonical
    model: TwoLayers
    misfit: LeastSquares
    weights: Split

    @property
    def rounding(self) -> float:
        """The factor on a likelihood's tolerance."""
        return max(self.cells.tracks / _EXACT_TRACKS, 1)

    def bare(self, where: Flag, terrain: PerCell, coherence: PerCell) -> Bare:
        """A surface whose best channel has this coherence."""
        return Bare(where, terrain, surface_spreads(coherence, self.cells.kz, self.cells.looks))

    def problem(self, model: TwoLayers) -> Problem:
        search, xp = model.search, namespace(model)
        thinnest = xp.clip(xp.full_like(search.lower, _THINNEST), search.lower, search.upper)
        lower = xp.where(search.rows(["height"]), thinnest, search.lower)
        return Problem(model, self.misfit, lower, search.upper)


def _once(cells: Cells) -> int:
    """The lanes of a kernel that runs once for each cell."""
    return lanes_of(cells.tracks, unknowns=3)


def _pose(given: Given) -> Posed:
    xp, search, status = namespace(given), given.search, given.cells.input_status()
    cells = given.cells.with_stand_ins(status == Status.GOOD)
    alone = given.scene is None  # in a scene, priors stand in for what one baseline lacks
    if alone and cells.channels == 1 and cells.tracks == 2 and "ground_height" in search.names:
        raise InputError(
            "One channel and one baseline cannot tell terrain from canopy: "
            "add a known `ground_height` to the stack."
        )
    data = map_cells(canonical, cells.covariance, size=_once(cells), tracks=cells.tracks)
    kz, rows = pair_kz(cells.kz), channel_rows(len(data.identity))
    least = xp.zeros_like(data.identity[rows])
    if alone and assumes_pure_volume(cells.tracks, search.names):
        channels = data.pairs.re[rows, 0] + 1j * data.pairs.im[rows, 0]
        elevation = xp.angle(channels * channels.sum(0).conj()) * kz[0]
        highest = xp.where(data.identity[rows] > 0.5, elevation, -np.inf).argmax(0)
        least += np.arange(len(least))[:, None] == highest
    on_diagonal = np.eye(len(least), dtype=bool)[..., None]
    least = xp.where(on_diagonal, least, np.nan).reshape(data.identity.shape)
    model = TwoLayers(search, kz, cells.geometry, given.scene and given.scene.losses)
    misfit = LeastSquares(data.pairs, data.identity, data.white_noise, least, cells.looks)
    return Posed(cells, status, data, model, misfit, data.weights)


def _search(per_cell: tuple[TwoLayers, LeastSquares, Table, tuple]) -> Grid:
    model, misfit, table, nodes = per_cell
    layers = compiled(TwoLayers.tabulate)(model, table)
    return compiled(LeastSquares.search_terrain)(misfit, layers, model.kz, nodes)


def _least_squares(
    posed: Posed, model: TwoLayers, guess: Point | None, where: Flag, **options: float
) -> tuple[Solution, BareGround]:
    """Eq. 25's minima from a search, or else from a `guess`; and the best surface."""
    xp, search, problem = namespace(posed), model.search, posed.problem(model)
    kz = model.kz[searched_pairs(len(model.kz))]
    table, longest = candidates(search), xp.abs(kz).max(0)
    guided = xp.zeros_like(where) if guess is None else xp.isfinite(guess[0])
    inputs = constant((model, posed.misfit, table, terrain_nodes(search, longest)))
    size = problem.lanes
    grid = map_cells(_search, inputs, where=where & ~guided, size=size, staged=True)
    starts, costs = best_starts(search, table, grid, longest)
    # A rival is followed up if it could still win once the grid's coarseness is allowed for.
    coarseness = posed.cells.channels * ((kz / longest * TERRAIN_STEP) ** 2).sum(0) / 8
    starts = xp.where(costs <= _RIVAL_START * costs[0] + coarseness, starts, np.nan)
    thinnest = table.get("height", grid.level[:1]).argmin(0)
    terrain = xp.take_along_axis(grid.level, thinnest[None], 0)[0]
    if guess is not None:
        starts = xp.where(guided, _alone(guess, starts), starts)
    found = minima(problem, xp.where(where, starts, np.nan), **options)
    best = pick(found, found.cost.argmin(0))
    x = constant(xp.where(xp.isfinite(best.cost), best.x, search.point()))
    terrain = constant(xp.where(xp.isfinite(terrain), terrain, 0.0))
    heights = xp.stack(
        [search.named(x)["ground_height"], terrain, *search.range_of("ground_height")]
    )
    where = where & ~guided  # a guess is a clear canopy
    surface = problem.evaluate(fit_bare_ground, x, model.kz, heights, best.cost, where=where)
    return found, surface._replace(explains=surface.explains & where & may_be_bare(search))


def _alone(start: Point, like: Starts) -> Starts:
    """`start` as the first of as many starts as `like` has, the others NaN."""
    first = np.arange(like.shape[1])[:, None] == 0
    return namespace(start).where(first, start[:, None], np.nan)


def _separate(per_cell: tuple[Split, Float[Array, "component cell"]]) -> tuple[Array, Array]:
    return restored_layers(matrix_of(per_cell[1]), per_cell[0])


def describe(posed: Posed, posterior: Posterior, bare: Bare, *misfit: Any) -> CellFit:
    """The values, layers, residual and status of a `posterior`.

    `misfit` is eq. 25's cost and whether it is poor, where the ground is `bare`.
    """
    xp, search, details = namespace(posed), posed.model.search, posterior.speckle.details
    problem, x = posed.problem(posed.model), posterior.x[: len(search.names)]
    volume, *own = details.get("projection") or problem.evaluate(LeastSquares.project, x)
    if "deviance" in details:
        # Eq. 25 sees structure that long baselines resolve in the crowns, and that does no harm.
        squares = posed.misfit.channels().pairs.power()
        coherent = exceeds_noise(squares.sum((0, 1)), posed.cells.looks, *squares.shape[:2])
        own[1] = own[1] & ~(coherent & (posterior.speckle.dispersion < constants.POOR_DISPERSION))
    cost, poor = select(bare.where, list(misfit), own) if misfit else own
    residual = xp.sqrt(2 * cost / (len(volume) * len(posed.model.kz)) + 1e-30)
    fit = conclude(search, posterior, residual, poor, posed.status, bare)
    volume = xp.where(bare.where, 0.0, volume)
    t_ground, t_volume = map_cells(_separate, (posed.data.restoring, volume))
    fit = fit._replace(t_ground=t_ground, t_volume=t_volume)
    if "deviance" not in details:
        return fit
    criterion = 2 * posed.cells.looks * details["deviance"] + len(posterior.x) * xp.log(
        posed.cells.looks
    )
    return fit._replace(information_criterion=xp.where(bare.where, np.nan, criterion))


def layer_errors(
    posed: Posed, posterior: Posterior, bare: Flag, prior: Prior | None = None
) -> LayerErrors:
    """Those of the layers that `describe` gives; `prior` is the scene's, if there is one."""
    count, dispersion = posed.model.unknowns, posterior.speckle.dispersion
    search, x = posed.model.search, posterior.x[:count]
    learned = 0 * x if prior is None else prior.at(posterior.x)[2][:count]
    learned = learned * ~search.rows(search.lengths())
    known = posed.data.restoring, posterior.covariance[:count, :count], learned, dispersion, bare
    return posed.problem(posed.model).evaluate(two_layer_errors, x, *known)


def _concluded(posed: Posed, problem: Problem, posterior: Posterior, surface: BareGround) -> Fit:
    bare = posed.bare(surface.explains, surface.terrain, surface.coherence)
    fit = describe(posed, posterior, bare, surface.cost, surface.poor)
    layers = partial(layer_errors, posed, posterior, bare.where)
    return Fit(fit, posterior, 1.0 * ~bare.where, problem, layers=layers)


def fit_two_layer(given: Given) -> Fit:
    """Eq. 25 in every cell, for `fit_cells`."""
    posed = _pose(given)
    options = {}
    if given.guess is not None:  # windows that overlap are many, and need no more precision
        options = {
            "relative_tolerance": 2 * _TOLERANCE / posed.misfit.freedom,
            "unchecked": UNCHECKED,
        }
    usable = posed.status == Status.GOOD
    found, surface = _least_squares(posed, posed.model, given.guess, usable, **options)
    problem = posed.problem(posed.model)
    posterior = estimate(problem, found)
    fit = _concluded(posed, problem, posterior, surface)
    costs = select(surface.explains, surface.cost, posterior.cost)
    return fit._replace(posterior=posterior._replace(cost=costs))


def fit_likelihood(given: Given) -> Fit:
    """The maximum of the likelihood in every cell, for `fit_cells`."""
    xp, search, (posed, problem) = namespace(given), given.search, pose_likelihood(given)
    count, usable = len(search.names), posed.status == Status.GOOD
    rough, surface = _least_squares(posed, _for_start(posed.model), None, usable, **ROUGH)
    points = xp.where(usable, _starts(*constant((posed, rough, problem.prior))), np.nan)
    level = search.point(search.named(points[:, 0]) | {"ground_height": surface.terrain})
    starts = with_shares(
        *constant((problem, xp.where(surface.explains, _alone(level, points), points)))
    )
    # A surface is a canopy held at no power.
    kept = ~((np.arange(len(starts)) >= count)[:, None] & surface.explains)
    problem = problem._replace(lower=problem.lower * kept, upper=problem.upper * kept)
    posterior = estimate(
        problem, minima(problem, starts, absolute_tolerance=_TOLERANCE * posed.rounding)
    )
    return _concluded(posed, problem, posterior, surface)


def _noise(search: Search[TwoLayer]) -> list[str]:
    """The free parameter that is the thermal noise, if there is one."""
    return ["noise"] * ("noise" in search.names and search.shared.value.is_noise("noise"))


def pose_likelihood(given: Given) -> tuple[Posed, Problem]:
    """The cells with the scene's noise in the last polarisation, and their likelihood."""
    xp, posed, search, scene = namespace(given), _pose(given), given.search, given.scene
    cells, _, _, model, squares, weights = posed
    identity, noise, least = squares.channels()[1:4]
    power = weights.power()
    last = noise * power[-1] / (power.sum(0) + 1e-30)
    zero = xp.zeros_like(cells.looks)
    weight, purity = cells.looks, Prior(zero, zero, zero + NORMAL)
    if scene is not None:
        excess = np.eye(len(last), dtype=last.dtype)[..., None] * last * (scene.cross_noise - 1)
        squares = squares._replace(
            white_noise=squares.white_noise + excess.reshape(-1, len(weight))
        )
        noise, last = squares.channels().white_noise, last * scene.cross_noise
        weight, purity = weight / scene.dispersion, scene.purity
    if scene is not None and scene.mechanisms is not None:
        weights, size = scene.mechanisms, cells.channels
        own = cells.covariance[:size, :size] + cells.covariance[size:, size:]
        outer = weights.conj()[:, None] * weights
        noise = xp.trace(own) / size / (own[:, :, None] * (outer.re - outer.im)).sum((0, 1))
        weights = weights * xp.sqrt(noise * size / xp.trace(own))
        identity, last, least = xp.ones_like(noise), 0 * noise, 0 * noise
    inputs = cells.covariance, weights, identity
    pairs, determinant = map_cells(channel_coherences, inputs, size=_once(cells))
    misfit = Wishart(pairs, determinant, identity, noise, last, cells.looks, weight, purity)
    lower, upper = (
        xp.concatenate([search.lower, least]),
        xp.concatenate([search.upper, xp.ones_like(last)]),
    )
    prior = Prior.stacked(given.priors, search.names, lower)
    return posed._replace(misfit=squares, weights=weights), Problem(
        model, misfit, lower, upper, prior
    )


def with_shares(problem: Problem, points: Starts) -> Starts:
    """Starts of a likelihood: the model's `points`, and each channel's share of volume there."""
    xp = namespace(problem, points)

    def one(x: Point) -> Point:
        return xp.concatenate([x, problem.evaluate(Wishart.shares, x, where=xp.isfinite(x[0]))])

    if xp is np:
        return np.stack([one(x) for x in points.swapaxes(0, 1)], 1)
    return jax.lax.map(one, points.swapaxes(0, 1)).swapaxes(0, 1)


def _for_start(model: TwoLayers) -> TwoLayers:
    """The model for least squares, with the decorrelation held that it barely senses.

    Noise stays free: a channel under its floor would else spoil the fit, and pass for bare ground.
    """
    search = model.search
    terms = {name for term in search.shared.value.decorrelation for name in term.parameters()}
    held = {name: search.named()[name] for name in terms & set(search.names) - {*_noise(search)}}
    return model._replace(search=search.holding(held) if len(held) < len(search.names) else search)


def _starts(posed: Posed, rough: Solution, prior: Prior) -> Starts:
    """Eq. 25's best minimum, the same top over other terrain, and a close rival.

    The other terrain is the prior's or, without a narrow one, a lower one: over weak ground, least
    squares mistakes the base of the crowns for the ground.
    """
    xp, search = namespace(posed), posed.model.search
    names, longest = search.names, xp.abs(posed.model.kz).max(0)
    centre, weight = prior.centre[: len(names)], prior.weight[: len(names)]
    best = pick(rough, rough.cost.argmin(0))
    values = dict(zip(names, xp.where(xp.isfinite(best.cost), best.x, np.nan), strict=True))
    for name in _noise(search):
        # Least squares barely senses weak noise. The model's value is meant for a channel of mean
        # power, and could swamp a weak one.
        weakest = xp.maximum(posed.misfit.channels().white_noise.max(0), 1.0)
        values[name] = xp.maximum(values[name], search.named()[name] / weakest)
    own = search.point(values)
    values, levels = dict(zip(names, own, strict=True)), search.rows(["height", "ground_height"])

    other = own * np.nan
    if "ground_height" in names:
        row, height = names.index("ground_height"), search.named(own)["height"]
        telling = weight[row] > (longest / _TELLING_PRIOR) ** 2
        drop = xp.where(telling, own[row] - centre[row], _TRUNK_SPACE * height)
        lowered = {"ground_height": own[row] - drop, "height": xp.maximum(height + drop, 1.0)}
        if "crown_fraction" in values:
            lowered["crown_fraction"] = values["crown_fraction"] * height / lowered["height"]
        other = xp.where(xp.abs(drop) * longest > 0.4, search.point(values | lowered), np.nan)
    apart = xp.where(levels[:, None], xp.abs(rough.x - own[:, None]), 0.0).max(0) * longest > 1
    close = apart & (rough.cost < _RIVAL_MINIMUM * best.cost + 1e-8)
    rival = pick(rough.x, xp.where(close, rough.cost, np.inf).argmin(0))
    return xp.stack([own, other, xp.where(close.any(0), rival, np.nan)], 1)
