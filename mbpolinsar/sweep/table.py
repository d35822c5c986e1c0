"""A sweep's result as text for the terminal."""

import math

import numpy as np
import xarray as xr

from mbpolinsar.invert.status import Status
from mbpolinsar.signal.sweep.antenna_calibration import Quality
from mbpolinsar.sweep.files import member_name
from mbpolinsar.sweep.result import members, parameter_names, total_uncertainty


def sweep_table(result: xr.Dataset) -> str:
    """What was measured, the fitted parameters, the per-band heights and any warnings."""
    if "sweep" in result.dims:
        return _series(result)
    attrs = result.attrs
    heights = ", ".join(f"{height:g}" for height in result["antenna_height"].values)
    lines = [
        f"Antenna at {heights} m, incidence {math.degrees(attrs['incidence']):.1f} deg, "
        f"{attrs['angles']} angles, {attrs['looks']:.0f} independent looks",
        f"Gate {attrs['gate'][0]:+.2f} to {attrs['gate'][1]:+.2f} m from the reference point, "
        f"misfit {float(result['misfit']):.2f} (speckle alone gives up to about 1)",
    ]
    for label, prefix in (("Before calibration", ""), ("After, on another dihedral", "residual_")):
        if f"{prefix}isolation_db" in attrs:
            isolation, amplitude, phase = (attrs[prefix + name] for name in Quality._fields)
            lines.append(
                f"{label}: isolation {isolation:.1f} dB, "
                f"imbalance {amplitude:.2f} dB and {phase:.1f} deg"
            )
    lines += ["", *_parameters(result), "", *_bands(result)]
    lines += [f"Warning: {warning}" for warning in attrs["warnings"].splitlines()]
    return "\n".join(lines)


def _series(series: xr.Dataset) -> str:
    """A row for each measurement, with its levels and extinctions."""
    wanted = ("height", "ground_height", "extinction", "extinction_h", "extinction_v")
    names = [name for name in wanted if name in series]
    rows = [["", *(f"{name} ({series[name].attrs['units']})" for name in names), "status"]]
    notes = ["+/- is the total uncertainty; ? marks what the data do not determine."]
    for index, (labels, member) in enumerate(members(series)):
        cells = [member_name(labels) or f"sweep {index}"]
        for name in names:
            value, std = float(member[name]), float(total_uncertainty(member, name))
            digits = 3 if name.endswith("height") else 2
            spread = f"+/- {std:.{digits}f}" if std else "fixed"
            vague = name in member.attrs["undetermined"].split()
            cells.append(f"{value:.{digits}f} {spread}{' ?' * vague}")
        rows.append([*cells, Status(int(member["status"])).label])
        notes += [f"Warning: {cells[0]}: {text}" for text in member.attrs["warnings"].splitlines()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, "", *notes])


def _parameters(result: xr.Dataset) -> list[str]:
    lines = [f"{'Joint fit':<24}{'value':>9}{'std':>9}{'total':>9}"]
    for name in parameter_names(result):
        value, std = float(result[name]), float(result[f"{name}_std"])
        units = result[name].attrs["units"]
        units, digits = ("" if units == "1" else units), (3 if units == "m" else 2)
        total = float(total_uncertainty(result, name))
        spread = f"{std:>9.{digits}f}{total:>9.{digits}f}" if std else f"{'fixed':>9}{'':9}"
        note = "not determined" if name in result.attrs["undetermined"].split() else ""
        lines.append(f"{name:<24}{value:>9.{digits}f}{spread}  {units:<6}{note}".rstrip())
    return lines


def _bands(result: xr.Dataset) -> list[str]:
    longest = result.isel(baseline=int(np.abs(result["kz"].values[:, 0]).argmax()))
    channels = "".join(f"{f'|{name}|':>7}" for name in result["pol"].values)
    lines = [
        f"Sub-bands of the baseline {float(longest['lower_antenna']):g} to "
        f"{float(longest['upper_antenna']):g} m (kz in rad/m, heights in m)",
        f"{'GHz':>6}{'kz':>7}{'looks':>7}{channels}{'phase height':>14}{'eq. 9':>8}",
    ]
    for index in range(result.sizes["frequency"]):
        band = longest.isel(frequency=index)
        magnitudes = "".join(f"{value:>7.3f}" for value in np.abs(band["coherence"].values))
        lines.append(
            f"{float(band['frequency']) / 1e9:>6.2f}{float(band['kz']):>7.2f}"
            f"{float(band['looks']):>7.0f}{magnitudes}{float(band['phase_height']):>14.3f}"
            f"{float(band['compensated_height']):>8.3f}"
        )
    return lines
