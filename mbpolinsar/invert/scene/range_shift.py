"""Whether the tracks' range spectra are shifted against each other, and what that costs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mbpolinsar.signal.range_spectrum import RangeSpectrum, spectral_overlap


class RangeShift(NamedTuple):
    """The slant `resolution` (m), 0 if no shift is modelled, and the passband's `pedestal`.

    A `hidden` shift shows in neither the attributes nor the spectra, and is left to the coherences.
    """

    resolution: float = 0.0
    pedestal: float = 1.0
    note: str = ""
    hidden: bool = False

    def describe(self) -> str:
        if self.hidden and self.resolution > 0.05:
            return (
                f"modelled for a slant resolution of {self.resolution:.2g} m, from the coherences"
            )
        return self.note

    def overlap(
        self,
        kz: Float[np.ndarray, "pair cell"],
        incidence: Float[np.ndarray, " cell"],
        slope: Float[np.ndarray, " cell"],
    ) -> Float[np.ndarray, "pair cell"]:
        """The coherence left; `models.RangeDecorrelation` gives the shift's equation."""
        return spectral_overlap(_shift(kz, incidence, slope) * self.resolution, self.pedestal)

    def sensitivity(self, kz: Any, incidence: Any, slope: Any) -> Float[np.ndarray, "pair cell"]:
        """The share of that coherence which a further metre of resolution takes, if unweighted."""
        shift = _shift(kz, incidence, slope)
        return shift / np.maximum(1 - shift * self.resolution, 0.05)


def _shift(kz: Any, incidence: Any, slope: Any) -> Float[np.ndarray, "pair cell"]:
    """In bandwidths, per metre of resolution."""
    return np.abs(kz * (np.sin(incidence) / np.tan(incidence - slope) / (2 * np.pi)))


def range_shift(
    attrs: Mapping[Any, Any], spectrum: RangeSpectrum, incidence: float, slant_step: float | None
) -> RangeShift:
    """Decide from a stack's attributes, its measured spectrum and its slant spacing (m)."""
    if is_set(attrs.get("range_filtered")):
        return RangeShift(note="left out: the stack is common-band filtered")
    resolution, source = _declared(attrs), "`range_resolution`"
    if resolution is None and slant_step and np.isfinite(spectrum.shift_std):
        resolution, source = slant_step / spectrum.bandwidth, "the width of the images' spectra"
    if resolution is None and spectrum.is_shifted:
        resolution, source = spectrum.resolution(incidence), "the shift of the images' spectra"
    if resolution is None:
        note = "left out: no `range_resolution`, and no shift shows in the data"
        return RangeShift(note=note, hidden=not np.isfinite(spectrum.shift_std))
    if spectrum.rules_out(resolution, incidence):
        return RangeShift(note="left out: the spectra coincide, as after a common-band filter")
    note = f"modelled for a slant resolution of {resolution:.3g} m, from {source}"
    return RangeShift(float(resolution), spectrum.pedestal, note)


def is_set(flag: Any) -> bool:
    """Whether an attribute says yes, however it was stored."""
    return str(flag).lower() in ("1", "1.0", "true", "yes")


def _declared(attrs: Mapping[Any, Any]) -> float | None:
    try:
        resolution = float(attrs["range_resolution"])
    except (KeyError, TypeError, ValueError):
        return None
    return resolution if 0 < resolution < np.inf else None
