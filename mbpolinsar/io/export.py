"""Results for other programs: GeoTIFF, ENVI and NetCDF maps, and PolSARpro T3 folders."""

import re
import warnings
from collections.abc import Sequence
from functools import partial
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool

from mbpolinsar.errors import DataWarning, InputError, unknown_name
from mbpolinsar.io.atomic import check_output, replacing
from mbpolinsar.io.cf_maps import write_cf_maps
from mbpolinsar.io.formats.polsarpro import element_files
from mbpolinsar.io.gdal import open_raster, require_rasterio
from mbpolinsar.io.layover import AT_SURFACE, Layover, is_terrain
from mbpolinsar.io.maps import MapGrid, image_of, map_grids, own_grid
from mbpolinsar.io.native import sources
from mbpolinsar.recipe.settings import warn_ignored
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.normalise import about

_SUFFIXES = {"geotiff": ".tif", "cog": ".tif", "envi": ".bin", "netcdf": ".nc"}
_MATRICES = {"t_ground": "ground", "t_volume": "volume"}
_NO_FLAG = 255
# Values of `invert.status.Status`, whose import would load JAX.
_FIRST_WITH_ESTIMATE, _LAYOVER = 3, 7
_NO_POWER = (
    "A tomogram's power has a value for each channel and height, which a map cannot hold. Draw it "
    "with `mbpolinsar plot`, or read it from the file with mbpolinsar.io.open_dataset."
)


def export_layers(
    result: xr.Dataset,
    path: str | PathLike[str],
    *,
    layers: Sequence[str] = (),
    format: str = "geotiff",
    geocode: bool = True,
    crs: str | None = None,
    resolution: float | None = None,
    good_only: bool = False,
    keep_layover: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write layers as one raster each in the folder `path`, and return the rasters' paths.

    Args:
        result: The result of a fit, or any dataset with (azimuth, range) layers.
        path: A folder; a .tif file, which takes one layer (by default `height`); or a .nc file,
            which takes them all as real-valued maps that follow the CF conventions.
        layers: Names of the layers. By default, every real-valued image. A `*_std` brings its
            total `*_uncertainty` along, except into a .tif file.
        format: "geotiff" or "cog", which both are cloud-optimised GeoTIFF; "envi"; or "netcdf".
        geocode: Resample a radar-geometry image to a map, if it has latitude and longitude.
        crs: The map's coordinate system. By default the image's own, or EPSG:4326.
        resolution: The map's pixel size in metres. By default, about that of a cell.
        good_only: Leave out what does not have the status 0, except in `status` itself.
        keep_layover: Place all layers on the flattening surface. By default, geocoding places
            terrain layers at the ground and the others at the canopy's top.
        overwrite: Replace an earlier export.
    """
    path, format = Path(path), format.lower()
    if format not in _SUFFIXES:
        raise unknown_name("format", format, _SUFFIXES)
    single = path.suffix.lower() in (".tif", ".tiff")
    as_netcdf = path.suffix.lower() == ".nc"
    if as_netcdf != (format == "netcdf") and format != "geotiff":
        raise InputError(f"The format netcdf and a name that ends in .nc go together, not {path}.")
    check_output(path, overwrite, sources(result))
    with about(result):
        available = image_layers(result)
        names = list(dict.fromkeys(layers)) or (["height"] if single else available)
        is_tomogram = "power" in result and "z" in result["power"].dims
        for name in set(names) - set(available):
            if is_tomogram and name in ("power", "height"):
                raise InputError(_NO_POWER)
            raise unknown_name("layer", name, available)
        if single and (len(names) > 1 or _SUFFIXES[format] != ".tif"):
            raise InputError(f"{path} can hold one GeoTIFF layer. Give a folder as the output.")
        if not geocode and (crs or resolution):
            raise InputError("--radar-geometry excludes --crs and --resolution.")
        layover = Layover.of(result) if geocode and not keep_layover else None
        moved = map(layover.points, (False, True)) if layover else ()
        both = map_grids(result, crs, resolution, moved) if geocode else [own_grid(result)]
        grids = [*islice(both, 1 + any(map(is_terrain, names)))]
        del both
    if is_tomogram and not layers:
        warnings.warn(f"The power is left out. {_NO_POWER}", DataWarning, stacklevel=2)
    if not single:
        spreads = (name.removesuffix("_std") for name in names if name.endswith("_std"))
        names += [total for name in spreads for total in uncertainty_layers(result, name)]
        names = list(dict.fromkeys(names))
    described = {name: _attributes(result, name, names) for name in names}
    if grids[0].crs and "height" in result:
        for name, attributes in described.items():
            attributes["placement"] = layover.describe(is_terrain(name)) if layover else AT_SURFACE
    left_out = not_good(result) if good_only else None
    draw = partial(_drawn, result, grids, left_out)
    files = [] if single or as_netcdf else [Path(name + _SUFFIXES[format]) for name in names]
    with replacing(path, overwrite, sources(result)) as temporary:
        if as_netcdf:
            write_cf_maps(temporary, result, described, grids[0], draw)
        else:
            if files:
                temporary.mkdir()
            targets = [temporary / file for file in files] or [temporary]
            for name, target in zip(names, targets, strict=True):
                fill = _no_data(result[name])
                _write_raster(target, name, draw(name, fill), grids[0], fill, described[name])
    if not good_only and names != ["status"]:
        _warn_not_good(result, grids[-all(map(is_terrain, names))])
    return [path / file for file in files] or [path]


def not_good(result: xr.Dataset) -> Bool[np.ndarray, "azimuth range"] | None:
    """The cells that `good_only` leaves out; None, with a warning, if there is no status."""
    if "status" in result:
        return image_of(result, "status") != 0
    warn_ignored("good_only", "the result has no status")
    return None


def _no_data(layer: xr.DataArray) -> Any:
    """The value for no data, in the type that the layer is written in."""
    if layer.dtype.kind == "b" or "flag_values" in layer.attrs:
        return np.uint8(_NO_FLAG)
    return np.float64(np.nan) if str(layer.name).endswith("itude") else np.float32(np.nan)


def _drawn(
    result: xr.Dataset, grids: list[MapGrid], left_out: np.ndarray | None, name: str, fill: Any
) -> np.ndarray:
    """A layer on the first of the `grids`, or on the last if it belongs at the ground."""
    grid, image = grids[-is_terrain(name)], image_of(result, name).astype(fill.dtype)
    if left_out is not None and name != "status":
        image[left_out] = fill
    image = grid.resample(image, fill)
    if grid.unseen is not None and name == "status":
        image[grid.unseen & (image == 0)] = _LAYOVER
    elif grid.unseen is not None and left_out is not None:
        image[grid.unseen] = fill
    return image


def _warn_not_good(result: xr.Dataset, grid: MapGrid) -> None:
    """Count the cells with an estimate that is not good, and the pixels that were not seen."""
    if "status" not in result:
        return
    status, parts = image_of(result, "status"), []
    values, counts = np.unique(status[status >= _FIRST_WITH_ESTIMATE], return_counts=True)
    if counts.size:
        labels = dict(enumerate(str(result["status"].attrs.get("flag_meanings", "")).split()))
        kinds = (
            f"{n:,} {labels.get(v, f'status {v}')}" for v, n in zip(values, counts, strict=True)
        )
        parts.append(
            f"{counts.sum():,} of {status.size:,} cells that are not good ({', '.join(kinds)})"
        )
    if grid.unseen is not None and (unseen := grid.unseen.sum()):
        parts.append(f"{unseen:,} pixels that layover hid from the radar, filled from beside them")
    if parts:
        text = (
            f"Wrote {', and '.join(parts)}. `status` marks them, and --good-only leaves them out."
        )
        warnings.warn(text, DataWarning, stacklevel=3)


def image_layers(dataset: xr.Dataset) -> list[str]:
    """The names of the real-valued (azimuth, range) variables, of which there must be some."""
    names = [
        str(name)
        for name, layer in dataset.data_vars.items()
        if set(layer.dims) == set(IMAGE) and layer.dtype.kind in "biuf"
    ]
    if not names:
        raise InputError("It has no (azimuth, range) layer. Give the result of `mbpolinsar fit`.")
    return names


def uncertainty_layers(result: xr.Dataset, name: str) -> list[str]:
    """The standard deviations that a result has of its layer `name`, the total one first."""
    return [layer for layer in (f"{name}_uncertainty", f"{name}_std") if layer in result]


def _attributes(result: xr.Dataset, name: str, written: Sequence[str]) -> dict[str, Any]:
    """A layer's attributes, naming those of the `written` layers that say how good it is."""
    attributes = {k: v for k, v in result[name].attrs.items() if k != "grid_mapping"}
    if spreads := [layer for layer in uncertainty_layers(result, name) if layer in written]:
        attributes["ancillary_variables"] = " ".join(spreads)
    return attributes


def _write_raster(
    path: Path, name: str, image: np.ndarray, grid: MapGrid, fill: float | None, attributes: dict
) -> None:
    is_envi = path.suffix == _SUFFIXES["envi"]
    options = (
        {"driver": "ENVI", "suffix": "ADD"}
        if is_envi
        # Overviews take the nearest pixel, since flags and phases cannot be averaged.
        else {
            "driver": "COG",
            "compress": "deflate",
            "resampling": "nearest",
            "bigtiff": "if_safer",
        }
    )
    height, width = image.shape
    layout = {"height": height, "width": width, "count": 1, "dtype": image.dtype.name}
    place = {"crs": grid.crs, "transform": grid.transform, "nodata": fill and float(fill)}
    with (
        require_rasterio().Env(GDAL_PAM_ENABLED=False),
        open_raster(path, "w", **layout, **place, **options) as raster,
    ):
        raster.write(image, 1)
        raster.set_band_description(1, name)
        raster.set_band_unit(1, str(attributes.get("units", "")))
        raster.update_tags(1, **{key: str(value) for key, value in attributes.items()})
    if is_envi:
        # GDAL describes the file by its path, which is a temporary one.
        header = path.with_name(f"{path.name}.hdr")
        described = b"description = {\n" + path.name.encode() + b"}\nsamples"
        pattern = rb"(?s)description = \{.*?\}\nsamples"
        header.write_bytes(re.sub(pattern, lambda _: described, header.read_bytes(), count=1))


def export_t3(
    result: xr.Dataset,
    path: str | PathLike[str],
    *,
    good_only: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write `t_ground` and `t_volume` as the PolSARpro folders `path`/ground/T3 and volume/T3.

    They keep the result's grid. Cells without an estimate, and with `good_only` those whose status
    is not 0, are 0 and so marked in the mask.
    """
    with about(result):
        if any(name not in result or result[name].sizes.get("row") != 3 for name in _MATRICES):
            raise InputError(
                "It has no 3 x 3 t_ground and t_volume. Fit a quad-pol stack with a method that "
                "separates them, such as two-layer."
            )
        grid = own_grid(result)
    left_out = not_good(result) if good_only else None
    rows, columns = (result.sizes[dim] for dim in IMAGE)
    settings = {"Nrow": rows, "Ncol": columns, "PolarCase": "monostatic", "PolarType": "full"}
    config = "---------\n".join(f"{key}\n{value}\n" for key, value in settings.items())
    with replacing(path, overwrite, sources(result)) as temporary:
        for name, part in _MATRICES.items():
            folder = temporary / part / "T3"
            folder.mkdir(parents=True)
            (folder / "config.txt").write_text(config, newline="\n")
            _write_elements(folder, result[name], grid, left_out)
    if not good_only:
        _warn_not_good(result, grid)
    return [Path(path) / part / "T3" for part in _MATRICES.values()]


def _write_elements(
    folder: Path, matrix: xr.DataArray, grid: MapGrid, left_out: np.ndarray | None
) -> None:
    def element(row: int, column: int) -> np.ndarray:
        return matrix.isel(row=row, col=column).compute().transpose(*IMAGE).values

    power = (element(0, 0) + element(1, 1) + element(2, 2)).real
    valid = np.isfinite(power) & (power > 0) & (left_out is None or ~left_out)
    _write_raster(
        folder / "mask_valid_pixels.bin", "mask", valid.astype(np.float32), grid, None, {}
    )
    for name, (row, column, unit) in element_files(3).items():
        image = np.where(valid, (element(row, column) / unit).real, 0).astype(np.float32)
        _write_raster(folder / name, name, image, grid, None, {})
