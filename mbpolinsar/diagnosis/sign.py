"""Whether kz has the right sign. The wrong one gives plausible but wrong heights."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import linear_sum_assignment

from mbpolinsar.diagnosis.mirror import upright_advantage
from mbpolinsar.diagnosis.patches import Windows, coherences

_LEAST_COHERENCE = 0.4
# A canopy that has lost more coherence may have turned past half a cycle, and so seem to lie below.
_UNWRAPPED = 0.68
_LEAST_OFFSET = 2.0  # m; channels closer than this may both be ground returns
# Only short baselines (rad/m) vote, if there are any: a canopy past half a cycle seems to be below.
_SHORT_KZ = (0.02, 0.1)
_FEWEST_VOTES = 6
_MAJORITY = 0.7
_LEAST_LEAD = 2.4  # standard deviations of tossed coins
_OVERRULING_LEAD = 1.5  # times that of a test which says otherwise

_FITTED_TRACKS, _FITTED_WINDOWS = 5, 200  # at most
_FITTED_SPACING = 0.07  # rad/m: the most that is sought between the tracks chosen for the fit
_CLEAR_ADVANTAGE = 4.0  # in log likelihood
_FEWEST_LOOKS = 12


class SignVotes(NamedTuple):
    """Windows in which the canopy lies clearly above, or below, the ground."""

    above: int
    below: int

    @property
    def verdict(self) -> str:
        """One of "consistent", "flipped" and "undecided"."""
        total = sum(self)
        if total < _FEWEST_VOTES or max(self) < _MAJORITY * total or _lead(self) < _LEAST_LEAD:
            return "undecided"
        return "consistent" if self.above > self.below else "flipped"


def _lead(votes: SignVotes) -> float:
    return abs(votes.above - votes.below) / math.sqrt(sum(votes))


def kz_sign_votes(small: Windows, large: Windows, pol: Sequence[str]) -> SignVotes | None:
    """The votes of the test that decides: none in a stalemate, and None if neither can be made.

    The channels vote in `small` windows, which are many, and the fit in `large` ones.
    """
    tallies = [
        votes for votes in (channel_votes(small, pol), fit_votes(large.alike(), pol)) if votes
    ]
    decided = [votes for votes in tallies if votes.verdict != "undecided"]
    if len({votes.verdict for votes in decided}) > 1:
        weaker, stronger = sorted(decided, key=_lead)
        return stronger if _lead(stronger) > _OVERRULING_LEAD * _lead(weaker) else SignVotes(0, 0)
    return next(iter(decided or tallies), None)


def fit_votes(windows: Windows, pol: Sequence[str]) -> SignVotes | None:
    """Test the sign on which way up two layers fit better. That takes HV and three tracks."""
    cross = [index for index, name in enumerate(pol) if name in ("HV", "VH")]
    kz = np.median(windows.kz, axis=0)
    spacing = min(np.ptp(kz) / (_FITTED_TRACKS - 1), _FITTED_SPACING)
    wanted = (kz.min() + kz.max()) / 2 + spacing * (np.arange(_FITTED_TRACKS) - _FITTED_TRACKS // 2)
    tracks = np.unique(kz, return_index=True)[1]
    if len(tracks) > _FITTED_TRACKS:
        tracks = tracks[linear_sum_assignment(abs(wanted[:, None] - kz[tracks]) ** 2)[1]]
    if len(tracks) < 3 or len(pol) < 2 or not cross or windows.looks < _FEWEST_LOOKS:
        return None
    some = slice(None, None, -(-len(windows.kz) // _FITTED_WINDOWS))
    chosen = Windows(windows.covariance[some], windows.kz[some], windows.looks).of_tracks(tracks)
    gamma = abs(coherences(chosen.channels()[:, cross[0]])) * (1 - np.eye(len(tracks)))
    advantage = upright_advantage(chosen, cross[0]) * (gamma.max((1, 2)) > _UNWRAPPED)
    return SignVotes(*(int(np.sum(sign * advantage > _CLEAR_ADVANTAGE)) for sign in (1, -1)))


def channel_votes(windows: Windows, pol: Sequence[str]) -> SignVotes | None:
    """Test the sign of kz on the order of the phase centres; None if the channels cannot tell.

    Where HH - VV is stronger than HH + VV, which no cloud of branches gives, it is the double
    bounce at the ground, and HH + VV lies above it. Elsewhere HV, which the ground hardly returns,
    lies above HH - VV (or above HH, but not reliably above VV). Bare ground casts no vote.
    """
    unit = dict(zip(pol, np.eye(len(pol)), strict=True))
    cross = [unit[name] for name in ("HV", "VH") if name in unit]
    co = [unit[name] for name in ("HH", "VV") if name in unit]
    if len(unit) < 2 or "HH" not in unit:
        return None
    lower = co[0] - co[1] if len(co) == 2 else co[0]
    # A channel that cannot be formed is replaced by the lower one, against which it never votes.
    weights = np.array([lower, cross[0] if cross else lower, sum(co)])
    cells = windows.channels(weights)
    gamma, power = coherences(cells), np.einsum("...ii", cells).real
    bounces = (power[:, 0] > 1.5 * power[:, 2])[:, None, None]
    upper = np.where(bounces, gamma[:, 2], gamma[:, 1])
    upper = upper * (abs(gamma[:, 1] if cross else upper) > _UNWRAPPED)
    votes = _votes(upper, gamma[:, 0], windows.kz[:, None] - windows.kz[..., None], windows.looks)
    return SignVotes(int(np.sum(votes > 0)), int(np.sum(votes < 0)))


def _votes(
    upper: Complex[np.ndarray, "cell track track"],
    lower: Complex[np.ndarray, "cell track track"],
    kz: Float[np.ndarray, "cell track track"],
    looks: float,
) -> Float[np.ndarray, " cell"]:
    """Baselines on which `upper` is clearly the higher, less those on which it is the lower."""
    magnitudes = np.abs([upper, lower])
    # The Cramer-Rao bound of each phase, (1 - g^2) / (2 L g^2), summed.
    variance = np.sum(np.clip(magnitudes, _LEAST_COHERENCE, 1) ** -2 - 1, axis=0) / (2 * looks)
    offset = np.angle(upper * lower.conj())
    shortest = np.min(abs(kz), (1, 2), keepdims=True, where=abs(kz) > _SHORT_KZ[0], initial=np.inf)
    clear = (
        (magnitudes.min(axis=0) > _LEAST_COHERENCE)
        & (np.abs(offset) > np.maximum(2 * np.sqrt(variance), _LEAST_OFFSET * np.abs(kz)))
        & (np.abs(offset) < np.pi / 2)
        & (np.abs(kz) <= np.maximum(_SHORT_KZ[1], 1.2 * shortest))
    )
    return np.sum(np.sign(offset * kz), axis=(1, 2), where=clear)
