"""The `mbpolinsar` command.

Command modules import JAX and xarray inside their functions, so that `--help` answers at once.
"""

import atexit
import errno
import gc
import sys
import warnings
from functools import partial
from typing import Annotated, Any

import typer

from mbpolinsar import __version__
from mbpolinsar.cli import (
    compare,
    demo,
    export,
    fit,
    import_,
    info,
    plot,
    simulate,
    sweep,
    tomogram,
)
from mbpolinsar.errors import DataWarning, InputError

_CROP = "Work on part of the scene: `mbpolinsar import stack` takes --rows and --columns."
_MEMORY_REMEDIES = {
    "fit": "Give a smaller --memory, such as 1GiB, or --workers 1. Finished tiles are kept.",
    "import": "Take part of the scene with --rows and --columns, or set DASK_NUM_WORKERS=1.",
    "export": "Give a coarser --resolution or --radar-geometry, or fit with a larger --stride.",
    "simulate": "Simulate a smaller scene.",
    "sweep": "Fit fewer sweeps or frequencies at a time.",
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

app.command("demo")(demo.command)
app.command("simulate")(simulate.command)
app.add_typer(import_.command, name="import")
app.command("info")(info.command)
app.command("fit")(fit.command)
app.command("tomogram")(tomogram.command)
app.command("sweep")(sweep.command)
app.command("plot")(plot.command)
app.command("export")(export.command)
app.command("compare")(compare.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mbpolinsar {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Forest height, terrain and ground/volume separation from PolInSAR data."""


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"Warning: {message}", file=sys.stderr)


def _is_out_of_memory(error: BaseException | None) -> bool:
    """XLA, threads and the operating system each have their own way to say so."""
    if error is None or isinstance(error, InputError):
        return False
    signs = ("resource_exhausted", "out of memory", "bad_alloc", "can't start new thread")
    return (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or (isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs))
        or _is_out_of_memory(error.__cause__)
    )


def _run() -> None:
    try:
        app(prog_name="mbpolinsar")
    except (RuntimeError, AssertionError):
        # JAX starts at its first use, which may be anywhere in any command.
        from mbpolinsar.pipeline.execution.devices import require_platform

        require_platform()
        raise


def main() -> None:
    """Run the command line, turning a user's mistake into a message and exit status 1."""
    # Importing and tracing create millions of lasting objects, which need not be scanned often.
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, *thresholds[1:])
    atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = partial(_show_warning, set())
            _run()
    except Exception as error:
        if _is_out_of_memory(error):
            remedy = _MEMORY_REMEDIES.get("".join(sys.argv[1:2]), _CROP)
            sys.exit(f"Error: out of memory. {remedy}")
        if not isinstance(error, InputError | OSError):
            raise
        sys.exit(f"Error: {error}")
    finally:
        gc.set_threshold(*thresholds)
