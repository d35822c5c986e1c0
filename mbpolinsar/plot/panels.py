"""The pieces from which figures of maps are put together."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from mbpolinsar.errors import InputError
from mbpolinsar.io.export import uncertainty_layers
from mbpolinsar.io.maps import is_even
from mbpolinsar.stack.lazy import IMAGE

Panel = Callable[[Axes], object]
Limits = tuple[float, float]

_LARGEST_SIDE = 500  # cells; a panel has fewer pixels than this
_PANEL_WIDTH = 3.5  # inches


def in_metres(axis: xr.DataArray) -> bool:
    """Whether an image axis has evenly spaced coordinates in metres, to be drawn as such."""
    return axis.attrs.get("units") == "m" and axis.dtype.kind in "iuf" and is_even(axis.values)


def metres_label(axis: xr.DataArray, name: str) -> str:
    """With the size of a cell, since flags such as --azimuth count cells."""
    name = next(iter(re.findall("(?:slant|ground) range", str(axis.attrs.get("long_name")))), name)
    return f"{name} (m; cells of {abs(float(axis[1]) - float(axis[0])):.3g})"


class PanelGrid:
    """The maps of a dataset, thinned so that a scene of any size is quick to read and draw."""

    def __init__(self, dataset: xr.Dataset) -> None:
        if not set(IMAGE) <= set(dataset.dims):
            source = dataset.encoding.get("source", "The dataset")
            raise InputError(f"{source} holds no maps over azimuth and range to plot.")
        self.rows, self.columns = (dataset.sizes[dim] for dim in IMAGE)
        self._steps = {
            dim: slice(None, None, math.ceil(dataset.sizes[dim] / _LARGEST_SIDE)) for dim in IMAGE
        }
        self._labels, self._edges = [], []
        for dim in IMAGE:
            axis = dataset[dim]
            centres = axis.values.astype(float) if in_metres(axis) else np.arange(axis.size)
            half = (centres[1] - centres[0]) / 2 if axis.size > 1 else 0.5
            self._labels.append(metres_label(axis, dim) if in_metres(axis) else dim)
            self._edges.append((centres[0] - half, centres[-1] + half))
        # Panels keep the scene's proportions, unless it is a narrow strip.
        self.box_aspect = float(np.clip(self.rows / self.columns, 0.5, 1.5))

    def read(self, variable: xr.DataArray) -> np.ndarray:
        """Thinned values, azimuth and range first; a constant is spread over the grid."""
        thinned = variable.variable.isel(self._steps, missing_dims="ignore").compute()
        sizes = {
            dim: len(range(size)[self._steps[dim]])
            for dim, size in zip(IMAGE, (self.rows, self.columns), strict=True)
        }
        return thinned.set_dims(sizes | dict(thinned.sizes)).values

    def show(self, values: np.ndarray, title: str, axes: Axes, **style: object) -> AxesImage:
        """Draw thinned values or colours over the full grid's metres, or else its cell numbers."""
        extent = (*self._edges[1], *self._edges[0][::-1])
        options: dict = {"extent": extent, "aspect": "auto", "interpolation": "nearest", **style}
        axes.set_title(title, parse_math=False)
        place = axes.get_subplotspec()
        axes.set_xlabel(self._labels[1] if place is None or place.is_last_row() else "")
        axes.set_ylabel(self._labels[0] if place is None or place.is_first_col() else "")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        return axes.imshow(values, **options)

    def colour_panel(self, colours: np.ndarray, title: str) -> Panel:
        return partial(self.show, colours, title)

    def map_panel(
        self,
        values: np.ndarray,
        title: str,
        colours: str = "viridis",
        limits: Limits | None = None,
        hatched: np.ndarray | None = None,
    ) -> Panel:
        """A map with a colour bar. Cells without a value are grey."""
        low, high = limits or robust_limits(values)

        def draw(axes: Axes) -> None:
            palette = colormaps[colours].with_extremes(bad="0.8")
            image = self.show(values, title, axes, cmap=palette, vmin=low, vmax=high)
            if hatched is not None and hatched.any() and min(hatched.shape) > 1:
                place: dict = {"extent": image.get_extent(), "origin": "upper"}
                axes.contourf(hatched * 1.0, [0.5, 1.5], colors="none", hatches=["///"], **place)
            axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))

        return draw

    def figure(
        self, panels: Sequence[Panel], columns: int, title: str | None = None, below: float = 0.0
    ) -> Figure:
        """The panels in rows of `columns`, over an empty `subfigs[1]` of `below` inches."""
        columns = min(columns, len(panels))
        rows = math.ceil(len(panels) / columns)
        height = rows * (0.76 * _PANEL_WIDTH * self.box_aspect + 0.7) + 0.3 * bool(title)
        figure = Figure((columns * _PANEL_WIDTH, height + below), layout="constrained")
        if below:
            figure.subfigures(2, height_ratios=[height, below])
        maps = figure.subfigs[0] if below else figure
        for number, panel in enumerate(panels, 1):
            axes = maps.add_subplot(rows, columns, number, box_aspect=self.box_aspect)
            panel(axes)
            axes.title.set_fontsize(11)
        if title:
            maps.suptitle(title, parse_math=False)
        return figure


def robust_limits(*maps: np.ndarray) -> Limits:
    """A colour range that a few wild cells do not stretch."""
    values = np.concatenate([values[np.isfinite(values)] for values in maps])
    low, high = np.percentile(values, [1, 99]) if values.size else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-6 * abs(high) else 0.1 * abs(high) or 0.5
    return float(low - margin), float(high + margin)


def label(variable: xr.DataArray, name: str | None = None) -> str:
    """A name with the variable's units."""
    name = name or str(variable.name).replace("_", " ").capitalize()
    units = variable.attrs.get("units", "1")
    return name if units in ("1", "") else f"{name} ({units})"


def uncertainty_of(result: xr.Dataset, name: str) -> xr.DataArray | None:
    """The total uncertainty of a variable if the result has it, else that from speckle alone."""
    return next((result[layer] for layer in uncertainty_layers(result, name)), None)
