"""The `mbpolinsar` command.

Command modules import JAX and xarray inside their functions, so that `--help` answers at once.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from mbpolinsar import __version__
from mbpolinsar.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for _name in ("demo", "simulate", "import_", "info", "fit", "sweep", "plot", "export", "compare"):
    if find_spec(f"mbpolinsar.cli.{_name}"):
        _command = import_module(f"mbpolinsar.cli.{_name}").command
        if isinstance(_command, typer.Typer):
            app.add_typer(_command, name=_name.rstrip("_"))
        else:
            app.command(_name.rstrip("_"))(_command)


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


def main() -> None:
    """Run the command line, turning a user's mistake into a message and exit status 1."""
    try:
        app(prog_name="mbpolinsar")
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")
