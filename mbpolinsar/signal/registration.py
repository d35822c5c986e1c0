"""The coherence that two images lose to an offset between them, and to different Doppler bands.

An offset of d samples turns the interferogram's phase by 2 pi d f across the spectrum, and shows
between its two halves (spectral diversity). Spectra P_1 and P_2 keep a coherence of
|sum sqrt(P_1 P_2) exp(2 pi i d f)| / sqrt(sum P_1 sum P_2), whatever the scene holds.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from mbpolinsar.signal.range_spectrum import measure_range_spectrum, spectral_overlap

_BLOCK = 8  # samples along each side, over which the scene's phase is taken as constant
_LENGTH = 24  # samples in each spectrum
_FEWEST_LINES = 48
_SIGNIFICANCE = 4.0
_WHITE = 0.15  # a smaller correlation of adjacent samples shows no centre of the band
_NOTABLE = 0.975  # an intact pair keeps more than this

Images = Complex[np.ndarray, "2 pol azimuth range"]


class Registration(NamedTuple):
    """The second image's `offset` in samples, in azimuth and range; 0 where none shows.

    `aligned` is the coherence that those leave, and `overlap` that which the Doppler bands leave.
    Each is 1 unless the loss is notable.
    """

    offset: tuple[float, float] = (0.0, 0.0)
    aligned: float = 1.0
    overlap: float = 1.0


def measure_registration(patches: Iterable[Images]) -> Registration:
    """From patches of two tracks' images, whose no-data is 0."""
    whole = [patch for patch in patches if min(patch.shape[2:]) >= _BLOCK]
    (down, azimuth, overlap), (across, range_, _) = (
        _along([np.moveaxis(patch, axis, -1) for patch in whole]) for axis in (2, 3)
    )
    # Short spectra blur a band's edges, and understate a shift. Its correlations do not.
    band = measure_range_spectrum((patch.swapaxes(2, 3) for patch in whole), np.array([0.0, 1.0]))
    if band.is_shifted:
        shift = np.array(band.shift / band.bandwidth)
        overlap = min(overlap, float(spectral_overlap(shift, band.pedestal)))
    aligned, overlap = (kept if kept < _NOTABLE else 1.0 for kept in (azimuth * range_, overlap))
    return Registration((down, across), aligned, overlap)


def _along(patches: list[Images]) -> tuple[float, float, float]:
    """The offset along the last axis, the coherence that it leaves, and the bands' overlap."""
    pieces = [_pieces(patch) for patch in patches]
    if sum(piece.shape[2] for piece in pieces) * _BLOCK < _FEWEST_LINES:
        return 0.0, 1.0, 1.0
    lines = np.concatenate(pieces, 2)
    # Every piece counts alike, so that a few bright targets do not shape the spectra.
    lines = lines / np.sqrt(np.mean(abs(lines) ** 2, (1, 3, 4), keepdims=True))
    spectra, frequency = np.fft.fft(lines), np.fft.fftfreq(_LENGTH)
    power = np.mean(abs(np.fft.fft(lines * np.hanning(_LENGTH + 2)[1:-1])) ** 2, (1, 2, 3))
    power /= power.sum(1, keepdims=True)
    common = np.sqrt(power.prod(0))
    adjacent = common @ np.exp(2j * np.pi * frequency) / common.sum()
    centre = np.angle(adjacent) / (2 * np.pi) * (abs(adjacent) > _WHITE)
    frequency = (frequency - centre + 0.5) % 1 - 0.5
    halves = frequency < 0, frequency >= 0
    lower, upper = (_interferogram(np.fft.ifft(spectra * half)) for half in halves)
    products = lower * upper.conj()
    total = products.sum()
    error = np.sqrt(np.sum((products * total.conj()).imag ** 2)) / max(abs(total) ** 2, 1e-30)
    apart = np.diff([np.average(frequency, weights=(common + 1e-12) * half) for half in halves])
    shows = abs(np.angle(total)) > _SIGNIFICANCE * error and error < 0.25
    offset = float(-np.angle(total) / (2 * np.pi * apart.item())) if shows else 0.0
    kept = abs(common @ np.exp(2j * np.pi * frequency * offset)) / common.sum()
    return offset, float(kept), float(common.sum())


def _pieces(patch: Images) -> Complex[np.ndarray, "2 pol piece line sample"]:
    """Those rectangles of `_BLOCK` lines and `_LENGTH` samples that have data throughout."""
    channels, rows, columns = patch.shape[1], patch.shape[2] // _BLOCK, patch.shape[3] // _LENGTH
    cut = patch[..., : rows * _BLOCK, : columns * _LENGTH].astype(complex)
    cut = cut.reshape(2, channels, rows, _BLOCK, columns, _LENGTH).swapaxes(3, 4)
    cut = cut.reshape(2, channels, rows * columns, _BLOCK, _LENGTH)
    return cut[:, :, (cut != 0).any(1).mean((0, 2, 3)) > 0.95]


def _interferogram(lines: np.ndarray) -> Complex[np.ndarray, "pol piece block"]:
    product = (lines[0] * lines[1].conj()).sum(2)
    return product.reshape(*product.shape[:2], -1, _BLOCK).sum(-1)
