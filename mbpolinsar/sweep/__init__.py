"""Ground-based wideband sweeps: from network-analyser files to plant height and extinction."""

from mbpolinsar.invert.wideband import SweepFit, SweepProblem
from mbpolinsar.sweep.calibrate import calibrate_sweep
from mbpolinsar.sweep.dataset import sweep_from_arrays
from mbpolinsar.sweep.files import read_sweep, read_sweep_series, write_sweep
from mbpolinsar.sweep.fitting import fit_sweep, sweep_problem
from mbpolinsar.sweep.series import fit_sweep_series
from mbpolinsar.sweep.simulate import simulate_sweep

__all__ = [
    "SweepFit",
    "SweepProblem",
    "calibrate_sweep",
    "fit_sweep",
    "fit_sweep_series",
    "read_sweep",
    "read_sweep_series",
    "simulate_sweep",
    "sweep_from_arrays",
    "sweep_problem",
    "write_sweep",
]
