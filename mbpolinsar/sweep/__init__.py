"""Ground-based wideband sweeps: from network-analyser files to plant height and extinction."""

from mbpolinsar.sweep.calibrate import calibrate_sweep
from mbpolinsar.sweep.dataset import sweep_from_arrays
from mbpolinsar.sweep.files import read_sweep, write_sweep
from mbpolinsar.sweep.fitting import fit_sweep
from mbpolinsar.sweep.simulate import simulate_sweep

__all__ = [
    "calibrate_sweep",
    "fit_sweep",
    "read_sweep",
    "simulate_sweep",
    "sweep_from_arrays",
    "write_sweep",
]
