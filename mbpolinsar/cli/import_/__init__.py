"""`mbpolinsar import`: convert other formats to a stack file."""

import typer

from mbpolinsar.cli.import_.convert import converting
from mbpolinsar.cli.import_.general import matlab, pairs, rasters, stack
from mbpolinsar.cli.import_.orbits import gamma, nisar, snap
from mbpolinsar.cli.import_.products import biomass, kapok, polsarpro, rat, uavsar

command = typer.Typer(no_args_is_help=True, help="Convert another format to a stack file.")

_PRODUCTS = polsarpro, uavsar, kapok, rat, biomass, snap, gamma, nisar
for _reader in (*_PRODUCTS, rasters, matlab, stack, pairs):
    command.command()(converting(_reader))
