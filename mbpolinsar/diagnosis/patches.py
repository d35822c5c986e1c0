"""Patches spread over a stack of any size, and the covariances of windows within them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Complex, Float

from mbpolinsar.signal.covariance import Size
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.sampling import layer_part, places_with_data, read_part

_PATCHES = 4  # along each axis, at most
# Range patches stay long, to measure slow fringes; azimuth is split early, to compare them.
_SMALLEST_PATCH, _LARGEST_PATCH = np.array([24, 96]), np.array([96, 192])
_VALUES = 1_000_000  # complex numbers in all patches
_SCARCE = 0.1  # with a smaller share of data in the patches, the footprint is searched for
_ABOVE_NOISE, _FEW = 14.0, 0.005  # times 1 / looks, for a squared coherence; a share of windows
_SAME_KZ = 0.15  # of its span
_FULL = 0.8  # windows count if they have this share of the fullest one's samples


@dataclass(frozen=True)
class Patch:
    """A rectangle of the image, as read: images (track, pol, azimuth, range) or covariances."""

    place: tuple[int, int]
    values: np.ndarray
    has_slc: bool
    mask: Bool[np.ndarray, "azimuth range"]
    valid: Bool[np.ndarray, "azimuth range"]
    kz_map: Float[np.ndarray, "track azimuth range"]

    @cached_property
    def kz(self) -> Float[np.ndarray, " track"]:
        """The median, or NaN without data."""
        some = np.argwhere(self.valid)[:: self.valid.sum() // 64 + 1].T
        if not self.valid.any():
            return np.full(len(self.kz_map), np.nan)
        return np.median(self.kz_map[:, *some], axis=1).astype(float)

    @cached_property
    def data(self) -> np.ndarray:
        """`values` in the smallest box around the valid samples, with 0 for the others."""
        if self.has_slc:
            rows, columns = self._box
            return np.where(self.valid, self.values, 0)[..., rows, columns].astype(complex)
        return np.where(self.valid[..., None, None], self.values, 0)[self._box].astype(complex)

    @property
    def shape(self) -> Size:
        """Of `data`, in azimuth and range."""
        rows, columns = self.valid[self._box].shape
        return rows, columns

    @cached_property
    def _box(self) -> tuple[slice, ...]:
        spans = (np.flatnonzero(self.valid.any(axis)) for axis in (1, 0))
        return tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0) for span in spans)

    def interferograms(self, others: np.ndarray) -> Complex[np.ndarray, "other azimuth range"]:
        """The first track times the conjugate of `others`, summed over channels."""
        if self.has_slc:
            return np.sum(self.data[:1] * self.data[others].conj(), axis=1)
        blocks = self.data.reshape(
            *self.shape, *(len(self.kz), self.data.shape[-1] // len(self.kz)) * 2
        )
        return np.einsum("arpjp->jar", blocks[:, :, 0])[others]

    def window_kz(self, window: Size) -> Float[np.ndarray, "cell track"]:
        """At the centres of the windows of `sums`."""
        sides = list(map(min, window, self.shape))
        centres = (slice(s // 2, n // s * s, s) for s, n in zip(sides, self.shape, strict=True))
        kz = np.where(self.valid, self.kz_map, self.kz[:, None, None])
        return kz[:, *self._box][:, *centres].reshape(len(kz), -1).T

    def sums(self, window: Size) -> tuple[Complex[np.ndarray, "cell n n"], np.ndarray]:
        """Covariances summed over adjacent windows, cut to fit, and their counts of samples."""
        high, wide = map(min, window, self.shape)
        blocks = (self.shape[0] // high, high, self.shape[1] // wide, wide)
        used = slice(blocks[0] * high), slice(blocks[2] * wide)
        counts = self.valid[self._box][used].reshape(blocks).sum(axis=(1, 3)).ravel()
        if self.has_slc:
            looks = self.data[(..., *used)].reshape(-1, *blocks).transpose(1, 3, 0, 2, 4)
            looks = looks.reshape(len(counts), -1, high * wide)
            return looks @ looks.conj().mT, counts
        matrix = self.data.shape[2:]
        return self.data[used].reshape(*blocks, -1).sum((1, 3)).reshape(-1, *matrix), counts


class Windows(NamedTuple):
    """Covariances of sampled windows, the kz of each, and their usual number of looks."""

    covariance: Complex[np.ndarray, "cell track pol track pol"]
    kz: Float[np.ndarray, "cell track"]
    looks: float

    def channels(
        self, weights: Float[np.ndarray, "channel pol"] | None = None
    ) -> Complex[np.ndarray, "cell channel track track"]:
        """The covariances of the stack's own channels, or of those that `weights` form."""
        if weights is None:
            return np.einsum("cipjp->cpij", self.covariance)
        return np.einsum("wp,cipjq,wq->cwij", weights, self.covariance, weights, optimize=True)

    def with_signal(self) -> "Windows":
        """Without water and shadow, where nothing coheres, unless hardly anything else is left."""
        gamma = abs(coherences(self.channels())) * (1 - np.eye(self.kz.shape[1]))
        kept = gamma.max((1, 2, 3)) ** 2 * self.looks > min(_ABOVE_NOISE, self.looks / 2)
        return self._of(kept) if kept.sum() >= max(3, _FEW * len(kept)) else self

    def alike(self) -> "Windows":
        """Those whose kz is near the median, for a check that takes one kz for all."""
        kz = self.kz - self.kz[:, :1]
        apart = np.ptp(kz - np.median(kz, axis=0), axis=1)
        return self._of(
            apart <= max(_SAME_KZ * np.ptp(np.median(kz, axis=0)), np.quantile(apart, 0.25))
        )

    def _of(self, cells: Bool[np.ndarray, " cell"]) -> "Windows":
        return Windows(self.covariance[cells], self.kz[cells], self.looks)

    def of_tracks(self, tracks: np.ndarray) -> "Windows":
        return Windows(self.covariance[:, tracks][:, :, :, tracks], self.kz[:, tracks], self.looks)


def windows_of(patches: Sequence[Patch], window: Size, looks: float) -> Windows:
    """The fullest windows of patches that all have data. A whole window holds `looks`."""
    sums, counts = zip(*(patch.sums(window) for patch in patches), strict=True)
    kz = np.concatenate([patch.window_kz(window) for patch in patches])
    count = np.concatenate(counts)
    full = count >= _FULL * count.max()
    tracks = kz.shape[1]
    matrices = np.concatenate(sums)[full].reshape(-1, *(tracks, sums[0].shape[1] // tracks) * 2)
    return Windows(matrices, kz[full], max(looks * count[full].mean() / np.prod(window), 1.0))


def read_patches(stack: xr.Dataset, window: Size) -> tuple[list[Patch], float]:
    """Up to 4 x 4 patches and the share of them that is valid.

    They cover a small image, and each holds a `window` unless that is huge. If they hold little
    data, patches from the footprint take their place.
    """
    image = np.array([stack.sizes[dim] for dim in IMAGE])
    samples = _VALUES * image.prod() / stack["slc" if "slc" in stack else "covariance"].size
    smallest = _SMALLEST_PATCH * min(np.sqrt(samples / _SMALLEST_PATCH.prod()), 1)
    held = np.multiply(window, min(np.sqrt(samples / np.prod(window)), 1))
    smallest = np.clip(np.maximum(smallest, held).astype(int), 1, image)
    counts = np.minimum(image // smallest, _PATCHES)
    while counts.prod() > max(samples / smallest.prod(), 1):
        counts[counts.argmax()] -= 1
    size = np.minimum(image // counts, _LARGEST_PATCH)
    shrink = min(np.sqrt(samples / (size * counts).prod()), 1)
    size = np.maximum((size * shrink).astype(int), smallest)
    patches = [
        _patch(stack, place, (np.add(place, 0.5) * image / counts - size / 2).astype(int), size)
        for place in product(range(counts[0]), range(counts[1]))
    ]
    share = float(np.mean([patch.valid.mean() for patch in patches]))
    if share < _SCARCE and (size * counts < 0.9 * image).any():
        tiles = np.unique(places_with_data(stack) // size, axis=0)
        found = [
            _patch(stack, tuple(tile * size * counts // image), tile * size, size)
            for tile in tiles[:: -(-len(tiles) // counts.prod()) or 1]
        ]
        patches = [patch for patch in patches if not (found and patch.valid.any())] + found
    return patches, share


def _patch(stack: xr.Dataset, place: Size, corner: np.ndarray, size: np.ndarray) -> Patch:
    where = dict(zip(IMAGE, map(slice, corner, corner + size), strict=True))
    values, mask, valid = read_part(stack, where)
    kz = layer_part(stack, "kz", where, valid.shape)
    valid = valid & np.isfinite(kz).all(axis=0)
    return Patch(place, values, "slc" in stack, mask, valid, kz)


def coherences(
    cells: Complex[np.ndarray, "... track track"],
) -> Complex[np.ndarray, "... track track"]:
    """Covariances divided by the amplitudes of both tracks; 0 where one has no power."""
    amplitude = np.sqrt(np.maximum(np.einsum("...ii->...i", cells).real, 0))
    scale = amplitude[..., :, None] * amplitude[..., None, :]
    return np.divide(cells, scale, out=np.zeros_like(cells), where=scale > 0)
