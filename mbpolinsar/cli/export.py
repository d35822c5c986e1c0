"""`mbpolinsar export`: write a result for other programs."""

from pathlib import Path
from typing import Annotated

import typer

from mbpolinsar.errors import InputError, unknown_name

_FORMATS = ("geotiff", "envi", "t3")


def command(
    path: Annotated[Path, typer.Argument(metavar="RESULT", help="The result of a fit.")],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="A folder; FILE.tif for one layer; or FILE.nc or FILE.zarr."
        ),
    ],
    format: Annotated[
        str | None, typer.Option(metavar="geotiff|envi|t3", help="Default: geotiff.")
    ] = None,
    layer: Annotated[
        list[str] | None, typer.Option(help="A layer to write. Default: all; in a .tif, height.")
    ] = None,
    crs: Annotated[
        str | None, typer.Option(help="Such as EPSG:32632. Default: the input's, or EPSG:4326.")
    ] = None,
    resolution: Annotated[
        float | None, typer.Option(help="Map pixel size in metres. Default: about one cell.")
    ] = None,
    radar_geometry: Annotated[
        bool, typer.Option("--radar-geometry", help="Keep the result's grid; do not geocode.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an old export.")] = False,
) -> None:
    """Write a result as GeoTIFF or ENVI layers, PolSARpro T3 folders, NetCDF or Zarr."""
    from mbpolinsar import io
    from mbpolinsar.io.maps import is_located

    kind = (format or "geotiff").lower()
    if kind not in _FORMATS:
        raise unknown_name("format", kind, _FORMATS)
    is_container = output.suffix.lower() in (".nc", ".zarr")
    if (is_container and format) or (
        (is_container or kind == "t3") and (layer or crs or resolution)
    ):
        raise InputError(
            "NetCDF, Zarr and T3 outputs are written whole, on the result's grid. Drop --layer, "
            "--crs and --resolution, and give --format only with a folder."
        )
    with io.open_dataset(path) as result:
        if is_container:
            io.write_dataset(result, output, overwrite)
            written = [output]
        elif kind == "t3":
            written = io.export_t3(result, output, overwrite=overwrite)
        else:
            written = io.export_layers(
                result,
                output,
                layers=layer or (),
                format=kind,
                geocode=not radar_geometry,
                crs=crs,
                resolution=resolution,
                overwrite=overwrite,
            )
            if not is_located(result):
                typer.echo(f"{path} has no georeferencing, so the rasters keep its radar geometry.")
    for file in written:
        typer.echo(f"Wrote {file}")
