"""Values that cannot be radar images: fills, and files that were misread."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex

from mbpolinsar.diagnosis.patches import Patch, coherences
from mbpolinsar.signal.fill import LARGEST_AMPLITUDE, is_fill, is_matrix_fill
from mbpolinsar.signal.looks import in_constant_run

_FEWEST_SAMPLES, _FEWEST_MATRICES = 100, 20
_MOST_SAMPLES = 600  # of each patch, for the statistics
_LEAST_FILL = 0.002  # a smaller share may be chance, in images of small integers
_WILD_SHARE = 0.05
_PHASE_BIAS = 0.6  # the mean of exp(i phase) or exp(2i phase), which speckle leaves near 0
_FLAT_AMPLITUDE = 1e-3  # relative spread; that of speckle is 0.52
_EXCESS_COHERENCE = 1.05

_FAULTS = {
    "constant": "a constant stands in place of speckle in {}, and the fit takes it for data. "
    "Set it to NaN, or mask it.",
    "empty": "there are only zeros in {}. Leave that channel out.",
    "wild": "there are values above 1e16 in {}. Unless those are a fill, the file was read with "
    "the wrong byte order or data type.",
    "real": "the imaginary part is empty, so the phases are not spread round the circle, in {}. "
    "Import complex single-look images, and check their data type.",
    "phase": "the phases are not spread round the circle, as a radar image's are, in {}. Import "
    "complex single-look images: not amplitudes, interferograms or unsigned integers.",
    "amplitude": "the amplitude never changes in {}, so only phases are left. Import the complex "
    "single-look images.",
}


def value_warnings(patches: Sequence[Patch], pol: Sequence[str]) -> Iterator[str]:
    """What is wrong with the sampled values themselves, in all of an image or in part of it."""
    if not patches[0].has_slc:
        yield from _matrix_warnings([patch for patch in patches if patch.valid.any()])
        return
    found = [_image_faults(patch) for patch in patches]
    for fault, text in _FAULTS.items():
        seen = np.array([faults[fault] for faults in found if fault in faults])
        # Over bare ground a simulation may have no HV at all.
        images = seen.all(axis=0) if fault == "empty" else seen.any(axis=0)
        if seen.size and images.any():
            whole = fault != "constant" and (seen == images).all()
            yield text.format(("" if whole else "part of ") + _named(np.asarray(images), pol))


def fill_warnings(patches: Sequence[Patch]) -> Iterator[str]:
    """A warning if the fit will leave out samples for holding a fill other than 0 or NaN."""
    fills = []
    for patch in patches:
        unused = patch.mask & ~patch.valid
        if patch.has_slc:
            values = patch.values[:, :, unused]
            values = values[:, :, values.any(axis=1).all(axis=0)]  # zero is a declared fill
            fills.append(np.sum(is_fill(values) & np.isfinite(values).all(axis=(0, 1))))
        else:
            values = patch.values[unused].real
            fills.append(np.sum(is_matrix_fill(values, len(patch.kz)) & (values[:, 0, 0] != 0)))
    share = sum(fills) / sum(patch.valid.size for patch in patches)
    if share > _LEAST_FILL:
        yield (
            f"{max(share, 0.01):.0%} of the sample is a constant fill that the stack does not "
            "declare. It counts as no data. Set it to NaN, or mask it, to say so."
        )


def _image_faults(patch: Patch) -> dict[str, Any]:
    """The images of a patch that show each fault, for the faults that it has the data to show."""
    faults: dict[str, Any] = {}
    if patch.mask.any():
        size = abs(_thinned(patch.values, patch.mask))
        # One value throughout is a fill, such as the least float32.
        wild = np.where(np.isfinite(size) & (size > LARGEST_AMPLITUDE), size, 0)
        faults["wild"] = (
            np.mean((wild > 0) & (wild < wild.max(-1, keepdims=True)), -1) > _WILD_SHARE
        )
    if patch.valid.sum() < _FEWEST_MATRICES:
        return faults
    samples = _thinned(patch.values, patch.valid).astype(complex)
    faults["real"] = ~samples.imag.any(-1) & (samples != samples[..., :1]).any(-1)
    if patch.valid.sum() < _FEWEST_SAMPLES:
        return faults
    constant = in_constant_run(patch.data).any(axis=(2, 3))
    size = abs(samples)
    unit = np.divide(samples, size, out=np.zeros_like(samples), where=size > 0)
    bias = np.maximum(abs(unit.mean(-1)), abs(np.mean(unit**2, -1)))
    varied = size.any(-1) & ~constant
    return faults | {
        "constant": constant,
        "empty": ~size.any(-1),
        "phase": varied & (bias > _PHASE_BIAS) & ~faults["real"],
        "amplitude": varied & (size.std(-1) < _FLAT_AMPLITUDE * size.mean(-1)),
    }


def _thinned(
    slc: Complex[np.ndarray, "track pol azimuth range"], where: Bool[np.ndarray, "azimuth range"]
) -> Complex[np.ndarray, "track pol sample"]:
    rows, columns = np.argwhere(where)[:: where.sum() // _MOST_SAMPLES + 1].T
    return slc[:, :, rows, columns]


def _matrix_warnings(patches: Sequence[Patch]) -> Iterator[str]:
    if not patches:
        return
    gamma = np.concatenate([coherences(p.values[p.valid][::3].astype(complex)) for p in patches])
    if np.mean(abs(gamma).max(axis=(1, 2)) > _EXCESS_COHERENCE) > _WILD_SHARE:
        yield (
            "some of the matrices are no covariances: their coherences exceed 1. Check the order "
            "of their elements, and that all were averaged over the same window."
        )
    if len(gamma) >= _FEWEST_MATRICES and not gamma.imag.any():
        yield "the covariances have no imaginary part, so their phases are lost. Import them again."


def _named(images: Bool[np.ndarray, "track pol"], pol: Sequence[str]) -> str:
    """Such as "every image", "track 2", "HV" or "HV of track 1, 3"."""
    tracks, channels = np.flatnonzero(images.any(1)), np.flatnonzero(images.any(0))
    parts = []
    if len(channels) < len(pol):
        parts.append(", ".join(pol[channel] for channel in channels.tolist()))
    if len(tracks) < len(images):
        parts.append(f"track {', '.join(map(str, tracks))}")
    return " of ".join(parts) or "every image"
