"""`mbpolinsar fit`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from mbpolinsar.cli.options import option, parse_names, parse_pairs, parse_parameters, parse_value
from mbpolinsar.cli.running import closing_line, resumable, starting

_CELLS, _MODEL, _PAIR, _RUN = "Cells", "Model", "Single-baseline methods", "Running"


def command(
    context: typer.Context,
    stack: Annotated[Path, typer.Argument(help="The stack (.nc or .zarr).")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The result (.nc or .zarr).")],
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="auto (default), two-layer, three-stage, ...")
    ] = None,
    recipe: Annotated[
        Path | None, typer.Option(help="Settings: a TOML file, or a result. Flags override it.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Any other key of a recipe. Repeatable."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the output if it exists.")
    ] = False,
    window: Annotated[
        str | None, option(_CELLS, "AxR", "Averaging window: 15x15, or 1x1 for covariances.")
    ] = None,
    stride: Annotated[str | None, option(_CELLS, "AxR", "Output step: 1x1 by default.")] = None,
    averaging: Annotated[
        str | None,
        option(_CELLS, "boxcar|edge-aware", "Average all of a window, or what is alike."),
    ] = None,
    looks: Annotated[
        float | None, option(_CELLS, "N", "Independent looks of a window; else estimated.")
    ] = None,
    flip_kz: Annotated[
        bool | None, option(_CELLS, None, "Negate kz.", "--flip-kz/--no-flip-kz")
    ] = None,
    calibrate: Annotated[
        str | None, option(_CELLS, "auto|none|offset|ramp", "Remove each track's phase error.")
    ] = None,
    profile: Annotated[
        str | None, option(_MODEL, "NAME", "Volume profile: exponential, gaussian, uniform, ...")
    ] = None,
    decorrelation: Annotated[
        str | None, option(_MODEL, "LIST", "Any of noise,range,temporal,motion; or none.")
    ] = None,
    extinction: Annotated[float | None, option(_MODEL, "DB_PER_M", "Fix the extinction.")] = None,
    terrain_std: Annotated[
        float | None, option(_MODEL, "M", "Uncertainty of the stack's ground_height.")
    ] = None,
    parameter: Annotated[
        list[str] | None,
        option(_MODEL, "NAME=VALUE", "Fix to a number or a map, or bound: LOW:HIGH. Repeatable."),
    ] = None,
    lidar: Annotated[
        list[str] | None,
        option(
            _MODEL, "PATH", "Learn from these heights: shots, a folder or a raster. Repeatable."
        ),
    ] = None,
    lidar_column: Annotated[
        str | None, option(_MODEL, "NAME", "The lidar's column of heights, such as rh98.")
    ] = None,
    lidar_crs: Annotated[
        str | None, option(_MODEL, "CRS", "The system of its X and Y, such as EPSG:32632.")
    ] = None,
    keep_layover: Annotated[
        bool | None,
        option(_MODEL, None, "Match it on the flattening surface.", "--keep-layover"),
    ] = None,
    pair: Annotated[
        str | None, option(_PAIR, "I,J", "The two tracks, counted from 0; or best.")
    ] = None,
    volume_channel: Annotated[
        str | None, option(_PAIR, "NAME", "The channel with least ground, such as HV.")
    ] = None,
    ground_channel: Annotated[
        str | None, option(_PAIR, "NAME", "The channel with most ground, such as HH-VV.")
    ] = None,
    median: Annotated[
        int | None, option(_PAIR, "CELLS", "Side of a median filter on the ground phase.")
    ] = None,
    epsilon: Annotated[
        float | None, option(_PAIR, "X", "Weight of the sinc height in phase-amplitude.")
    ] = None,
    sublooks: Annotated[int | None, option(_PAIR, "N", "Azimuth sublooks to form.")] = None,
    tile: Annotated[str | None, option(_RUN, "AxR", "Cells per tile; else chosen to fit.")] = None,
    workers: Annotated[int | None, option(_RUN, "N", "Tiles at a time; else one per core.")] = None,
    memory: Annotated[str | None, option(_RUN, "SIZE", "Memory budget: 2GiB by default.")] = None,
    device: Annotated[str | None, option(_RUN, "NAME", "cpu, gpu, or one such as gpu:1.")] = None,
    scheduler: Annotated[
        str | None, option(_RUN, "ADDRESS", "Fit the tiles on this dask.distributed cluster.")
    ] = None,
) -> None:
    """Estimate forest height and terrain. Repeat an interrupted command to resume it."""
    with starting(context):
        from mbpolinsar.cli.report import fit_summary, next_step, warning_digest
        from mbpolinsar.io.atomic import check_output
        from mbpolinsar.io.recipe import recipe_inputs
        from mbpolinsar.pipeline import fit
        from mbpolinsar.pipeline.execution.progress import Meter
        from mbpolinsar.pipeline.settings import merged_settings

    flags = {
        "method": method,
        "window": window,
        "stride": stride,
        "averaging": averaging,
        "tile": tile,
        "looks": looks,
        "flip_kz": flip_kz,
        "calibrate": calibrate,
        "profile": profile,
        "decorrelation": None if decorrelation is None else parse_names(decorrelation),
        "extinction": extinction,
        "terrain_std": terrain_std,
        "parameters": parse_parameters(parameter),
        "lidar": lidar[0] if lidar and len(lidar) == 1 else lidar or None,
        "lidar_column": lidar_column,
        "lidar_crs": lidar_crs,
        "keep_layover": keep_layover,
        "pair": pair,
        "volume_channel": volume_channel,
        "ground_channel": ground_channel,
        "median": median,
        "epsilon": epsilon,
        "sublooks": sublooks,
    }
    others = {key: parse_value(text) for key, text in parse_pairs("--set", assignments).items()}
    settings = merged_settings(merged_settings(recipe, others), flags)
    check_output(output, overwrite, recipe_inputs(recipe))
    meter, start = Meter(), time.monotonic()
    with resumable(output, meter) as report:
        result = fit(
            stack,
            settings,
            output=output,
            overwrite=overwrite,
            workers=workers,
            memory=memory,
            device=device,
            scheduler=scheduler,
            progress=report,
        )
    with result:
        written = closing_line(output, time.monotonic() - start, meter, result.attrs["device"])
        parts = fit_summary(result), warning_digest(result), written
        print(*filter(None, parts), next_step(result, stack, output), sep="\n")
