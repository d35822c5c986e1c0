"""One Newton step on all that a scene shares, with each cell's own parameters eliminated."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import Bounds, minimize

from mbpolinsar.invert import constants
from mbpolinsar.invert.scene.expected import Spread
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.invert.scene.response import Changes, Fitted, hermitian, response
from mbpolinsar.invert.scene.temporal import KINDS, TemporalLosses

_MOST_NEPERS = 5.0  # a track that has lost this much has no weight left
_FIRST_PENALTY = 5.0  # per neper, before anything is known of which tracks decorrelated
_WORK = 2e8  # multiplications for the cells that are consulted

Step = Float[np.ndarray, " unknown"]
Curvature = Float[np.ndarray, "unknown unknown"]


class Unknown(NamedTuple):
    """A shared value, its normal prior, its bounds, and how far one step can be trusted."""

    value: float
    centre: float
    scale: float
    lower: float
    upper: float
    reach: float = np.inf


class Votes(NamedTuple):
    """The fitted cells, their `weights`, and the phases (rad) about to be taken out of them.

    `levers` is the change of each cell's prior centres per change of the scene's, and `shift` its
    loss per metre of resolution. They count for `independent` cells, or for the `fewest` if the
    model misses them by as much as their number of tracks could hide.
    """

    cells: Fitted
    weights: Float[np.ndarray, " cell"]
    phase_step: Float[np.ndarray, "cell track"]
    levers: Float[np.ndarray, "cell parameter"]
    shift: Float[np.ndarray, "cell pair"]
    independent: float
    fewest: float


def shared_step(
    scene: SceneModel,
    temporal: TemporalLosses,
    centres: dict[str, Unknown],
    votes: Votes,
    last: Step | None,
) -> tuple[SceneModel, float, Step]:
    """A better scene model, the gain in log-posterior, and the step, which follows the `last` one.

    `centres` are those of the free parameters' priors.
    """
    losses, count = temporal.nepers.ravel(), len(centres)
    hidden = scene.shift.resolution if scene.shift.hidden else 0.0
    several = float(votes.cells.sample.shape[1] > 1)  # channels, whose noise could differ
    unknowns = [
        *centres.values(),
        *(Unknown(loss, 0, 1, 0, _MOST_NEPERS, 1) for loss in losses),
        Unknown(scene.roughness, 0, constants.ROUGHNESS, 0, 25),
        Unknown(np.log(scene.cross_noise), *constants.CROSS_NOISE, -several, 2 * several),
        Unknown(hidden, 0, constants.UNKNOWN_RESOLUTION, 0, 30 if scene.shift.hidden else 0),
    ]
    value, centre, scale, lower, upper, reach = np.array(unknowns, float).T
    pull = (value - centre) / scale**2
    terms = slice(count, count + len(losses))
    weight, size = constants.TEMPORAL_PENALTY
    penalty = np.tile(weight / (temporal.nepers.sum(0) + size), len(temporal.nepers))
    pull[terms] += _FIRST_PENALTY if last is None else penalty

    limits = np.maximum(lower - value, -reach), np.minimum(upper - value, reach)
    per_cell = _pooled(votes, temporal)

    def newton(cells: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gradient, curvature = cells * per_cell[0] + pull, cells * per_cell[1] + np.diag(scale**-2)
        stiffer = curvature if last is None else _after_overshoot(gradient, curvature, last)
        step = _bounded_step(gradient, stiffer, np.minimum(*limits), limits[1])
        return step, gradient, curvature

    step, gradient, curvature = newton(votes.independent)
    gain = -(gradient @ step + step @ curvature @ step / 2)
    value = np.clip(value + step, lower, upper).tolist()

    spreads = {
        name: Spread(value[row], scene.spreads[name].scale if name in scene.spreads else np.nan)
        for row, name in enumerate(centres)
    }
    error = 0.0
    if "height" in centres and value[row := list(centres).index("height")] > 0:
        rival, _, curvature = newton(votes.fewest)
        spread = _coupled_std(curvature, row, (value > lower) & (value < upper))
        error = np.hypot(spread, rival[row] - step[row]) / max(value[row], constants.CANOPY_DEPTH)
    better = replace(
        scene,
        temporal=temporal._replace(nepers=np.reshape(value[terms], temporal.nepers.shape)),
        roughness=value[-3],
        cross_noise=float(np.exp(value[-2])),
        shift=scene.shift._replace(resolution=value[-1]) if scene.shift.hidden else scene.shift,
        spreads=spreads,
        height_error=float(error),
    )
    return better, abs(float(gain)), step


def _after_overshoot(gradient: Step, curvature: Curvature, last: Step) -> Curvature:
    """The curvature, raised along the `last` step to its secant value if that step went too far.

    The Fisher information can be less than half the true curvature, where the cells' extinctions
    cross zero. Plain Newton steps then swing ever wider, and rounding decides where they end.
    """
    slope, along = gradient @ last, curvature @ last
    if slope <= 0:
        return curvature
    return curvature + slope * np.outer(along, along) / (last @ along) ** 2


def _bounded_step(gradient: Step, curvature: Curvature, lower: Step, upper: Step) -> Step:
    """The minimum of a quadratic within bounds."""
    unit = np.abs(np.diag(curvature)) ** -0.5
    slope, matrix = gradient * unit, curvature * unit * unit[:, None]

    def quadratic(step: np.ndarray) -> tuple[float, np.ndarray]:
        change = matrix @ step
        return step @ (slope + change / 2), slope + change

    options = {"maxiter": 400, "ftol": 1e-12, "gtol": 1e-4}
    bounds = Bounds(lower / unit, upper / unit)
    return unit * minimize(quadratic, 0 * unit, jac=True, bounds=bounds, options=options).x


def _pooled(votes: Votes, temporal: TemporalLosses) -> tuple[Step, Curvature]:
    total, channels, tracks = votes.cells.sample.shape[:3]
    work = channels * (temporal.nepers.size + 2 * tracks + 12) ** 2 * tracks**2
    count = int(np.clip(_WORK / work, 24, 300))
    chosen = np.unique(np.linspace(0, total - 1, count).round().astype(int))
    cells, own = votes.cells.take(chosen), votes.levers.shape[1]
    gradient, curvature = response(cells, partial(_changes, cells, temporal, votes.shift[chosen]))
    phases = np.s_[own : own + tracks]
    gradient = gradient + (curvature[:, :, phases] @ votes.phase_step[chosen, :, None])[..., 0]
    # From the order of `_changes` to that of the unknowns.
    singles, groups, rest = np.split(
        np.arange(own + tracks, gradient.shape[1]), [len(KINDS) * tracks, temporal.nepers.size]
    )
    terms = np.hstack([part.reshape(len(KINDS), -1) for part in (singles, groups)])
    kept = np.r_[:own, terms.ravel(), rest]
    levers = np.ones(gradient.shape)
    levers[:, :own] = votes.levers[chosen]
    weighted = levers * votes.weights[chosen, None] / len(chosen)
    pooled = np.einsum("cab,ca,cb->ab", curvature, weighted, levers)
    return (gradient * weighted).sum(0)[kept], pooled[np.ix_(kept, kept)]


def _changes(
    cells: Fitted,
    temporal: TemporalLosses,
    shift: Float[np.ndarray, "cell pair"],
    chunk: Int[np.ndarray, " cell"],
    channel: int,
) -> Changes:
    """With the temporal terms of single tracks and of groups, and the last three unknowns."""
    ground, volume, top, noise = (
        part[chunk, channel] for part in (cells.ground, cells.volume, cells.top, cells.noise)
    )
    kinds, kz = (-ground - volume, -volume, top), cells.kz[chunk]
    groups = temporal.reach[cells.sample.shape[-1] :].astype(kz.dtype)
    rough = ground * (kz**2 / -2) * cells.forest[chunk, None]
    others = np.stack([rough, noise, kinds[0] * shift[chunk]], 1)
    return Changes(
        [hermitian(kind, 0.0) for kind in kinds],
        np.concatenate([*(kind[:, None] * groups for kind in kinds), others], 1, dtype=top.dtype),
    )


def _coupled_std(curvature: Float[np.ndarray, "n n"], row: int, loose: np.ndarray) -> float:
    """The standard deviation that one unknown owes to the other `loose` ones."""
    kept = np.union1d(np.flatnonzero(loose), [row])
    at = int(np.searchsorted(kept, row))
    variance = np.linalg.pinv(curvature[np.ix_(kept, kept)], hermitian=True)[at, at]
    return float(np.sqrt(max(variance - 1 / curvature[row, row], 0.0)))
