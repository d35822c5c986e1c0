"""Figures of a fit's result."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mbpolinsar.errors import InputError
from mbpolinsar.invert.status import Status
from mbpolinsar.plot.panels import Limits, Panel, PanelGrid, label, robust_limits, uncertainty_of
from mbpolinsar.signal.polarimetry import entropy_alpha, pauli_rgb
from mbpolinsar.stack.lazy import IMAGE

# Title and colour map of the variables that lead the figure, and are compared with a truth.
_HEIGHTS = {"height": ("Height", "viridis"), "ground_height": ("Terrain", "cividis")}
_STATUS_COLOURS = [
    *("#e8f3e4", "#bbbbbb", "#555555", "#cc79a7", "#e69f00"),
    *("#d55e00", "#0072b2", "#f0e442", "#56b4e9"),
]
_DB = 10 / np.log(10)
_MOST_MAPS = 4  # estimates shown beside the status


def plot_result(
    result: xr.Dataset, truth: xr.Dataset | None = None, title: str | None = None
) -> Figure:
    """An overview of any method's result: layers in Pauli colours, status, and the main estimates.

    Height and terrain are compared with `true_height` and `true_ground_height`, if those are in
    `truth` (a simulated stack on the result's grid) or in the result itself.
    """
    grid = PanelGrid(result)
    panels = result_panels(grid, result, truth)
    return grid.figure(panels, 3 if len(panels) in (5, 6, 9) else 4, title)


def result_panels(grid: PanelGrid, result: xr.Dataset, truth: xr.Dataset | None) -> list[Panel]:
    """The panels of `plot_result`."""
    if truth is not None and any(truth.sizes.get(dim) != result.sizes[dim] for dim in IMAGE):
        raise InputError("The truth must lie on the result's grid: fit with stride 1x1.")
    truth = result if truth is None else truth
    layers = _layers(result, grid)
    basis = "Pauli RGB" if layers and layers["Total"].shape[-1] == 3 else "amplitude"
    panels = [
        grid.colour_panel(pauli_rgb(matrix, layers["Total"]), f"{name}, {basis}")
        for name, matrix in layers.items()
    ]
    if "status" in result:
        panels.append(partial(_draw_status, grid, grid.read(result["status"])))
    true_maps: list[Panel] = []
    comparisons: list[Panel] = []
    for name in _main_maps(result):
        values = grid.read(result[name])
        heading, colours = _HEIGHTS.get(name, (None, "magma"))
        heading, limits = label(result[name], heading), None
        if name in _HEIGHTS and f"true_{name}" in truth:
            true = grid.read(truth[f"true_{name}"])
            limits = robust_limits(values, true)
            true_maps.append(grid.map_panel(true, f"True {heading.lower()}", colours, limits))
            comparisons.append(partial(_draw_comparison, true, values, heading, limits))
        panels.append(grid.map_panel(values, heading, colours, limits))
    panels += true_maps + comparisons
    if not panels:
        raise InputError(f"{result.encoding.get('source', 'The result')} holds no map to plot.")
    return panels


def plot_entropy_alpha(result: xr.Dataset, title: str | None = None) -> Figure:
    """Entropy, anisotropy and mean alpha of the total, the ground and the volume."""
    grid = PanelGrid(result)
    layers = _layers(result, grid)
    if not layers or layers["Total"].shape[-1] < 2:
        raise InputError(
            f"{result.encoding.get('source', 'The result')} has no t_ground and t_volume of two "
            "or three channels. Fit a polarimetric stack with --method auto or two-layer."
        )
    entropy, anisotropy, alpha = entropy_alpha(np.stack(list(layers.values())))
    rows = [
        ("entropy", entropy, "viridis", (0.0, 1.0)),
        ("anisotropy", anisotropy, "cividis", (0.0, 1.0)),
        ("mean alpha (degrees)", np.degrees(alpha), "RdYlBu_r", (0.0, 90.0)),
    ]
    panels: list[Panel] = [
        grid.map_panel(values, f"{layer}, {name}", colours, limits)
        for name, maps, colours, limits in rows
        for layer, values in zip(layers, np.asarray(maps), strict=True)
    ]
    return grid.figure(panels, 3, title)


def plot_backscatter(result: xr.Dataset, title: str | None = None) -> Figure:
    """Each channel's ground and volume backscatter and their ratio, in dB.

    Cells that hold only a limit are hatched, and each title gives the others' median error.
    """
    grid = PanelGrid(result)
    pol = [
        p for p in result.attrs.get("pol", "").split() if f"ground_to_volume_{p.lower()}" in result
    ]
    if not pol:
        raise InputError(
            f"{result.encoding.get('source', 'The result')} has no backscatter maps. "
            "Fit the stack with --method auto or two-layer."
        )

    def panel(stem: str, heading: str, colours: str, channel: str) -> Panel:
        values, std = (grid.read(result[f"{stem}_{channel.lower()}{end}"]) for end in ("", "_std"))
        layers = [name for name in ("ground", "volume") if name in stem]
        flags = [result[f"{name}_backscatter_{channel.lower()}_is_limit"] for name in layers]
        limited = np.sum([*map(grid.read, flags)], 0) > 0
        measured = (values > 0) & ~limited
        heading = f"{heading}, {channel} (dB)"
        if measured.any():
            heading += (
                f", \N{PLUS-MINUS SIGN}{np.median(std[measured] / values[measured]) * _DB:.1f}"
            )
        decibels = _DB * np.log(np.where(values > 0, values, np.nan))
        return grid.map_panel(decibels, heading, colours, hatched=limited)

    rows = [
        ("ground_backscatter", "Ground", "copper"),
        ("volume_backscatter", "Volume", "viridis"),
        ("ground_to_volume", "Ground to volume", "cividis"),
    ]
    title = f"{title or 'Backscatter'}\nhatched: only a limit"
    return grid.figure([panel(*row, channel) for row in rows for channel in pol], len(pol), title)


def _layers(result: xr.Dataset, grid: PanelGrid) -> dict[str, np.ndarray]:
    if "t_ground" not in result or "t_volume" not in result:
        return {}
    ground, volume = grid.read(result["t_ground"]), grid.read(result["t_volume"])
    return {"Total": ground + volume, "Ground": ground, "Volume": volume}


def _main_maps(result: xr.Dataset) -> list[str]:
    maps = [
        str(name)
        for name, variable in result.data_vars.items()
        if set(variable.dims) == set(IMAGE)
        and variable.dtype.kind == "f"
        and not str(name).startswith("true_")
        and name not in ("latitude", "longitude", "incidence")
    ]
    spread = getattr(uncertainty_of(result, "height"), "name", "")
    leading = [name for name in (*_HEIGHTS, spread, "extinction") if name in maps]
    superseded = {f"{name}_std" for name in maps if f"{name}_uncertainty" in maps}
    others = sorted(
        set(maps) - set(leading) - superseded,
        key=lambda name: (name.endswith(("_std", "_uncertainty")), name),
    )
    return (leading + others)[:_MOST_MAPS]


def _draw_status(grid: PanelGrid, status: np.ndarray, axes: Axes) -> None:
    palette = ListedColormap(_STATUS_COLOURS)
    grid.show(status, "Status", axes, cmap=palette, vmin=-0.5, vmax=palette.N - 0.5)
    entries = []
    for value in Status:
        if share := np.mean(status == value):
            amount = "<0.1%" if share < 1e-3 else f"{share:.1%}"
            entries.append(Patch(fc=palette(value), ec="0.4", label=f"{value.label} {amount}"))
    axes.legend(handles=entries, loc="lower right", fontsize=7, framealpha=0.85)


def _draw_comparison(
    true: np.ndarray, estimate: np.ndarray, heading: str, limits: Limits, axes: Axes
) -> None:
    known = np.isfinite(true) & np.isfinite(estimate)
    margin = 0.08 * (limits[1] - limits[0])
    span = (limits[0] - margin, limits[1] + margin)
    axes.set_title(f"{heading} against the truth", parse_math=False)
    axes.plot(span, span, color="0.3", linewidth=0.7)
    if known.any():
        true, estimate = true[known], estimate[known]
        axes.hist2d(true, estimate, bins=70, range=[span, span], cmin=1, cmap="YlGnBu", norm="log")
        error = np.abs(estimate - true)
        summary = f"median error {np.median(error):.2f}\nRMSE {np.sqrt(np.mean(error**2)):.2f}"
        axes.text(0.97, 0.04, summary, transform=axes.transAxes, ha="right", fontsize=9)
    axes.set(xlabel="truth", ylabel="estimate", xlim=span, ylim=span)
