"""A first estimate of phase errors of any size, without a model of the canopy.

A cell's most coherent channel is close to a single scatterer at some height z, whose phase in
track i is error_i - kz_i z. That fixes the errors only up to whole cycles, each of which goes with
another height. So the estimate grows outwards from one cell, and no phase ever needs unwrapping.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import distance_transform_cdt, gaussian_filter

_SEEDS = 5
_GROWTH = 1.6  # factor on the region's cells from one pass to the next
_LAST_PASSES = 3
_PHASE_STEP = 0.4  # rad between trial heights, on the longest baseline
_MOST_HEIGHTS = 4000
_NEIGHBOURS = 1.2  # cells; the standard deviation of the average that predicts a cell
_SEED_RANGE = 0.3  # of the terrain's range, either way: the seed leaves room for the rest
_USABLE_RANGE = 0.75  # of the terrain's: the start sees phase centres, not the ground

PerTrack = Float[np.ndarray, "track cell"]
Coefficients = Float[np.ndarray, "track term"]
Image = Float[np.ndarray, "track rows columns"]
PerCell = Float[np.ndarray, " cell"]


class Linked(NamedTuple):
    """One unit phasor per track and cell, how well they describe the cell (0 to 1), and kz."""

    phasors: Complex[np.ndarray, "track cell"]
    quality: PerCell
    kz: PerTrack


class Start(NamedTuple):
    """Errors as coefficients of the plane's terms, and each cell's phase centre (m) and weight."""

    errors: Coefficients
    heights: PerCell
    weights: PerCell


def first_planes(linked: Linked, terms: np.ndarray, span: float, period: float) -> Coefficients:
    """The errors as multiples of the plane's `terms`; the other arguments are `grow_errors`'s."""
    coherent = np.flatnonzero(linked.quality >= np.quantile(linked.quality, 0.7))
    seeds = coherent[np.linspace(0, len(coherent) - 1, _SEEDS).astype(int)]
    starts = [_grow_plane(linked, terms, period, seed) for seed in seeds]
    start, kz = max(starts, key=lambda start: start.weights.sum()), np.median(linked.kz, 1)
    return least_errors(start, terms, kz, span) if span else on_known_terrain(start, terms, kz)


def link_phases(
    coherences: Complex[np.ndarray, "cell channel track track"],
    kz: PerTrack,
    datum: PerCell,
    groups: tuple[int, ...] | None = None,
) -> Linked:
    """The leading eigenvector of the coherence matrix, in the channel where it leads by most.

    Its phases are referred to the height `datum` (m). Each of the `groups` that do not cohere with
    one another is linked alone, and its first track stands for the first of all.
    """
    labels = np.array(groups or [0] * len(kz))
    phases, kz, leads = np.zeros(kz.shape), kz.copy(), np.zeros(kz.shape[1])
    for own in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        values, vectors = np.linalg.eigh(coherences[:, :, own[:, None], own])
        cell, channel = np.arange(len(values)), values[..., -1].argmax(1)
        found = vectors[cell, channel, :, -1].T
        phases[own], kz[own] = np.angle(found * found[0].conj()), kz[own] - kz[own[0]]
        leads += values[cell, channel, -1] - 1
    quality = leads / (len(kz) - len(np.unique(labels)))
    return Linked(np.exp(1j * (phases + kz * datum)), quality, kz - kz.mean(0))


def on_known_terrain(start: Start, terms: np.ndarray, kz: np.ndarray) -> Coefficients:
    """The equivalent errors that put the lowest phase centres on the datum."""
    plane = _plane_through(start.heights, terms, start.weights)
    plane[0] += _extremes(start.heights - plane @ terms, start.weights)[0]
    return start.errors - np.outer(kz, plane)


def least_errors(start: Start, terms: np.ndarray, kz: np.ndarray, span: float) -> Coefficients:
    """The smallest equivalent errors that keep the terrain within `span` metres about the datum."""
    plane = _plane_through(start.heights, terms, start.weights)
    for tilt in np.outer(np.linspace(0, 1, 11), np.r_[0, plane[1:]]):
        low, high = _extremes(start.heights - tilt @ terms, start.weights)
        room = max(_USABLE_RANGE * span - (high - low), 0.0) / 2
        if room:
            break
    errors = start.errors - np.outer(kz, tilt)
    lifts = trial_heights(-room, room, kz, 0.01) - (low + high) / 2
    phasors = np.exp(1j * (errors[:, 0] + np.outer(lifts, kz)))
    smallest = phasors[np.abs(phasors.sum(1)).argmax()]
    errors[:, 0] = np.angle(smallest * smallest.sum().conj())
    return errors


def _extremes(heights: PerCell, weights: PerCell) -> np.ndarray:
    return np.quantile(heights, [0.03, 0.97], weights=weights, method="inverted_cdf")


def trial_heights(lowest: float, highest: float, kz: np.ndarray, step: float) -> np.ndarray:
    """Heights (m) about `step` radians apart on the longest baseline."""
    count = (highest - lowest) * np.ptp(kz, axis=0).max() / step
    return np.linspace(lowest, highest, int(np.clip(count, 3, _MOST_HEIGHTS)))


def _plane_through(values: np.ndarray, terms: np.ndarray, weights: PerCell) -> np.ndarray:
    """Weighted least-squares coefficients; a ramp that the cells do not show stays near zero."""
    weighted = terms * (weights / weights.sum())
    ridge = np.diag([0.0, 1e-6, 1e-6][: len(terms)])
    return np.linalg.solve(weighted @ terms.T + ridge, weighted @ values.T).T


def _grow_plane(linked: Linked, terms: np.ndarray, period: float, seed: int) -> Start:
    """Errors and heights are found in turn, over ever more of the cells nearest the `seed`."""
    distance = np.abs(
        np.arange(terms.shape[1]) - seed
    )  # an offset has no positions, nor needs them
    nearest = np.argsort(np.hypot(*(terms - terms[:, [seed]])[1:]) if len(terms) > 1 else distance)
    phasors, quality, kz = (array[..., nearest] for array in linked)
    terms = terms[:, nearest]
    errors, terrain = np.zeros((len(kz), len(terms))), np.zeros(len(terms))
    errors[:, 0] = np.angle(phasors[:, 0])
    trials = trial_heights(-period / 2, period / 2, kz, _PHASE_STEP)
    passes = int(np.log(max(len(nearest) / 12, 1)) / np.log(_GROWTH)) + _LAST_PASSES
    for count in (12 * _GROWTH ** np.arange(1, passes + 1)).astype(int):
        near, lever = terms[:, :count], kz[:, :count]
        left = phasors[:, :count] * np.exp(-1j * errors @ near)
        heights = terrain @ near
        heights += scan_heights(left * np.exp(1j * lever * heights), lever, trials)
        left *= np.exp(1j * lever * heights)
        miss = np.angle(left * left.sum(0).conj())
        shift = (miss * lever).sum(0) / (lever * lever).sum(0)
        miss, heights = miss - miss.mean(0) - lever * shift, heights - shift
        weights = (quality[:count] * np.abs(np.exp(1j * miss).mean(0)) ** 2) ** 4 + 1e-12
        errors += _plane_through(miss, near, weights)
        terrain = _plane_through(heights, near, weights)
    order = np.argsort(nearest)
    return Start(errors, heights[order], weights[order])


def scan_heights(
    phasors: Complex[np.ndarray, "track cell"], kz: PerTrack, trials: np.ndarray
) -> PerCell:
    """The trial height at which each cell's phasors add up best."""
    turned, step = phasors * np.exp(1j * kz * trials[0]), np.exp(1j * kz * (trials[1] - trials[0]))
    scores = np.empty((len(trials), phasors.shape[1]))
    for score in scores:
        score[:] = np.abs(turned.sum(0))
        turned *= step
    return trials[scores.argmax(0)]


def grow_errors(
    linked: Linked, span: float, period: float, shape: tuple[int, int], known: Image | None = None
) -> Image:
    """The errors (rad) of all cells of a block, whose `quality` is 0 where they have no data.

    They continue those `known` (NaN elsewhere), or else the smallest that any cell could have with
    its terrain within `span` metres. `period` is the span of heights that the tracks tell apart.
    """
    phasors, quality, kz = linked
    errors, weight = np.zeros(kz.shape), np.zeros(len(quality))
    if known is None:
        own, fit = _nearest(linked, np.zeros(kz.shape), _SEED_RANGE * span or period / 2)
        seed = gaussian_filter(fit.reshape(shape), _NEIGHBOURS).argmax()
        seed = seed if quality[seed] else fit.argmax()
        errors[:, seed], weight[seed] = own[:, seed], 1.0
    else:
        errors, weight = np.nan_to_num(known).reshape(kz.shape), 1.0 * np.isfinite(known[0]).ravel()

    def smooth() -> Float[np.ndarray, "track cell"]:
        sums = np.r_[errors * weight, [weight]].reshape(-1, *shape)
        sums = gaussian_filter(sums, _NEIGHBOURS, mode="constant", axes=(1, 2))
        return (sums[:-1] / np.maximum(sums[-1], 1e-300)).reshape(kz.shape)

    rings = distance_transform_cdt(weight.reshape(shape) == 0).ravel()
    for ring in range(1, rings.max() + 1):
        cells = np.flatnonzero(rings == ring)
        part = Linked(phasors[:, cells], quality[cells], kz[:, cells])
        errors[:, cells], fit = _nearest(part, smooth()[:, cells], period / 2)
        weight[cells] = fit**4 + 1e-9
    return smooth().reshape(-1, *shape)


def _nearest(
    linked: Linked, expected: Float[np.ndarray, "track cell"], reach: float
) -> tuple[Float[np.ndarray, "track cell"], Float[np.ndarray, " cell"]]:
    """Each cell's errors, for its best height within `reach` metres, and how well they agree."""
    phasors, quality, kz = linked
    left = phasors * np.exp(-1j * expected)
    left *= np.exp(1j * kz * scan_heights(left, kz, trial_heights(-reach, reach, kz, _PHASE_STEP)))
    miss = np.angle(left * left.sum(0).conj()) * (quality > 0)
    miss -= miss.mean(0) + kz * (miss * kz).sum(0) / (kz * kz).sum(0)
    return expected + miss, quality * np.abs(np.exp(1j * miss).mean(0)) ** 2
