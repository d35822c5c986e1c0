"""Check a stack and bring it to the one layout that everything downstream expects."""

import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from mbpolinsar.errors import SAME_NAME, DataWarning, InputError, folded
from mbpolinsar.stack.channels import canonical_covariance, canonical_slc
from mbpolinsar.stack.lazy import IMAGE, lazy_apply, sample
from mbpolinsar.stack.metadata import ATTRIBUTES, checked_metadata
from mbpolinsar.stack.nodata import without_fills
from mbpolinsar.stack.values import decoded, from_parts, in_unit, unit_factor

MAX_TRACKS = 128

UNITS = {"kz": "rad/m", "incidence": "rad", "range_slope": "rad", "ground_height": "m"}
LAYERS = ("range_slope", "mask", "latitude", "longitude", "ground_height")
_NAMES = ("slc", "covariance", "looks", "track", "pol", *IMAGE, "kz", "incidence", *LAYERS)
_ATTRIBUTES = (*ATTRIBUTES, "wavelength", "looks", "basis")
_SYNONYMS = {"polarisation": "pol", "polarization": "pol"}
_PARTS = (("real", "imag"), ("re", "im"))


def normalise_stack(dataset: xr.Dataset) -> xr.Dataset:
    """The canonical form of a stack. Lazy (only a few rows are read) and idempotent.

    The result holds `slc(track, pol, azimuth, range)` or Hermitian `covariance(azimuth, range,
    row, col)` with `looks`, in complex64 over the plain channels `pol`, with HV and VH averaged;
    `kz` in rad/m; `incidence` and `range_slope` in radians; `ground_height` and `dem` in metres;
    a boolean `mask`; `time` as datetime64; NaN for any fill in positions and terrain. Numbered
    tracks are sorted. Other variables and attributes pass through.

    Raises `InputError`, naming the file where the dataset has one, for a stack that cannot work.
    Lesser faults draw a `DataWarning`, which is also kept in the attribute `history`.
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"A stack is an xarray.Dataset, not {type(dataset).__name__}.")
    concerns: list[str] = []
    with about(dataset):
        stack = _normalised(_with_joined_parts(_renamed(dataset, concerns)), concerns)
    stack = with_warnings(stack, concerns)
    stack.encoding = dict(dataset.encoding)
    stack.set_close(dataset.close)
    return stack


@contextmanager
def about(dataset: xr.Dataset) -> Iterator[None]:
    """Put the name of the dataset's file, if it has one, before any `InputError` raised within."""
    try:
        yield
    except InputError as error:
        source = dataset.encoding.get("source")
        raise InputError(f"{source}: {error}" if source else str(error)) from None


def _renamed(dataset: xr.Dataset, concerns: list[str]) -> xr.Dataset:
    """With the names that we read in lower case. `dem` and `time` were once free, and stay."""
    present, new = {*dataset.variables, *dataset.dims}, dict[Hashable, str]()
    for name in sorted(present, key=str):
        ours = _SYNONYMS.get(folded(str(name)), folded(str(name)))
        if ours in _NAMES and ours not in present and ours not in new.values():
            new[name] = ours
        elif ours in (*_NAMES, "dem", "time") and ours == folded(str(name)) != name:
            concerns.append(f"{name} is not used as {ours}, though {SAME_NAME}. Rename it.")
    dataset = dataset.rename(new)
    read = {*_ATTRIBUTES} - {*dataset.attrs}
    dataset.attrs = {
        folded(str(key)) if folded(str(key)) in read else key: value
        for key, value in dataset.attrs.items()
    }
    return dataset


def _with_joined_parts(dataset: xr.Dataset) -> xr.Dataset:
    """Complex data from two real variables, as containers without a complex type hold them."""
    for name in ("slc", "covariance"):
        for parts in ([f"{name}_{part}" for part in pair] for pair in _PARTS):
            if name not in dataset and set(parts) <= set(dataset.variables):
                real, imaginary = (dataset.variables[part] for part in parts)
                joined = from_parts(real, imaginary)
                joined.attrs = real.attrs
                dataset = dataset.drop_vars(parts).assign({name: joined})
    return dataset


def _normalised(stack: xr.Dataset, concerns: list[str]) -> xr.Dataset:
    _require_variables(stack)
    order = _track_order(stack)
    pol = np.atleast_1d(stack["pol"].values) if "pol" in stack.variables else None
    if "slc" in stack:
        stack = _with_slc(_sorted(stack, order), pol, concerns)
    else:
        stack = _with_covariance(stack, pol, order, concerns)
    stack = stack.reset_coords([name for name in UNITS if name in stack.coords])
    stack["incidence"] = _without_stale_degrees(stack.variables["incidence"], concerns)
    for name in ("kz", "incidence", "looks", *LAYERS):
        if name in stack.variables:
            stack[name] = _layer(name, stack.variables[name])
    if "track" not in stack.coords:
        stack = stack.assign_coords(track=order)
    _check_geometry(stack)
    stack = checked_metadata(stack, concerns)
    return stack.assign(without_fills({str(name): v for name, v in stack.variables.items()}))


def _without_stale_degrees(incidence: xr.Variable, concerns: list[str]) -> xr.Variable:
    """Converting a DataArray to radians leaves its `units` as they were."""
    if unit_factor(incidence.attrs.get("units", ""), "rad") in (None, 1):
        return incidence
    values = sample(decoded("incidence", incidence))
    if not (values > 0).any() or (values > np.pi / 2).any():
        return incidence
    concerns.append("incidence is labelled degrees but stays below 1.57: it is taken as radians.")
    incidence = incidence.copy(deep=False)
    incidence.attrs["units"] = "rad"
    return incidence


def _require_variables(stack: xr.Dataset) -> None:
    if "slc" not in stack and "covariance" not in stack:
        held = ", ".join(map(str, list(stack.data_vars)[:8])) or "nothing"
        hints = {
            "status": " It looks like the result of a fit.",
            "power": " It looks like a tomogram.",
        }
        hint = next((text for name, text in hints.items() if name in stack), "")
        raise InputError(f"Not a stack: it holds {held}, but neither slc nor covariance.{hint}")
    if "kz" not in stack.variables:
        raise InputError("kz is missing. Add kz(track[, azimuth, range]) in rad/m.")
    if "incidence" not in stack.variables:
        raise InputError("incidence is missing. Add it in radians, as a scalar or a map.")
    for dim in IMAGE:
        if stack.sizes.get(dim) == 0:
            raise InputError(f"The image is empty: it has no samples in {dim}.")


def check_track_count(tracks: int, prefix: str = "") -> None:
    """Refuse too few or too many tracks, with `prefix` before the message."""
    if tracks < 2:
        raise InputError(
            f"{prefix}There is only one track. "
            "Interferometry needs two or more coregistered acquisitions."
        )
    if tracks > MAX_TRACKS:
        raise InputError(f"{prefix}{tracks} tracks exceed the limit of {MAX_TRACKS}. Select fewer.")


def _track_order(stack: xr.Dataset) -> np.ndarray:
    tracks = stack.sizes.get("track", 1)
    check_track_count(tracks, "" if "track" in stack.dims else "No dimension is named track. ")
    if "track" not in stack["kz"].dims:
        raise InputError("kz has no track dimension. Give one kz per track, 0 for the reference.")
    labels = stack["track"].to_index()
    if labels.has_duplicates:
        twice = labels[labels.duplicated()][0]
        raise InputError(f"Track {twice} is duplicated. Keep each track once, under its own label.")
    return np.argsort(labels) if labels.dtype.kind in "iu" else np.arange(tracks)


def _sorted(stack: xr.Dataset, order: np.ndarray) -> xr.Dataset:
    return stack if (np.diff(order) > 0).all() else stack.isel(track=order)


def _with_slc(stack: xr.Dataset, pol: np.ndarray | None, concerns: list[str]) -> xr.Dataset:
    slc = stack.variables["slc"]
    if pol is None:
        raise InputError("slc has no pol coordinate. Label its channels, such as HH, HV, VV.")
    if "pol" not in slc.dims and len(pol) == 1 and set(slc.dims) == {"track", *IMAGE}:
        slc = lazy_apply(_with_last_axis, slc, dtype=slc.dtype, produces={"pol": 1})
    slc, channels = canonical_slc(slc, pol, concerns)
    return _with_channels(stack.drop_vars("slc"), channels).assign(slc=slc)


def _with_last_axis(values: np.ndarray) -> np.ndarray:
    return values[..., None]


def _with_covariance(
    stack: xr.Dataset, pol: np.ndarray | None, order: np.ndarray, concerns: list[str]
) -> xr.Dataset:
    given = stack.variables["covariance"]
    declared = stack.attrs | given.attrs
    basis = str(declared.get("basis", "lexicographic")).lower()
    covariance, channels = canonical_covariance(given, pol, basis, order, concerns)
    stack = stack.drop_vars(
        ["covariance", *set(given.dims) - {"track", "pol", *IMAGE}], errors="ignore"
    )
    stack = _with_channels(_sorted(stack, order), channels).assign(covariance=covariance)
    stack.attrs = {key: value for key, value in stack.attrs.items() if key != "basis"}
    if "looks" not in stack.variables:
        if "looks" not in declared:
            raise InputError("looks is missing. Add the independent looks in each covariance.")
        stack["looks"] = declared["looks"]
    return stack


def _with_channels(stack: xr.Dataset, channels: list[str]) -> xr.Dataset:
    if "pol" in stack.dims and list(stack["pol"].values) == channels:
        return stack
    # Other variables along pol would no longer match the channels.
    stack = stack.drop_dims("pol", errors="ignore").drop_vars("pol", errors="ignore")
    return stack.assign_coords(pol=channels)


def _layer(name: str, variable: xr.Variable) -> xr.Variable:
    allowed = ("track", *IMAGE) if name in ("kz", "mask") else IMAGE
    if not set(variable.dims) <= set(allowed):
        raise InputError(
            f"Mismatched shapes: {name} has dimensions {dict(variable.sizes)}. "
            f"It must lie on the image grid, with dimensions among {allowed}."
        )
    if name in UNITS:
        return in_unit(name, variable, UNITS[name])
    if variable.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {variable.dtype}.")
    if name in ("latitude", "longitude") and variable.dtype != bool:
        in_radians = str(variable.attrs.get("units", "")).lower().startswith("rad")
        position = decoded(name, variable, 180 / np.pi if in_radians else 1)
        position.attrs |= {"units": "degrees"} if in_radians else {}
        return position
    if name == "mask" and (variable.dtype != bool or "track" in variable.dims):
        variable = variable if variable.dtype == bool else decoded(name, variable)
        if "track" in variable.dims:
            return lazy_apply(_usable_in_all, variable, dtype=bool, consumes=["track"])
        return lazy_apply(_usable, variable, dtype=bool)
    if variable.dims == IMAGE[::-1]:
        transposed = lazy_apply(np.asarray, variable, dtype=variable.dtype)
        transposed.attrs = variable.attrs
        return transposed
    return variable


def _usable(mask: np.ndarray) -> np.ndarray:
    return np.nan_to_num(mask) != 0


def _usable_in_all(mask: np.ndarray) -> np.ndarray:
    return np.asarray(_usable(mask).all(axis=-1))


def check_incidence(sampled: np.ndarray) -> None:
    """Refuse angles, meant as radians, that are no incidence."""
    if not (known := sampled[np.isfinite(sampled) & (sampled != 0)]).size:
        raise InputError("incidence holds only zeros or no-data. Give the angle in radians.")
    if not 0 < (angle := np.median(known)) < np.pi / 2:
        remedy = (
            "If it is in degrees, give it as incidence_deg or set its units attribute to 'degrees'."
            if 2 * np.pi < angle < 90
            else f"Nor can {np.degrees(angle):.4g} degrees be one: check that it is the angle from "
            "the vertical, not a heading such as band 2 of ISCE's los.rdr."
        )
        raise InputError(f"An incidence of {angle:.4g} cannot be radians (0 to 1.57). {remedy}")


def _check_geometry(stack: xr.Dataset) -> None:
    # A sparse sample can miss a narrow footprint, so look closer before refusing.
    for rows, columns in ((5, 64), (256, 256)):
        kz = sample(stack.variables["kz"], rows, columns).reshape(stack.sizes["track"], -1)
        kz = np.where(np.isfinite(kz), kz, np.nan)
        spread = np.fmax.reduce(kz) - np.fmin.reduce(kz)
        incidence = sample(stack.variables["incidence"], rows, columns)
        incidence = incidence[np.isfinite(incidence) & (incidence != 0)]
        if (spread > 0).any() and incidence.size:
            break
    if np.isnan(spread).all():
        raise InputError("kz is missing: it holds no finite value.")
    if not (spread > 0).any():
        raise InputError("All baselines are zero: every track has the same kz. Check kz.")
    check_incidence(incidence)
    if "range_slope" in stack:
        slope = np.abs(sample(stack.variables["range_slope"]))
        if np.sum(slope > np.pi / 2) > 0.1 * np.sum(slope > 0):
            raise InputError(
                "range_slope exceeds 1.57, so it cannot be radians. "
                "If it is in degrees, set its units attribute to 'degrees'."
            )
    if "covariance" in stack and "slc" not in stack:
        looks = stack.variables["looks"]
        if not any((sample(looks, rows, 256) >= 1).any() for rows in (5, 256)):
            raise InputError("looks must be at least 1: the independent looks in each covariance.")


def flip_kz(stack: xr.Dataset) -> xr.Dataset:
    """The stack with `kz` negated, for data that follow the opposite sign convention."""
    kz = lazy_apply(np.negative, stack.variables["kz"], dtype=stack["kz"].dtype)
    kz.attrs = stack["kz"].attrs
    return with_history(stack.assign(kz=kz), "Negated kz on request.")


def with_history(stack: xr.Dataset, step: str) -> xr.Dataset:
    """The stack with `step` as the last line of its `history` attribute."""
    return stack.assign_attrs(history=f"{stack.attrs.get('history', '')}\n{step}".strip())


def with_warnings(stack: xr.Dataset, concerns: Iterable[str]) -> xr.Dataset:
    """Warn of each of `concerns` that the stack's `history` does not hold yet, and add it there."""
    for text in concerns:
        if f"Warning: {text}" not in str(stack.attrs.get("history", "")).splitlines():
            warnings.warn(text, DataWarning, stacklevel=3)
            stack = with_history(stack, f"Warning: {text}")
    return stack
