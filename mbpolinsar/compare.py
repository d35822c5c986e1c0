"""Compare a layer of a result with a reference, such as lidar heights."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from mbpolinsar.errors import DataWarning, InputError, unknown_name
from mbpolinsar.io.export import image_layers, not_good, uncertainty_layers
from mbpolinsar.io.layover import AT_SURFACE, Layover, cell_sizes, is_terrain
from mbpolinsar.io.lidar_files import Lidar, LidarReader, lidar_name, none_in_scene
from mbpolinsar.io.locate import image_indices, nearest_points
from mbpolinsar.io.maps import GEOGRAPHIC, Image, cell_positions, image_of, is_located, projected
from mbpolinsar.io.placed import PlacedImage
from mbpolinsar.io.reference import CANOPY_LAYERS, possible_values
from mbpolinsar.io.shots import Footprints, account
from mbpolinsar.recipe.settings import warn_ignored
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.nodata import within
from mbpolinsar.stack.normalise import about

__all__ = ["Comparison", "compare"]

_MOST_POINTS = 32  # along each side of a cell
_LARGEST_READ = 2048  # reference pixels along each side of a block of cells
_FEW_COVERED = 0.25  # of the cells with any data

Positions = Float[np.ndarray, "2 azimuth range"]


@dataclass(frozen=True)
class Comparison:
    """An estimate and its reference on the result's grid, NaN where they are not compared.

    Against shots, the arrays have one value for each shot in the scene. `notes` say how the two
    were matched, and what was skipped.
    """

    name: str
    units: str
    estimate: Image
    reference: Image
    uncertainty: Image | None = None
    uncertainty_name: str | None = None
    notes: tuple[str, ...] = ()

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

    @property
    def coverage(self) -> float:
        """The share of errors within one `uncertainty`: 0.68 if that is right. NaN without one."""
        if self.uncertainty is None:
            return np.nan
        error = np.abs(self.estimate - self.reference)
        counted = np.isfinite(error) & ~np.isnan(self.uncertainty)
        return float(np.mean((error <= self.uncertainty)[counted])) if counted.any() else np.nan

    def __str__(self) -> str:
        unit = "" if self.units in ("", "1") else f" {self.units}"
        r2 = "undefined" if np.isnan(self.r2) else f"{self.r2:.3f}"
        covered = f"\nwithin {self.uncertainty_name}: {self.coverage:.0%} of cells"
        return (
            f"cells  {self.cells}\nbias   {self.bias:+.2f}{unit}\n"
            f"RMSE   {self.rmse:.2f}{unit}\nr2     {r2}{'' if np.isnan(self.coverage) else covered}"
        )


def compare(
    result: xr.Dataset,
    reference: Lidar,
    layer: str = "height",
    *,
    reference_layer: str | None = None,
    over_window: bool = False,
    good_only: bool = False,
    reference_units: str | None = None,
    nodata: float | None = None,
    reference_crs: str | None = None,
    keep_layover: bool = False,
) -> Comparison:
    """Compare `layer` with the mean of `reference` over each cell, or with lidar shots.

    Args:
        result: The result of a fit.
        reference: A GDAL raster, a NetCDF or Zarr file, an array or a dataset. It is matched by
            position if both are georeferenced; otherwise it must have the result's or the stack's
            shape. Or shots: a table, a granule, a sparse raster, or a folder or list of those.
        layer: The result's variable.
        reference_layer: The reference's variable, band or column. By default `true_<layer>`,
            `layer`, its only map, or band 1.
        over_window: Average the reference over each cell's window, as the radar data were.
        good_only: Leave out the cells whose status is not 0.
        reference_units: The reference's unit of length, such as "ft", if it does not say.
        nodata: A value that marks no-data in the reference without being declared, such as 0.
        reference_crs: The coordinate system of a table's X and Y, such as "EPSG:32632".
        keep_layover: Match positions on the flattening surface. By default they are those of an
            exported map: terrain layers at the ground, and the others at the canopy's top.
    """
    with about(result):
        if layer not in image_layers(result):
            raise unknown_name("layer", layer, image_layers(result))
        sizes = cell_sizes(result)
    estimate, name = image_of(result, layer).astype(np.float32), lidar_name(reference)
    image = estimate.shape[0] * sizes.stride[0], estimate.shape[1] * sizes.stride[1]
    options = reference_layer, reference_crs, reference_units, nodata, layer
    found = LidarReader(result, image, *options).read(reference)
    if isinstance(found, Footprints):
        by_position = found.geographic
    else:
        by_position = bool(found.crs) and is_located(result) and min(estimate.shape) > 1
    layover = Layover.of(result) if by_position and not keep_layover else None
    placement = layover.describe(is_terrain(layer)) if layover else AT_SURFACE
    notes = (f"{layer} is placed {placement}",) * (by_position and "recipe" in result.attrs)
    if good_only and (left_out := not_good(result)) is not None:
        estimate[left_out] = np.nan
    spread = next(iter(uncertainty_layers(result, layer)), None)
    uncertainty = None if spread is None else image_of(result, spread)
    if isinstance(found, Footprints):
        if over_window:
            warn_ignored("over_window", "shots are compared one by one")
        cell, unseen = _cells_of_shots(found, result, layover, sizes.stride)
        if not (inside := cell >= 0).any():
            raise none_in_scene(found, name, image)
        estimate = np.where(unseen & good_only, np.nan, estimate.ravel()[cell])[inside]
        uncertainty = None if uncertainty is None else uncertainty.ravel()[cell[inside]]
        values, outside = found.height[inside], found.outside + int((~inside).sum())
        notes += (account(len(values), outside, found.missing, found.flagged),)
    else:
        if by_position:
            centres = found.pixels(*cell_positions(result, found.crs))
            sides = _sides(centres)
            if layover:
                longitude, latitude = layover.positions(is_terrain(layer))
                centres = found.pixels(*projected(longitude, latitude, GEOGRAPHIC, found.crs))
        else:
            found = PlacedImage(found.image)
            step = _step(name, found.image.shape, estimate.shape, sizes.stride)
            centres = (np.indices(estimate.shape) + 0.5) * step[:, None, None]
            sides = np.broadcast_to(np.diag(step)[..., None, None], (2, *centres.shape))
        if over_window:
            sides = sides * np.divide(sizes.window, sizes.stride)[:, None, None, None]
        values = _raster_means(found, centres, sides, result[layer], name)
    units = str(result[layer].attrs.get("units", ""))
    comparison = Comparison(layer, units, estimate, values, uncertainty, spread, notes)
    if not comparison.cells:
        raise InputError(f"{name} has no value at any cell with an estimate. Do the two overlap?")
    return comparison


def _cells_of_shots(
    shots: Footprints, result: xr.Dataset, layover: Layover | None, stride: tuple[int, int]
) -> tuple[Int[np.ndarray, " shot"], Bool[np.ndarray, " shot"]]:
    """The number of the cell that a map shows at each shot, or -1; and if that place was unseen."""
    if layover and len(shots.height):
        points = layover.points(terrain=False)
        index = nearest_points(points, *shots.position)
        return np.where(index < 0, -1, points.cell[index]), points.unseen[index]
    if shots.geographic:
        row, column = np.floor(image_indices(result, *shots.position) + 0.5)
    else:
        row, column = (shots.position + 0.5) // np.array(stride)[:, None]
    rows, columns = (result.sizes[dim] for dim in IMAGE)
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    return np.where(inside, row * columns + column, -1).astype(int), np.zeros_like(inside)


def _raster_means(
    image: PlacedImage, centres: Positions, sides: np.ndarray, layer: xr.DataArray, name: str
) -> Image:
    """`_cell_means`, with a warning of values that `layer` cannot take."""
    low, high = limits = possible_values(str(layer.name), str(layer.attrs.get("units", "")))
    means, impossible = _cell_means(image, centres, sides, limits)
    if impossible:
        codes = ", or like a class code" * (layer.name in CANOPY_LAYERS)
        text = (
            f"{name} holds values that {layer.name} cannot take (outside {low:g} to {high:g}"
            f"{codes}), in {impossible} cells. They were taken as no-data; if they are not, check "
            "its units."
        )
        warnings.warn(text, DataWarning, stacklevel=3)
    return means


def _sides(centres: Positions) -> Float[np.ndarray, "2 2 azimuth range"]:
    """Each cell's two edge vectors; the typical ones beside a cell without a position."""
    sides = np.array(np.gradient(centres, axis=(1, 2)))
    known = np.isfinite(sides).all(axis=(0, 1))
    if known.any():
        sides[..., ~known] = np.median(sides[..., known], axis=-1, keepdims=True)
    return sides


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
    image: PlacedImage,
    centres: Positions,
    sides: Float[np.ndarray, "2 2 azimuth range"],
    limits: tuple[float, float],
) -> tuple[Image, int]:
    """The mean of `image` over parallelograms, from a grid of points about one pixel apart.

    `centres` are (row, column) positions in `image`, and `sides` each cell's two edge vectors.
    Values outside `limits` are no-data; the number of cells that met one comes second. A cell
    needs data in half of it, unless the image has only footprints or strips, which few cells fill.
    """
    impossible = 0
    rows, columns = centres.shape[1:]
    means = np.full((rows, columns), np.nan, np.float32)
    covered = np.zeros(means.shape, bool)
    lengths = [side[np.isfinite(side)] for side in np.linalg.norm(sides, axis=1)]
    if not all(side.size for side in lengths):
        return means, impossible
    extent = np.maximum([np.median(side) for side in lengths], 1)
    counts = np.minimum(np.ceil(extent - 1e-3), _MOST_POINTS)
    down, across = np.meshgrid(*((np.arange(count) + 0.5) / count - 0.5 for count in counts))
    offsets = np.stack([down.ravel(), across.ravel()])
    edge = int(np.clip(_LARGEST_READ / extent.max(), 1, 1024 / np.sqrt(counts.prod())))
    for top in range(0, rows, edge):
        for left in range(0, columns, edge):
            block = (..., slice(top, top + edge), slice(left, left + edge))
            spread = np.tensordot(np.nan_to_num(sides[block]), offsets, (0, 0))
            stored = image.nearest(centres[block][..., None] + spread)
            values = within(stored, limits)
            known = np.isfinite(values)
            impossible += int((np.isfinite(stored) & ~known).any(-1).sum())
            total, count = np.where(known, values, 0).sum(-1), known.sum(-1)
            means[block] = np.where(count, total / np.maximum(count, 1), np.nan)
            covered[block] = 2 * count >= down.size
    if covered.sum() >= _FEW_COVERED * np.isfinite(means).sum():
        means[~covered] = np.nan
    return means, impossible
