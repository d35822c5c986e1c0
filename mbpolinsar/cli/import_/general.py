"""The formats that hold whatever their user put in them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbpolinsar.cli.import_.convert import number_or
from mbpolinsar.cli.options import parse_names, parse_pairs

if TYPE_CHECKING:
    import xarray as xr


def rasters(
    path: Annotated[Path, typer.Argument(help="A TOML file that lists the rasters.")],
) -> "xr.Dataset":
    """Any complex rasters that GDAL reads, such as ISCE's, listed in a TOML file."""
    from mbpolinsar.io import read_rasters

    return read_rasters(path)


def stack(
    path: Annotated[Path, typer.Argument(help="A NetCDF or Zarr stack.")],
) -> "xr.Dataset":
    """One of our own stacks: to crop or mask it, flip its kz or change its container."""
    from mbpolinsar.io import open_stack

    return open_stack(path)


def pairs(
    paths: Annotated[list[Path], typer.Argument(help="The stack of each pair, on one grid.")],
) -> "xr.Dataset":
    """Single-pass pairs of several dates, such as TanDEM-X's, to be fitted jointly."""
    from mbpolinsar.io import read_pairs

    return read_pairs(paths)


def matlab(
    path: Annotated[Path, typer.Argument(help="A .mat file, of version 5 to 7.3.")],
    slc: Annotated[
        list[str],
        typer.Option(metavar="[POL=]NAME", help="The complex images: once, or for each track."),
    ],
    kz: Annotated[
        list[str], typer.Option(metavar="NAME|RAD_PER_M", help="kz: once, or for each track.")
    ],
    incidence: Annotated[
        str | None, typer.Option(metavar="NAME|RAD", help="The incidence, in radians.")
    ] = None,
    incidence_deg: Annotated[
        str | None, typer.Option(metavar="NAME|DEG", help="The incidence, in degrees.")
    ] = None,
    dims: Annotated[
        str, typer.Option(help="The axes of --slc in MATLAB's order, like azimuth,range,pol,track.")
    ] = "",
    pol: Annotated[str, typer.Option(help="The channels in their order, like HH,HV,VV.")] = "",
    layer: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LAYER=NAME",
            help="Any of range_slope, mask, latitude, longitude, ground_height and dem.",
        ),
    ] = None,
    wavelength: Annotated[float | None, typer.Option(help="In metres.")] = None,
) -> "xr.Dataset":
    """A MATLAB file, with the variables that you name."""
    from mbpolinsar.io import read_matlab

    return read_matlab(
        path,
        slc,
        [number_or(str, text) for text in kz],
        incidence=incidence and number_or(str, incidence),
        incidence_deg=incidence_deg and number_or(str, incidence_deg),
        dims=parse_names(dims),
        pol=parse_names(pol),
        layers=parse_pairs("--layer", layer),
        wavelength=wavelength,
    )
