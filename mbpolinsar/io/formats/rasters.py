"""Any complex rasters that GDAL reads, listed in a TOML file."""

import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.assemble import Product, Track, geolocation, negated, with_units
from mbpolinsar.io.formats.baselines import BaselineGeometry, stretched
from mbpolinsar.io.gdal import georeferencing, raster_file, raster_in
from mbpolinsar.io.identify import reads
from mbpolinsar.io.layers import fitted_to_grid, usable
from mbpolinsar.io.placed import PlacedImage
from mbpolinsar.io.terrain import range_slope, without_zero_voids
from mbpolinsar.io.text import read_toml
from mbpolinsar.stack.lazy import IMAGE, lazy_apply, sample
from mbpolinsar.stack.metadata import ATTRIBUTES, as_times
from mbpolinsar.stack.nodata import without_fills
from mbpolinsar.stack.normalise import check_incidence, check_track_count
from mbpolinsar.stack.values import decoded, from_parts, in_unit

_CHANNELS = ("hh", "hv", "vh", "vv")
_ANGLES = ("incidence", "range_slope")
_POSITIONS = ("latitude", "longitude")
_LAYERS = (*_ANGLES, "ground_height", "mask", "dem")
_BASELINE = "perpendicular_baseline"
_BASELINE_KEYS = ("look_side", "transmitters", "flatten")
_KEYS = ("track", "wavelength", *_POSITIONS, *_LAYERS, *(f"{name}_deg" for name in _ANGLES))
_KEYS += (*ATTRIBUTES, "slant_range", "azimuth_spacing", *_BASELINE_KEYS)
_TRACK_KEYS = ("name", *_CHANNELS, "kz", _BASELINE, "remove_phase", "time")
_KZ_REMEDY = f"Give each [[track]] a kz (rad/m) or a {_BASELINE} (m): a number, or a file."


@reads("rasters")
def read_rasters(path: str | PathLike[str]) -> xr.Dataset:
    """Read the rasters that a TOML file lists as a lazy stack. The manual describes its keys."""
    path = Path(path)
    listing = read_toml(path)
    product = Product(path, [f"Read the rasters listed in {path.name}; kz sign unchanged."])
    try:
        _check_keys(listing, _KEYS)
        entries = listing.get("track", [])
        if not (entries and isinstance(entries, list) and all(type(e) is dict for e in entries)):
            raise InputError("Start each acquisition with a [[track]] line.")
        check_track_count(len(entries))
        files = _Files(product)
        tracks = [_track(entry, index, files) for index, entry in enumerate(entries)]
        _add_layers(listing, files)
        _add_facts(listing, files)
        for entry, track in zip(entries, tracks, strict=True):
            _add_phases(entry, track, files)
        if any(_BASELINE in entry for entry in entries):
            _apply_baselines(listing, tracks, files)
        elif unused := [key for key in _BASELINE_KEYS if key in listing]:
            product.warn(f"{', '.join(unused)} has no effect without a {_BASELINE}.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return product.slc_stack(tracks, _KZ_REMEDY)


def _check_keys(table: dict[str, Any], known: Iterable[str]) -> None:
    for key in table:
        if key not in known:
            raise unknown_name("key", key, known)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e30


def _length(key: str, value: Any) -> float:
    if not (_is_number(value) and value > 0):
        raise InputError(f"{key} must be a positive number, in metres.")
    return float(value)


class _Files:
    """Opens the listed rasters, on the grid of the first."""

    def __init__(self, product: Product) -> None:
        self.product = product
        self.first: PlacedImage | None = None
        self.grid = xr.Dataset()

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.sizes["azimuth"], self.grid.sizes["range"]

    def open(self, key: str, value: Any) -> tuple[Path, PlacedImage]:
        """The raster given as "file" or {file, band}."""
        table = value if isinstance(value, dict) else {"file": value}
        _check_keys(table, ("file", "band", "real", "imag", *["invert"] * (key == "mask")))
        name, band = table.get("file"), table.get("band", 1)
        if not isinstance(name, str) or type(band) is not int or table.keys() & {"real", "imag"}:
            raise InputError(
                f'Write {key} as "FILE", {{ file = "FILE", band = 1 }} or '
                '{ real = "FILE", imag = "FILE" }.'
            )
        if re.fullmatch(r"[-+0-9.eE]+", name):
            raise InputError(f'{key} = "{name}" is taken as a file. Write a number without quotes.')
        file = raster_in(self.product.source.parent, name)
        raster = PlacedImage.open(file, band, keep_zero=key == "mask")
        self.product.inputs.append(raster_file(file))
        if self.first is None:
            self.first, self.product.coords = raster, dict(georeferencing(file))
            axes = {dim: np.arange(size) for dim, size in raster.image.sizes.items()}
            self.grid = xr.Dataset(coords=axes | self.product.coords)
        return file, raster

    def exact(self, key: str, value: Any) -> xr.Variable:
        """A complex image or a phase, which cannot be resampled. It may be {real, imag}."""
        if isinstance(value, dict) and value.keys() == {"real", "imag"}:
            real, imaginary = (decoded(key, self.exact(key, value[k])) for k in ("real", "imag"))
            if real.shape != imaginary.shape:
                raise InputError(
                    f"Mismatched shapes: the real and imaginary parts of {key} differ."
                )
            return from_parts(real, imaginary)
        file, raster = self.open(key, value)
        if self.first and self.first.crs and raster.crs and not self.first.shares_grid(raster):
            raise InputError(
                f"{file} lies on another map grid than the first image. Coregister everything to "
                "one grid."
            )
        return raster.image

    def layer(self, key: str, value: Any) -> xr.Variable:
        """A number, or a real raster, resampled if it is a map on another grid."""
        if _is_number(value):
            return xr.Variable((), float(value))
        file, raster = self.open(key, value)
        if self.first and self.first.shares_grid(raster):
            return raster.image
        if key == _BASELINE and not raster.crs and raster.image.shape != self.shape:
            self.product.history.append(f"Stretched {file.name} over the images, corner to corner.")
            return stretched(raster.image, self.shape)
        concerns: list[str] = []
        layer = fitted_to_grid(key, file, raster, self.grid, concerns)
        if layer is not raster.image:
            self.product.history.append(f"Resampled {file.name} to the images' grid.")
        for text in concerns:
            self.product.warn(text)
        return layer


def _track(entry: dict[str, Any], index: int, files: _Files) -> Track:
    _check_keys(entry, _TRACK_KEYS)
    name = str(entry.get("name", f"track {index}"))
    channels = {key.upper(): files.exact(key, entry[key]) for key in _CHANNELS if key in entry}
    if not channels:
        raise InputError(f"{name} lists no image. Give one or more of {', '.join(_CHANNELS)}.")
    if isinstance(entry.get("time"), list | dict):
        raise InputError(f"Give {name} one time, such as 2024-05-17T09:30:00.")
    return Track(name, channels, time=as_times(entry["time"])[0] if "time" in entry else None)


def _add_phases(entry: dict[str, Any], track: Track, files: _Files) -> None:
    if "kz" in entry:
        track.kz = files.layer("kz", entry["kz"])
    if "remove_phase" in entry:
        value = entry["remove_phase"]
        phase = (files.layer if _is_number(value) else files.exact)("remove_phase", value)
        if phase.dtype.kind == "c":
            phase = lazy_apply(np.angle, phase, dtype=np.float32)
        track.phase = negated(in_unit("remove_phase", phase, "rad"))
        files.product.history.append(f"Multiplied {track.name} by exp(-1j remove_phase).")


def _add_layers(listing: dict[str, Any], files: _Files) -> None:
    product = files.product
    # The first image gives the georeferencing, unless latitude and longitude are listed.
    layers = {key: files.layer(key, listing[key]) for key in _POSITIONS if key in listing}
    product.coords = {name: value for name, value in product.coords.items() if name not in layers}
    files.grid = files.grid.assign_coords(layers)
    layers |= {key: files.layer(key, listing[key]) for key in _LAYERS if key in listing}
    for name in _ANGLES:
        if (key := f"{name}_deg") in listing:
            if name in listing:
                raise InputError(f"Give {name} or {key}, not both.")
            layers[name] = with_units(files.layer(key, listing[key]), "degrees")
    if "incidence" not in layers:
        raise InputError("incidence is missing. Give incidence_deg: a number, or a file.")
    if isinstance(listing.get("mask"), dict):
        if type(invert := listing["mask"].get("invert", False)) is not bool:
            raise InputError("Write invert = true, or false.")
        layers["mask"] = usable(layers["mask"], invert)
    if "dem" in layers:
        heights = without_fills({"dem": in_unit("dem", layers["dem"], "m")})["dem"]
        layers["dem"] = without_zero_voids(heights, False, product.history)
    product.layers = layers | geolocation(layers)


def _add_facts(listing: dict[str, Any], files: _Files) -> None:
    product = files.product
    if "wavelength" in listing:
        product.attrs["wavelength"] = _length("wavelength", listing["wavelength"])
    product.attrs |= {k: check(k, listing[k]) for k, check in ATTRIBUTES.items() if k in listing}
    axes = {}
    if "azimuth_spacing" in listing:
        axes["azimuth"] = 0.0, _length("azimuth_spacing", listing["azimuth_spacing"])
    slant = listing.get("slant_range")
    if isinstance(slant, dict) and "file" not in slant:
        _check_keys(slant, ("near", "spacing"))
        near, spacing = (_length(f"slant_range.{k}", slant.get(k)) for k in ("near", "spacing"))
        axes["range"] = near, spacing
    if axes and "spatial_ref" in product.coords:
        raise InputError(
            "The images are a map: drop azimuth_spacing, and give slant_range as a file."
        )
    for dim, (start, step) in axes.items():
        product.set_axis(dim, start + step * np.arange(files.grid.sizes[dim]))


def _apply_baselines(listing: dict[str, Any], tracks: list[Track], files: _Files) -> None:
    """Turn each perpendicular baseline into kz and, on request, a flattening phase."""
    product = files.product
    if lacking := [key for key in ("wavelength", "slant_range") if key not in listing]:
        raise InputError(f"A {_BASELINE} needs {' and '.join(lacking)}, in metres.")
    side, transmitters = str(listing.get("look_side", "right")), listing.get("transmitters", 2)
    if side.lower() not in ("right", "left"):
        raise unknown_name("look_side", side, ("right", "left"))
    if transmitters not in (1, 2) or type(flatten := listing.get("flatten", False)) is not bool:
        raise InputError("transmitters must be 1 or 2, and flatten true or false.")
    given = listing["slant_range"]
    spacing = given.get("spacing") if isinstance(given, dict) else None
    slant = xr.Variable(*product.coords["range"]) if spacing else files.layer("slant_range", given)
    incidence, dem = (
        in_unit("incidence", product.layers["incidence"], "rad"),
        product.layers.get("dem"),
    )
    check_incidence(sample(incidence, 256, 256))
    path_factor = (1 if side.lower() == "right" else -1) * transmitters
    wavenumber = path_factor * 2 * np.pi / product.attrs["wavelength"]
    geometry = BaselineGeometry(in_unit("slant_range", slant, "m"), incidence, wavenumber)
    if flatten and not spacing:
        raise InputError("flatten needs slant_range = { near = ..., spacing = ... }.")
    for entry, track in zip(listing["track"], tracks, strict=True):
        if _BASELINE not in entry:
            continue
        if "kz" in entry or (flatten and "remove_phase" in entry):
            other = "kz" if "kz" in entry else "remove_phase and flatten"
            raise InputError(f"{track.name} has both a {_BASELINE} and {other}. Keep one.")
        track.kz = geometry.kz(in_unit(_BASELINE, files.layer(_BASELINE, entry[_BASELINE]), "m"))
        if flatten and spacing:
            track.phase = geometry.flattening(track.kz, dem, spacing, files.shape)
    product.history.append(
        f"Computed kz from perpendicular baselines with ISCE's sign, looking {side.lower()}, "
        f"with {transmitters} transmitter(s)."
    )
    if flatten:
        product.warn(
            "perpendicular baselines give the flattening phase only up to a plane. "
            "Fit with --calibrate ramp."
        )
    if spacing and dem is not None and dem.dims == IMAGE and "range_slope" not in product.layers:
        product.layers["range_slope"] = range_slope(dem, incidence, spacing)
        product.history.append("Took range_slope from the DEM.")
