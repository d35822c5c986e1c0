"""The figures of a ground-based sweep (Zhou and Cloude's figures 4 to 7), and its range gate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.plot.coherence import draw_unit_circle
from mbpolinsar.signal.optimisation import coherence_region
from mbpolinsar.signal.statistics import cramer_rao_bounds
from mbpolinsar.sweep.result import total_uncertainty

_FREQUENCY = "frequency (GHz)"
_MOST_BASELINES = 4


def plot_sweep(result: xr.Dataset, figure: str | None = None) -> Figure:
    """One figure of a `fit_sweep` or `fit_sweep_series` result.

    Args:
        result: As returned, or read back from its file.
        figure: "coherence" (magnitude and phase against frequency, with the fitted model),
            "regions" (coherence regions across the band), "height" (the per-band estimates
            against frequency) or "range" (the range profile and the gate); the first by default.
            A series has one figure, "height", which is against time.
    """
    if "height" not in result and (figure == "height" or "sweep" in result.dims):
        raise InputError("This figure shows the parameter `height`, which the result lacks.")
    if "sweep" in result.dims and result.attrs.get("method") == "sweep":
        if figure not in (None, "height"):
            raise unknown_name("figure of a series", str(figure), ["height"])
        return _growth(result)
    figure = figure or "coherence"
    if figure not in _FIGURES:
        raise unknown_name("figure", figure, _FIGURES)
    if "fitted_coherence" not in result:
        raise InputError("plot_sweep draws the result of `fit_sweep`. This dataset is not one.")
    drawn = _FIGURES[figure](result)
    for axes in drawn.axes:
        if axes.lines:
            axes.grid(color="0.92")
    return drawn


def _baselines(result: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Up to four baselines with their titles, from the longest to the shortest."""
    order = np.argsort(-np.abs(result["kz"].values[:, 0]), kind="stable")
    chosen = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_BASELINES)).astype(int)]
    pairs = [result.isel(baseline=index) for index in chosen]
    return [(f"{float(p['lower_antenna']):g} to {float(p['upper_antenna']):g} m", p) for p in pairs]


def _coherence(result: xr.Dataset) -> Figure:
    baselines, gigahertz = _baselines(result), result["frequency"].values / 1e9
    figure = Figure((2.5 + 4 * len(baselines), 6.4), layout="constrained")
    columns = figure.subplots(2, len(baselines), sharex=True, squeeze=False).T
    for (top, bottom), (title, pair) in zip(columns, baselines, strict=True):
        for colour, name in enumerate(result["pol"].values):
            measured, fitted = (
                pair[v].sel(pol=name).values for v in ("coherence", "fitted_coherence")
            )
            variances = cramer_rao_bounds(np.abs(measured), pair["looks"].values)
            magnitude_std, phase_std = np.sqrt(np.abs(variances))
            model_phase = np.unwrap(np.angle(fitted))
            phase = model_phase + np.angle(measured / fitted)
            dots = {"fmt": "o", "color": f"C{colour}", "markersize": 4, "elinewidth": 0.8}
            top.errorbar(gigahertz, np.abs(measured), magnitude_std, label=name, **dots)
            top.plot(gigahertz, np.abs(fitted), color=f"C{colour}")
            bottom.errorbar(gigahertz, np.degrees(phase), np.degrees(phase_std), **dots)
            bottom.plot(gigahertz, np.degrees(model_phase), color=f"C{colour}")
        soil = np.degrees(pair["kz"].values * float(result.get("ground_height", 0)))
        bottom.plot(gigahertz, soil, "--", color="0.4", label="fitted soil")
        top.set(title=f"Antenna {title}", ylim=(None, 1))
        bottom.set(xlabel=_FREQUENCY)
    top, bottom = columns[0]
    top.set(ylabel="coherence magnitude")
    top.legend(title="measured (dots), fitted (lines)", ncols=3, frameon=False)
    bottom.set(ylabel="phase from the reference level (deg)")
    bottom.legend(frameon=False)
    return figure


def _regions(result: xr.Dataset) -> Figure:
    title, pair = _baselines(result)[0]
    channels, gigahertz = result.sizes["pol"], result["frequency"].values / 1e9
    ends = np.isin(result["antenna_height"], [pair["lower_antenna"], pair["upper_antenna"]])
    rows = np.repeat(ends, channels)
    covariance = result["covariance"].values[:, rows][:, :, rows]
    points = pair["coherence"].values.T
    outlines = points
    if channels > 1:
        scale = np.trace(covariance, axis1=1, axis2=2).real[:, None, None]
        outlines = np.asarray(coherence_region(covariance / scale))
    soil = np.exp(1j * pair["kz"].values * float(result.get("ground_height", 0)))
    colours = ScalarMappable(Normalize(gigahertz[0], gigahertz[-1]), colormaps["viridis"])

    figure = Figure((11, 5), layout="constrained")
    whole, near = figure.subplots(1, 2)
    for axes in (whole, near):
        for outline, ground, colour in zip(outlines, soil, colours.to_rgba(gigahertz), strict=True):
            closed = np.append(outline, outline[0])
            axes.plot(closed.real, closed.imag, "-" if channels > 1 else "o", color=colour)
            axes.plot(ground.real, ground.imag, "x", color=colour)
        draw_unit_circle(axes)
    shown = np.append(outlines, soil)
    middle = (np.ptp(shown.real) / 2 + shown.real.min(), np.ptp(shown.imag) / 2 + shown.imag.min())
    reach = 0.55 * max(np.ptp(shown.real), np.ptp(shown.imag), 1e-3) * np.array([-1, 1])
    whole.set(title=f"Coherence regions, {title}")
    near.set(title="Enlarged; crosses: the soil", xlim=middle[0] + reach, ylim=middle[1] + reach)
    figure.colorbar(colours, ax=near, label=_FREQUENCY)
    return figure


def _height(result: xr.Dataset) -> Figure:
    figure = Figure((7.5, 4.8), layout="constrained")
    axes, gigahertz = figure.subplots(), result["frequency"].values / 1e9
    height, std = float(result["height"]), float(total_uncertainty(result, "height"))
    axes.axhline(
        height, color="k", label=f"joint fit, {height:.3f} \N{PLUS-MINUS SIGN} {std:.3f} m"
    )
    axes.axhspan(height - std, height + std, color="k", alpha=0.1, linewidth=0)
    if "true_height" in result.attrs:
        axes.axhline(result.attrs["true_height"], color="k", linestyle=":", label="simulated truth")
    for colour, (title, pair) in enumerate(_baselines(result)):
        style: dict[str, Any] = {"color": f"C{colour}", "markersize": 4}
        axes.plot(gigahertz, pair["compensated_height"], "o-", label=f"eq. 9, {title}", **style)
        axes.plot(gigahertz, pair["phase_height"], "s--", label=f"phase only, {title}", **style)
    axes.set(title="Plant height", xlabel=_FREQUENCY, ylabel="height above the soil (m)")
    axes.set_ylim(min(0, axes.get_ylim()[0]), 1.1 * axes.get_ylim()[1])
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _growth(series: xr.Dataset) -> Figure:
    """Each plant's height against time; without times, the sweeps side by side."""
    count, timed = series.sizes["sweep"], "time" in series
    plants = series["plant"].values if "plant" in series else np.full(count, "")
    x = series["time"].values if timed else np.arange(count)
    height, std = series["height"].values, total_uncertainty(series, "height").values
    vague = np.array(["height" in str(names).split() for names in series["undetermined"].values])
    doubtful = vague | (series["status"].values != 0)

    figure = Figure((8.5, 4.8), layout="constrained")
    axes, legend = figure.subplots(), list[tuple[Any, str]]()
    for number, plant in enumerate(dict.fromkeys(plants)):
        (own,) = np.nonzero(plants == plant)
        own = own[np.argsort(x[own], kind="stable")]
        colour, marker = f"C{number % 10}", "os^Dv"[number // 10 % 5]
        style: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": "-" * timed}
        bars = axes.errorbar(x[own], height[own], std[own], capsize=2, markersize=5, **style)
        hollow = own[doubtful[own]]
        axes.plot(x[hollow], height[hollow], marker, color=colour, mfc="white", zorder=3)
        if "true_height" in series:
            axes.plot(x[own], series["true_height"].values[own], "x", color="k", zorder=4)
        if plant and timed:
            legend.append((bars, plant))
    if doubtful.any():
        legend.append((Line2D([], [], color="0.3", marker="o", mfc="white", ls=""), "doubtful fit"))
    if "true_height" in series:
        legend.append((Line2D([], [], color="k", marker="x", ls=""), "simulated truth"))
    if legend:
        box = figure.legend(
            *zip(*legend, strict=True), loc="outside right upper", ncols=1 + len(legend) // 18
        )
        for text in box.get_texts():
            text.set_parse_math(False)
    if x.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif timed:
        axes.set(xlabel="day")
    else:
        names = [plant or str(index) for index, plant in enumerate(plants)]
        axes.set_xticks(x, names, parse_math=False, rotation=90 * (len("".join(names)) > 60))
    axes.set(title="Plant height, with its total uncertainty", ylabel="height above the soil (m)")
    axes.set_ylim(bottom=0)
    axes.grid(color="0.92")
    return figure


def _range(result: xr.Dataset) -> Figure:
    figure = Figure((7.5, 4), layout="constrained")
    axes, power = figure.subplots(), result["range_profile"].values
    axes.plot(result["offset"], 10 * np.log10(np.maximum(power / power.max(), 1e-12)))
    axes.axvspan(*result.attrs["gate"], color="C2", alpha=0.15, linewidth=0, label="gate")
    axes.set(title="Range profile", xlabel="beyond the reference point (m)", ylabel="power (dB)")
    axes.legend(frameon=False)
    return figure


_FIGURES: dict[str, Callable[[xr.Dataset], Figure]] = {
    "coherence": _coherence,
    "regions": _regions,
    "height": _height,
    "range": _range,
}
