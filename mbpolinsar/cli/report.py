"""What the commands print about a finished fit: a short report, and its details for `info`."""

import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar.diagnosis.advice import advice
from mbpolinsar.diagnosis.report import wrapped
from mbpolinsar.invert.scene.report import NOTABLE_COHERENCE
from mbpolinsar.invert.status import Status
from mbpolinsar.io.export import uncertainty_layers
from mbpolinsar.stack.lazy import sample

_ROWS_AT_A_TIME = 1024
_SAMPLE = 512, 512  # cells, from which the medians and the causes are read
_LENGTHS = "height", "ground_height"


def fit_summary(result: xr.Dataset) -> str:
    """What the fit did, the share of each status with its cause, and the typical height."""
    attrs, status = result.attrs, result["status"].variable
    names = ["status", *_LENGTHS, *(n for own in _LENGTHS for n in uncertainty_layers(result, own))]
    cells = {name: sample(result.variables[name], *_SAMPLE) for name in names if name in result}
    lines = [
        f"Method {attrs['method']}, window {attrs['window']} ({attrs['looks']:.0f} looks), "
        f"stride {attrs['stride']}: {status.shape[0]}x{status.shape[1]} cells",
        _labelled("Allowed for", ", ".join(_effects(result))),
        _labelled("Assumed", attrs.get("assumption", "")),
        _labelled("Lidar", _lidar(result)),
    ]
    counts = sum(
        np.bincount(status[row : row + _ROWS_AT_A_TIME].values.ravel(), minlength=len(Status))
        for row in range(0, len(status), _ROWS_AT_A_TIME)
    )
    for value, count in zip(Status, np.asarray(counts), strict=True):
        if count or value == Status.GOOD:
            share = f"{count / status.size:.1%}"
            share = "<0.1%" if count and share == "0.0%" else share
            label, text = f"  {share:>6}  {value.label:<15}", advice(value, cells, attrs)
            lines.append(wrapped(label + text, len(label)))
    lines += [
        _labelled("Canopy in good cells", _height(cells, attrs.get("lowest_resolved_height", 0))),
        _labelled("Terrain above the flattening surface", _terrain(cells, attrs)),
    ]
    return "\n".join(filter(None, lines))


def warning_digest(result: xr.Dataset) -> str:
    """The first clause of each warning, whose whole text was printed when it arose."""
    warnings = str(result.attrs.get("warnings", "")).splitlines()
    clauses = (re.split(r"[.:] |\.$", text)[0] for text in warnings)
    return _labelled("Warnings (in full above)", "; ".join(clauses))


def next_step(result: xr.Dataset, stack: Path, output: Path) -> str:
    """The command to run next: a check of the stack if the fit went badly, else a plot."""
    source, written = (shlex.quote(str(path)) for path in (stack, output))
    status = sample(result.variables["status"], *_SAMPLE)
    if 2 * np.sum(status == Status.GOOD) <= np.sum(status != Status.NO_DATA):
        first = f"mbpolinsar info {source}", "checks the stack, since most cells are not good"
    elif result.attrs.get("warnings"):
        first = f"mbpolinsar info {source}", "checks the stack; see to the warnings first"
    else:
        first = f"mbpolinsar plot {written}", "draws the maps"
    steps = first, (f"mbpolinsar info {written}", "lists every prior and assumption")
    width = max(len(command) for command, _ in steps)
    return "Next: " + "\n      ".join(f"{command:<{width}}  # {does}" for command, does in steps)


def notes_table(result: xr.Dataset) -> str:
    """The attributes in which a fit states its assumptions, with a line for each clause."""
    attrs, lines = result.attrs, []
    for name in ("mbpolinsar_version", *attrs.get("notes", "").split()):
        for number, clause in enumerate(str(attrs.get(name, "unknown")).split("; ")):
            lines.append(wrapped(f"{'' if number else name:<19} {clause}", 22))
    return "\n".join([f"{'Attribute':<19} Value", *lines])


def _labelled(label: str, text: str) -> str:
    return text and wrapped(f"{label}: {text}")


def _effects(result: xr.Dataset) -> list[str]:
    """What the fit modelled or removed, besides the layers."""
    kept = result.get("pass_coherence_volume", xr.DataArray(1.0)).values
    shift = result.attrs.get("range_shift", "").startswith("modelled")
    effects = {
        "slope": not result.attrs.get("slope", "taken as zero").startswith("taken as zero"),
        "range spectral shift": "range_resolution" in result or shift,
        "noise": "noise" in result,
        "temporal decorrelation": "temporal_coherence" in result or "motion_variance" in result,
        "losses between tracks": bool(np.any((kept > 0) & (kept < NOTABLE_COHERENCE))),
        "phase errors": "calibration" in result.attrs.get("notes", "").split(),
    }
    return [name for name, applied in effects.items() if applied]


def _lidar(result: xr.Dataset) -> str:
    if "lidar_shots" not in result.attrs:
        return ""
    shots = re.split(r"; [\d,]+ consulted", result.attrs["lidar_shots"])[0]
    if "lidar_factor" not in result:
        return f"{shots}. They did not change the heights."
    factor, before, after = (
        float(result[f"lidar_{name}"]) for name in ("factor", "rmse_before", "rmse_after")
    )
    return (
        f"{shots}. The heights were multiplied by {factor:.2f}, and their cross-validated RMSE is "
        f"{after:.1f} m, against {before:.1f} m without lidar."
    )


def _height(cells: dict[str, np.ndarray], lowest: float) -> str:
    """Of the good cells with a canopy; the baselines resolve none under `lowest` metres."""
    good = cells["status"] == Status.GOOD
    if "height" not in cells or not good.any():
        return ""
    forest, text, middle = good & (cells["height"] > 0), "none", 0.0
    if forest.any():
        low, middle, high = np.percentile(cells["height"][forest], [5, 50, 95])
        digits = 1 if middle >= 3 else 2  # crops need centimetres
        text = (
            f"median {middle:.{digits}f} m{_error(cells, 'height', forest)}, "
            f"90% from {low:.{digits}f} to {high:.{digits}f} m"
        )
    caveat = f". The baselines are too short to measure a canopy under {lowest:.3g} m well."
    return text + caveat * bool(middle < lowest)


def _terrain(cells: dict[str, np.ndarray], attrs: Mapping[Any, Any]) -> str:
    good = cells["status"] == Status.GOOD
    if "ground_height" not in cells or not (error := _error(cells, "ground_height", good)):
        return ""
    middle = f"median {np.median(cells['ground_height'][good]):z.1f} m{error}"
    datum = attrs.get("calibration", "").partition("ground_height is ")[2]
    return f"{middle}, {datum}" if datum else middle


def _error(cells: dict[str, np.ndarray], name: str, where: np.ndarray) -> str:
    """The median of the best uncertainty that there is; nothing if the parameter was fixed."""
    for ending, kind in (("uncertainty", "total uncertainty"), ("std", "speckle alone")):
        values = cells.get(f"{name}_{ending}", np.zeros(where.shape))[where]
        if (values > 0).any():
            return f" +/- {np.nanmedian(values):.2g} m ({kind})"
    return ""
