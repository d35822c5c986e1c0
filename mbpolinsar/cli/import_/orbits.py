"""The formats that come with orbits in place of kz."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import xarray as xr

Dem = Annotated[
    Path | None, typer.Option(help="Heights to flatten to: a map, or on the images' grid.")
]
Height = Annotated[
    float | None, typer.Option(help="Without --dem: the terrain's height above the ellipsoid, m.")
]
GeoidHeight = Annotated[
    float | None, typer.Option(help="Metres to add to heights that are above the geoid.")
]
Transmitters = Annotated[
    int | None,
    typer.Option(metavar="1|2", help="1 for a bistatic pair. Default: 1 if flown at one moment."),
]
Flatten = Annotated[bool, typer.Option(help="Remove the phase of the DEM or of level ground.")]


def snap(
    path: Annotated[Path, typer.Argument(help="The coregistered stack's .dim file.")],
    dem: Dem = None,
    height: Height = None,
    geoid_height: GeoidHeight = None,
    transmitters: Transmitters = None,
    flatten: Flatten = True,
) -> "xr.Dataset":
    """A stack coregistered in SNAP (BEAM-DIMAP); kz comes from its orbits."""
    from mbpolinsar.io import read_snap

    return read_snap(
        path,
        dem=dem,
        height=height,
        geoid_height=geoid_height,
        transmitters=transmitters,
        flatten=flatten,
    )


def gamma(
    paths: Annotated[
        list[Path], typer.Argument(help="Images or their .par files, primary first; or folders.")
    ],
    dem: Dem = None,
    height: Height = None,
    geoid_height: GeoidHeight = None,
    transmitters: Transmitters = None,
    flatten: Flatten = True,
    pol: Annotated[
        str | None, typer.Option(help="The polarisation, if names and headers give none.")
    ] = None,
) -> "xr.Dataset":
    """Images coregistered in GAMMA; kz comes from their orbits."""
    from mbpolinsar.io import read_gamma

    return read_gamma(
        *paths,
        dem=dem,
        height=height,
        geoid_height=geoid_height,
        transmitters=transmitters,
        flatten=flatten,
        pol=pol,
    )


def nisar(
    paths: Annotated[list[Path], typer.Argument(help="RSLC or GSLC files, the primary's first.")],
    resampled: Annotated[
        list[Path] | None,
        typer.Option(help="ISCE3's scratch folder with a secondary RSLC's images, once for each."),
    ] = None,
    frequency: Annotated[str, typer.Option(metavar="A|B", help="The sub-band.")] = "A",
    dem: Dem = None,
    height: Height = None,
    geoid_height: GeoidHeight = None,
    flatten: Flatten = True,
) -> "xr.Dataset":
    """NISAR GSLCs, or RSLCs coregistered by ISCE3; kz comes from their orbits."""
    from mbpolinsar.io import read_nisar

    return read_nisar(
        *paths,
        resampled=resampled or (),
        frequency=frequency,
        dem=dem,
        height=height,
        geoid_height=geoid_height,
        flatten=flatten,
    )
