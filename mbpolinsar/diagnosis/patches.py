"""Patches spread over a stack of any size, and their interferograms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float

from mbpolinsar.io.maps import image_of
from mbpolinsar.stack.lazy import IMAGE

_PATCHES = 4  # along each axis, at most
_LARGEST_PATCH = (96, 192)
_PATCH_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Patch:
    """A rectangle of the image. `cells` has only those of its windows that are full of data."""

    place: tuple[int, int]
    cells: Complex[np.ndarray, "cell channel track track"]
    kz: Float[np.ndarray, " track"]
    # The first track times the conjugate of each other, summed over channels; 0 without data.
    interferograms: Complex[np.ndarray, "other azimuth range"]
    valid_share: float


def read_patches(
    stack: xr.Dataset, window: tuple[int, int], weights: Float[np.ndarray, "channel pol"]
) -> Iterator[Patch]:
    """Up to 4 x 4 patches, which cover a small image, in the channels that `weights` form."""
    image = [stack.sizes[dim] for dim in IMAGE]
    data = stack["slc" if "slc" in stack else "covariance"]
    budget = _PATCH_BYTES * image[0] * image[1] / data.nbytes
    shrink = min(np.sqrt(budget / np.prod(_LARGEST_PATCH)), 1)
    # Range patches stay long, to measure slow fringes; azimuth is always split, to compare them.
    counts = np.clip([image[0] // window[0], image[1] // max(128 * shrink, window[1])], 1, _PATCHES)
    spans = []
    for size, count, side, largest in zip(image, counts, window, _LARGEST_PATCH, strict=True):
        length = max(int(min(size // count, largest * shrink)) // side, 1) * side
        starts = ((np.arange(count) + 0.5) * size / count - length / 2).astype(int)
        spans.append([slice(start, start + length) for start in starts])
    for row, rows in enumerate(spans[0]):
        for column, columns in enumerate(spans[1]):
            yield _patch((row, column), stack.isel(azimuth=rows, range=columns), window, weights)


def _patch(
    place: tuple[int, int], part: xr.Dataset, window: tuple[int, int], weights: np.ndarray
) -> Patch:
    tracks, rows, columns = (part.sizes[dim] for dim in ("track", *IMAGE))
    channels, given = weights.shape
    blocks = (rows // window[0], window[0], columns // window[1], window[1])
    usable = image_of(part, "mask") if "mask" in part else True
    with np.errstate(all="ignore"):
        if "slc" in part:
            slc = np.einsum("cp,tpar->tcar", weights, part["slc"].values, dtype=complex)
            power = np.sum(np.abs(slc) ** 2, axis=1)
            valid = usable & (np.isfinite(power) & (power > 0)).all(axis=0)
            slc = np.where(valid, slc, 0)
            looks = slc.reshape(tracks, channels, *blocks).transpose(2, 4, 1, 0, 3, 5)
            looks = looks.reshape(-1, channels, tracks, window[0] * window[1])
            cells = looks @ looks.conj().mT
            interferograms = np.sum(slc[:1] * slc[1:].conj(), axis=1)
        else:
            full = part["covariance"].values.reshape(rows, columns, *(tracks, given) * 2)
            products = np.einsum("cp,aripjq,cq->arcij", weights, full, weights, dtype=complex)
            power = np.einsum("arpii->iar", products).real
            valid = usable & (power > 0).all(axis=0) & np.isfinite(products).all(axis=(2, 3, 4))
            products[~valid] = 0
            cells = products.reshape(*blocks, -1).sum(axis=(1, 3))
            cells = cells.reshape(-1, channels, tracks, tracks)
            interferograms = np.moveaxis(products[..., 0, 1:].sum(axis=2), -1, 0)
    kz = (
        part.variables["kz"]
        .compute()
        .set_dims({"track": tracks, "azimuth": rows, "range": columns})
        .values
    )
    valid &= np.isfinite(kz).all(axis=0)
    is_full = valid.reshape(blocks).mean(axis=(1, 3)).ravel() > 0.8
    typical = np.median(kz[:, valid], axis=1) if valid.any() else np.full(tracks, np.nan)
    return Patch(place, cells[is_full], typical, interferograms, float(valid.mean()))


def coherences(
    cells: Complex[np.ndarray, "... track track"],
) -> Complex[np.ndarray, "... track track"]:
    """Covariances divided by the amplitudes of both tracks; 0 where one has no power."""
    amplitude = np.sqrt(np.maximum(np.einsum("...ii->...i", cells).real, 0))
    scale = amplitude[..., :, None] * amplitude[..., None, :]
    return np.divide(cells, scale, out=np.zeros_like(cells), where=scale > 0)
