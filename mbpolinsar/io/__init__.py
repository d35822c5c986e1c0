"""Files in and out. Every reader gives the same lazy stack, and records its steps in `history`."""

from mbpolinsar.io.native import open_dataset, open_stack, write_dataset
from mbpolinsar.io.polsarpro import read_polsarpro

__all__ = ["open_dataset", "open_stack", "read_polsarpro", "write_dataset"]
