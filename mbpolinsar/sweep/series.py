"""`fit_sweep_series`: many measurements, such as a growing season, in one batched fit."""

import math
import warnings
from collections.abc import Iterable, Sequence
from datetime import date
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.invert.wideband import fit_together
from mbpolinsar.io.native import sources
from mbpolinsar.io.series_manifest import parse_time, read_series_manifest, time_text
from mbpolinsar.recipe.sweep import CALIBRATORS, GEOMETRY
from mbpolinsar.sweep.calibrate import REPORT
from mbpolinsar.sweep.files import SweepLike, as_sweep, is_manifest, naming, read_sweep_series
from mbpolinsar.sweep.prepare import PreparedSweep, prepare
from mbpolinsar.sweep.result import sweep_result
from mbpolinsar.sweep.settings import RecipeSource, sweep_settings, warn_of_ignored

# Attributes of each sweep's result that become variables of the series: units and description.
_PER_SWEEP = {
    "ground_range": ("m", "from the mast to the reference point"),
    "reference_height": ("m", "of the reference point above the floor"),
    "incidence": ("rad", "at the reference point"),
    "centre_frequency": ("Hz", "where the power laws start"),
    "looks": ("1", "independent looks of the whole sweep"),
    "true_height": ("m", "simulated height"),
    "true_ground_height": ("m", "simulated soil level"),
    **{name: ("degree" if name.endswith("deg") else "dB", "of the radar") for name in REPORT},
}
_SHARED = ("Conventions", "format_version", "mbpolinsar_version", "method", "assumption")


def fit_sweep_series(
    sweeps: Iterable[SweepLike] | str | PathLike[str],
    recipe: RecipeSource = None,
    *,
    time: Iterable[Any] | None = None,
    plant: Iterable[str] | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Fit each of several measurements as `fit_sweep` would, in one vmapped call.

    Args:
        sweeps: A manifest with a column `date`, `day` or `plant`; or datasets and manifests.
        recipe: As for `fit_sweep`, like `settings`. Both apply to every measurement.
        time: For each measurement a date, or a day's number; by default its attribute `time`.
        plant: For each measurement a name; by default its attribute `plant`.

    Returns:
        Each parameter and its `*_std`, `status`, `misfit`, `undetermined` and `warnings` along the
        dimension `sweep`, with the coordinates `time` and `plant` where those are known.
    """
    settings = sweep_settings(recipe, settings)
    ports = str(settings.get("ports", "HV"))
    datasets, read_ports = _datasets(sweeps, ports)
    labels = _labels(datasets, time, plant)
    _warn_of_overridden_geometry(datasets, settings)
    # Each calibrator is read once, not once for each sweep.
    calibrators = {key: settings[key] for key in CALIBRATORS if key in settings}
    read_ports |= any(map(is_manifest, calibrators.values()))
    loaded = settings | {key: as_sweep(source, ports) for key, source in calibrators.items()}
    prepared = []
    for index, sweep in enumerate(datasets):
        with naming(labels[index], f"sweeps[{index}]"):
            prepared.append(prepare(sweep, loaded, read_ports))
    ignored = {
        k: why for k, why in prepared[0].ignored.items() if all(k in p.ignored for p in prepared)
    }
    warn_of_ignored(ignored, prepared[0].recipe)
    fits = fit_together([each.problem for each in prepared])
    results = [sweep_result(each, fit) for each, fit in zip(prepared, fits, strict=True)]
    varied = [key for key in GEOMETRY if len({getattr(p.recipe, key) for p in prepared}) > 1]
    text = prepared[0].recipe.model_copy(update=calibrators).text(without=[*ignored, *varied])
    return _joined(results, prepared, labels).assign_attrs(recipe=text)


def _datasets(sweeps: Any, ports: str) -> tuple[list[xr.Dataset], bool]:
    """The measurements, and whether any came through `ports`."""
    if is_manifest(sweeps):
        listed = [source for _, source in read_series_manifest(Path(sweeps))]
        touchstone = any(isinstance(source, list) or is_manifest(source) for source in listed)
        return read_sweep_series(sweeps, ports), touchstone
    single = isinstance(sweeps, xr.Dataset | str | PathLike) or not isinstance(sweeps, Iterable)
    if single or not (given := list(sweeps)):
        raise InputError("A series is a manifest, or a list of one or more sweeps.")
    datasets = []
    for index, source in enumerate(given):
        with naming({}, f"sweeps[{index}]"):
            datasets.append(as_sweep(source, ports))
    return datasets, any(map(is_manifest, given))


def _labels(datasets: Sequence[xr.Dataset], time: Any, plant: Any) -> list[dict[str, Any]]:
    labels: list[dict[str, Any]] = [{} for _ in datasets]
    for key, given, plain in (("plant", plant, str), ("time", time, _time)):
        if given is None:
            values = [sweep.attrs[key] for sweep in datasets if key in sweep.attrs]
        elif isinstance(given, str) or not isinstance(given, Iterable):
            values = [given] * (len(datasets) if key == "plant" else 1)
        else:
            values = list(given.values if isinstance(given, xr.DataArray) else given)
        if len(values) != len(datasets) and (values or given is not None):
            raise InputError(
                f"There are {len(datasets)} sweeps, but `{key}` is given for {len(values)}."
            )
        for own, value in zip(labels, values, strict=False):
            own[key] = plain(value)
    if len({type(own.get("time")) for own in labels}) > 1:
        raise InputError("`time` mixes dates and numbers. Use one kind.")
    return labels


def _time(value: Any) -> float | str:
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value.astype("datetime64[us]"))
    if isinstance(value, date | str):
        return time_text(parse_time(str(value), "`time`"))
    if isinstance(value, np.timedelta64) or not (isinstance(value, Real) and math.isfinite(value)):
        raise InputError(f"`time` takes dates or finite numbers of days, not {value!r}.")
    return float(value)


def _warn_of_overridden_geometry(datasets: Sequence[xr.Dataset], settings: dict[str, Any]) -> None:
    for key in GEOMETRY:
        own = {float(sweep.attrs[key]) for sweep in datasets if key in sweep.attrs}
        if key in settings and own - {settings[key]}:
            warnings.warn(
                f"The setting `{key}` overrides the measurements' own values, {min(own):g} to "
                f"{max(own):g} m. Leave it out to use those.",
                DataWarning,
                stacklevel=3,
            )


def _joined(
    results: list[xr.Dataset], prepared: list[PreparedSweep], labels: list[dict[str, Any]]
) -> xr.Dataset:
    """The results' single numbers along `sweep`; NaN where a sweep lacks one."""
    scalars = {n: v.attrs for result in results for n, v in result.data_vars.items() if not v.dims}
    variables = {
        name: ("sweep", [r[name].values if name in r else np.nan for r in results], attrs)
        for name, attrs in scalars.items()
    }
    known = [
        result.attrs | each.recipe.model_dump(include=set(GEOMETRY))
        for result, each in zip(results, prepared, strict=True)
    ]
    for name, (units, description) in _PER_SWEEP.items():
        if any(name in own for own in known):
            values = [own.get(name, np.nan) for own in known]
            variables[name] = "sweep", values, {"units": units, "long_name": description}
    for name in ("undetermined", "warnings"):
        variables[name] = "sweep", [own[name] for own in known], {}
    coords: dict[str, Any] = {key: ("sweep", [own[key] for own in labels]) for key in labels[0]}
    if isinstance(labels[0].get("time"), str):
        coords["time"] = "sweep", np.array(coords["time"][1], "datetime64[us]")
    series = xr.Dataset(variables, coords, {key: results[0].attrs[key] for key in _SHARED})
    series.encoding["inputs"] = sorted({file for result in results for file in sources(result)})
    return series
