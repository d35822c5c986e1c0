"""Averages of common-band signals over turntable angles and sub-bands (Zhou and Cloude's eq. 8)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mbpolinsar.signal.sweep.wideband import CommonBand

MOST_BANDS = 12  # by default
_LOOKS_PER_BAND = 20  # what the default number of bands aims to keep


class Bands(NamedTuple):
    """A sample covariance per sub-band, indexed [band, position, pol, position, pol].

    `frequency` and `spread` are the mean and the standard deviation of a band's frequencies (Hz).
    `looks` are those of each band alone. Neighbouring bands overlap in information, so
    `joint_looks` is each one's share of the looks of the whole sweep. The methods serve NumPy and
    JAX arrays alike.
    """

    frequency: Float[np.ndarray, " band"]
    spread: Float[np.ndarray, " band"]
    covariance: Complex[np.ndarray, "band position pol position pol"]
    noise: Float[np.ndarray, "band position pol"]
    looks: Float[np.ndarray, " band"]
    joint_looks: Float[np.ndarray, " band"]

    def power(self) -> Float[np.ndarray, "band position pol"]:
        return self.covariance.diagonal(0, 1, 3).diagonal(0, 1, 2).real

    def coherence(self) -> Complex[np.ndarray, "band pol position position"]:
        """<s_i s_j*> / sqrt(<|s_i|^2> <|s_j|^2>) of each channel (eq. 8)."""
        amplitude = self.power().swapaxes(1, 2) ** 0.5
        product = self.covariance.diagonal(0, 2, 4).transpose(0, 3, 1, 2)
        return product / (amplitude[..., None] * amplitude[..., None, :])

    def padded(self, count: int) -> "Bands":
        """`count` bands: these, then copies of the last without `joint_looks`."""
        index, own = np.arange(count), len(self.frequency)
        longer = Bands(*(values[np.minimum(index, own - 1)] for values in self))
        return longer._replace(joint_looks=longer.joint_looks * (index < own))


def average_bands(
    signal: CommonBand, azimuth: Float[np.ndarray, " angle"], count: int | None = None
) -> Bands:
    """Average over all angles (rad) in `count` sub-bands; by default what the looks allow."""
    samples, size = signal.samples, len(signal.frequency)
    # Every channel counts equally towards the looks, whatever its power.
    level = samples / np.sqrt((np.abs(samples) ** 2).mean((1, 3), keepdims=True))
    whole = frequency_looks(level)
    if count is None:
        affordable = whole * angle_looks(level, azimuth) / _LOOKS_PER_BAND
        count = int(np.clip(affordable, 2, MOST_BANDS))
    rows = []
    for band in np.array_split(np.arange(size), min(count, size)):
        vectors = np.moveaxis(samples[..., band], 2, 1)
        flat = vectors.reshape(*vectors.shape[:2], -1)
        angles = angle_looks(level[..., band], azimuth)
        rows.append(
            (
                signal.frequency[band].mean(),
                signal.frequency[band].std(),
                np.einsum("ipn,jqn->ipjq", flat, flat.conj()) / flat.shape[-1],
                signal.noise[..., band].mean(-1),
                angles * frequency_looks(level[..., band]),
                angles * whole * len(band) / size,
            )
        )
    return Bands(*map(np.array, zip(*rows, strict=True)))


def frequency_looks(samples: Complex[np.ndarray, "position angle pol frequency"]) -> float:
    """n^2 / sum |rho(f, f')|^2, with the correlation measured against the lag."""
    size = samples.shape[-1]
    spectrum = (np.abs(np.fft.fft(samples, 2 * size)) ** 2).mean((0, 1, 2))
    pairs = size - np.arange(size)
    correlation = np.abs(np.fft.ifft(spectrum)[:size]) / pairs
    shared = np.minimum(correlation / correlation[0], 1) ** 2 * pairs
    return float(size**2 / (2 * shared.sum() - size))


def angle_looks(
    samples: Complex[np.ndarray, "position angle pol frequency"],
    azimuth: Float[np.ndarray, " angle"],
) -> float:
    """n^2 / sum |rho(a, a')|^2 over pairs of angles, so that fine steps and repeats count once.

    Unrelated sweeps also show some correlation in a finite sample. That chance level is measured
    on the pairs furthest apart, and taken off.
    """
    count = len(azimuth)
    if count < 2:
        return 1.0
    sweeps = np.moveaxis(samples, 1, 0).reshape(count, -1)
    sweeps = sweeps / np.maximum(np.linalg.norm(sweeps, axis=1, keepdims=True), 1e-30)
    first, second = np.triu_indices(count, 1)
    apart = np.abs(np.angle(np.exp(1j * (azimuth[first] - azimuth[second]))))
    order = np.argsort(apart, kind="stable")
    shared = (np.abs(sweeps @ sweeps.conj().T) ** 2)[first, second][order]
    chance = min(shared[len(shared) // 2 :].mean(), 1 / frequency_looks(samples))
    if chance > 0.9:
        return 1.0
    # Sum outwards, a turn's worth of pairs at a time, until the correlation has died away.
    excess = np.add.reduceat(shared - chance, np.arange(0, len(shared), count)) / (1 - chance)
    related = np.cumprod(excess > 0.02 * count)
    related[0] = excess[0] > 0
    return float(max(count**2 / (count + 2 * (excess * related).sum()), 1.0))
