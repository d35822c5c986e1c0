"""`mbpolinsar sweep`."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbpolinsar.cli.options import option, parse_names, parse_parameters
from mbpolinsar.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_GEOMETRY, _CALIBRATION, _MODEL = "Geometry", "Calibration and gating", "Model"
_FIGURES = ("coherence", "regions", "height", "range")


def command(
    manifest: Annotated[
        Path, typer.Argument(help="CSV of file, antenna_height_m, azimuth_deg; or a sweep's .nc.")
    ],
    ground_range: Annotated[
        float | None, option(_GEOMETRY, "M", "From the mast to the turntable's centre.")
    ] = None,
    reference_height: Annotated[
        float | None, option(_GEOMETRY, "M", "The zero of the soil level, above the floor.")
    ] = None,
    ports: Annotated[
        str | None, option(_GEOMETRY, "MAP", "HV (port 1 is H; default), VH, or HH=S31,VV=S42.")
    ] = None,
    footprint: Annotated[
        str | None, option(_GEOMETRY, "EDGE", "What ends the footprint: plot (default) or beam.")
    ] = None,
    series: Annotated[
        bool,
        typer.Option(
            "--series", help="Fit each date, day or plant apart. Implied if positions repeat."
        ),
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A folder, or a .nc or .zarr, for result and figures."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace those outputs.")] = False,
    recipe: Annotated[
        Path | None, typer.Option(help="A TOML file with a sweep table. Flags override it.")
    ] = None,
    background: Annotated[
        Path | None, option(_CALIBRATION, "CSV", "The empty scene, from each antenna height.")
    ] = None,
    remove_static: Annotated[
        bool | None,
        option(_CALIBRATION, None, "Subtract the mean over angles.", "--remove-static"),
    ] = None,
    dihedrals: Annotated[
        Path | None, option(_CALIBRATION, "CSV", "A dihedral at two or more rolls.")
    ] = None,
    reference_target: Annotated[
        Path | None, option(_CALIBRATION, "CSV", "A point target at the reference point.")
    ] = None,
    gate: Annotated[
        str | None, option(_CALIBRATION, "NEAR:FAR", "Metres beyond the reference; else found.")
    ] = None,
    spreading: Annotated[
        bool | None, option(_CALIBRATION, None, "Undo the loss with range.", "--spreading")
    ] = None,
    band_ghz: Annotated[
        str | None, option(_CALIBRATION, "LOW:HIGH", "Use this part of the sweep.")
    ] = None,
    sub_bands: Annotated[int | None, option(_MODEL, "N", "Sub-bands; by default up to 12.")] = None,
    profile: Annotated[
        str | None, option(_MODEL, "NAME", "oriented (default), exponential, gaussian, ...")
    ] = None,
    power_law: Annotated[
        str | None,
        option(_MODEL, "LIST", "Vary with frequency: extinction,ground_ratio; or none."),
    ] = None,
    decorrelation: Annotated[
        str | None, option(_MODEL, "LIST", "Also fit any of noise,temporal,motion.")
    ] = None,
    parameter: Annotated[
        list[str] | None, option(_MODEL, "NAME=VALUE", "Fix, or bound: LOW:HIGH. Repeatable.")
    ] = None,
) -> None:
    """Plant height, soil level and extinction from ground-based network-analyser sweeps."""
    from mbpolinsar.io.atomic import check_output
    from mbpolinsar.io.manifest import lists_series, read_rows
    from mbpolinsar.numerics.kernel_cache import keep_compiled_kernels
    from mbpolinsar.sweep import fit_sweep, fit_sweep_series
    from mbpolinsar.sweep.files import is_manifest
    from mbpolinsar.sweep.result import summarise
    from mbpolinsar.sweep.table import sweep_table

    series = series or (is_manifest(manifest) and lists_series(read_rows(manifest)))
    figures = ("height",) if series else _FIGURES
    paths = _outputs(output, figures)
    for path in paths:
        check_output(path, overwrite, [manifest, recipe, background, dihedrals, reference_target])
    keep_compiled_kernels()
    result = (fit_sweep_series if series else fit_sweep)(
        manifest,
        recipe,
        ground_range=ground_range,
        reference_height=reference_height,
        ports=ports,
        background=background,
        remove_static=remove_static,
        dihedrals=dihedrals,
        reference_target=reference_target,
        gate=_interval("--gate", gate),
        spreading=spreading,
        footprint=footprint,
        band_ghz=_interval("--band-ghz", band_ghz),
        sub_bands=sub_bands,
        profile=profile,
        power_law=None if power_law is None else parse_names(power_law),
        decorrelation=None if decorrelation is None else parse_names(decorrelation),
        parameters=parse_parameters(parameter),
    )
    if output is not None:
        _write(result, paths, figures, overwrite)
        typer.echo(f"Wrote {', '.join(map(str, paths))}.", err=True)
    print(json.dumps(summarise(result), allow_nan=False) if as_json else sweep_table(result))


def _interval(flag: str, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"{flag} {text}: write two numbers with a colon between them.") from None
    return low, high


def _outputs(output: Path | None, figures: Sequence[str]) -> list[Path]:
    """One folder; or else the result's file, and the figures beside it."""
    if output is None:
        return []
    if output.suffix.lower() not in (".nc", ".zarr"):
        return [output]
    return [output, *(output.with_name(f"{output.stem}-{name}.png") for name in figures)]


def _write(
    result: "xr.Dataset", paths: list[Path], figures: Sequence[str], overwrite: bool
) -> None:
    from mbpolinsar.io.atomic import replacing
    from mbpolinsar.io.native import write_dataset
    from mbpolinsar.plot.sweep import plot_sweep

    with ExitStack() as stack:
        inputs = result.encoding["inputs"]
        targets = [stack.enter_context(replacing(path, overwrite, inputs)) for path in paths]
        if len(targets) == 1:
            (folder,) = targets
            folder.mkdir()
            targets = [folder / "result.nc", *(folder / f"{name}.png" for name in figures)]
        write_dataset(result, targets[0])
        for name, target in zip(figures, targets[1:], strict=True):
            plot_sweep(result, name).savefig(target, dpi=130)
