"""`mbpolinsar export`: write a result for other programs."""

from pathlib import Path
from typing import Annotated

import typer

from mbpolinsar.cli.options import KeepLayover
from mbpolinsar.errors import InputError, unknown_name

_FORMATS = ("geotiff", "cog", "envi", "netcdf", "t3")


def command(
    path: Annotated[Path, typer.Argument(metavar="RESULT", help="The result of a fit.")],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="A folder; FILE.tif for one layer; or FILE.nc or FILE.zarr."
        ),
    ],
    format: Annotated[
        str | None,
        typer.Option(
            metavar="geotiff|cog|envi|netcdf|t3",
            help="Default: geotiff, which is cloud-optimised. netcdf: real-valued CF maps.",
        ),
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
    good_only: Annotated[
        bool, typer.Option("--good-only", help="Leave out cells whose status is not 0.")
    ] = False,
    keep_layover: KeepLayover = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an old export.")] = False,
) -> None:
    """Write a result as GeoTIFF, ENVI or NetCDF maps, as T3 folders, or whole to another file."""
    from mbpolinsar import io
    from mbpolinsar.io.layover import Layover
    from mbpolinsar.io.maps import is_located

    kind = (format or "geotiff").lower()
    if kind not in _FORMATS:
        raise unknown_name("format", kind, _FORMATS)
    suffix, map_options = output.suffix.lower(), layer or crs or resolution
    is_container = suffix == ".zarr" or (
        suffix == ".nc" and not (format or map_options or good_only)
    )
    if is_container and good_only:
        raise InputError("A Zarr output is the whole result, with its status. Drop --good-only.")
    if (is_container and format) or ((is_container or kind == "t3") and map_options):
        raise InputError(
            "Zarr and T3 outputs are written whole, on the result's grid. Drop --layer, --crs and "
            "--resolution, and --format for Zarr."
        )
    if suffix == ".nc" and format and kind != "netcdf":
        raise InputError(f"{output} is a NetCDF file: give --format netcdf, or none.")
    with io.open_dataset(path) as result:
        if is_container:
            io.write_dataset(result, output, overwrite)
            written = [output]
            if suffix == ".nc" and any(v.dtype.kind == "c" for v in result.variables.values()):
                typer.echo(
                    f'{output} holds complex matrices: open it with engine="h5netcdf" in xarray. '
                    "For maps that any program reads, add --format netcdf."
                )
        elif kind == "t3":
            written = io.export_t3(result, output, good_only=good_only, overwrite=overwrite)
        else:
            written = io.export_layers(
                result,
                output,
                layers=layer or (),
                format=kind,
                geocode=not radar_geometry,
                crs=crs,
                resolution=resolution,
                good_only=good_only,
                keep_layover=keep_layover,
                overwrite=overwrite,
            )
            if not is_located(result):
                typer.echo(f"{path} has no georeferencing, so the rasters keep its radar geometry.")
            elif not (radar_geometry or keep_layover) and (layover := Layover.of(result)):
                typer.echo(f"Heights are placed {layover.describe(terrain=False)}.")
    for file in written:
        typer.echo(f"Wrote {file}")
