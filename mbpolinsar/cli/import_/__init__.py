"""`mbpolinsar import`: convert other formats to a stack file."""

import typer

from mbpolinsar.cli.import_.convert import converting
from mbpolinsar.cli.import_.general import matlab, rasters, stack
from mbpolinsar.cli.import_.orbits import gamma, nisar, snap
from mbpolinsar.cli.import_.products import biomass, kapok, polsarpro, rat, uavsar

command = typer.Typer(no_args_is_help=True, help="Convert another format to a stack file.")

for _reader in (polsarpro, uavsar, kapok, rat, biomass, snap, gamma, nisar, rasters, matlab, stack):
    command.command()(converting(_reader))
