"""A coarse search of the posterior, over a table of canopies and a surface at every terrain height.

Its modes are the starts of the local fits. It uses the least squares of Alonso-Gonzalez eq. 25 in
place of the likelihood, because that needs no matrix inverse.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.invert import constants
from mbpolinsar.invert.bounds import Search
from mbpolinsar.invert.estimate import Flag, PerCell, Problem, Starts, minima
from mbpolinsar.invert.misfits.canonical import Layers
from mbpolinsar.invert.misfits.least_squares import LeastSquares, searched_pairs
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.starts import Table, best_starts, candidates, terrain_nodes
from mbpolinsar.invert.two_layer import ROUGH, Posed, TwoLayers
from mbpolinsar.numerics.batches import map_cells, namespace
from mbpolinsar.numerics.compiling import compiled
from mbpolinsar.solve.levenberg import Point
from mbpolinsar.solve.starts import Grid

_CANOPIES, _FEWEST_TERRAINS = 32, 24
_RIVAL = 6.0  # log-posterior within which a mode is followed up
_MANY_TRACKS = 28  # beyond these, a step of the likelihood costs as much as a whole fit of eq. 25
_FINEST_STEP = 0.3  # rad on the longest baseline; the canopies are no closer than this


class _Weights(NamedTuple):
    """What turns eq. 25's cost into a negative log-posterior; `rows` ends with the surface's."""

    trust: PerCell
    rows: Float[Array, "candidate cell"]
    terrain: Prior
    purity: Prior

    def posterior(self, cost: Array, terrain: PerCell, share: Array) -> Array:
        # The bank cannot place a share closely, and a capped parabola is cheaper than its prior.
        impure = jnp.minimum(self.purity.weight / 4 * (share - self.purity.centre) ** 2, _RIVAL)
        is_canopy = (np.arange(len(cost)) < len(cost) - 1)[:, None]
        return self.trust * cost + self.rows + (self.terrain.at(terrain)[0] + impure) * is_canopy


def bank_starts(posed: Posed, canopy: Problem, odds: PerCell, where: Flag) -> tuple[Starts, Point]:
    """Where to start the fits of a `canopy` and of a surface; NaN for those not worth the time.

    `odds` are those of a canopy, as a logarithm.
    """
    xp, misfit, prior = namespace(posed), canopy.misfit, canopy.prior
    assert prior is not None
    search, table = _canopies(posed.model.search, prior)
    model, kz = posed.model._replace(search=search), posed.model.kz
    searched = kz[searched_pairs(len(kz))]
    longest = xp.abs(searched).max(0)
    nodes = terrain_nodes(search, longest, _FEWEST_TERRAINS)

    def prior_of(name: str) -> Prior:
        free = name in search.names
        own = Prior(*(part[search.names.index(name) if free else 0] for part in prior))
        return own._replace(weight=own.weight * free)

    # The data count for what their speckle and the bank's coarseness allow.
    step = xp.maximum((nodes[1] - nodes[0]) / nodes[2], _FINEST_STEP / longest)
    coarseness = posed.cells.channels * ((searched * step) ** 2).sum(0) / 8
    speckle = len(searched) / len(kz) * posed.cells.tracks / misfit.weight  # type: ignore[attr-defined]
    rows = sum((prior_of(name).at(row)[0] for name, row in table.items()), 0 * longest[None])
    # Odds against a canopy must not keep it from being tried.
    rows = xp.concatenate([rows, (xp.clip(odds, -_RIVAL / 2, 1e6) + rows.min(0))[None]])
    trust = 4 / (speckle + coarseness)
    weights = _Weights(trust, rows, prior_of("ground_height"), misfit.purity)  # type: ignore[attr-defined]
    inputs = model, table, posed.misfit, nodes, weights
    grid = map_cells(_search, inputs, where=where, size=posed.problem(model).lanes, staged=True)

    # Where the surface is best, the lowest canopy takes its place.
    table = {name: xp.concatenate([row, row.min(0)[None]]) for name, row in table.items()}
    starts, costs = best_starts(search, table, grid, longest)
    starts = xp.where(costs <= costs[0] + _RIVAL, starts, np.nan)
    starts = xp.where(where, xp.concatenate([starts, search.point()[:, None]], 1), np.nan)
    if posed.cells.tracks > _MANY_TRACKS:
        starts = _refined(posed, model, starts, trust)
    # The last start, at the priors' centres, is often where one of the others is already.
    apart = xp.abs(starts[:, :-1] - starts[:, -1:]) * search.rows(search.lengths())[:, None]
    tried = (apart.max(0) * longest < constants.SAME_SOLUTION["ground_height"]).any(0)
    starts = xp.concatenate([starts[:, :-1], xp.where(tried, np.nan, starts[:, -1:])], 1)
    level = search.point({"ground_height": xp.nan_to_num(grid.level[-1], posinf=0), "noise": 0.0})
    possible = where & (grid.cost[-1] <= costs[0] + _RIVAL)
    return starts, xp.where(possible, level, np.nan)


def _refined(posed: Posed, model: TwoLayers, starts: Starts, trust: PerCell) -> Starts:
    """The starts at eq. 25's minima, without those that trail far behind there."""
    xp, search = namespace(posed), model.search
    shaped = {*search.lengths(), *(name for name, own in search.declared if own.starts > 1)}
    held = {name: search.named()[name] for name in search.names if name not in shaped}
    found = minima(posed.problem(model._replace(search=search.holding(held))), starts, **ROUGH)
    trails = 2 * trust * (found.cost - found.cost.min(0)) > _RIVAL
    return xp.where(xp.isfinite(found.cost) & ~trails, found.x, np.nan)


def _canopies(search: Search, prior: Prior) -> tuple[Search, Table]:
    """The model at its priors' centres; and canopies of any size, of shapes near the priors."""
    xp, count = namespace(search, prior), len(search.names)
    centre, weight = prior.centre[:count], prior.weight[:count]
    point = xp.where(weight > 0, centre, search.point()).clip(search.lower, search.upper)
    reach = xp.where(search.rows(search.lengths()), np.inf, (weight + 1e-30) ** -0.5)
    lower, upper = xp.maximum(search.lower, point - reach), xp.minimum(search.upper, point + reach)
    search = replace(search, values=xp.stack(list(search.named(point).values())))
    return search, candidates(replace(search, lower=lower, upper=upper), _CANOPIES, _CANOPIES)


def _search(per_cell: tuple[TwoLayers, Table, LeastSquares, tuple, _Weights]) -> Grid:
    model, table, *others = per_cell
    return compiled(_with_surface)(compiled(TwoLayers.tabulate)(model, table), model.kz, *others)


def _with_surface(
    layers: Layers, kz: Array, misfit: LeastSquares, nodes: tuple, weights: _Weights
) -> Grid:
    """A surface is a last row whose volume does not cohere. One row may stand for all."""

    def extended(rows: Array, last: Any = None) -> Array:
        if last is None and len(rows) == 1:
            return rows
        return jnp.concatenate([rows, rows[-1:] if last is None else last])

    separation = jax.tree.map(extended, layers.separation, layers.ground[-1:] * -1.0)
    layers = Layers(jax.tree.map(extended, layers.ground), separation, extended(layers.noise))
    return misfit.search_terrain(layers, kz, nodes, weights.posterior)
