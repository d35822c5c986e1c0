"""Two faults that give plausible but wrong heights: a flipped kz, and leftover fringes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float

from mbpolinsar.diagnosis.patches import Patch, coherences, read_patches

_LEAST_COHERENCE = 0.4
_LEAST_OFFSET = 2.0  # m; channels closer than this may both be ground returns
# Only short baselines (rad/m) vote, if there are any: a canopy past half a cycle seems to be below.
_SHORT_KZ = (0.02, 0.1)
_FEWEST_VOTES = 6
_MAJORITY = 0.7

# Flat-earth fringes look like terrain that rises by cos(incidence) per metre of slant range, or by
# sin(2 incidence) / 2 per metre of ground range: over 0.3 from 20 to 70 degrees.
_LEAST_SLOPE = 0.2
_LEAST_RISE_PER_SAMPLE = 0.15  # m
_LEAST_RISE = 25.0  # m across the image
_LEAST_FRINGES = 0.5


class SignVotes(NamedTuple):
    """Windows in which the canopy lies clearly above, or below, the ground."""

    above: int
    below: int

    @property
    def verdict(self) -> str:
        """One of "consistent", "flipped" and "undecided"."""
        total, lead = self.above + self.below, abs(self.above - self.below)
        if total < _FEWEST_VOTES or max(self) < _MAJORITY * total or lead < 2.4 * np.sqrt(total):
            return "undecided"
        return "consistent" if self.above > self.below else "flipped"


def kz_sign_votes(stack: xr.Dataset, window: tuple[int, int], looks: float) -> SignVotes | None:
    """Test the sign of kz on the order of the phase centres; None if the channels cannot tell.

    Where HH - VV is stronger than HH + VV, which no cloud of branches gives, it is the double
    bounce at the ground, and HH + VV lies above it. Elsewhere HV, which the ground hardly returns,
    lies above HH - VV (or above HH, but not reliably above VV). Bare ground casts no vote.
    """
    unit = dict(zip(stack["pol"].values, np.eye(stack.sizes["pol"]), strict=True))
    cross = [unit[name] for name in ("HV", "VH") if name in unit]
    co = [unit[name] for name in ("HH", "VV") if name in unit]
    if len(unit) < 2 or "HH" not in unit:
        return None
    lower = co[0] - co[1] if len(co) == 2 else co[0]
    # A channel that cannot be formed is replaced by the lower one, against which it never votes.
    weights = np.array([lower, cross[0] if cross else lower, sum(co)])
    above = below = 0
    for patch in read_patches(stack, window, weights):
        gamma, power = coherences(patch.cells), np.einsum("...ii", patch.cells).real
        bounces = (power[:, 0] > 1.5 * power[:, 2])[:, None, None]
        upper = np.where(bounces, gamma[:, 2], gamma[:, 1])
        votes = _votes(upper, gamma[:, 0], patch.kz - patch.kz[:, None], looks)
        above, below = above + int(np.sum(votes > 0)), below + int(np.sum(votes < 0))
    return SignVotes(above, below)


def _votes(
    upper: Complex[np.ndarray, "cell track track"],
    lower: Complex[np.ndarray, "cell track track"],
    kz: Float[np.ndarray, "track track"],
    looks: float,
) -> Float[np.ndarray, " cell"]:
    """Baselines on which `upper` is clearly the higher, less those on which it is the lower."""
    magnitudes = np.abs([upper, lower])
    # The Cramer-Rao bound of each phase, (1 - g^2) / (2 L g^2), summed.
    variance = np.sum(np.clip(magnitudes, _LEAST_COHERENCE, 1) ** -2 - 1, axis=0) / (2 * looks)
    offset = np.angle(upper * lower.conj())
    shortest = np.min(np.abs(kz), where=np.abs(kz) > _SHORT_KZ[0], initial=np.inf)
    clear = (
        (magnitudes.min(axis=0) > _LEAST_COHERENCE)
        & (np.abs(offset) > np.maximum(2 * np.sqrt(variance), _LEAST_OFFSET * np.abs(kz)))
        & (np.abs(offset) < np.pi / 2)
        & (np.abs(kz) <= max(_SHORT_KZ[1], 1.2 * shortest))
    )
    return np.sum(np.sign(offset * kz), axis=(1, 2), where=clear)


class Ramp(NamedTuple):
    """Steady fringes between the first track and `track`, counted across the whole image."""

    axis: str
    track: int
    fringes: float


def leftover_ramp(
    patches: Sequence[Patch], axis: int, samples: int, spacing: float | None
) -> Ramp | None:
    """The strongest fringes along `axis` that are too steep and too regular to be terrain.

    `samples` is the image's length along that axis, and `spacing` their distance in metres.
    """
    patches = [patch for patch in patches if len(patch.cells)]
    if not patches or patches[0].interferograms.shape[1 + axis] < 8:
        return None
    lines = [p.interferograms if axis else p.interferograms.swapaxes(1, 2) for p in patches]
    rates = np.array([[_fringe_rate(image) for image in images] for images in lines])
    kz = np.abs([patch.kz[1:] - patch.kz[0] for patch in patches])
    station = np.array([patch.place[axis] for patch in patches])
    least_rise = max(_LEAST_RISE_PER_SAMPLE, _LEAST_RISE / samples, _LEAST_SLOPE * (spacing or 0))
    ramps = []
    for other, (rate, wavenumber) in enumerate(zip(rates.T, kz.T, strict=True)):
        seen = np.isfinite(rate)
        if 2 * seen.sum() <= len(rate):
            continue
        rate, at = rate[seen], station[seen]
        # The rate may change along the axis, as it does over an airborne swath, but not across it.
        usual = np.array([np.median(rate[at == place]) for place in at])
        steady = (np.abs(rate - usual) < 0.4 * np.abs(usual)) & (rate * np.median(rate) > 0)
        steep = np.abs(rate) > least_rise * wavenumber[seen]
        fringes = abs(np.median(rate)) * samples / (2 * np.pi)
        if np.mean(steady & steep) >= 0.75 and fringes >= _LEAST_FRINGES:
            ramps.append(Ramp(("azimuth", "range")[axis], other + 1, float(fringes)))
    return max(ramps, key=lambda ramp: ramp.fringes, default=None)


def _fringe_rate(lines: Complex[np.ndarray, "line sample"]) -> float:
    """The peak of the lines' mean spectrum in radians per sample; NaN if there is no clear peak."""
    magnitude = np.abs(lines)
    phase = np.divide(lines, magnitude, out=np.zeros_like(lines), where=magnitude > 0)
    size = 16 * lines.shape[1]
    spectrum = np.mean(np.abs(np.fft.fft(phase, size)) ** 2, axis=0)
    if not spectrum.max() > (2 + 8 / np.sqrt(len(lines))) * np.median(spectrum):
        return np.nan
    return float(2 * np.pi * np.fft.fftfreq(size)[spectrum.argmax()])
