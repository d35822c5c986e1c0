"""Measure whether a stack can give heights, from a sample of it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from os import PathLike
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float

from mbpolinsar.diagnosis import findings
from mbpolinsar.diagnosis.content import fill_warnings, value_warnings
from mbpolinsar.diagnosis.losses import coherent_groups, noisy_channels, weak_tracks
from mbpolinsar.diagnosis.patches import Patch, coherences, read_patches, windows_of
from mbpolinsar.diagnosis.ramps import Ramp, leftover_ramp
from mbpolinsar.diagnosis.sign import SignVotes, kz_sign_votes
from mbpolinsar.invert.bounds import search_period
from mbpolinsar.invert.method import fewest_looks
from mbpolinsar.io.native import open_stack
from mbpolinsar.recipe.settings import stack_defaults
from mbpolinsar.recipe.stack import LARGEST_WINDOW, Recipe
from mbpolinsar.signal.covariance import Size
from mbpolinsar.signal.geometry import ambiguity_height
from mbpolinsar.signal.looks import effective_looks, speckle_correlation
from mbpolinsar.signal.registration import measure_registration
from mbpolinsar.stack import normalise_stack
from mbpolinsar.stack.lazy import IMAGE, sample
from mbpolinsar.stack.sampling import speckle_patches

_LEAST_LOOKS = 100
_LOOKS_PER_IMAGE = 5
_REGISTERED_PATCHES = 6
_VOTING_LOOKS, _CHECKING_LOOKS = 30, 50
_MATRIX_VALUES = 1_000_000  # elements in all the covariances of one size of window, about


@dataclass(frozen=True)
class Baseline:
    """A pair of tracks: kz (rad/m) and its extremes, and each channel's median coherence."""

    tracks: Size
    kz: float
    kz_range: tuple[float, float]
    ambiguity_height: float
    coherence: dict[str, float]


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Heights are in metres; `looks` are those of `window`."""

    shape: Size
    tracks: int
    pol: tuple[str, ...]
    incidence_deg: tuple[float, float]
    valid_share: float
    baselines: tuple[Baseline, ...]
    height_range: tuple[float, float]
    window: Size
    looks: float
    suggested_window: Size
    suggested_looks: float
    sign_votes: SignVotes | None
    ramp: Ramp | None
    warnings: tuple[str, ...]


def diagnose(
    stack: xr.Dataset | str | PathLike[str], window: Size | int | str | None = None
) -> Diagnosis:
    """Survey a stack's baselines, coherence and looks, and look for common faults.

    Coherences are those of `window`, by default that of `fit`. Only a sample is read.
    """
    stack = open_stack(stack) if isinstance(stack, str | PathLike) else normalise_stack(stack)
    shape = stack.sizes["azimuth"], stack.sizes["range"]
    tracks, pol = stack.sizes["track"], tuple(map(str, stack["pol"].values))
    looks_of = _looks_function(stack, speckle_patches(stack))
    suggested = _suggested_window(
        looks_of, max(_LEAST_LOOKS, _LOOKS_PER_IMAGE * tracks * len(pol)), shape
    )
    asked = Recipe.of(stack_defaults(stack) if window is None else {"window": window}).window
    window = min(asked[0], shape[0]), min(asked[1], shape[1])
    checked = check_stack(stack, window)
    refusals = findings.window_warnings(asked, shape, looks_of(window), fewest_looks(len(pol)))
    kz = _known(sample(stack.variables["kz"], 32, 64).reshape(tracks, -1))
    incidence = np.degrees(_known(sample(stack.variables["incidence"], 32, 64).reshape(1, -1)))
    typical = np.median(kz, axis=1)
    return Diagnosis(
        shape=shape,
        tracks=tracks,
        pol=pol,
        incidence_deg=(float(incidence.min()), float(incidence.max())),
        valid_share=checked.valid_share,
        baselines=_baselines(kz, checked.coherence, pol),
        height_range=(
            float(findings.LEAST_PHASE_SPAN / np.ptp(typical)),
            float(search_period(jnp.asarray(typical[:, None]))[0]),
        ),
        window=window,
        looks=looks_of(window),
        suggested_window=suggested,
        suggested_looks=looks_of(suggested),
        sign_votes=checked.votes,
        ramp=checked.ramp,
        warnings=(*checked.warnings, *findings.compiler_warnings(), *refusals),
    )


def stack_warnings(stack: xr.Dataset, window: Size, forest: bool = True) -> tuple[str, ...]:
    """What `diagnose` has against a normalised stack: one line each, without "Warning:".

    This reads a bounded sample and compiles nothing, so it leaves out `compiler_warnings`.
    Without `forest`, it omits the checks that assume one: of kz, weak tracks and noisy channels.
    """
    return check_stack(stack, window, forest).warnings


class Checked(NamedTuple):
    """`groups` labels each track, if the tracks cohere only within some groups."""

    warnings: tuple[str, ...]
    valid_share: float
    coherence: Float[np.ndarray, "pol track track"]
    votes: SignVotes | None = None
    ramp: Ramp | None = None
    groups: tuple[int, ...] | None = None


def check_stack(stack: xr.Dataset, window: Size, forest: bool = True) -> Checked:
    """The `stack_warnings`, and what they were drawn from."""
    tracks, pol = stack.sizes["track"], tuple(map(str, stack["pol"].values))
    read, valid_share = read_patches(stack, window)
    history = str(stack.attrs.get("history", "")).splitlines()
    imported = [line.removeprefix("Warning: ") for line in history if line.startswith("Warning: ")]
    with np.errstate(all="ignore"):  # the values may be anything
        fill, faults = list(fill_warnings(read)), list(value_warnings(read, pol))
    patches = [patch for patch in read if patch.valid.any()]
    if not patches:
        unknown = np.full((len(pol), tracks, tracks), np.nan)
        return Checked((*fill, *faults, findings.NO_DATA, *imported), valid_share, unknown)

    looks_of = _looks_function(stack, (patch.data[:2, :1] for patch in patches))
    room = max((patch.shape for patch in patches), key=np.prod)
    # Windows grow beyond their looks where there would be too many matrices.
    samples = sum(np.prod(patch.shape) for patch in patches)
    least = looks_of(room) / np.prod(room) * samples * (tracks * len(pol)) ** 2 / _MATRIX_VALUES
    sizes = [
        _suggested_window(looks_of, max(n, least), room) for n in (_VOTING_LOOKS, _CHECKING_LOOKS)
    ]
    sizes.append(window if looks_of(window) >= least else sizes[0])
    windows = {size: windows_of(patches, size, looks_of(size)) for size in set(sizes)}
    # Over few looks, noise would pass for coherence.
    ample = max(sizes[1:], key=looks_of)
    small, large, widest = (windows[size].with_signal() for size in (*sizes[:2], ample))

    votes = kz_sign_votes(small, large, pol) if forest else None
    ramps = (
        leftover_ramp(patches, axis, stack.sizes[IMAGE[axis]], _spacing(stack, axis))
        for axis in (1, 0)
    )
    ramp = next(filter(None, ramps), None)
    coherence, with_signal = (
        np.median(abs(coherences(some.channels())), axis=0) for some in (windows[sizes[2]], widest)
    )
    linked = (with_signal > findings.LOW_COHERENCE).any(axis=0) & ~np.eye(tracks, dtype=bool)
    lone = np.flatnonzero(~linked.any(axis=0)).tolist()
    groups = None if ramp or faults else coherent_groups(widest, with_signal.max(0), linked)
    # A ramp, or values that are no images, would be blamed on a track or a channel as well.
    skipped = ramp or faults or not forest
    alike = large.alike()
    noisy = [] if skipped else noisy_channels(alike)
    named = [track for found in noisy if len(found.tracks) < tracks for track in found.tracks]
    weak = [] if skipped or groups else weak_tracks(alike, lone + named)
    warnings = (
        *fill,
        *faults,
        *findings.phase_warnings(votes, ramp),
        *(findings.baseline_warnings(windows[sizes[0]].kz) if forest else ()),
        *(() if ramp or faults else _registration_warnings(patches)),
        *findings.track_warnings(lone, weak),
        *findings.channel_warnings(noisy, pol, tracks),
        *imported,
    )
    return Checked(warnings, valid_share, coherence, votes, ramp, groups)


def _registration_warnings(patches: Sequence[Patch]) -> Iterable[str]:
    """Each track is compared with the next in kz, with which it is the most coherent."""
    if not patches[0].has_slc:
        return ()
    pairs = ((min(two), max(two)) for two in pairwise(np.argsort(patches[0].kz).tolist()))
    few = patches[:: -(-len(patches) // _REGISTERED_PATCHES)]
    found = {two: measure_registration(patch.data[list(two)] for patch in few) for two in pairs}
    return findings.registration_warnings(found)


def _known(values: np.ndarray) -> np.ndarray:
    """The columns that are finite and not all zero; one column of NaN if there are none."""
    known = values[:, np.isfinite(values).all(axis=0) & values.any(axis=0)]
    return known.astype(float) if known.size else np.full((len(values), 1), np.nan)


def _looks_function(stack: xr.Dataset, images: Iterable[np.ndarray]) -> Callable[[Size], float]:
    """The looks of any window, from the speckle of `images` or from the looks that are stored."""
    if "slc" in stack:
        return partial(effective_looks, speckle_correlation(images))
    known = _known(sample(stack.variables["looks"], 32, 64).reshape(1, -1))
    stored = float(np.nan_to_num(np.median(known), nan=1.0))
    return lambda window: stored * window[0] * window[1]


def _suggested_window(looks_of: Callable[[Size], float], wanted: float, image: Size) -> Size:
    """The first odd window with enough looks, always growing the side that has fewer."""
    down = across = 1
    while looks_of((down, across)) < wanted:
        taller, wider = (
            n + 2 <= min(size, LARGEST_WINDOW)
            for n, size in zip((down, across), image, strict=True)
        )
        if taller and not (wider and looks_of((1, across)) < looks_of((down, 1))):
            down += 2
        elif wider:
            across += 2
        else:
            break
    return down, across


def _baselines(
    kz: np.ndarray, median: Float[np.ndarray, "pol track track"], pol: tuple[str, ...]
) -> tuple[Baseline, ...]:
    typical = np.median(kz[None] - kz[:, None], axis=-1)
    ambiguity = np.asarray(ambiguity_height(typical))
    return tuple(
        Baseline(
            (i, j),
            float(typical[i, j]),
            (float(np.min(kz[j] - kz[i])), float(np.max(kz[j] - kz[i]))),
            float(ambiguity[i, j]),
            dict(zip(pol, median[:, i, j].tolist(), strict=True)),
        )
        for i, j in combinations(range(len(kz)), 2)
    )


def _spacing(stack: xr.Dataset, axis: int) -> float | None:
    """The distance between samples in metres, where a coordinate gives it."""
    coordinate = stack[IMAGE[axis]]
    if (
        coordinate.attrs.get("units") != "m"
        or len(coordinate) < 2
        or coordinate.dtype.kind not in "fiu"
    ):
        return None
    return float(np.abs(np.diff(coordinate.values.astype(float))).mean())
