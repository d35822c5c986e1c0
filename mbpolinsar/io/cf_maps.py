"""A result's maps as plain NetCDF: real values only, and by the CF conventions."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar import __version__
from mbpolinsar.errors import InputError
from mbpolinsar.io.cf import LATITUDE, LONGITUDE, axis_attributes
from mbpolinsar.io.gdal import require_rasterio
from mbpolinsar.io.maps import MapGrid, image_of
from mbpolinsar.stack.lazy import IMAGE

_NO_FLAG = -1
_POSITIONS = {"latitude": LATITUDE, "longitude": LONGITUDE}
# They would make the maps pass for the whole result.
_NOT_COPIED = ("format_version", "method", "notes", "coordinates")


def write_cf_maps(
    path: Path,
    result: xr.Dataset,
    layers: Mapping[str, dict[str, Any]],
    grid: MapGrid,
    draw: Callable[[str, np.generic], np.ndarray],
) -> None:
    """Write the `layers` of `result`, with the attributes given for each, one at a time.

    `draw` gives a layer on the `grid`, from its name and its no-data value.
    """
    frame, dims = _map_frame(result, grid) if grid.crs else _radar_frame(result)
    frame.attrs = _global_attributes(result)
    no_fill = {name: {"_FillValue": None} for name in frame.indexes}
    frame.reset_coords().to_netcdf(path, engine="h5netcdf", encoding=no_fill)
    place = {"grid_mapping": "spatial_ref"} if grid.crs else {}
    if positions := [name for name in _POSITIONS if name in frame]:
        place["coordinates"] = " ".join(positions)
    for name, attributes in layers.items():
        if name in frame.variables:
            continue
        attributes = _cf_attributes(name, attributes) | place
        fill: Any = np.float32(np.nan)
        if result[name].dtype == bool or "flag_values" in attributes:
            fill = np.int8(_NO_FLAG)
            attributes["flag_values"] = np.int8(attributes.get("flag_values", [0, 1]))
            attributes.setdefault("flag_meanings", " ".join(map(str, attributes["flag_values"])))
        layer = xr.Variable(dims, draw(name, fill), attributes)
        layer.encoding = {"_FillValue": fill, "zlib": True}
        xr.Dataset({name: layer}).to_netcdf(path, mode="a", engine="h5netcdf")


def _map_frame(result: xr.Dataset, grid: MapGrid) -> tuple[xr.Dataset, tuple[str, str]]:
    """The axes and grid mapping of a map, and the names of its dimensions."""
    try:
        import pyproj
    except ImportError:
        raise InputError('NetCDF maps need pyproj: pip install "mbpolinsar[raster]"') from None
    crs = require_rasterio().CRS.from_user_input(grid.crs)
    dims = ("lat", "lon") if crs.is_geographic else ("y", "x")
    rows, columns = [result.sizes[d] for d in IMAGE] if grid.cell is None else grid.cell.shape
    y = grid.transform.f + grid.transform.e * (np.arange(rows) + 0.5)
    x = grid.transform.c + grid.transform.a * (np.arange(columns) + 0.5)
    axes = zip(dims, (y, x), axis_attributes(crs.to_wkt()), strict=True)
    coords = {dim: (dim, v, _cf_attributes(a["standard_name"], a)) for dim, v, a in axes}
    mapping = xr.Variable((), np.int32(0), pyproj.CRS(crs.to_wkt()).to_cf(wkt_version="WKT1_GDAL"))
    if mapping.attrs.get("grid_mapping_name") == "polar_stereographic":  # pyproj may omit the pole
        pole = np.copysign(90.0, mapping.attrs.get("standard_parallel", 1))
        mapping.attrs.setdefault("latitude_of_projection_origin", pole)
    return xr.Dataset({"spatial_ref": mapping}, coords), dims


def _radar_frame(result: xr.Dataset) -> tuple[xr.Dataset, tuple[str, str]]:
    coords: dict[str, tuple] = {
        dim: (dim, result[dim].values.astype(float), _cf_attributes(dim, result[dim].attrs))
        for dim in IMAGE
    }
    for name, attributes in _POSITIONS.items():
        if all(position in result.variables for position in _POSITIONS):
            coords[name] = (IMAGE, image_of(result, name), _cf_attributes(name, attributes))
    return xr.Dataset(coords=coords), IMAGE


def _cf_attributes(name: str, attributes: Mapping[str, Any]) -> dict[str, Any]:
    plain = {"long_name": name.replace("_", " "), **attributes}
    # CF takes its units from UDUNITS, which has no decibel. A loss of 1 dB/m is 0.23 per metre.
    if "dB" in (units := str(plain.get("units", ""))):
        plain["long_name"] += f", in {units}"
        plain["units"] = {"dB/m": "0.2302585 m-1"}.get(units, "1")
    return {key: value for key, value in plain.items() if not key.startswith("_")}


def _global_attributes(result: xr.Dataset) -> dict[str, Any]:
    kept = {
        re.sub(r"\W", "_", str(key)): value if np.asarray(value).dtype.kind in "iuf" else str(value)
        for key, value in result.attrs.items()
        if key not in _NOT_COPIED
    }
    method = f", method {result.attrs['method']}" if "method" in result.attrs else ""
    return kept | {
        "Conventions": "CF-1.11",
        "title": "Maps from polarimetric SAR interferometry",
        "source": f"mbpolinsar {__version__}{method}",
        "history": f"{result.attrs.get('history', '')}\nExported the maps.".strip(),
    }
