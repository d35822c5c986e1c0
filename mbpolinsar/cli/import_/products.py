"""The formats that come with kz, each as a function from its options to a stack."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbpolinsar.cli.import_.convert import number_or

if TYPE_CHECKING:
    import xarray as xr

Incidence = Annotated[float | None, typer.Option(help="Constant incidence angle, in degrees.")]
Looks = Annotated[float | None, typer.Option(help="Independent looks in each matrix.")]


def polsarpro(
    paths: Annotated[
        list[Path],
        typer.Argument(help="S2 or dual-pol folders, primary first; config_mult.txt; or T6 or T4."),
    ],
    flat_earth: Annotated[
        str | None,
        typer.Option(
            metavar="rad|deg|complex|none",
            help="Encoding of flat_earth.bin, to remove it; none if the data are flattened.",
        ),
    ] = None,
    flat_earth_file: Annotated[
        list[Path] | None, typer.Option(help="A flat-earth file elsewhere, once per secondary.")
    ] = None,
    incidence_deg: Incidence = None,
    incidence_file: Annotated[
        Path | None, typer.Option(help="Float32 raster of the incidence, degrees or radians.")
    ] = None,
    kz: Annotated[
        list[str] | None,
        typer.Option(metavar="RAD_PER_M|FILE", help="In place of kz.bin, once per secondary."),
    ] = None,
    channels: Annotated[
        str | None, typer.Option(help="Channels of a T4 folder: pp1, pp2, pp3, or like HH,HV.")
    ] = None,
    looks: Looks = None,
) -> "xr.Dataset":
    """PolSARpro folders: S2 or dual-pol pairs and stacks, T6 and T4."""
    from mbpolinsar.io import read_polsarpro

    return read_polsarpro(
        *paths,
        flat_earth=flat_earth,
        flat_earth_files=flat_earth_file or (),
        incidence_deg=incidence_deg,
        incidence_file=incidence_file,
        kz=[number_or(Path, text) for text in kz or ()],
        channels=channels,
        looks=looks,
    )


def uavsar(
    path: Annotated[Path, typer.Argument(help="The stack's folder, or any of its .ann files.")],
    segment: Annotated[
        list[int] | None, typer.Option(help="A segment to read, from 1. Default: all present.")
    ] = None,
    track: Annotated[
        list[int] | None, typer.Option(help="A stack line to read, from 1. Default: all present.")
    ] = None,
    kz_from: Annotated[
        str | None,
        typer.Option(metavar="kz|baseline", help="Source of kz. Default: .kz files if present."),
    ] = None,
    slope_correction: Annotated[
        bool, typer.Option(help="Refer .kz files to the vertical, not the terrain's normal.")
    ] = True,
) -> "xr.Dataset":
    """A UAVSAR SLC stack."""
    from mbpolinsar.io import read_uavsar

    return read_uavsar(
        path,
        segments=segment or (),
        tracks=track or (),
        kz_from=kz_from,
        slope_correction=slope_correction,
    )


def kapok(
    path: Annotated[Path, typer.Argument(help="The scene's HDF5 file.")],
    looks: Looks = None,
) -> "xr.Dataset":
    """A Kapok HDF5 scene, in the old or the new layout."""
    from mbpolinsar.io import read_kapok

    return read_kapok(path, looks=looks)


def rat(
    paths: Annotated[list[Path], typer.Argument(help="Folders to search, or the .rat files.")],
    phase: Annotated[
        str | None,
        typer.Option(metavar="dem|flat|none", help="Phase to flatten with. Default: dem, or flat."),
    ] = None,
    band: Annotated[str | None, typer.Option(help="The band, such as L, if several.")] = None,
    incidence_deg: Incidence = None,
    antenna: Annotated[
        list[str] | None, typer.Option(help="The antenna ID in the names, if several.")
    ] = None,
) -> "xr.Dataset":
    """DLR RAT files (versions 1 and 2) with F-SAR names."""
    from mbpolinsar.io import read_fsar

    return read_fsar(
        *paths, phase=phase, band=band, incidence_deg=incidence_deg, antennas=antenna or ()
    )


def biomass(
    paths: Annotated[list[Path], typer.Argument(help="The STA product folders, or their parent.")],
    screens: Annotated[
        str,
        typer.Option(
            metavar="skp|geometry|none",
            help="Screens to apply unless already applied: both, flattening alone, or neither.",
        ),
    ] = "skp",
    held: Annotated[
        str | None,
        typer.Option(
            metavar="skp|geometry|none", help="Screens applied already, if the flags are wrong."
        ),
    ] = None,
) -> "xr.Dataset":
    """An ESA BIOMASS L1c stack."""
    from mbpolinsar.io import read_biomass

    return read_biomass(*paths, screens=screens, held=held)
