"""`mbpolinsar compare`: score a result against a reference."""

from pathlib import Path
from typing import Annotated

import typer

from mbpolinsar.cli.info import print_json
from mbpolinsar.cli.options import KeepLayover
from mbpolinsar.errors import InputError

_FIGURES = (".png", ".pdf", ".svg")


def command(
    path: Annotated[Path, typer.Argument(metavar="RESULT", help="The result of a fit.")],
    reference: Annotated[
        list[Path],
        typer.Argument(help="A raster, a NetCDF or Zarr file, or files or a folder of shots."),
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Scatter plot: .png, .pdf or .svg.")
    ] = None,
    layer: Annotated[str, typer.Option(help="The result's layer.")] = "height",
    reference_layer: Annotated[
        str | None,
        typer.Option(
            "--reference-layer",
            "--lidar-column",
            help="The reference's variable, its band from 1, or its column such as rh98.",
        ),
    ] = None,
    over_window: Annotated[
        bool,
        typer.Option("--over-window", help="Average the reference over windows, not over cells."),
    ] = False,
    good_only: Annotated[
        bool, typer.Option("--good-only", help="Leave out cells whose status is not 0.")
    ] = False,
    reference_units: Annotated[
        str | None, typer.Option(help="The reference's unit, such as ft or cm, if it does not say.")
    ] = None,
    nodata: Annotated[
        float | None, typer.Option(help="An undeclared no-data value of the reference, such as 0.")
    ] = None,
    reference_crs: Annotated[
        str | None,
        typer.Option(
            "--reference-crs", "--lidar-crs", help="The system of a table's X and Y, as EPSG:32632."
        ),
    ] = None,
    keep_layover: KeepLayover = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an old plot.")] = False,
) -> None:
    """Compare a result with a reference such as lidar: bias, RMSE, r2, coverage and a plot."""
    from mbpolinsar.compare import compare
    from mbpolinsar.io import open_dataset
    from mbpolinsar.io.atomic import check_output, replacing

    if output:
        if output.suffix.lower() not in _FIGURES:
            raise InputError(f"The plot {output} must end in one of {', '.join(_FIGURES)}.")
        check_output(output, overwrite, [path, *reference])
    with open_dataset(path) as result:
        found = compare(
            result,
            reference,
            layer,
            reference_layer=reference_layer,
            over_window=over_window,
            good_only=good_only,
            reference_units=reference_units,
            nodata=nodata,
            reference_crs=reference_crs,
            keep_layover=keep_layover,
        )
    if as_json:
        names = ("cells", "bias", "rmse", "r2", "coverage", "uncertainty_name", "notes")
        print_json({name: getattr(found, name) for name in names})
    else:
        typer.echo("\n".join([str(found), *found.notes]))
    if output:
        from mbpolinsar.plot.comparison import plot_comparison

        with replacing(output, overwrite) as temporary:
            figure = plot_comparison(
                found, f"{path.name} against {', '.join(file.name for file in reference)}"
            )
            figure.savefig(temporary, dpi=150)
