"""Compare a layer of a result with a reference, such as lidar heights."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.export import image_layers
from mbpolinsar.io.gdal import gdal_image, open_raster
from mbpolinsar.io.maps import Image, cell_positions, image_of, is_located, own_grid
from mbpolinsar.io.native import open_dataset
from mbpolinsar.recipe import Recipe
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.normalise import about
from mbpolinsar.stack.values import decoded, in_unit

__all__ = ["Comparison", "compare"]

_MOST_POINTS = 32  # along each side of a cell
_LARGEST_READ = 2048  # reference pixels along each side of a block of cells

Positions = Float[np.ndarray, "2 azimuth range"]


@dataclass(frozen=True)
class Comparison:
    """An estimate and its reference on the result's grid, NaN where they are not compared."""

    name: str
    units: str
    estimate: Image
    reference: Image

    def pairs(self) -> tuple[Float[np.ndarray, " cell"], Float[np.ndarray, " cell"]]:
        """The estimates and reference values of the compared cells."""
        both = np.isfinite(self.estimate) & np.isfinite(self.reference)
        return self.estimate[both].astype(float), self.reference[both].astype(float)

    @property
    def cells(self) -> int:
        """The number of compared cells."""
        return len(self.pairs()[0])

    @property
    def bias(self) -> float:
        """The mean of estimate minus reference."""
        return float(np.mean(np.subtract(*self.pairs())))

    @property
    def rmse(self) -> float:
        """The root mean square of estimate minus reference, bias included."""
        return float(np.sqrt(np.mean(np.subtract(*self.pairs()) ** 2)))

    @property
    def r2(self) -> float:
        """The squared Pearson correlation; NaN if either side is constant."""
        pairs = self.pairs()
        return float(np.corrcoef(pairs)[0, 1] ** 2) if np.ptp(pairs, axis=1).all() else np.nan

    def __str__(self) -> str:
        unit = "" if self.units in ("", "1") else f" {self.units}"
        r2 = "undefined" if np.isnan(self.r2) else f"{self.r2:.3f}"
        return (
            f"cells  {self.cells}\nbias   {self.bias:+.2f}{unit}\n"
            f"RMSE   {self.rmse:.2f}{unit}\nr2     {r2}"
        )


def compare(
    result: xr.Dataset,
    reference: str | PathLike[str] | np.ndarray,
    layer: str = "height",
    *,
    reference_layer: str | None = None,
    over_window: bool = False,
    good_only: bool = False,
) -> Comparison:
    """Compare `layer` with the mean of `reference` over each cell.

    Args:
        result: The result of a fit.
        reference: A GDAL raster, NetCDF or Zarr file, or array. It is matched by map position if
            both are georeferenced; otherwise it must have the result's or the stack's shape.
        layer: The result's variable.
        reference_layer: The reference's variable or band number. By default `true_<layer>`,
            `layer`, or band 1.
        over_window: Average the reference over each cell's window, as the radar data were.
        good_only: Leave out the cells whose status is not 0.
    """
    with about(result):
        if layer not in image_layers(result):
            raise unknown_name("layer", layer, image_layers(result))
        sizes = Recipe.of({key: result.attrs.get(key, 1) for key in ("window", "stride")})
    units = str(result[layer].attrs.get("units", ""))
    name = "The reference" if isinstance(reference, np.ndarray) else str(reference)
    image, crs, transform = _reference_image(reference, layer, reference_layer)
    image = in_unit(name, image, "m") if units == "m" else decoded(name, image)
    estimate = image_of(result, layer).astype(np.float32)
    if crs and is_located(result) and min(estimate.shape) > 1:
        x, y = cell_positions(result, crs)
        inverse = ~transform
        centres = np.array([inverse.d, inverse.a])[:, None, None] * x
        centres += np.array([inverse.e, inverse.b])[:, None, None] * y
        centres += np.array([inverse.f, inverse.c])[:, None, None]
        sides = np.array(np.gradient(centres, axis=(1, 2)))
    else:
        step = _step(name, image.shape, estimate.shape, sizes.stride)
        centres = (np.indices(estimate.shape) + 0.5) * step[:, None, None]
        sides = np.broadcast_to(np.diag(step)[..., None, None], (2, *centres.shape))
    if over_window:
        sides = sides * np.divide(sizes.window, sizes.stride)[:, None, None, None]
    if good_only and "status" in result:
        estimate[image_of(result, "status") != 0] = np.nan
    comparison = Comparison(layer, units, estimate, _cell_means(image, centres, sides))
    if not comparison.cells:
        raise InputError(f"{name} has no value at any cell with an estimate. Do the two overlap?")
    return comparison


def _reference_image(
    reference: str | PathLike[str] | np.ndarray, layer: str, chosen: str | None
) -> tuple[xr.Variable, Any, Any]:
    """The reference as a lazy image, with its coordinate system and affine transform if any."""
    if isinstance(reference, np.ndarray):
        if reference.ndim != 2:
            raise InputError(f"The reference must be an image, not shaped {reference.shape}.")
        return xr.Variable(IMAGE, reference), None, None
    path = Path(reference)
    if path.suffix.lower() in (".nc", ".zarr"):
        dataset = open_dataset(path)
        chosen = chosen or (f"true_{layer}" if f"true_{layer}" in dataset else layer)
        with about(dataset):
            if chosen in dataset and not dataset[chosen].ndim and set(IMAGE) <= set(dataset.dims):
                return xr.Variable(IMAGE, image_of(dataset, chosen)), None, None
            if chosen not in image_layers(dataset):
                raise unknown_name("reference layer", chosen, image_layers(dataset))
            grid = own_grid(dataset)
        return dataset.variables[chosen], grid.crs, grid.transform
    if not (chosen or "1").isdecimal():
        raise InputError(f"{path} has numbered bands: give the reference layer as a number from 1.")
    image = gdal_image(path, int(chosen or 1))
    with open_raster(path) as raster:
        return image, raster.crs, raster.transform


def _step(name: str, given: tuple, cells: tuple, stride: tuple[int, int]) -> np.ndarray:
    """Reference pixels per cell, for a reference on the result's grid or on the stack's."""
    if given == cells:
        return np.ones(2)
    if (np.abs(np.multiply(cells, stride) - given) < stride).all():
        return np.array(stride, float)
    raise InputError(
        f"Mismatched shapes: {name} is {given[0]} x {given[1]} and the result {cells[0]} x "
        f"{cells[1]}, and they are not both georeferenced. Resample it to the stack's grid."
    )


def _cell_means(
    image: xr.Variable, centres: Positions, sides: Float[np.ndarray, "2 2 azimuth range"]
) -> Image:
    """The mean of `image` over parallelograms, from a grid of points about one pixel apart.

    `centres` are (row, column) positions in `image`, and `sides` each cell's two edge vectors.
    """
    rows, columns = centres.shape[1:]
    means = np.full((rows, columns), np.nan, np.float32)
    lengths = [side[np.isfinite(side)] for side in np.linalg.norm(sides, axis=1)]
    if not all(side.size for side in lengths):
        return means
    extent = np.maximum([np.median(side) for side in lengths], 1)
    counts = np.minimum(np.ceil(extent - 1e-3), _MOST_POINTS)
    down, across = np.meshgrid(*((np.arange(count) + 0.5) / count - 0.5 for count in counts))
    offsets = np.stack([down.ravel(), across.ravel()])
    edge = int(np.clip(_LARGEST_READ / extent.max(), 1, 1024 / np.sqrt(counts.prod())))
    for top in range(0, rows, edge):
        for left in range(0, columns, edge):
            block = (..., slice(top, top + edge), slice(left, left + edge))
            spread = np.tensordot(np.nan_to_num(sides[block]), offsets, (0, 0))
            values = _values_at(image, *np.floor(centres[block][..., None] + spread))
            known = np.isfinite(values)
            total, count = np.where(known, values, 0).sum(-1), known.sum(-1)
            means[block] = np.where(2 * count >= down.size, total / np.maximum(count, 1), np.nan)
    return means


def _values_at(image: xr.Variable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    values = np.full(rows.shape, np.nan)
    inside = (rows >= 0) & (rows < image.shape[0]) & (columns >= 0) & (columns < image.shape[1])
    if inside.any():
        rows, columns = rows[inside].astype(int), columns[inside].astype(int)
        window = image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1].values
        values[inside] = window[rows - rows.min(), columns - columns.min()]
    return values
