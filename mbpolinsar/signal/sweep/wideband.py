"""From stepped-frequency sweeps to the common-band signals of Zhou and Cloude's eq. 6 and 7.

NumPy in double precision throughout: a carrier phase is thousands of radians.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mbpolinsar.errors import InputError
from mbpolinsar.models.mast import Mast, two_way_wavenumber

Samples = Complex[np.ndarray, "position angle pol frequency"]
Frequency = Float[np.ndarray, " frequency"]

_WEAKEST_ECHO = 3e-4  # of the peak: what the automatic gate may leave out
_MOST_CLUTTER = 600  # echoes outside the gate that are cancelled, strongest first


class RangeProfile(NamedTuple):
    """Mean echo power over one unambiguous interval of `offset`, metres beyond the reference point.

    Offsets are half a resolution cell apart. Power above `threshold` is not noise.
    """

    offset: Float[np.ndarray, " range"]
    power: Float[np.ndarray, " range"]
    floor: float
    threshold: float

    @property
    def step(self) -> float:
        return float(self.offset[1] - self.offset[0])


class CommonBand(NamedTuple):
    """Every position's signal in one geometry: the reference level has zero phase between them.

    `noise` is the power of the thermal noise that is left in `samples`.
    """

    frequency: Frequency
    samples: Samples
    noise: Float[np.ndarray, "position pol frequency"]


def remove_reference_range(samples: Samples, frequency: Frequency, mast: Mast) -> Samples:
    """Put the reference point at zero delay, after which the sweeps vary slowly with frequency."""
    carrier = np.exp(1j * np.outer(mast.ranges(), two_way_wavenumber(frequency)))
    return samples * carrier[:, None, None]


def range_profile(samples: Samples, frequency: Frequency, centre: float = 0.0) -> RangeProfile:
    """The windowed periodogram, averaged over all sweeps, on an interval around `centre` metres."""
    wavenumber = two_way_wavenumber(frequency)
    span = wavenumber[-1] - wavenumber[0]
    spacing = np.gradient(wavenumber)
    usual = np.quantile(spacing, 0.9)  # a gap between two segments does not set the ambiguity
    cells = round(span / usual)
    step = np.pi / span
    offset = (np.arange(-cells, cells) + round(centre / step)) * step
    # Kaiser's window with sidelobes at -66 dB, weighted by the spacing of an uneven grid.
    position = 2 * (wavenumber - wavenumber[0]) / span - 1
    window = np.i0(9 * np.sqrt(np.maximum(1 - position**2, 0))) * np.minimum(spacing, usual)
    sweeps = samples.reshape(-1, len(frequency)) * (window / window.sum())
    if np.allclose(spacing, usual, rtol=1e-6):
        turned = sweeps * np.exp(1j * wavenumber * offset[0])
        power = (np.abs(np.fft.ifft(turned, len(offset), norm="forward")) ** 2).mean(0)
    else:
        blocks = np.array_split(offset, 1 + len(offset) // 256)
        echoes = (sweeps @ np.exp(1j * np.outer(wavenumber, block)) for block in blocks)
        power = np.concatenate([(np.abs(echo) ** 2).mean(0) for echo in echoes])
    floor = max(float(np.quantile(power, 0.15)), 1e-9 * power.max())
    return RangeProfile(offset, power, floor, floor * (1.2 + 12 / np.sqrt(len(sweeps))))


def locate_echoes(
    samples: Samples, frequency: Frequency, distance: float, gate: tuple[float, float] | None = None
) -> tuple[RangeProfile, tuple[float, float]]:
    """The range profile, and the `gate` (offsets, m) checked against it or else found in it."""
    profile = range_profile(samples, frequency, 0.0 if gate is None else sum(gate) / 2)
    interval = len(profile.offset) * profile.step
    if gate is not None:
        if not 4 * profile.step <= gate[1] - gate[0] <= interval:
            raise InputError(
                f"The gate is {gate[1] - gate[0]:g} m wide, but these sweeps need between "
                f"{4 * profile.step:.2f} m (two resolution cells) and {interval:.2f} m (the "
                "unambiguous range). Give its near end first."
            )
        return profile, gate
    if profile.power[0] > profile.threshold:
        # Ranges wrap around, so the interval should begin where there is no echo.
        outer = np.abs(profile.offset) > interval / 8
        quiet = profile.offset[outer][profile.power[outer].argmin()]
        profile = range_profile(samples, frequency, quiet - np.sign(quiet) * interval / 2)
    return profile, _find_gate(profile, distance)


def _find_gate(profile: RangeProfile, distance: float) -> tuple[float, float]:
    """Near and far offsets (m) of the strongest group of echoes around the reference point.

    Echoes less than a tenth of the antenna's `distance` apart form a group, so that a crown and
    the soil below it stay together while the antenna's own echo and a back wall are left out.
    """
    offset, power = profile.offset, profile.power
    nearby = np.abs(offset) < distance / 3
    peak = power[nearby].max()
    (found,) = np.nonzero(
        (power > max(profile.threshold, _WEAKEST_ECHO * peak)) & (offset > -0.75 * distance)
    )
    if not nearby[found].any():
        # Echoes that fill the whole interval leave no floor to stand out from.
        return float(offset[0]), float(offset[-1])
    groups = np.split(found, np.nonzero(np.diff(offset[found]) > distance / 10)[0] + 1)
    group = max(groups, key=lambda cells: (power * nearby)[cells].sum())
    near, far = offset[group[[0, -1]]]
    margin = 0.05 * (far - near) + 2 * profile.step
    return float(max(near - margin, offset[0])), float(min(far + margin, offset[-1]))


def common_band(
    samples: Samples,
    frequency: Frequency,
    mast: Mast,
    profile: RangeProfile,
    gate: tuple[float, float],
    gain: float = 0.0,
) -> CommonBand:
    """Gate the output of `remove_reference_range` and apply the shift of eq. 7, at every range.

    Each sweep is fitted by echoes on a grid of ranges. Those within `gate` (offsets, m) are moved
    to their `Mast.common_range` and summed again; amplitudes are multiplied by range^`gain`.
    Unlike a window on the range profile, this keeps the band's edges.
    """
    inside = (profile.offset >= gate[0]) & (profile.offset <= gate[1])
    analysis, noise = _fit_echoes(samples, frequency, profile, inside)

    distance = mast.ranges()[:, None] + profile.offset[inside]
    moved = mast.common_range(distance)
    stretch = np.diff(moved) / profile.step
    kept = (frequency * stretch.min() >= frequency[0]) & (
        frequency * stretch.max() <= frequency[-1]
    )
    if kept.sum() < 2:
        raise InputError(
            "The antenna positions share no common band: their spectral shift exceeds the sweep. "
            "Check the heights and the ground range, leave out the outermost position, or leave "
            "out the nearest ranges, where the shift is largest, with --gate."
        )
    wavenumber = two_way_wavenumber(frequency[kept])[:, None]
    scale = (np.maximum(distance, 0) / mast.mean_range()) ** gain
    synthesis = np.exp(-1j * wavenumber * (moved - mast.mean_range())[:, None]) * scale[:, None]
    amplitudes = samples.reshape(len(samples), -1, len(frequency)) @ analysis.T
    shifted = (amplitudes @ synthesis.swapaxes(1, 2)).reshape(*samples.shape[:3], -1)
    # The triangular factor has the same row norms under any synthesis, at a fraction of the size.
    triangle = np.linalg.qr(analysis.conj().T).R
    noise_gain = (np.abs(synthesis @ triangle.conj().T) ** 2).sum(-1)
    return CommonBand(frequency[kept], shifted, noise[..., kept] * noise_gain[:, None])


def _fit_echoes(
    samples: Samples, frequency: Frequency, profile: RangeProfile, inside: np.ndarray
) -> tuple[Complex[np.ndarray, "range frequency"], Float[np.ndarray, "position pol frequency"]]:
    """The Wiener filter from a sweep to its echoes `inside` the gate, and the sweeps' noise power.

    Clutter is fitted along with the gate, or its sidelobes would leak in at the band's edges.
    """
    rank = np.argsort(np.argsort(np.where(inside, 0, -profile.power)))
    used = inside | ((profile.power > profile.threshold) & (rank < _MOST_CLUTTER))
    # One generous level across the gate, so that the filter does not reweight the plant's parts.
    level = np.where(inside, 30 * profile.power[inside].max(), profile.power)[used]
    basis = np.exp(-1j * np.outer(two_way_wavenumber(frequency), profile.offset[used]))
    left, singular, right = np.linalg.svd(basis * np.sqrt(level), full_matrices=False)
    response = singular / (singular**2 + profile.floor * len(frequency))
    analysis = (np.sqrt(level)[:, None] * right.conj().T * response)[inside[used]] @ left.conj().T

    fitted = left[:, singular * response > 1e-3]
    unexplained = (np.abs(samples - samples @ fitted.conj() @ fitted.T) ** 2).mean(1)
    freedom = 1 - (np.abs(fitted) ** 2).sum(1)
    if freedom.sum() < 1:
        return analysis, np.zeros_like(unexplained)
    width = np.ones(max(len(frequency) // 4, 1))
    total = np.apply_along_axis(np.convolve, -1, unexplained, width, "same")
    return analysis, total / np.maximum(np.convolve(freedom, width, "same"), 1e-6)
