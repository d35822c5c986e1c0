"""Single rasters through rasterio: any GDAL format, with its georeferencing."""

import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.io.assemble import geolocation
from mbpolinsar.io.binary_sizes import check_size, vrt_sources
from mbpolinsar.io.identify import explained, identify
from mbpolinsar.io.images import lazy_image, upsampled
from mbpolinsar.io.paths import located, not_found
from mbpolinsar.stack.lazy import IMAGE
from mbpolinsar.stack.values import is_fill

# Warning filters are global, so only one thread at a time may change them.
_WARNINGS_LOCK = threading.Lock()
_GEOLOCATION_NODES = 65


def require_rasterio() -> ModuleType:
    """The rasterio package with its submodules, or an error that gives the install command."""
    try:
        import rasterio
        import rasterio.warp
    except ImportError:
        raise InputError(
            'GeoTIFF, ENVI and other GDAL rasters need rasterio: pip install "mbpolinsar[raster]"'
        ) from None
    return rasterio


def subdataset(name: str | Path) -> tuple[str, Path, str] | None:
    """The driver, file and inner path of one of GDAL's names like HDF5:"file.h5"://group/HH."""
    match = re.fullmatch(r'(?i)(HDF5|NETCDF):(?:"(.+)"|(.+)):([^:"]+)', str(name))
    if match is None:
        return None
    return match[1].upper(), Path(match[2] or match[3]), match[4].replace("\\", "/")


def raster_file(path: Path) -> Path:
    """The file that holds a raster, which may be a subdataset."""
    return parts[1] if (parts := subdataset(path)) else path


def raster_in(folder: Path, name: str | Path) -> Path:
    """The raster that `name`, a file or a subdataset, means from `folder`."""
    if (parts := subdataset(name)) is None:
        return located(folder, name)
    return Path(f'{parts[0]}:"{located(folder, parts[1])}":{parts[2]}')


def _gdal_name(path: Path, variable: str | None) -> str | Path:
    driver, file, inner = subdataset(path) or ("NETCDF", path, variable or "")
    if not inner:
        return path.absolute()
    root = "//" if driver == "HDF5" else "/" * ("/" in inner)
    return f'{driver}:"{file.absolute()}":{root}{inner.lstrip("/")}'


@contextmanager
def open_raster(
    path: Path, mode: str = "r", variable: str | None = None, **profile: Any
) -> Iterator[Any]:
    """`rasterio.open` for a local file or a subdataset, with GDAL's errors turned into ours."""
    rasterio, file = require_rasterio(), raster_file(path)
    if mode == "r" and not file.is_file():
        raise not_found(file)
    try:
        with _WARNINGS_LOCK, warnings.catch_warnings():
            # Images in radar geometry have no georeferencing, and need none.
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.open(_gdal_name(path, variable), mode, **profile)
            if mode == "r" and _is_upside_down(raster):
                raster.close()
                with rasterio.Env(GDAL_NETCDF_BOTTOMUP="NO"):
                    raster = rasterio.open(_gdal_name(path, variable))
        with raster:
            yield raster
    except rasterio.errors.RasterioError as error:
        if "out of memory" in f"{error} {error.__cause__}".lower():
            raise MemoryError(str(error)) from None
        if mode != "r":
            raise OSError(f"{path.name} could not be written: {error}") from None
        if file != path:
            raise InputError(f"GDAL cannot read {path}. {_choice_of_subdatasets(file)}") from None
        refusal = InputError(
            f"{path} is truncated, damaged or not a raster that GDAL reads "
            f"({error.__cause__ or error}). A bare binary file needs an ENVI header or a VRT."
        )
        kind = identify(path)
        raise (explained(refusal, path) if kind and not kind.reader else refusal) from None


def _is_upside_down(raster: Any) -> bool:
    """GDAL takes NetCDF without map axes as stored bottom up, but only its own files are."""
    is_plain = raster.driver == "netCDF" and raster.transform.is_identity
    return is_plain and "NC_GLOBAL#GDAL" not in raster.tags()


def _choice_of_subdatasets(file: Path) -> str:
    """The names of the largest images in an HDF5 or NetCDF file."""
    with open_raster(file) as raster:
        listed = raster.tags(ns="SUBDATASETS")
    sizes = {
        name: math.prod(map(int, re.findall(r"\d+", listed[f"{key[:-4]}DESC"].partition("]")[0])))
        for key, name in listed.items()
        if key.endswith("NAME")
    }
    largest = sorted(sizes, key=lambda name: -sizes[name])[:6]
    if not largest:
        return "Give the file's own name, if it holds one image."
    return f"Name one of its datasets, such as {', '.join(largest)}."


def gdal_image(path: Path, band: int = 1, keep_zero: bool = False) -> xr.Variable:
    """One band as a lazy image: scaled as the file says, with NaN where it declares no data.

    `keep_zero` is for masks, which often declare one of their two values, 0, as no-data.
    """
    _check_sizes(path, set())
    with open_raster(path) as raster:
        if not raster.count:
            raise InputError(f"{path} is not one raster. {_choice_of_subdatasets(path)}")
        if not 1 <= band <= raster.count:
            raise InputError(f"{path} has no band {band}: it holds {raster.count}.")
        stored = raster.dtypes[band - 1]
        # Reading the last sample shows a truncated file now rather than at the end of the work.
        raster.read(
            band, window=((raster.height - 1, raster.height), (raster.width - 1, raster.width))
        )
        shape, units = raster.shape, raster.units[band - 1]
    dtype = np.complex64 if "complex" in stored else np.result_type(stored, np.float32)
    keep_zero = keep_zero or "complex" in stored
    image = lazy_image(
        shape, dtype, partial(_read_band, raster_in(Path.cwd(), path), band, keep_zero)
    )
    image.attrs = {"units": units} if units else {}
    return image


def _check_sizes(path: Path, seen: set[Path]) -> None:
    seen.add(path.resolve())
    with open_raster(path) as raster:
        check_size(path, raster)
        sources = vrt_sources(path, raster)
    for source in sources:
        if source.resolve() not in seen:
            _check_sizes(source, seen)


def _read_band(path: Path, band: int, keep_zero: bool, rows: slice, columns: slice) -> np.ndarray:
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    with open_raster(path) as raster:
        stored = raster.read(band, window=window)
        fill, scale, offset, flags = (
            v[band - 1]
            for v in (raster.nodatavals, raster.scales, raster.offsets, raster.mask_flag_enums)
        )
        has_mask = not {flag.name for flag in flags} & {"all_valid", "nodata"}
        absent = raster.read_masks(band, window=window) == 0 if has_mask else np.False_
    if fill is not None and not (fill == 0 and keep_zero):
        absent = absent | is_fill(stored.real, fill)
    values = stored if (scale, offset) == (1, 0) else stored * scale + offset
    return np.where(absent, np.nan, values) if absent.any() else values


def map_placement(path: Path, variable: str | None = None) -> tuple[Any, Any]:
    """The coordinate system and affine transform of a raster, or of a NetCDF `variable`.

    Both are None if it is not a map.
    """
    with open_raster(path, variable=variable) as raster:
        crs, transform = raster.crs, raster.transform
    # Some programs give radar geometry a dummy map: unit pixels, from the origin.
    is_dummy = (transform.a, transform.c, transform.f) == (1, 0, 0)
    if not crs or is_dummy or not (crs.is_projected or crs.is_geographic):
        return None, None
    return crs, transform


def georeferencing(path: Path) -> dict[str, xr.Variable]:
    """The coordinates that place a raster on Earth; none if it is not georeferenced.

    A north-up map grid gives `azimuth` (y), `range` (x) and `spatial_ref`. A rotated grid, or
    ground control points, give `latitude` and `longitude`.
    """
    rasterio = require_rasterio()
    crs, transform = map_placement(path)
    with open_raster(path) as raster:
        shape, (points, points_crs) = raster.shape, raster.gcps
    if crs and transform.is_rectilinear and transform.a:
        return {
            "azimuth": xr.Variable(
                "azimuth", transform.f + transform.e * (np.arange(shape[0]) + 0.5)
            ),
            "range": xr.Variable("range", transform.c + transform.a * (np.arange(shape[1]) + 0.5)),
            "spatial_ref": xr.Variable((), 0, {"crs_wkt": crs.to_wkt()}),
        }
    if not crs and not (points_crs and len(points) >= 3):
        return {}
    nodes = [np.linspace(0, size - 1, _GEOLOCATION_NODES) for size in shape]
    rows, columns = np.meshgrid(*nodes, indexing="ij")
    x, y = rasterio.transform.xy(transform if crs else points, rows.ravel(), columns.ravel())
    longitude, latitude = rasterio.warp.transform(crs or points_crs, "EPSG:4326", x, y)
    grids = {
        "latitude": np.reshape(latitude, rows.shape),
        "longitude": np.unwrap(longitude, period=360).reshape(rows.shape),
    }
    at = [np.linspace(0, _GEOLOCATION_NODES - 1, size) for size in shape]
    return geolocation({k: upsampled(xr.Variable(IMAGE, v), *at) for k, v in grids.items()})
