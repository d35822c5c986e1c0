"""What every reader shares: joining its images into a checked stack."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io.images import upsampled, upsampled_angle
from mbpolinsar.io.paths import files_in
from mbpolinsar.io.text import read_text
from mbpolinsar.stack import normalise_stack
from mbpolinsar.stack.lazy import IMAGE, lazy_apply, lazy_stack, sample
from mbpolinsar.stack.metadata import as_times
from mbpolinsar.stack.nodata import without_fills
from mbpolinsar.stack.normalise import check_track_count
from mbpolinsar.stack.values import as_complex, in_unit

ASSUMED_INCIDENCE_DEG = 45.0
SPEED_OF_LIGHT = 299_792_458.0
ZERO = xr.Variable((), np.float32(0))

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def envi_header(file: Path) -> dict[str, str]:
    """The entries of the ENVI header beside `file`, by lower-case key; none if it has none."""
    beside = files_in(file.parent)
    for name in (f"{file.name}.hdr", f"{file.stem}.hdr"):
        if name in beside:
            text = read_text(beside[name], legacy=True)
            if not text.lstrip().upper().startswith("ENVI"):
                raise InputError(f"{beside[name]} is not an ENVI header. Restore it, or remove it.")
            entries = (line.partition("=") for line in text.split("\n"))
            return {" ".join(key.lower().split()): value.strip() for key, _, value in entries}
    return {}


@dataclass
class Track:
    """One acquisition. Its images are multiplied by exp(+1j phase); kz follows our convention."""

    name: str
    channels: dict[str, xr.Variable]
    kz: xr.Variable | None = None
    phase: xr.Variable | None = None
    time: np.datetime64 | None = None


@dataclass
class Product:
    """What a reader has gathered, and a `history` of each conversion and assumption it made."""

    source: Path
    history: list[str]
    inputs: list[Path] = field(default_factory=list)
    layers: dict[str, xr.Variable] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def warn(self, text: str) -> None:
        """Note a warning, which is issued once the stack is complete."""
        self.history.append(f"Warning: {text}")

    def set_bandwidth(self, hertz: float) -> None:
        """Record the slant resolution c / 2B."""
        self.attrs["range_resolution"] = SPEED_OF_LIGHT / (2 * hertz)

    def set_axis(self, dim: str, metres: np.ndarray) -> None:
        """Give the samples' positions along track ("azimuth") or in slant range ("range")."""
        label = "slant range" if dim == "range" else "along-track position"
        self.coords[dim] = (dim, metres, {"units": "m", "long_name": label})

    def set_times(self, times: Sequence[np.datetime64 | None]) -> None:
        """Give each track its time, if all are known."""
        if all(time is not None for time in times):
            self.coords["time"] = ("track", np.array(times, "datetime64[ns]"))
        elif any(time is not None for time in times):
            self.warn("only some tracks have a time, so none is used.")

    def set_incidence(self, degrees: float | None) -> None:
        """Use a constant incidence, for a product that stores none."""
        if degrees is None:
            degrees = ASSUMED_INCIDENCE_DEG
            self.history.append(
                f"Warning: the product has no incidence, so {degrees:g} degrees is assumed, and "
                "extinctions are off by the ratio of the cosines. Set it with --incidence-deg."
            )
        if not np.pi / 2 < degrees < 90:
            raise InputError(
                f"An incidence of {degrees:g} cannot be degrees. Check --incidence-deg."
            )
        self.layers["incidence"] = xr.Variable((), np.radians(degrees))

    def slc_stack(self, tracks: Sequence[Track], kz_remedy: str) -> xr.Dataset:
        """The stack of `tracks`. The reference may lack kz; `kz_remedy` says where kz belongs."""
        check_track_count(len(tracks), f"{self.source}: ")
        channels = self._common_channels(tracks)
        grid = tracks[0].channels[channels[0]].shape
        for track in tracks:
            images = track.channels | {"kz": track.kz, "phase": track.phase}
            for role, image in images.items():
                self._check_grid(f"{role} of {track.name}", image, grid)
        slcs = [
            [as_complex(f"{self.source}: {c} of {t.name}", t.channels[c], IMAGE) for c in channels]
            for t in tracks
        ]
        slc = lazy_stack([lazy_stack(images, "pol") for images in slcs], "track")
        if any(track.phase is not None for track in tracks):
            phase = lazy_stack([ZERO if t.phase is None else t.phase for t in tracks], "track")
            slc = lazy_apply(_rotated, slc, phase, dtype=np.complex64)
        self.layers["kz"] = self._kz(tracks, kz_remedy)
        self.coords["acquisition"] = ("track", [track.name for track in tracks])
        self.set_times([track.time for track in tracks])
        return self.stack("slc", slc, channels)

    def stack(self, name: str, data: xr.Variable, channels: Sequence[str]) -> xr.Dataset:
        """The normalised stack that holds `data` (slc or covariance) and this product's layers."""
        for role, layer in self.layers.items():
            self._check_grid(role, layer, tuple(data.sizes[dim] for dim in IMAGE))
        dataset = xr.Dataset(
            {name: data, **self.layers},
            {"pol": list(channels), **self.coords},
            {**self.attrs, "history": "\n".join(self.history)},
        )
        inputs = [str(path.absolute()) for path in self.inputs]
        dataset.encoding = {"source": str(self.source.absolute()), "inputs": inputs}
        stack = normalise_stack(dataset)
        for line in self.history:
            if line.startswith("Warning: "):
                warnings.warn(line.removeprefix("Warning: "), DataWarning, stacklevel=3)
        return stack

    def _common_channels(self, tracks: Sequence[Track]) -> list[str]:
        """Every channel of any track; within a track, HV and VH stand in for each other."""
        channels = sorted({channel for track in tracks for channel in track.channels})
        for track in tracks:
            for channel in set(channels) - set(track.channels):
                if channel[::-1] not in track.channels:
                    raise InputError(
                        f"{self.source}: {track.name} lacks the {channel} image that other tracks "
                        "have. Add it, or leave that track out."
                    )
                track.channels[channel] = track.channels[channel[::-1]]
        return channels

    def _check_grid(self, role: str, image: xr.Variable | None, grid: tuple[int, ...]) -> None:
        sizes = {} if image is None else image.sizes
        shape = tuple(sizes.get(dim, size) for dim, size in zip(IMAGE, grid, strict=True))
        if shape != grid:
            raise InputError(
                f"{self.source}: mismatched shapes: {role} is {shape[0]} x {shape[1]}, but the "
                f"first image is {grid[0]} x {grid[1]}. Coregister everything to one grid."
            )

    def _kz(self, tracks: Sequence[Track], remedy: str) -> xr.Variable:
        given = [in_unit(f"kz of {t.name}", t.kz, "rad/m") for t in tracks if t.kz is not None]
        lacking = [track.name for track in tracks if track.kz is None]
        # Only the reference may go without; if another track is at zero, that is the reference.
        has_reference = len({bool(sample(kz).any()) for kz in given}) > 1
        if len(lacking) > 1 or (lacking and has_reference):
            raise InputError(f"{self.source}: kz is missing for {', '.join(lacking)}. {remedy}")
        if lacking:
            self.history.append(f"Took {lacking[0]}, which has no kz, as the reference (kz = 0).")
        return lazy_stack([ZERO if track.kz is None else given.pop(0) for track in tracks], "track")


def _rotated(slc: np.ndarray, phase: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return slc * np.exp(1j * phase).astype(np.complex64)


def negated(variable: xr.Variable) -> xr.Variable:
    """Minus `variable`, lazily."""
    return lazy_apply(np.negative, variable, dtype=np.result_type(variable.dtype, np.float32))


def with_units(variable: xr.Variable, units: str) -> xr.Variable:
    """`variable`, declared to be in `units`."""
    variable = variable.copy(deep=False)
    variable.attrs = {**variable.attrs, "units": units}
    return variable


def geolocation(layers: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Those of latitude, longitude and dem that are in `layers`, with their units."""
    units = {"latitude": "degrees_north", "longitude": "degrees_east", "dem": "m"}
    return {name: with_units(layers[name], units[name]) for name in units if name in layers}


def positions_between(
    latitude: xr.Variable, longitude: xr.Variable, rows: np.ndarray, columns: np.ndarray
) -> dict[str, xr.Variable]:
    """Coarse positions at fractional `rows` and `columns`: no fill enters, nor a jump at 180."""
    known = without_fills({"latitude": latitude, "longitude": longitude})
    return geolocation(
        {
            "latitude": upsampled(known["latitude"], rows, columns),
            "longitude": upsampled_angle(known["longitude"], rows, columns, 360),
        }
    )


def time_in_name(name: str) -> np.datetime64 | None:
    """The date in a UAVSAR name (..._YYMMDD), or a date and time written YYYYMMDDThhmmss."""
    for pattern, form in (
        (r"\d{8}T\d{6}", "%Y%m%dT%H%M%S"),
        (r"(?<=_\d{3}_)\d{6}(?=_|$)", "%y%m%d"),
    ):
        if match := re.search(pattern, name.upper()):
            return parsed_time(match[0], form)
    return None


def parsed_time(text: str, form: str | None = None) -> np.datetime64 | None:
    """`text` in the strptime format `form`, or in ISO 8601; None if it is not such a time."""
    try:
        if form is None:
            return as_times(text)[0]
        # strptime would expect the names of the months in the user's language.
        for number, month in enumerate(_MONTHS if "%b" in form else (), start=1):
            text = text.upper().replace(month, f"{number:02}")
        return as_times(datetime.strptime(text, form.replace("%b", "%m")))[0]
    except ValueError:
        return None
