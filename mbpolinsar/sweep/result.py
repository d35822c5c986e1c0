"""The dataset that a sweep's fit returns, and its summary as plain values."""

from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar import __version__
from mbpolinsar.invert.cell_fit import CellFit
from mbpolinsar.invert.method import Variable
from mbpolinsar.invert.ovog import absent_ratios
from mbpolinsar.invert.pair.heights import dem_difference_height, phase_amplitude_height
from mbpolinsar.invert.status import Status, flag_attributes
from mbpolinsar.invert.wideband import SweepFit
from mbpolinsar.io.native import FORMAT_VERSION, sources
from mbpolinsar.io.series_manifest import time_text
from mbpolinsar.signal.whitening import track_pairs
from mbpolinsar.sweep.calibrate import REPORT
from mbpolinsar.sweep.observe import Observation
from mbpolinsar.sweep.prepare import PreparedSweep

_PER_PAIR = ("baseline", "frequency")
_PER_CHANNEL = ("baseline", "pol", "frequency")
_ENDINGS = ("", "_std", "_uncertainty")
_FOOTPRINTS = {
    "plot": "the footprint is a level plot with upright sides, lit evenly",
    "beam": "the antenna's beam ends the footprint, within a level and uniform canopy",
}
_ADVICE = {
    Status.NO_DATA: "The model gives no finite coherence. Check its parameters and bounds.",
    Status.NOT_CONVERGED: "The fit did not converge. Fix a parameter, such as the extinction.",
    Status.AT_BOUND: "Height or soil level ended on its search range. Check the geometry, or "
    "widen the range with --parameter.",
    Status.POOR_FIT: "The model misses the data by more than speckle explains. Check the geometry "
    "and the calibration, or try --power-law or --decorrelation.",
    Status.AMBIGUOUS: "Another height or soil level fits as well. Narrow them with --parameter.",
}


def sweep_result(prepared: PreparedSweep, fit: SweepFit) -> xr.Dataset:
    """The fitted parameters, then what was measured, with the recipe among the attributes."""
    sweep, recipe, seen = prepared.sweep, prepared.recipe, prepared.seen
    doubts = [status for status in _ADVICE if fit.doubts[status]]
    warnings = seen.warnings + [_ADVICE[status] for status in doubts]
    if fit.soil_hidden:
        warnings.append(
            "No channel shows the soil, so its level and the height are not determined. "
            "Measure it, and give --parameter ground_height=M."
        )
    flags = flag_attributes(np.int8)
    fitted = np.asarray(fit.coherence, complex)
    variables = _parameters(prepared, fit) | {
        "status": xr.Variable((), np.int8(fit.status), flags),
        "misfit": _variable((), float(fit.misfit), "1", "chi-square over what speckle would give"),
        "fitted_coherence": _variable(_PER_CHANNEL, fitted, "1", "modelled coherence"),
    }
    heights = sweep["antenna_height"].values
    first, second = track_pairs(len(heights))
    coords = {
        "frequency": _variable("frequency", seen.bands.frequency, "Hz", "centre of the sub-band"),
        "pol": seen.pol,
        "antenna_height": sweep["antenna_height"].variable,
        "lower_antenna": _variable("baseline", heights[first], "m", "first position's height"),
        "upper_antenna": _variable("baseline", heights[second], "m", "second position's height"),
        "offset": _variable("offset", seen.profile.offset, "m", "range beyond the reference point"),
    }
    attrs = {key: sweep.attrs[key] for key in sweep.attrs if key in REPORT or key[:5] == "true_"}
    attrs |= {
        "Conventions": "CF-1.11",
        "format_version": FORMAT_VERSION,
        "mbpolinsar_version": __version__,
        "method": "sweep",
        "recipe": recipe.text(without=prepared.ignored),
        "incidence": seen.mast.incidence(),
        "centre_frequency": seen.centre_frequency,
        "gate": np.array(seen.gate),
        "angles": sweep.sizes["azimuth_deg"],
        "looks": float(seen.bands.joint_looks.sum()),
        "sparsity": seen.sparsity,
        "assumption": _FOOTPRINTS[recipe.footprint or "plot"],
        "undetermined": " ".join(name for name in variables if fit.undetermined.get(name)),
        "warnings": "\n".join(warnings),
    }
    measured = _measurements(seen, float(fit.values.get("ground_height", 0)), recipe.epsilon)
    result = xr.Dataset(variables | measured, coords, attrs)
    result.encoding["inputs"] = sources(sweep)
    return result


def _variable(dims: Any, values: Any, units: str, description: str) -> xr.Variable:
    return xr.Variable(dims, np.asarray(values), {"units": units, "long_name": description})


def _parameters(prepared: PreparedSweep, fit: SweepFit) -> dict[str, xr.Variable]:
    """Every parameter but the ratios of absent channels and the exponents of constants."""
    # By way of their shortest digits, so that a fixed 0.02 is still 0.02 in double precision.
    values, std = ({n: float(str(v)) for n, v in each.items()} for each in (fit.values, fit.std))
    model: Any = prepared.problem.model
    own: dict[str, Any] = {name: values[name] for name in model.parameters()}
    others: Any = std, None, None, None, None  # no matrices, and the status is set apart
    found = CellFit(own, *others).variables(model)
    if (name := "differential_extinction") in values:
        difference = np.asarray(values["extinction_v"] - values["extinction_h"])
        found[name] = Variable(difference, "dB/m", "extinction of V less that of H")
        found[f"{name}_std"] = Variable(
            np.asarray(std[name]), "dB/m", f"standard deviation of {name}"
        )
    constant = {
        name for name in values if name.endswith("_exponent") and values[name] == std[name] == 0
    }
    leading = ("height", "ground_height", "extinction_h", "extinction_v", "differential_extinction")
    shown = values.keys() - constant - absent_ratios(model, prepared.seen.pol)
    names = [name for name in (*leading, *found) if name in shown]
    for name in names:
        total = np.asarray(float(str(fit.uncertainty[name])))
        description = f"total uncertainty of {name}, with the finite number of scatterers"
        found[f"{name}_uncertainty"] = Variable(total, found[name].units, description)
    return {name + end: _variable((), *found[name + end]) for name in names for end in _ENDINGS}


def _measurements(seen: Observation, soil: float, epsilon: float) -> dict[str, xr.Variable]:
    bands = seen.bands
    first, second = track_pairs(len(seen.mast.elevation))
    coherence = bands.coherence()[..., first, second].T
    per_position = seen.mast.kz(bands.frequency).T
    kz = per_position[second] - per_position[first]
    # The paper reads the canopy in the cross-polar channel; failing that, take the least coherent.
    crossed = [index for index, name in enumerate(seen.pol) if name in ("HV", "VH")]
    canopy = coherence[:, crossed[0] if crossed else np.abs(coherence).mean((0, 2)).argmin()]
    size = len(per_position) * len(seen.pol)
    return {
        "coherence": _variable(_PER_CHANNEL, coherence, "1", "measured coherence (eq. 8)"),
        "kz": _variable(_PER_PAIR, kz, "rad/m", "vertical wavenumber at the reference level"),
        "looks": _variable("frequency", bands.looks, "1", "independent looks of the sub-band"),
        "phase_height": _variable(
            _PER_PAIR,
            dem_difference_height(canopy, np.exp(1j * kz * soil), kz),
            "m",
            "phase centre of the canopy above the fitted soil",
        ),
        "compensated_height": _variable(
            _PER_PAIR,
            phase_amplitude_height(canopy, kz * soil, kz, epsilon),
            "m",
            "phase height plus epsilon times the sinc height (eq. 9)",
        ),
        "covariance": _variable(
            ("frequency", "row", "col"),
            bands.covariance.reshape(-1, size, size),
            "1",
            "covariance of the common-band signals, indexed position * channels + channel",
        ),
        "range_profile": _variable("offset", seen.profile.power, "1", "mean echo power"),
    }


def parameter_names(result: xr.Dataset) -> list[str]:
    """The reported parameters, in their order."""
    return [str(name) for name in result.data_vars if f"{name}_std" in result]


def total_uncertainty(result: xr.Dataset, name: str) -> xr.DataArray:
    """That of a parameter; a result that was stored without one has its standard deviation."""
    return result.get(f"{name}_uncertainty", result[f"{name}_std"])


def members(series: xr.Dataset) -> list[tuple[dict[str, Any], xr.Dataset]]:
    """Each measurement of a series with its labels, and with its doubts as attributes again."""
    found = []
    for index in range(series.sizes["sweep"]):
        member = series.isel(sweep=index)
        labels: dict[str, Any] = {
            key: member[key].values[()] for key in ("plant", "time") if key in member
        }
        if "plant" in labels:
            labels["plant"] = str(labels["plant"])
        if isinstance(labels.get("time"), np.datetime64):
            labels["time"] = time_text(labels["time"].astype("datetime64[us]").item())
        texts = {key: str(member[key].values) for key in ("undetermined", "warnings")}
        found.append((labels, member.assign_attrs(texts)))
    return found


def summarise(result: xr.Dataset) -> dict[str, Any]:
    """The result as values that JSON can hold; what a model does not have is None."""
    if "sweep" in result.dims:
        return {"sweeps": [labels | _estimates(member) for labels, member in members(result)]}
    attrs = result.attrs
    per_band = ("frequency", "lower_antenna", "upper_antenna", "phase_height", "compensated_height")
    return _estimates(result) | {
        **{key: _plain(attrs[key]) for key in ("looks", "gate", "centre_frequency")},
        "calibration": {key: _plain(attrs[key]) for key in REPORT if key in attrs} or None,
        "bands": {key: _plain(result[key].values) for key in per_band},
    }


def _estimates(result: xr.Dataset) -> dict[str, Any]:
    summary: dict[str, Any] = {}
    for name in parameter_names(result):
        summary |= {
            key: _plain(result[key].values) for end in _ENDINGS if (key := name + end) in result
        }
    for name in ("extinction_h", "extinction_v"):
        summary.setdefault(name, summary.get("extinction"))
        summary.setdefault(f"{name}_std", summary.get("extinction_std"))
    return summary | {
        "undetermined": result.attrs["undetermined"].split(),
        "status": Status(int(result["status"])).name.lower(),
        "warnings": result.attrs["warnings"].splitlines(),
        "misfit": _plain(result["misfit"].values),
    }


def _plain(values: Any) -> Any:
    if np.ndim(values):
        return [_plain(value) for value in values]
    return float(values) if np.isfinite(values) else None
