"""Kapok HDF5 scenes: multilooked covariance, with kz per track (new) or per baseline (old)."""

from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.io.assemble import ZERO, Product, geolocation, time_in_name, with_units
from mbpolinsar.io.identify import reads
from mbpolinsar.io.images import hdf5_variable, open_hdf5
from mbpolinsar.io.terrain import range_slope
from mbpolinsar.stack.channels import SCALED_HV
from mbpolinsar.stack.lazy import IMAGE, lazy_apply, lazy_stack
from mbpolinsar.stack.nodata import without_fills
from mbpolinsar.stack.normalise import check_track_count
from mbpolinsar.stack.values import as_complex, in_unit

_MATRIX = (*IMAGE, "row", "col")
_LAYERS = {"lat": "latitude", "lon": "longitude", "dem": "dem"}
# Kapok replaces empty samples by 1e-5, which gives these powers and a coherence of 1.
_EMPTY_POWERS = (1e-10, 2e-10)


@reads("kapok")
def read_kapok(path: str | PathLike[str], *, looks: float | None = None) -> xr.Dataset:
    """Read a Kapok scene as a lazy covariance stack.

    `looks` gives the independent looks in each cell; the default is the count of its samples.
    """
    path = Path(path)
    product = Product(path, [f"Read the Kapok scene {path.name}."])
    with open_hdf5(path) as file:
        if "cov" not in file:
            raise InputError(f"{path} is not a Kapok scene: it has no dataset named cov.")
        covariance = as_complex(f"{path}: cov", hdf5_variable(file, "cov", _MATRIX), _MATRIX)
        labels = _texts(file["cov"].attrs.get("pol", ["HH", SCALED_HV, "VV"]))
        tracks, extra = divmod(covariance.sizes["row"], max(len(labels), 1))
        if extra or covariance.sizes["row"] != covariance.sizes["col"]:
            raise InputError(
                f"{path}: mismatched shapes: cov is {covariance.shape}, which does not hold square "
                f"matrices of {len(labels)} channels per track."
            )
        check_track_count(tracks, f"{path}: ")
        layers = {
            new: hdf5_variable(file, old, IMAGE) for old, new in _LAYERS.items() if old in file
        }
        product.layers = geolocation(layers) | {
            "kz": with_units(_kz(file, tracks, product), _text(file["kz"], "units", "rad/m")),
            "incidence": with_units(
                hdf5_variable(file, "inc", IMAGE), _text(file["inc"], "units", "rad")
            ),
            "looks": xr.Variable((), _samples(file, product) if looks is None else looks),
        }
        if len(names := _texts(file.attrs.get("tracks", []))) == tracks:
            product.coords["acquisition"] = ("track", names)
            product.set_times([time_in_name(name) for name in names])
        if wavelength := _length(file, "wavelength"):
            product.attrs["wavelength"] = wavelength
        _add_slope(file, _add_spacing(file, covariance.shape, product), product)
        product.attrs["basis"] = _text(file["cov"], "basis", "lexicographic")
    covariance = lazy_apply(
        partial(_without_empty_tracks, tracks=tracks),
        covariance,
        dtype=np.complex64,
        consumes=["row", "col"],
        produces={dim: covariance.sizes[dim] for dim in ("row", "col")},
    )
    product.history.append("Filled the lower triangle, unscaled HV and blanked empty samples.")
    return product.stack("covariance", covariance, labels)


def _texts(values: Any) -> list[str]:
    return [
        v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in np.ravel(values)
    ]


def _text(dataset: h5py.Dataset, name: str, default: str) -> str:
    return "".join(_texts(dataset.attrs.get(name, default))).lower()


def _product_of(file: h5py.File, name: str) -> float:
    values = np.asarray(file.attrs.get(name, 1))
    if values.dtype.kind not in "iuf":
        raise InputError(f"{file.filename}: the attribute {name} must be numeric.")
    return float(values.prod(dtype=float))


def _length(file: h5py.File, name: str) -> float | None:
    """A positive attribute. Kapok writes N/A where an importer does not know one."""
    value = np.ravel(file.attrs.get(name, []))
    is_number = value.size == 1 and value.dtype.kind in "iuf"
    return float(value[0]) if is_number and 0 < value[0] < np.inf else None


def _add_spacing(file: h5py.File, shape: tuple[int, ...], product: Product) -> float | None:
    """Set the coordinates, and return the cells' spacing in slant range."""
    if along := _length(file, "cov_azimuth_pixel_spacing"):
        product.set_axis("azimuth", along * np.arange(shape[0]))
    spacing, near = (
        _length(file, name)
        for name in ("cov_slant_range_pixel_spacing", "image_starting_slant_range")
    )
    if spacing:
        fine = _length(file, "slc_slant_range_pixel_spacing") or spacing
        skipped = np.ravel(file.attrs.get("range_bounds_slc", 0))[0]
        first = (near or 0) + fine * float(skipped) + (spacing - fine) / 2
        product.set_axis("range", first + spacing * np.arange(shape[1]))
    return spacing


def _add_slope(file: h5py.File, spacing: float | None, product: Product) -> None:
    in_kz, in_incidence = (
        _text(file[name], "slope_corrected", "false") in ("true", "1") for name in ("kz", "inc")
    )
    product.attrs["kz_includes_slope"] = int(in_kz)
    if in_kz:
        product.history.append("kz includes the terrain's slope, so the fit applies none.")
    elif in_incidence:
        product.warn(
            "the incidence includes the terrain's slope but kz does not, so heights on slopes "
            "may be biased."
        )
    elif spacing and "dem" in product.layers:
        dem = without_fills(product.layers)["dem"]
        incidence = in_unit("inc", product.layers["incidence"], "rad")
        if dem.shape == incidence.shape:
            product.layers["range_slope"] = range_slope(dem, incidence, spacing)
            product.history.append("kz is for flat terrain: took range_slope from the DEM.")


def _samples(file: h5py.File, product: Product) -> float:
    samples = _product_of(file, "ml_window") * _product_of(file, "sm_window")
    product.history.append(
        f"Counted the {samples:g} samples of each cell as its looks. Oversampled images have "
        "fewer; set them with --looks."
    )
    return samples


def _kz(file: h5py.File, tracks: int, product: Product) -> xr.Variable:
    is_image = getattr(file.get("kz"), "ndim", 3) == 2
    kz = hdf5_variable(file, "kz", IMAGE if is_image else ("track", *IMAGE))
    per_track = _text(file["kz"], "indexing", "baseline") == "track"
    needed = tracks if per_track else tracks * (tracks - 1) // 2
    if kz.sizes.get("track", 1) != needed:
        raise InputError(
            f"{file.filename}: mismatched shapes: kz is {kz.shape}, but {tracks} tracks need "
            f"{needed} layers."
        )
    if per_track:
        product.history.append("Took kz per track, sign unchanged.")
        return kz
    product.history.append("Converted kz from per baseline (old layout) to per track.")
    # The pair (0, t) is baseline number t (t - 1) / 2.
    others = [kz] if is_image else [kz[t * (t - 1) // 2] for t in range(1, tracks)]
    return lazy_stack([ZERO, *others], "track")


def _without_empty_tracks(matrices: np.ndarray, tracks: int) -> np.ndarray:
    power = np.diagonal(matrices, axis1=-2, axis2=-1).real
    at_floor = np.isclose(power[..., None], _EMPTY_POWERS, rtol=1e-3, atol=0).any(axis=-1)
    empty = at_floor.reshape(*power.shape[:-1], tracks, -1).all(axis=-1)
    keep = ~np.repeat(empty, power.shape[-1] // tracks, axis=-1)
    return np.where(keep[..., :, None] & keep[..., None, :], matrices, 0)
