"""What the echoes say of the scatterers: whether they stand still, where they are, and how few."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from scipy.special import erfcx, j1

from mbpolinsar.models.mast import two_way_wavenumber
from mbpolinsar.signal.sweep.bands import angle_looks, frequency_looks
from mbpolinsar.signal.sweep.wideband import (
    CommonBand,
    Frequency,
    RangeProfile,
    Samples,
    range_profile,
)

FEWEST_VIEWS = 4  # independent ones, to tell a static echo from the plants
_BEYOND_CHANCE = 8  # times the power that speckle leaves in the mean over views
_FAINTEST_STATIC = 0.01  # of the plants' power
_FEW_ECHOES = 4
_SPIKE, _SURROUNDINGS = 15, 24  # times the median power within so many steps of the profile
_SLICES = 16
_MOST_LAGS = 48


def _gated(
    samples: Samples, frequency: Frequency, gate: tuple[float, float]
) -> tuple[RangeProfile, Float[np.ndarray, " range"]]:
    """The range profile, and its power above the noise within the `gate`."""
    profile = range_profile(samples, frequency, sum(gate) / 2)
    inside = (profile.offset >= gate[0]) & (profile.offset <= gate[1])
    return profile, np.maximum(profile.power - profile.floor, 0) * inside


def static_echo(
    samples: Samples,
    frequency: Frequency,
    azimuth: Float[np.ndarray, " angle"],
    gate: tuple[float, float],
) -> float | None:
    """The offset (m) of the strongest echo in the `gate` that is the same in every view, if any.

    The plants' speckle averages out over the views, to 1 / looks of its power. A wall does not.
    """
    mean = samples.mean(1, keepdims=True)
    changing, plants = _gated(samples - mean, frequency, gate)
    # Views that differ only by noise are one view: the plants are static too.
    if not (changing.power > 2 * changing.threshold).any():
        return None
    if (looks := angle_looks(samples - mean, azimuth)) < FEWEST_VIEWS:
        return None
    excess = _gated(mean, frequency, gate)[1] - _BEYOND_CHANCE * changing.power / looks
    if np.maximum(excess, 0).sum() <= _FAINTEST_STATIC * plants.sum():
        return None
    return float(changing.offset[excess.argmax()])


def is_discrete(samples: Samples) -> bool:
    """Whether what all views share is a few echoes, rather than plants that hardly move."""
    mean = samples.mean(1, keepdims=True)
    return frequency_looks(mean) < max(frequency_looks(samples - mean) / 2, _FEW_ECHOES)


def point_echo(samples: Samples, frequency: Frequency, gate: tuple[float, float]) -> float | None:
    """The offset (m) of an echo in the `gate` that stands far above its surroundings, if any."""
    profile, power = _gated(samples[[len(samples) // 2]], frequency, gate)
    steps = np.abs(np.arange(len(power)) - power.argmax())
    around = power[(steps < _SURROUNDINGS) & (power > 0)]
    stands_out = len(around) and power.max() > _SPIKE * np.median(around)
    return float(profile.offset[power.argmax()]) if stands_out else None


def squared_ranges(
    samples: Samples, frequency: Frequency, gate: tuple[float, float], distance: float, gain: float
) -> Float[np.ndarray, " slice"]:
    """The squared ranges (m^2) of equal shares of the power, to which all channels add alike.

    `distance` is that of the reference point, and amplitudes are multiplied by range^`gain`. The
    slices have the echoes' mean and variance, less what the range resolution adds.
    """
    gated = [_gated(samples[:, :, [own]], frequency, gate) for own in range(samples.shape[2])]
    ranges = np.maximum(distance + gated[0][0].offset, 0)
    weights = [power * ranges ** (2 * gain) + 1e-300 for _, power in gated]
    weight = np.mean([own / own.sum() for own in weights], 0)
    point = range_profile(np.ones((1, 1, 1, len(frequency)), complex), frequency)
    blur = np.average(point.offset**2, weights=point.power * (point.power > 0.01))
    mean = weight @ ranges**2
    variance = max(weight @ (ranges**2 - mean) ** 2 - 4 * mean * blur, 0)
    shares = (np.arange(_SLICES) + 0.5) / _SLICES
    slices = np.interp(shares, weight.cumsum() - weight / 2, ranges**2)
    return mean - blur + (slices - slices.mean()) * np.sqrt(variance) / slices.std()


def sparsity(signal: CommonBand, azimuth: Float[np.ndarray, " angle"], radius: float) -> float:
    """The sum of the squares of the scatterers' shares of the power: 1 / N for N equal ones.

    In one view the mean of s(f + d) s*(f) is sum p exp(-i 4 pi d R / c) over the scatterers, plus
    speckle. On a disc of that `radius` (m), its covariance between views an angle a apart is
    sum p^2 2 J1(x) / x, with x = 8 pi d radius sin(a / 2) / c. The two halves of the band share
    that covariance, but not their speckle, and so measure it. The result is the posterior mean,
    under a half-normal prior whose scale is two scatterers to a range cell.
    """
    half = len(signal.frequency) // 2
    if half < 2 or len(azimuth) < 2:
        return 0.0
    even = np.linspace(signal.frequency[0], signal.frequency[-1], len(signal.frequency))
    samples = make_interp_spline(signal.frequency, signal.samples, 1, axis=-1)(even)
    halves = np.stack([samples[..., :half], samples[..., -half:]])
    power = (np.abs(halves) ** 2).mean((1, 2, 4))
    noise = np.stack([signal.noise[..., :half], signal.noise[..., -half:]]).mean((1, 3))
    lags = np.arange(1, half, 1 + half // _MOST_LAGS)
    lagged = np.fft.ifft(np.abs(np.fft.fft(halves, 2 * half)) ** 2)[..., lags] / (half - lags)
    lagged /= np.maximum(power - noise, 0.1 * power)[:, None, None, :, None]
    lagged = lagged.transpose(4, 0, 2, 1, 3).reshape(len(lags), 2, len(azimuth), -1)
    chord = 2 * radius * np.abs(np.sin((azimuth[:, None] - azimuth) / 2))
    products, expected = np.zeros_like(chord), 1e-30
    for lag, (low, high) in zip(lags, lagged, strict=True):
        x = chord * two_way_wavenumber(even[lag] - even[0]) + 1e-9
        kernel = 2 * j1(x) / x
        kernel += kernel.mean() - kernel.mean(0) - kernel.mean(1)[:, None]
        weight = kernel * (half - lag) ** 2
        products += (weight @ low @ (high - high.mean(0)).conj().T).real / low.shape[1]
        expected += (weight * kernel).sum()
    # Paired with views far along the turn, the halves show what chance alone gives.
    count = len(azimuth)
    shifts = [0, *range(-(-count // 4), 3 * count // 4 + 1)]
    mean, *chance = (np.roll(products, shift, 1).trace() / expected for shift in shifts)
    variance = np.mean(np.square(chance)) + 1e-24
    trust = 1 / (1 + variance * (2 * frequency_looks(samples)) ** 2)
    mean, error = trust * mean, np.sqrt(trust * variance)
    return float(np.clip(mean + error * np.sqrt(2 / np.pi) / erfcx(-mean / error / 2**0.5), 0, 1))
