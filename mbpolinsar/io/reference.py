"""Reference maps, such as lidar heights, in the forms that they are handed out in."""

import re
import warnings
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from mbpolinsar.errors import DataWarning, InputError, unknown_name
from mbpolinsar.io.cf import crs_text
from mbpolinsar.io.gdal import gdal_image, map_placement, open_raster
from mbpolinsar.io.layover import Layover, is_terrain
from mbpolinsar.io.maps import (
    GEOGRAPHIC,
    cell_positions,
    image_of,
    is_located,
    map_grids,
    position_variables,
    projected,
)
from mbpolinsar.io.native import open_dataset
from mbpolinsar.io.placed import PlacedImage
from mbpolinsar.io.shots import FLAGS, Footprints, is_code, is_flagged, screened
from mbpolinsar.io.table import heading_key
from mbpolinsar.stack.lazy import IMAGE, lazy_apply
from mbpolinsar.stack.nodata import ELEVATIONS, within
from mbpolinsar.stack.normalise import about
from mbpolinsar.stack.values import decoded, in_unit, is_fill, unit_factor

Reference = str | PathLike[str] | np.ndarray | xr.DataArray | xr.Dataset

CANOPY_LAYERS = ("height", "radar_height", "height_low", "height_high")

_CONTAINERS = (".nc", ".nc4", ".cdf", ".zarr")
# Metres. The tallest tree has 116, so these leave out -99, -128 and 255 as well.
_CANOPY_HEIGHTS = (-50.0, 150.0)
_ANY_QUANTITY = (-999.0, 1e30)
_CODE = 1e5  # takes the place of class codes: an impossible height in any unit, so it is reported
_PIXELS_AT_ONCE = 2**22
_ENOUGH_PIXELS = 1000  # to tell that a raster is not sparse
_MOSTLY_ZERO = 0.8


def read_reference(
    reference: Reference,
    layer: str,
    chosen: str | None,
    result: xr.Dataset,
    units: str | None = None,
    nodata: float | None = None,
) -> PlacedImage:
    """The reference for `layer` of `result` in that layer's units, with NaN for no-data.

    `chosen` names its variable or band. `units` and `nodata` are what it does not declare.
    """
    name = str(reference) if isinstance(reference, str | PathLike) else "The reference"
    placed = _opened(reference, layer, chosen, result)
    image, is_length = placed.image.copy(deep=False), result[layer].attrs.get("units") == "m"
    if units is not None and not is_length:
        raise InputError(f"Only lengths are converted, and {layer} is none: drop the units.")
    attrs = image.attrs | ({} if units is None else {"units": units})
    fills = [fill for fill in (nodata, attrs.get("nodata")) if fill is not None]
    metres = None
    if is_length and layer in CANOPY_LAYERS:
        fills += np.ravel(attrs.get("flag_values", [])).tolist()
        metres = unit_factor(attrs.get("units", "m"), "m")
    if image.dtype == bool:
        image = lazy_apply(np.asarray, image, dtype=np.float32)
    image = decoded(name, image)
    # `decoded` takes a zero for a value, as it is in kz.
    clean = partial(_without_codes, fills=[float(fill) for fill in fills], metres=metres)
    image = lazy_apply(clean, image, dtype=image.dtype)
    image.attrs = {key: attrs[key] for key in attrs.keys() & {"units"}}
    return placed.with_image(in_unit(name, image, "m") if is_length else image)


def _without_codes(values: np.ndarray, fills: list[float], metres: float | None) -> np.ndarray:
    for fill in fills:
        values = np.where(is_fill(values, fill), np.nan, values)
    return values if metres is None else np.where(is_code(values, metres), _CODE / metres, values)


def _opened(
    reference: Reference, layer: str, chosen: str | None, result: xr.Dataset
) -> PlacedImage:
    if isinstance(reference, xr.Dataset):
        return _from_dataset(reference, layer, chosen, result)
    if isinstance(reference, str | PathLike):
        path = Path(reference)
        if path.suffix.lower() in _CONTAINERS:
            return _from_dataset(open_dataset(path), layer, chosen, result)
        return _from_bands(path, chosen)
    if chosen:
        raise InputError("An array has no layers to choose from. Leave reference_layer out.")
    array = reference if isinstance(reference, xr.DataArray) else xr.DataArray(reference)
    return _from_array(array, result)


def _from_bands(path: Path, chosen: str | None) -> PlacedImage:
    """The band of that number or name, without the pixels that bands of quality flags reject."""
    with open_raster(path) as raster:
        bands = {name: band for band, name in enumerate(raster.descriptions, 1) if name}
    named = {heading_key(name): band for name, band in bands.items()}
    band = int(chosen or 1) if (chosen or "1").isdecimal() else named.get(heading_key(str(chosen)))
    if band is None:
        names = f", or as one of {', '.join(bands)}" * bool(bands)
        raise InputError(
            f"{path} has numbered bands: give the reference layer as a number from 1{names}."
        )
    placed = PlacedImage.open(path, band)
    flags = {
        flag: gdal_image(path, other, keep_zero=True)
        for key, other in named.items()
        for flag in FLAGS
        if re.fullmatch(flag, key) and other != band
    }
    return placed.with_image(_unflagged(placed.image, flags))


def _unflagged(image: xr.Variable, flags: dict[str, xr.Variable]) -> xr.Variable:
    if not flags:
        return image

    def kept(values: np.ndarray, *held: np.ndarray) -> np.ndarray:
        return np.where(is_flagged(dict(zip(flags, held, strict=True))), np.nan, values)

    dtype = np.result_type(image.dtype, np.float32)
    unflagged = lazy_apply(kept, image, *flags.values(), dtype=dtype, order=image.dims)
    unflagged.attrs = image.attrs
    return unflagged


def _squeezed(array: xr.DataArray) -> xr.DataArray:
    """Without a band or time axis of length one."""
    single = [dim for dim, size in array.sizes.items() if size == 1 and dim not in IMAGE]
    return array.squeeze(single[: max(array.ndim - 2, 0)])


def _from_dataset(
    dataset: xr.Dataset, layer: str, chosen: str | None, result: xr.Dataset
) -> PlacedImage:
    images = [
        str(name)
        for name, array in dataset.data_vars.items()
        if _squeezed(array).ndim == 2 and array.dtype.kind in "biuf"
    ]
    if chosen is None:
        named = [name for name in (f"true_{layer}", layer) if name in dataset]
        chosen = (named or (images if len(images) == 1 else [layer]))[0]
    elif chosen not in dataset and f"Band{chosen}" in dataset:
        chosen = f"Band{chosen}"
    with about(dataset):
        if chosen in dataset and not dataset[chosen].ndim and set(IMAGE) <= set(dataset.dims):
            return PlacedImage(xr.Variable(IMAGE, image_of(dataset, chosen), dataset[chosen].attrs))
        if chosen not in images:
            raise unknown_name("reference layer", chosen, images)
        flags = {
            flag: dataset.variables[name]
            for name in images
            for flag in FLAGS
            if re.fullmatch(flag, heading_key(name))
            and name != chosen
            and dataset[name].sizes == dataset[chosen].sizes
        }
        dataset = dataset.assign({chosen: _unflagged(dataset.variables[chosen], flags)})
        mapping = dataset[chosen].attrs.get("grid_mapping")
        places = {mapping, "spatial_ref", "latitude", "longitude"} & set(dataset.variables)
        placed = _from_array(dataset.set_coords(list(places))[chosen], result, dataset)
    source = dataset.encoding.get("source")
    if source and mapping in places and not crs_text(dataset.variables[mapping]) and not placed.crs:
        # The projection is given by CF parameters alone, which GDAL can interpret.
        crs, _ = map_placement(Path(source), chosen)
        if crs:
            known = dataset[chosen].assign_coords(spatial_ref=((), 0, {"crs_wkt": crs.to_wkt()}))
            return _from_array(known, result)
    return placed


def _from_array(
    array: xr.DataArray, result: xr.Dataset, whole: xr.Dataset | None = None
) -> PlacedImage:
    """`whole` is the dataset that holds the array. It may be another fit, with its own layover."""
    array = _squeezed(array)
    if array.ndim != 2:
        raise InputError(f"The reference must be an image, not shaped {array.shape}.")
    # rioxarray leaves these for its user to apply.
    if array.attrs.keys() & {"_FillValue", "scale_factor", "add_offset"}:
        undecoded = array.drop_encoding().to_dataset(name="_")
        array = xr.decode_cf(undecoded, decode_times=False, decode_timedelta=False)["_"]
    placed = PlacedImage.of(array)
    if placed.crs:
        return placed
    own = array.rename(dict(zip(array.dims, placed.image.dims, strict=True))).to_dataset(name="_")
    if is_located(own) and is_located(result) and not _same_footprint(own, result):
        layover = Layover.of(whole) if whole is not None and "recipe" in whole.attrs else None
        moved = [layover.points(is_terrain(str(array.name)))] if layover else []
        (grid,) = map_grids(own, None, None, moved)
        image = grid.resample(decoded("The reference", placed.image).values, np.nan)
        return PlacedImage(xr.Variable(IMAGE, image, array.attrs), grid.crs, grid.transform)
    flipped = {dim: slice(None, None, -1) for dim in IMAGE if _runs_backwards(own, result, dim)}
    return placed.with_image(placed.image.isel(flipped))


def _runs_backwards(reference: xr.Dataset, result: xr.Dataset, dim: str) -> bool:
    """Whether both count the same stretch of `dim`, in opposite directions."""
    if dim not in reference.indexes or dim not in result.indexes:
        return False
    own, other = (dataset[dim].values for dataset in (reference, result))
    if not {own.dtype.kind, other.dtype.kind} <= set("fiu"):
        return False
    overlap = own.min() < other.mean() < own.max()
    return bool(overlap and (own[0] < own[-1]) != (other[0] < other[-1]))


def _same_footprint(reference: xr.Dataset, result: xr.Dataset) -> bool:
    """Whether the reference is on the result's grid or its stack's, going by where both lie."""
    picks = {d: np.unique(np.linspace(0, result.sizes[d] - 1, 9).astype(int)) for d in IMAGE}
    ratio = {d: max(reference.sizes[d] // result.sizes[d], 1) for d in IMAGE}
    under = {
        d: np.minimum(picks[d] * ratio[d] + ratio[d] // 2, reference.sizes[d] - 1) for d in IMAGE
    }
    own, other = (
        np.array(cell_positions(dataset.isel(at), GEOGRAPHIC))
        for dataset, at in ((result, picks), (reference, under))
    )
    apart = np.linalg.norm((own - other + 180) % 360 - 180, axis=0)
    if not np.isfinite(apart).any():
        return True
    extent = np.linalg.norm(np.nanmax(own, axis=(1, 2)) - np.nanmin(own, axis=(1, 2)))
    cell = extent / np.linalg.norm([result.sizes[dim] for dim in IMAGE])
    return bool(np.nanmedian(apart) <= cell)


def isolated_pixels(
    placed: PlacedImage, target: xr.Dataset, image: tuple[int, int], name: str
) -> Footprints | None:
    """The pixels of a sparse raster as shots; None if most have two neighbours with a value.

    `target` is a result, or its like, of a stack of `image` samples. A raster on its own grid
    needs no shots.
    """
    cells = [target.sizes[dim] for dim in IMAGE]
    geographic, shape = bool(placed.crs) and is_located(target), placed.image.shape
    low, high = np.zeros(2, int), np.array(shape)
    if geographic:
        picks = {d: np.linspace(0, target.sizes[d] - 1, 65).astype(int) for d in IMAGE}
        thinned = position_variables(target).isel({d: np.unique(p) for d, p in picks.items()})
        at = placed.pixels(*cell_positions(thinned, placed.crs)).reshape(2, -1)
        at = at[:, np.isfinite(at).all(0)]
        if not at.size:
            return None
        # A cell's width, and a twentieth of the scene for what layover moves.
        margin = np.ptp(at, axis=1) * (0.05 + 1 / max(min(cells) - 1, 1)) + 1
        ends = at.min(1) - margin, at.max(1) + margin
        if placed.turn and not 0 <= at[1].min() <= at[1].max() <= placed.turn:
            ends[0][1], ends[1][1] = 0, shape[1]
        low, high = (np.clip(end, 0, shape).astype(int) for end in ends)
    elif (
        list(shape) == cells or (np.abs(np.subtract(shape, image)) >= np.divide(image, cells)).any()
    ):
        return None
    found, isolated, count = [], 0, 0
    rows = max(_PIXELS_AT_ONCE // max(high[1] - low[1], 1), 16)
    for top in range(low[0], high[0], rows):
        strip = placed.image[top : min(top + rows, high[0]), low[1] : high[1]].values
        known = np.isfinite(within(strip, _CANOPY_HEIGHTS))
        around = np.pad(known, 1).astype(np.int8)
        beside = around[2:, 1:-1] + around[:-2, 1:-1] + around[1:-1, 2:] + around[1:-1, :-2]
        isolated, count = isolated + (known & (beside < 2)).sum(), count + known.sum()
        if count >= _ENOUGH_PIXELS and 2 * isolated <= count:
            break
        row, column = np.nonzero(known)
        found.append([row + top, column + low[1], strip[known]])
    if 2 * isolated <= count:
        if count and (strip[known] == 0).sum() > _MOSTLY_ZERO * known.sum():
            text = (
                f"Most of {name} is exactly 0, which is taken as bare ground. If it stands for no "
                "data, declare that in the file, or give --nodata 0 to `compare`."
            )
            warnings.warn(text, DataWarning, stacklevel=2)
        return None
    pixels = np.concatenate(found, axis=1)
    position = pixels[:2]
    if geographic:
        x, y = placed.coordinates(position + 0.5)
        position = np.array(projected(x, y, placed.crs, GEOGRAPHIC)[::-1])
    return screened(position, pixels[2], {}, name, geographic)


def possible_values(layer: str, units: str) -> tuple[float, float]:
    """The open interval outside which a reference for `layer` holds a fill, declared or not."""
    if units != "m":
        return _ANY_QUANTITY
    return _CANOPY_HEIGHTS if layer in CANOPY_LAYERS else ELEVATIONS
