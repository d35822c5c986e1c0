"""`mbpolinsar tomogram`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mbpolinsar.cli.options import option
from mbpolinsar.cli.running import closing_line, resumable
from mbpolinsar.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_CELLS, _TOMOGRAPHY, _RUN = "Cells", "Tomography", "Running"


def command(
    stack: Annotated[Path, typer.Argument(help="The stack (.nc or .zarr).")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The tomogram (.nc or .zarr).")],
    result: Annotated[
        Path | None, typer.Option(help="A fit of the stack: use its cells and phase corrections.")
    ] = None,
    save_profile: Annotated[
        Path | None,
        typer.Option(metavar="TOML", help="With --result: the mean volume profile, as a recipe."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the outputs if they exist.")
    ] = False,
    window: Annotated[str | None, option(_CELLS, "AxR", "Samples to average, as in fit.")] = None,
    stride: Annotated[str | None, option(_CELLS, "AxR", "Step between cells, as in fit.")] = None,
    looks: Annotated[float | None, option(_CELLS, "N", "Looks of a window, as in fit.")] = None,
    flip_kz: Annotated[bool, option(_CELLS, None, "Negate kz.", "--flip-kz")] = False,
    method: Annotated[
        str, option(_TOMOGRAPHY, "NAME", "capon (default) or beamforming.")
    ] = "capon",
    heights: Annotated[
        str | None, option(_TOMOGRAPHY, "LOW:HIGH:STEP", "In metres; else chosen from kz.")
    ] = None,
    channels: Annotated[
        str | None, option(_TOMOGRAPHY, "LIST", "Such as HV,HH-VV; else the stack's images.")
    ] = None,
    polarimetric: Annotated[
        bool, option(_TOMOGRAPHY, None, "Focus all channels together.", "--polarimetric")
    ] = False,
    separate: Annotated[
        bool, option(_TOMOGRAPHY, None, "Add the Kronecker ground and volume.", "--separate")
    ] = False,
    loading: Annotated[
        float | None, option(_TOMOGRAPHY, "SHARE", "Capon's loading; else 0.2 over the looks.")
    ] = None,
    tile: Annotated[str | None, option(_RUN, "AxR", "Cells per tile.")] = None,
    workers: Annotated[int | None, option(_RUN, "N", "Tiles at a time.")] = None,
    memory: Annotated[str | None, option(_RUN, "SIZE", "Budget: 2GiB by default.")] = None,
    device: Annotated[str | None, option(_RUN, "NAME", "cpu, gpu or gpu:1.")] = None,
    scheduler: Annotated[str | None, option(_RUN, "ADDRESS", "A dask.distributed cluster.")] = None,
) -> None:
    """Focus a stack in height. Repeat an interrupted command to resume it."""
    from mbpolinsar.io.atomic import check_output
    from mbpolinsar.io.native import open_stack
    from mbpolinsar.numerics.kernel_cache import keep_compiled_kernels
    from mbpolinsar.pipeline import tomogram
    from mbpolinsar.pipeline.execution.progress import Meter

    inputs = [stack, result, output]
    if save_profile is not None:
        if result is None or stride is not None:
            raise InputError(
                "--save-profile takes each cell's terrain and height from a fit. "
                "Give --result, and no --stride."
            )
        check_output(save_profile, overwrite, inputs)
        with open_stack(stack) as opened:
            separate = separate or opened.sizes["pol"] > 1
    keep_compiled_kernels()
    meter, start = Meter(), time.monotonic()
    with resumable(output, meter) as report:
        found = tomogram(
            stack,
            window,
            stride,
            method=method,
            heights=heights,
            channels=channels,
            polarimetric=polarimetric,
            separate=separate,
            loading=loading,
            result=result,
            looks=looks,
            flip_kz=flip_kz or None,
            output=output,
            overwrite=overwrite,
            tile=tile,
            workers=workers,
            memory=memory,
            device=device,
            scheduler=scheduler,
            progress=report,
        )
    with found:
        print(tomogram_summary(found))
        print(closing_line(output, time.monotonic() - start, meter, found.attrs["device"]))
        if save_profile is not None and result is not None:
            _save_profile(found, result, save_profile, overwrite, inputs)


def tomogram_summary(tomogram: "xr.Dataset") -> str:
    """The estimator, the cells, and the heights at which the power is held."""
    import numpy as np

    from mbpolinsar.pipeline.tomography import resolution_text
    from mbpolinsar.stack.lazy import sample

    attrs, sizes, z = tomogram.attrs, tomogram.sizes, tomogram["z"].values
    loading = f", loading {attrs['loading']:.2g}" if "loading" in attrs else ""
    lines = [
        f"Tomogram by {attrs['method']}{loading}, window {attrs['window']} ({attrs['looks']:.0f} "
        f"looks), stride {attrs['stride']}: {sizes['azimuth']}x{sizes['range']} cells",
        f"Channels {', '.join(tomogram['channel'].values)} at {len(z)} heights from {z[0]:g} to "
        f"{z[-1]:g} m: {resolution_text(attrs)}",
        f"Phase corrections: {attrs['phase_corrections']}",
    ]
    if "explained" in tomogram:
        explained, admissible = (
            sample(tomogram.variables[name], 256, 256) for name in ("explained", "admissible")
        )
        if (known := np.isfinite(explained)).any():
            lines.append(
                f"Two Kronecker products explain a median {np.median(explained[known]):.1%} of "
                f"the covariance; {admissible[known].mean():.0%} of cells have admissible layers"
            )
    return "\n".join(lines)


def _save_profile(
    tomogram: "xr.Dataset", result: Path, path: Path, overwrite: bool, inputs: list[Path | None]
) -> None:
    import tomli_w

    from mbpolinsar.io.atomic import replacing
    from mbpolinsar.io.native import open_dataset
    from mbpolinsar.pipeline import volume_profile
    from mbpolinsar.pipeline.reopen import recipe_of

    with open_dataset(result) as fitted:
        table = volume_profile(tomogram, fitted)
        kept = {"window", "stride", "flip_kz", "calibrate"}
        recipe = recipe_of(fitted).model_dump(mode="json", include=kept)
    with replacing(path, overwrite, inputs) as temporary:
        text = tomli_w.dumps(recipe | {"profile": "tabulated", "profile_table": table})
        temporary.write_text(text, encoding="utf-8")
    print(f"Wrote {path}: give it to `mbpolinsar fit` as --recipe.")
