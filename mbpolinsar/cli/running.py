"""What the commands that work tile by tile have in common."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from mbpolinsar.pipeline.execution.progress import Meter, Report


@contextmanager
def starting(context: typer.Context) -> Iterator[None]:
    """Around a command's imports, whose many lasting objects need no search for garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        from mbpolinsar.numerics.kernel_cache import keep_compiled_kernels

        keep_compiled_kernels()
        yield
        gc.freeze()
        context.call_on_close(gc.unfreeze)
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def resumable(output: Path, meter: "Meter") -> Iterator["Report"]:
    """Show the progress towards `output`; on Ctrl-C, say whether it can be resumed."""
    from mbpolinsar.pipeline.execution.checkpoint import work_folder
    from mbpolinsar.pipeline.execution.progress import displayed

    try:
        with displayed(meter) as report:
            yield report
    except KeyboardInterrupt:
        kept = " Repeat the command to resume." if work_folder(output).exists() else ""
        typer.echo(f"Interrupted.{kept}", err=True)
        raise typer.Exit(130) from None


def closing_line(output: Path, seconds: float, meter: "Meter", device: str) -> str:
    """What was written, how fast, and on what."""
    resumed = f", {meter.resumed:,} cells resumed" if meter.resumed else ""
    return (
        f"Wrote {output} in {seconds:.1f} s ({meter.rate:,.0f} cells/s{resumed}). Device: {device}."
    )
