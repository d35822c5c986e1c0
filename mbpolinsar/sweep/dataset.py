"""The sweep dataset: `scattering(antenna_height, azimuth_deg, pol, frequency)`."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mbpolinsar.errors import InputError
from mbpolinsar.stack.channels import CHANNELS, channel_labels

DIMENSIONS = ("antenna_height", "azimuth_deg", "pol", "frequency")

_UNITS = {
    "antenna_height": {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 1e-2, "mm": 1e-3},
    "azimuth_deg": {"degree": 1.0, "degrees": 1.0, "deg": 1.0},
    "frequency": {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
}
_LOWEST_FREQUENCY = 1e6  # Hz; a band that ends below this was given in other units


def sweep_from_arrays(
    scattering: ArrayLike,
    antenna_height: ArrayLike,
    azimuth_deg: ArrayLike,
    frequency: ArrayLike,
    pol: Sequence[str] = CHANNELS,
) -> xr.Dataset:
    """A sweep dataset from complex samples shaped (antenna_height, azimuth_deg, pol, frequency).

    Heights are metres above the floor and frequencies Hz. A delay is a negative phase, as network
    analysers record it. Channel HV is received in H and sent in V.
    """
    labels = [np.asarray(axis) for axis in (antenna_height, azimuth_deg, pol, frequency)]
    expected = tuple(axis.size for axis in labels)
    if np.shape(scattering) != expected:
        raise InputError(
            f"`scattering` has shape {np.shape(scattering)}, but ({', '.join(DIMENSIONS)}) "
            f"have lengths {expected}. Transpose it to that order."
        )
    coords = dict(zip(DIMENSIONS, labels, strict=True))
    return normalise_sweep(xr.Dataset({"scattering": (DIMENSIONS, scattering)}, coords))


def normalise_sweep(sweep: xr.Dataset) -> xr.Dataset:
    """Check a sweep dataset; sort its axes and convert their units to metres and Hz."""
    source = sweep.encoding.get("source", "The sweep dataset")
    if "scattering" not in sweep or set(sweep["scattering"].dims) != set(DIMENSIONS):
        raise InputError(
            f"{source} needs a variable scattering({', '.join(DIMENSIONS)}). "
            "Build one with `read_sweep` or `sweep_from_arrays`."
        )
    for name in set(DIMENSIONS) - sweep.coords.keys():
        raise InputError(f"{source} has no coordinate '{name}'. Assign its values.")
    pol = channel_labels(sweep["pol"].values)
    coords = {name: _in_base_units(sweep[name], source) for name in _UNITS}
    scattering = sweep["scattering"].transpose(*DIMENSIONS).assign_coords({"pol": pol, **coords})
    scattering = scattering.sortby(list(DIMENSIONS)).load()
    if scattering.dtype.kind != "c" or not scattering.size:
        raise InputError(f"{source}: `scattering` must hold complex samples, with their phases.")
    for name in ("antenna_height", "frequency"):
        if not scattering.indexes[name].is_unique:
            raise InputError(f"{source} repeats a value of {name}. Keep one of each.")
    if scattering["frequency"][-1] < _LOWEST_FREQUENCY:
        raise InputError(f"{source}: frequencies end below 1 MHz. Give them in Hz, or set `units`.")
    if not np.isfinite(scattering.values).all():
        height, angle = np.argwhere(~np.isfinite(scattering.values))[0, :2]
        raise InputError(
            f"{source}: the sweep at {scattering['antenna_height'].values[height]:g} m and "
            f"{scattering['azimuth_deg'].values[angle]:g} degrees has missing values. "
            "Drop that angle."
        )
    result = xr.Dataset({"scattering": scattering.astype(complex)}, attrs=sweep.attrs)
    result.encoding = {k: v for k, v in sweep.encoding.items() if k in ("source", "inputs")}
    return result


def _in_base_units(axis: xr.DataArray, source: str) -> xr.Variable:
    known = _UNITS[str(axis.name)]
    base = next(iter(known))
    units = str(axis.attrs.get("units", base)).strip().lower()
    factor = {name.lower(): value for name, value in known.items()}.get(units)
    if factor is None:
        raise InputError(f"{source}: {axis.name} is in '{units}'. Use one of {', '.join(known)}.")
    if axis.dtype.kind not in "fiu" or not np.isfinite(axis.values).all():
        raise InputError(f"{source}: {axis.name} must hold finite numbers.")
    return xr.Variable(axis.dims, axis.values.astype(float) * factor, {"units": base})
