"""The picture that checks a fit: the data's tomogram beside the model's."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from mbpolinsar.errors import InputError
from mbpolinsar.invert.status import Status
from mbpolinsar.pipeline.sections import cut_tomogram
from mbpolinsar.pipeline.tomography import resolution_text
from mbpolinsar.plot.panels import in_metres, metres_label, uncertainty_of

_DYNAMIC_RANGE = 12.0  # dB below each cell's peak
_SOURCES = {"power": "Data", "fitted_power": "Fitted model"}
_TERRAIN, _TOP, _LIDAR = "#e69f00", "#009e73", "#d7191c"


def plot_section(section: xr.Dataset, title: str | None = None) -> Figure:
    """A `pipeline.section`, or the middle row of a tomogram, with each cell scaled to its peak.

    Over it lie the fitted terrain and canopy top, with bands of one standard deviation of terrain
    and height, and any lidar heights, standing on that terrain.
    """
    section = _as_section(section)
    figure = Figure((12, 1.2 + 2.7 * section.sizes["channel"]), layout="constrained")
    draw_section(figure, section, title)
    return figure


def draw_section(figure: Figure | SubFigure, section: xr.Dataset, title: str | None = None) -> None:
    """Fill a figure, or a part of one, with a row of panels for each channel."""
    sources = [name for name in _SOURCES if name in section]
    panels = figure.subplots(
        section.sizes["channel"], len(sources), sharex=True, sharey=True, squeeze=False
    )
    cells, z, along = section["cell"].values, section["z"].values, section.attrs["along"]
    edges = _abscissa(section, np.append(cells, cells[-1] + 1) - 0.5)
    if "position" in section.coords and in_metres(section["position"]):
        along = metres_label(section["position"], along)
    levels = np.concatenate([z[:1], (z[1:] + z[:-1]) / 2, z[-1:]])
    palette = colormaps["bone_r"].with_extremes(bad="#f3e6ee")
    for (row, column), axes in np.ndenumerate(panels):
        power = section[sources[column]].isel(channel=row)
        image = axes.pcolorfast(
            edges, levels, _relative(power.values).T, cmap=palette, vmin=-_DYNAMIC_RANGE, vmax=0
        )
        axes.set_title(f"{_SOURCES[sources[column]]}, {power['channel'].item()}", fontsize=11)
        _draw_canopy(axes, section)
        axes.set(xlim=edges[[0, -1]], ylim=z[[0, -1]], xlabel=along, ylabel="z (m)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.label_outer()
    figure.colorbar(
        image, ax=panels, label="dB below the cell's peak", pad=0.01, aspect=12 * len(panels)
    )
    _finish(figure, panels[0, 0], section, title)


def plot_cell_profile(section: xr.Dataset, title: str | None = None) -> Figure:
    """The measured and the fitted power against height, for a `pipeline.section` of one cell."""
    section = _as_section(section)
    if section.sizes["cell"] != 1:
        raise InputError("A profile shows one cell: give both its --azimuth and its --range.")
    cell, count = section.isel(cell=0), section.sizes["channel"]
    figure = Figure((max(4.0 * count, 8), 5.2), layout="constrained")
    panels = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    for index, axes in enumerate(panels):
        for name, style in zip(_SOURCES, ("k-", "C0--"), strict=True):
            if name in cell:
                power = cell[name].isel(channel=index)
                axes.plot(power, cell["z"], style, label=_SOURCES[name].lower())
        for name, colour, (level,), (spread,) in _surfaces(section):
            axes.axhline(level, color=colour, label=name)
            if np.isfinite(level + spread):
                axes.axhspan(level - spread, level + spread, color=colour, alpha=0.2, linewidth=0)
        for number, top in enumerate(_lidar_tops(section)):
            axes.axhline(top, color=_LIDAR, linestyle=":", label=None if number else "lidar")
        axes.set(title=cell["channel"].values[index], xlabel="power", ylabel="z (m)")
        axes.set(xlim=(0, None), ylim=cell["z"].values[[0, -1]])
        axes.label_outer()
    _finish(figure, panels[0], section, title)
    return figure


def _as_section(dataset: xr.Dataset) -> xr.Dataset:
    return dataset if "cell" in dataset.dims else cut_tomogram(dataset)


def _abscissa(section: xr.Dataset, cells: np.ndarray) -> np.ndarray:
    """Fractional cell numbers in metres, if the section has those."""
    if "position" not in section.coords or not in_metres(section["position"]):
        return cells
    first, second = section["position"].values[:2].astype(float)
    return first + (cells - section["cell"].values[0]) * (second - first)


def _relative(power: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(np.maximum(power / power.max(-1, keepdims=True), 1e-9))


def _terrain(section: xr.Dataset) -> np.ndarray:
    zero = np.zeros(section.sizes["cell"])
    return section["ground_height"].values if "ground_height" in section else zero


def _surfaces(section: xr.Dataset) -> Sequence[tuple[str, str, np.ndarray, np.ndarray]]:
    """The label, colour, z and uncertainty of the terrain and of the canopy's top."""
    found = []
    for name, label, colour in (
        ("ground_height", "terrain", _TERRAIN),
        ("height", "canopy top", _TOP),
    ):
        if name in section:
            # On a slope the radar sees a canopy stretched, and so does its tomogram.
            base, scale = (
                (_terrain(section), section["stretch"].values) if name == "height" else (0, 1)
            )
            level, spread = base + scale * section[name].values, uncertainty_of(section, name)
            if spread is None:
                found.append((label, colour, level, level * np.nan))
            else:
                label = f"{label} \N{PLUS-MINUS SIGN} {spread.name}"
                found.append((label, colour, level, scale * spread.values))
    return found


def _lidar_tops(section: xr.Dataset) -> np.ndarray:
    if "lidar_height" not in section:
        return np.empty(0)
    nearest = np.round(section["lidar_cell"].values - section["cell"].values[0]).astype(int)
    nearest = np.clip(nearest, 0, section.sizes["cell"] - 1)
    stretched = section["stretch"].values[nearest] * section["lidar_height"].values
    return _terrain(section)[nearest] + stretched


def _draw_canopy(axes: Axes, section: xr.Dataset) -> None:
    cells = _abscissa(section, section["cell"].values)
    for name, colour, level, spread in _surfaces(section):
        axes.fill_between(
            cells, level - spread, level + spread, color=colour, alpha=0.35, linewidth=0
        )
        axes.plot(cells, level, color=colour, linewidth=1.3, label=name)
    if len(tops := _lidar_tops(section)):
        size = 5 if len(tops) < 40 else 3
        style: dict = {
            "color": _LIDAR,
            "markersize": size,
            "markeredgecolor": "white",
            "markeredgewidth": 0.4,
        }
        shots = _abscissa(section, section["lidar_cell"].values)
        axes.plot(shots, tops, "o", label="lidar, on that terrain", **style)
    if "status" in section and (doubted := section["status"].values != Status.GOOD).any():
        foot = np.full(doubted.sum(), 0.02)
        where = axes.get_xaxis_transform()
        axes.plot(
            cells[doubted], foot, "|", color="#cc79a7", transform=where, label="status not good"
        )


def _finish(figure: Figure | SubFigure, axes: Axes, section: xr.Dataset, title: str | None) -> None:
    attrs = section.attrs
    fixed = "azimuth" if attrs["along"] == "range" else "range"
    place = {fixed: attrs[fixed]}
    if section.sizes["cell"] == 1:
        place[attrs["along"]] = section["cell"].item()
    where = ", ".join(f"{dim} cell {index}" for dim, index in place.items())
    heading = f"{attrs['method'].capitalize()} at {where}: {resolution_text(attrs)}"
    if "height" in section and "fitted_power" not in section:
        heading += ". The result has no layers to focus."
    figure.suptitle(f"{title}\n{heading}" if title else heading, parse_math=False, fontsize=12)
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = 4 if section.sizes["cell"] > 1 else 3
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
