"""Fit a whole scene at once: one extinction for all cells, and smooth terrain."""

import jax.numpy as jnp
import numpy as np

from mbpolinsar.invert import fit_scene
from mbpolinsar.models import TwoLayer
from mbpolinsar.simulate import simulate_covariance

kz, incidence, looks = np.array([0.0, 0.05, -0.09, 0.17]), 0.7, 100
row, column = np.mgrid[:24, :24]
truth = {
    "height": np.random.default_rng(0).uniform(10, 30, row.shape),
    "ground_height": 3 * np.sin(row / 8) + 0.1 * column,
    "extinction": 0.25,
}
covariance = simulate_covariance(TwoLayer().replace(**truth), kz, incidence, looks)


def smooth_terrain(values):
    """A Gaussian prior of 0.1 m on the terrain's second differences; slopes cost nothing."""
    bends = (jnp.diff(values["ground_height"], 2, axis) / 0.1 for axis in (0, 1))
    return sum((bend**2).sum() / 2 for bend in bends)


fits = {
    "cell by cell": fit_scene(covariance, kz, incidence, looks),
    "whole scene": fit_scene(
        covariance, kz, incidence, looks, shared=["extinction"], penalty=smooth_terrain
    ),
}
for title, fit in fits.items():
    errors = {name: np.sqrt(np.mean((fit.values[name] - truth[name]) ** 2)) for name in truth}
    print(f"RMSE {title}:", ", ".join(f"{name} {error:.3f}" for name, error in errors.items()))
