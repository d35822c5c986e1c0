"""`auto`'s fit of one baseline: the whole line from each likely ground, or bare ground."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.invert import constants
from mbpolinsar.invert.bare_ground import may_be_bare
from mbpolinsar.invert.bounds import Constraints, Search
from mbpolinsar.invert.estimate import (
    Bare,
    Fit,
    Given,
    PerCell,
    Problem,
    Starts,
    estimate,
    minima,
)
from mbpolinsar.invert.method import Cells
from mbpolinsar.invert.misfits.line import CERTAIN, Line
from mbpolinsar.invert.pair.canopy import LineEnds, Target
from mbpolinsar.invert.pair.observed import ChannelChoice, Observed, observe
from mbpolinsar.invert.pair.outcome import conclude_pair
from mbpolinsar.invert.pair.settings import canopy_constraints, free_canopy
from mbpolinsar.invert.pair.terrain import (
    Terrain,
    crossing_heights,
    implausibility,
    locate_ground,
    uniform_lift,
    unseen_depth,
)
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.separation import restored_layers
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics.batches import lanes_of, map_cells, namespace
from mbpolinsar.numerics.split import Split, phasor, select
from mbpolinsar.signal.ground import angle, speckle_variances, unit
from mbpolinsar.signal.optimisation import hermitian_part
from mbpolinsar.signal.whitening import Whitening

_HIGHEST_COHERENCE = 0.995


def assume(
    model: TwoLayer, constraints: Constraints, sees_ground: bool
) -> tuple[Constraints, bool, str]:
    """The constraints, whether the highest channel must be taken as pure volume, and a note."""
    note = "mu_min = 0: the highest channel holds no ground, unless no canopy then fits"
    if not sees_ground:
        note = "one channel and no terrain: no ground in the channel"
        if "extinction" in free_canopy(model, constraints) and "extinction" not in constraints:
            constraints, note = {**constraints, "extinction": 0.0}, note + ", and no extinction"
        return canopy_constraints(model, constraints, only="height"), True, note
    pure = len(free_canopy(model, constraints)) > 1
    if not pure:
        note = "the given parameters place the volume on the line; any channel may hold ground"
    return canopy_constraints(model, constraints), pure, note


def compensated(cells: Cells, kept: PerCell) -> Cells:
    """The cells with a known loss of coherence divided out, and as few looks as that leaves them.

    The line fit needs the ground on the unit circle. No channel is lifted beyond it.
    """
    lossy = np.flatnonzero((kept < 1) & (np.asarray(cells.looks) > 0))
    folded, looks, size = np.array(cells.covariance), np.array(cells.looks), cells.channels
    part = np.nan_to_num(np.moveaxis(folded[..., lossy], -1, 0))
    matrix = (part + part.mT) / 2 + 0.5j * (part - part.mT)
    own = matrix[:, :size, :size] + matrix[:, size:, size:]
    own += np.eye(size) * (1e-6 * np.trace(own, 0, 1, 2)[:, None, None] + 1e-30)
    # The eigenvalues of the whitened matrix are the ends of the line of coherences.
    ends = np.abs(np.linalg.eigvals(np.linalg.solve(own / 2, matrix[:, :size, size:])))
    highest = _HIGHEST_COHERENCE / np.maximum(ends.max(1), 1e-6)
    gain = np.maximum(np.minimum(1 / np.maximum(kept[lossy], 0.05), highest), 1)
    folded[:size, size:, lossy] *= gain
    folded[size:, :size, lossy] *= gain
    power = np.minimum(np.mean(ends**2, 1), 0.99)
    noisier = (1 - power) * gain**2 / np.maximum(1 - power * gain**2, 0.01)
    looks[lossy] = np.maximum(looks[lossy] / noisier, np.minimum(looks[lossy], 2 * size))
    return cells._replace(covariance=folded, looks=looks)  # type: ignore[arg-type]


def _trial_grounds(observed: Observed, terrain: Terrain, expected: Prior) -> Starts:
    """Terrain heights to start from, the likeliest first; NaN for those not worth the time."""
    if terrain.known:
        return terrain.centre[None]
    kz, has_prior = observed.kz, expected.weight > 0
    uniform = terrain.nearest(angle(observed.line.centre) / kz - uniform_lift(observed), kz)
    fallback = jnp.where(has_prior, expected.centre, uniform)
    if observed.channels == 1:
        return fallback[None]
    likeliest = locate_ground(observed, terrain)
    crossings = crossing_heights(observed, terrain)
    other = jnp.where(jnp.less(*jnp.abs(crossings - likeliest.height)), crossings[1], crossings[0])
    # Where the coherences crowd together their line says little: try a uniform canopy's ground.
    crowded = likeliest.variance * kz**2 > constants.CROWDED**2
    elsewhere = has_prior & (jnp.abs((fallback - likeliest.height) * kz) > constants.DISTINCT)
    return jnp.stack([likeliest.height, other, jnp.where(crowded | elsewhere, fallback, jnp.nan)])


def _begin(per_cell: tuple[Cells, Terrain, Prior], channels: ChannelChoice) -> dict[str, Any]:
    """What needs no model: the trial grounds with their volume and odds, and bare ground."""
    cells, terrain, expected = per_cell
    observed = observe(cells, channels)
    kz, points, trials = observed.kz, observed.points, _trial_grounds(observed, terrain, expected)

    def over(height: PerCell) -> tuple[Split, PerCell]:
        ground = phasor(kz * height)
        return observed.highest(ground)[0] * ground.conj(), implausibility(observed, height)

    # On bare ground every channel has the terrain's phase, and noise takes what coherence it lacks.
    information = points.power() / speckle_variances(points, observed.looks)[1]
    level = terrain.settle(angle((unit(points) * information).sum(0)) / kz, kz)
    misfit, best = (unit(points) - phasor(kz * level)).power(), points.power().max(0)
    volumes, odds = jax.vmap(over)(jnp.concatenate([trials, level[None]]))
    cost = (information * misfit).sum(0) / 2 + expected.at(level)[0] + odds[-1]
    cost += constants.BARE_HANDICAP * (1 - best)
    unseen = jnp.zeros_like(kz)
    if observed.channels > 1 and not terrain.known:
        # A terrain model bounds how wrong an unseen ground can be.
        unseen = jnp.fmin(unseen_depth(observed), terrain.precision**-0.5)
    return {
        "observed": observed,
        "trials": (trials, volumes[:-1]),
        "odds": odds[:-1],
        "unseen": unseen,
        "level": level,
        "bare_cost": jnp.where(best > constants.BARE_COHERENCE**2, cost, jnp.inf),
        "bare_residual": jnp.sqrt((points.power() * misfit).mean(0)),
        # A uniform layer of height h would lift the weakest channel's phase by kz h / 2.
        "bare_spreads": (
            2 * jax.lax.rsqrt(information.min(0)) / jnp.abs(kz),
            jax.lax.rsqrt(information.sum(0)) / jnp.abs(kz),
        ),
    }


def _starts(per_cell: tuple[LineEnds, tuple[Array, Split]]) -> Starts:
    (search, kz, geometry), (heights, volumes) = per_cell
    values = Target(volumes, search, kz, geometry).nearest() | {"ground_height": heights}
    known = search.named() | values
    return jnp.stack([known[name] + 0 * heights for name in search.names])


def _layers(per_cell: tuple[Array, Split, Split]) -> tuple[Array, Array]:
    """T_g and T_v of the first track, from the layers' coherences (Alonso-Gonzalez eq. 17)."""
    covariance, ground, volume = per_cell
    whitening, separation = Whitening.of(covariance, 2), volume - ground
    above = whitening.pairs(covariance)[:, :, 0] - whitening.identity() * ground
    whitened = hermitian_part(above * separation.conj()) / (separation.power() + 1e-8)
    return restored_layers(whitened, whitening.root(0))


def _restraint(search: Search, scatter: PerCell, restrained: bool) -> Float[Array, "2 row cell"]:
    """Extinction exceeds the range that the model declares only as far as the data demand."""
    xp, rows = namespace(search), search.rows(["extinction"] * restrained)
    ceiling = dict(search.declared)["extinction"].upper if rows.any() else 0.0
    weight = rows * xp.minimum(scatter, 1) / constants.EXCESS_EXTINCTION**2
    return xp.full_like(weight, ceiling), weight  # type: ignore[return-value]


def fit_pair(
    given: Given,
    terrain: Terrain,
    channels: ChannelChoice,
    pure: bool,
    restrained: bool,
    sees_ground: bool,
) -> Fit:
    """The best canopy on the line of each cell's coherences, or bare ground; for `fit_cells`."""
    xp, cells, search, lanes = namespace(given), given.cells, given.search, lanes_of(2)
    prior = Prior.stacked(given.priors, search.names, search.lower)
    expected = Prior(
        *(row[0] for row in Prior.stacked(given.priors, ["ground_height"], cells.kz[:1]))
    )
    seen = map_cells(_begin, (cells, terrain, expected), size=lanes, channels=channels)
    observed, ones = seen["observed"], xp.ones_like(cells.looks)
    model = LineEnds(search, observed.kz, observed.geometry)
    purity = (constants.ASSUMED_PURITY, CERTAIN) if pure else (constants.LOOSE_PURITY,) * 2
    misfit = Line(
        observed,
        xp.stack([ones * value for value in purity]),
        ones if given.scene is None else given.scene.dispersion,
        *_restraint(search, observed.scatter, restrained),
    )
    problem = Problem(model, misfit, search.lower, search.upper, prior)
    found = minima(problem, map_cells(_starts, (model, seen["trials"]), size=lanes))
    posterior = estimate(problem, found._replace(cost=found.cost + xp.nan_to_num(seen["odds"])))

    bare = (seen["bare_cost"] < posterior.cost) & may_be_bare(search) & sees_ground
    details = posterior.speckle.details
    residual = xp.where(bare, seen["bare_residual"], details["residual"])
    flat = Bare(bare, seen["level"], seen["bare_spreads"])
    fit = conclude_pair(search, posterior, residual, observed, terrain, flat)
    ground, volume = details["ends"]
    ends = cells.covariance, ground, select(bare, ground, volume)
    t_ground, t_volume = map_cells(_layers, ends, size=lanes)
    fit = fit._replace(t_ground=t_ground, t_volume=t_volume)
    return Fit(fit, posterior, 1.0 * ~bare, problem, seen["unseen"] * ~bare)
