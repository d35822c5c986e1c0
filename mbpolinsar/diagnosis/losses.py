"""Coherence that one track or one channel lacks, and that a forest cannot account for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.sparse.csgraph import connected_components

from mbpolinsar.diagnosis.patches import Windows, coherences

_TELLING = 0.5  # baselines that should keep less coherence than this tell little
_WEAK_TRACK = 0.97  # a track that keeps less of its due is reported
_STANDARD_ERRORS = 3.0
_REACH = 1.25  # how far beyond the other tracks' longest baseline they are trusted
_MOST_WEAK_TRACKS = 4
_SHORT = 0.085  # rad/m: up to here, no forest's coherence has passed its first dip
_BEFORE_DIP = 0.7  # nor has a coherence above this, on a baseline up to half as long again
_WIDEST_SPREAD = 13.0  # m: the standard deviation of the scatterers' heights in a tall forest
_USUAL_SAG = 0.06  # so little of the worst case is ignored, since real profiles are smoother
_NOISY_CHANNEL = 0.65  # the coherence of a signal 2.7 dB above its noise
_VOLUME_PHASE = 0.7  # rad: a canopy that costs a channel that much also turns it further than this
_BEFORE_CANCELLING = 0.06  # rad/m: half a cycle over 52 m
_BEFORE_A_CYCLE = 0.11  # rad/m: a cycle over 57 m
_FAINT = 0.1  # of the best channel's power; the HV of a canopy that hides the ground has more
_NOTHING = 0.12  # below this share, a channel's phase means nothing
_FEWEST_LOOKS = 200  # in all the windows together


class WeakTrack(NamedTuple):
    """A track, and the share that it keeps of the coherence due at its baselines."""

    track: int
    share: float


class NoisyChannel(NamedTuple):
    """A channel, the tracks where it is noisy, and its coherence as a share of the best one's."""

    channel: int
    tracks: tuple[int, ...]
    share: float


def weak_tracks(windows: Windows, ignored: list[int]) -> list[WeakTrack]:
    """Tracks whose pairs are less coherent than the others' pairs of like length; the worst first.

    Over one forest, coherence is a smooth function of kz alone. The other pairs trace it out.
    """
    total = windows.looks * len(windows.kz)
    if total < _FEWEST_LOOKS or windows.looks < 2:
        return []
    squared = np.mean(abs(coherences(windows.channels())) ** 2, axis=(0, 1))
    # Less the estimator's bias, which is about (1 - g^2)^2 / looks.
    gamma = np.sqrt(np.clip(squared - (1 - squared) ** 2 / windows.looks, 0, 1))
    lengths = _lengths(windows)
    left = np.setdiff1d(np.arange(len(gamma)), ignored)
    found: list[WeakTrack] = []
    while len(left) > 2 and len(found) < _MOST_WEAK_TRACKS:
        among = np.ix_(left, left)
        shares, errors = _shares_kept(gamma[among], lengths[among], total)
        suspects = (shares < _WEAK_TRACK) & (shares + _STANDARD_ERRORS * errors < 1)
        if not suspects.any():
            break
        worst = np.argmin(np.where(suspects, shares, 1))
        found.append(WeakTrack(int(left[worst]), float(shares[worst])))
        left = np.delete(left, worst)
    return found


def coherent_groups(
    windows: Windows,
    coherence: Float[np.ndarray, "track track"],
    linked: Bool[np.ndarray, "track track"],
) -> tuple[int, ...] | None:
    """Each track's group, if several groups cohere within but not between, as single-pass pairs do.

    `coherence` is the windows' median. A track belongs with those that it is `linked` to, and with
    its best partner if that is well above noise, whose median is (ln 2 / looks)^1/2.
    """
    others = coherence * ~np.eye(len(linked), dtype=bool)
    best = (others == others.max(1, keepdims=True)) & (others**2 * windows.looks > 4 * np.log(2))
    labels = connected_components(linked | best, directed=False)[1]
    apart, lengths = labels != labels[:, None], _lengths(windows)
    paired = np.bincount(labels)[labels] > 1
    apart &= paired & paired[:, None]
    # Between groups that lie far apart in kz, the forest itself may leave no coherence.
    if not apart.any() or lengths[apart].min() > lengths[linked | best].max():
        return None
    return tuple(labels.tolist())


def _lengths(windows: Windows) -> Float[np.ndarray, "track track"]:
    kz = np.median(windows.kz - windows.kz[:, :1], axis=0)
    return abs(kz - kz[:, None])


def _shares_kept(
    gamma: Float[np.ndarray, "track track"], lengths: Float[np.ndarray, "track track"], looks: float
) -> Float[np.ndarray, "2 track"]:
    """Each track's coherence as a share of the least that is due, and its standard error."""
    first, second = np.triu_indices(len(gamma), 1)
    order = np.argsort(lengths[first, second])
    first, second = first[order], second[order]
    pair_lengths, pair_gamma = lengths[first, second], gamma[first, second]
    kept = np.ones((2, len(gamma)))
    for track, (own, length) in enumerate(zip(gamma, lengths, strict=True)):
        others = (first != track) & (second != track)
        known_at, known = pair_lengths[others], pair_gamma[others]
        stretch = np.maximum(length / max(known_at[-1], 1e-9), 1)
        usual = np.interp(length, known_at, np.minimum.accumulate(known))
        due = _least_due(length, usual, known_at, known)
        telling = (due > _TELLING) & (np.arange(len(gamma)) != track)
        if (telling & (stretch < _REACH)).any():
            telling &= stretch < _REACH
        # A track that does its due with some partner shares a loss with others, as on a second day.
        if telling.any() and not (own > usual)[telling & (stretch == 1)].any():
            weight = due[telling] ** 2 / (1.01 - due[telling] ** 2) ** 2
            share = np.average(own[telling] / due[telling], weights=weight)
            kept[:, track] = share, 1 / np.sqrt(looks * weight.max())
    return kept


def _least_due(
    length: Float[np.ndarray, " track"],
    usual: Float[np.ndarray, " track"],
    known_at: Float[np.ndarray, " pair"],
    known: Float[np.ndarray, " pair"],
) -> Float[np.ndarray, " track"]:
    """The least coherence g that a forest gives at each `length`, where `usual` is interpolated.

    Ground and crowns cancel at some baselines, so g may dip between two known ones. If the
    scatterers' heights have the variance s^2, then g^2 sags by at most s^2 (k - k0) (k1 - k),
    and by s^2 (k - k1)^2 past a peak at k1.
    From a short baseline on, or past the longest known, 1 - g^2 grows about as k^2 at most.
    """
    variance = _WIDEST_SPREAD**2
    if known[0] > _BEFORE_DIP and 0 < known_at[0] < 1.5 * _SHORT:
        variance = min(variance, 2.5 * (1 - known[0] ** 2) / known_at[0] ** 2)
    after = np.minimum(np.searchsorted(known_at, length), len(known) - 1)
    low, high = np.r_[0, known_at][after], known_at[after]
    reach = np.where(length > high, (length - high) ** 2, (length - low) * (high - length))
    sag = np.maximum(variance * reach - _USUAL_SAG, 0) * (high > _SHORT)
    loss = (1 - usual**2 + sag) * np.maximum(length / max(known_at[-1], 1e-9), 1) ** 2
    grown = (1 - np.r_[0, known][after] ** 2) * (length / np.maximum(low, 1e-9)) ** 2
    loss = np.where((sag > 0) & (low < _SHORT), np.minimum(loss, grown), loss)
    return np.sqrt(np.maximum(1 - loss, 0))


def noisy_channels(windows: Windows) -> list[NoisyChannel]:
    """Channels with little of the best channel's coherence, even where they are brightest.

    Noise lowers a channel's coherence on every baseline and leaves its phase. A canopy does so only
    on long baselines, and moves its phase away from the ground's.
    """
    cells = windows.channels()
    if cells.shape[1] < 2 or windows.looks * len(cells) < _FEWEST_LOOKS:
        return []
    gamma, power = coherences(cells), np.einsum("cpii->pc", cells).real
    lengths, found = _lengths(windows), []
    for channel, own_power in enumerate(power):
        # Open ground is dark, and often lies under the noise in HV without harm.
        count = max(len(cells) // 3, int(np.ceil(_FEWEST_LOOKS / windows.looks)))
        chosen = np.argsort(own_power)[-count:]
        bright, others = gamma[chosen], np.delete(np.arange(len(power)), channel)
        rival = others[np.mean(abs(bright[:, others]), axis=(0, 2, 3)).argmax()]
        best = bright[:, rival]
        level = np.sqrt(np.mean(abs(best) ** 2, axis=0))
        if own_power[chosen].sum() > power[rival, chosen].sum():
            # In a strong channel, ground and crowns can cancel without turning the phase.
            level = level * (lengths < _BEFORE_CANCELLING)
        # The channel's coherence, turned back by the best one's phase in each window.
        own = np.mean(bright[:, channel] * best.conj(), axis=0) / np.maximum(level, 1e-9)
        noisy = _noisy_tracks(own, level, lengths)
        if (
            noisy
            and len(noisy[0]) == len(own)
            and own_power[chosen].sum() > _FAINT * power[rival, chosen].sum()
        ):
            # Crowns alone can leave little coherence on long baselines, and turn it by a cycle.
            noisy = (
                noisy if _noisy_tracks(own, level * (lengths < _BEFORE_A_CYCLE), lengths) else None
            )
        if noisy:
            found.append(NoisyChannel(channel, *noisy))
    return found


def _noisy_tracks(
    own: Complex[np.ndarray, "track track"],
    level: Float[np.ndarray, "track track"],
    lengths: Float[np.ndarray, "track track"],
) -> tuple[tuple[int, ...], float] | None:
    """The tracks in which a channel falls short of the best one's `level`, and its usual share."""
    telling = (level > _TELLING) & ~np.eye(len(level), dtype=bool)
    own, level = own * telling, level * telling
    # Each track is judged on the pair that shows the channel at its best.
    at_best = own[np.arange(len(own)), abs(own).argmax(1)]
    share = abs(at_best) / np.maximum(level.max(1), _TELLING)
    unturned = (abs(np.angle(at_best)) < _VOLUME_PHASE) | (share < _NOTHING)
    noisy = telling.any(1) & (share < _NOISY_CHANNEL) & unturned
    if noisy.any() and (share < _NOISY_CHANNEL).all():
        return tuple(range(len(own))), float(np.median(share[noisy]))
    # Otherwise a track must stand out from pairs of half its length or more.
    shortest = np.min(lengths, axis=1, where=telling, initial=np.inf)
    alike = np.array([abs(own)[lengths >= length / 2].max(initial=0) for length in shortest])
    noisy &= abs(at_best) < _NOISY_CHANNEL**2 * alike
    if noisy.any():
        return tuple(np.flatnonzero(noisy).tolist()), float(np.median(share[noisy]))
    return None
