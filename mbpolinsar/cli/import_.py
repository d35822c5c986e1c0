"""`mbpolinsar import`: convert other formats to a stack file."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbpolinsar.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

command = typer.Typer(no_args_is_help=True, help="Convert another format to a stack file.")

Output = Annotated[
    Path, typer.Option("--output", "-o", help="The stack to write: FILE.nc, or FILE.zarr.")
]
Rows = Annotated[
    str | None, typer.Option(metavar="START:STOP", help="Keep only these azimuth rows, from 0.")
]
Columns = Annotated[
    str | None, typer.Option(metavar="START:STOP", help="Keep only these range columns, from 0.")
]
FlipKz = Annotated[bool, typer.Option("--flip-kz", help="Negate kz, as `info` may advise.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Incidence = Annotated[float | None, typer.Option(help="Constant incidence angle, in degrees.")]
Looks = Annotated[float | None, typer.Option(help="Independent looks in each matrix.")]


@command.command()
def polsarpro(
    paths: Annotated[
        list[Path],
        typer.Argument(help="S2 or dual-pol folders, primary first; config_mult.txt; or T6 or T4."),
    ],
    output: Output,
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
    rows: Rows = None,
    columns: Columns = None,
    flip_kz: FlipKz = False,
    overwrite: Overwrite = False,
) -> None:
    """PolSARpro folders: S2 or dual-pol pairs and stacks, T6 and T4."""
    from mbpolinsar.io import read_polsarpro

    read = partial(
        read_polsarpro,
        *paths,
        flat_earth=flat_earth,
        flat_earth_files=flat_earth_file or (),
        incidence_deg=incidence_deg,
        incidence_file=incidence_file,
        kz=[_number_or_path(text) for text in kz or ()],
        channels=channels,
        looks=looks,
    )
    _convert(read, output, rows, columns, flip_kz, overwrite)


@command.command()
def uavsar(
    path: Annotated[Path, typer.Argument(help="The stack's folder, or any of its .ann files.")],
    output: Output,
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
    rows: Rows = None,
    columns: Columns = None,
    flip_kz: FlipKz = False,
    overwrite: Overwrite = False,
) -> None:
    """A UAVSAR SLC stack."""
    from mbpolinsar.io import read_uavsar

    read = partial(
        read_uavsar,
        path,
        segments=segment or (),
        tracks=track or (),
        kz_from=kz_from,
        slope_correction=slope_correction,
    )
    _convert(read, output, rows, columns, flip_kz, overwrite)


@command.command()
def kapok(
    path: Annotated[Path, typer.Argument(help="The scene's HDF5 file.")],
    output: Output,
    looks: Looks = None,
    rows: Rows = None,
    columns: Columns = None,
    flip_kz: FlipKz = False,
    overwrite: Overwrite = False,
) -> None:
    """A Kapok HDF5 scene, in the old or the new layout."""
    from mbpolinsar.io import read_kapok

    _convert(partial(read_kapok, path, looks=looks), output, rows, columns, flip_kz, overwrite)


@command.command()
def rat(
    paths: Annotated[list[Path], typer.Argument(help="Folders to search, or the .rat files.")],
    output: Output,
    phase: Annotated[
        str | None,
        typer.Option(metavar="dem|flat|none", help="Phase to flatten with. Default: dem, or flat."),
    ] = None,
    band: Annotated[str | None, typer.Option(help="The band, such as L, if several.")] = None,
    incidence_deg: Incidence = None,
    rows: Rows = None,
    columns: Columns = None,
    flip_kz: FlipKz = False,
    overwrite: Overwrite = False,
) -> None:
    """DLR RAT files (versions 1 and 2) with F-SAR names."""
    from mbpolinsar.io import read_fsar

    read = partial(read_fsar, *paths, phase=phase, band=band, incidence_deg=incidence_deg)
    _convert(read, output, rows, columns, flip_kz, overwrite)


@command.command()
def biomass(
    paths: Annotated[list[Path], typer.Argument(help="The STA product folders, or their parent.")],
    output: Output,
    screens: Annotated[
        str,
        typer.Option(
            metavar="skp|geometry|none",
            help="Screens to apply unless already applied: both, flattening alone, or neither.",
        ),
    ] = "skp",
    rows: Rows = None,
    columns: Columns = None,
    flip_kz: FlipKz = False,
    overwrite: Overwrite = False,
) -> None:
    """An ESA BIOMASS L1c stack."""
    from mbpolinsar.io import read_biomass

    read = partial(read_biomass, *paths, screens=screens)
    _convert(read, output, rows, columns, flip_kz, overwrite)


@command.command()
def rasters(
    path: Annotated[Path, typer.Argument(help="A TOML file that lists the rasters.")],
    output: Output,
    rows: Rows = None,
    columns: Columns = None,
    flip_kz: FlipKz = False,
    overwrite: Overwrite = False,
) -> None:
    """Any complex rasters that GDAL reads (ISCE, GAMMA, SNAP), listed in a TOML file."""
    from mbpolinsar.io import read_rasters

    _convert(partial(read_rasters, path), output, rows, columns, flip_kz, overwrite)


@command.command()
def stack(
    path: Annotated[Path, typer.Argument(help="A NetCDF or Zarr stack.")],
    output: Output,
    rows: Rows = None,
    columns: Columns = None,
    flip_kz: FlipKz = False,
    overwrite: Overwrite = False,
) -> None:
    """One of our own stacks: to crop it, flip its kz or change its container."""
    from mbpolinsar.io import open_stack

    _convert(partial(open_stack, path), output, rows, columns, flip_kz, overwrite)


def _number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _span(option: str, text: str, size: int) -> slice:
    match = re.fullmatch(r"([0-9]*):([0-9]*)", text.replace(" ", ""))
    if match:
        start, stop = int(match[1] or 0), int(match[2] or size)
        if start < stop <= size:
            return slice(start, stop)
    raise InputError(f"--{option} {text} must be START:STOP, within the image's 0:{size}.")


def _convert(
    read: Callable[[], "xr.Dataset"],
    output: Path,
    rows: str | None,
    columns: str | None,
    flip: bool,
    overwrite: bool,
) -> None:
    from mbpolinsar.io.atomic import check_output
    from mbpolinsar.io.native import write_dataset
    from mbpolinsar.stack import flip_kz, normalise_stack
    from mbpolinsar.stack.normalise import with_history

    check_output(output, overwrite)
    with read() as whole:
        kept = whole
        for option, dim, text in (("rows", "azimuth", rows), ("columns", "range", columns)):
            if text is not None:
                span = _span(option, text, whole.sizes[dim])
                note = f"Kept {option} {span.start}:{span.stop} of {whole.sizes[dim]}."
                kept = normalise_stack(with_history(kept.isel({dim: span}), note))
        kept = flip_kz(kept) if flip else kept
        for line in str(kept.attrs.get("history", "")).splitlines():
            typer.echo(line, err=line.startswith("Warning"))
        write_dataset(kept, output, overwrite)
    sizes = kept.sizes
    typer.echo(
        f"Wrote {output}: {sizes['track']} tracks of {', '.join(kept['pol'].values)}, "
        f"{sizes['azimuth']} x {sizes['range']} samples. Check it with `mbpolinsar info`."
    )
