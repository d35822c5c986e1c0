"""Measurements built from first principles, for the tests to compare with."""

import numpy as np

from mbpolinsar.sweep import sweep_from_arrays

LIGHT = 299_792_458.0
GEOMETRY = {"ground_range": 4.7, "reference_height": 0.38}
HEIGHTS = (2.05, 2.15)
FREQUENCY = np.linspace(3e9, 6e9, 121)


def volume_by_quadrature(kz, height, extinction, incidence):
    """Zhou and Cloude's eq. 2."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    z = (nodes + 1) / 2 * height
    density = weights * np.exp(2 * extinction / 8.685889638 * (z - height) / np.cos(incidence))
    return np.exp(1j * np.multiply.outer(kz, z)) @ density / density.sum()


def echo(x, z, heights=HEIGHTS, frequency=FREQUENCY):
    """(position, point, frequency) of points `x` beyond and `z` above the reference point."""
    above = np.array(heights)[:, None] - GEOMETRY["reference_height"] - np.atleast_1d(z)
    distance = np.hypot(GEOMETRY["ground_range"] + np.atleast_1d(x), above)[..., None]
    return np.exp(-4j * np.pi * frequency * distance / LIGHT) / distance**2


def speckle_free_plant(heights, height, soil, extinctions, ratios, exponents=(0, 0)):
    """A sweep whose every angle holds one scatterer, so that averaging integrates the profile."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    depth = (1 - nodes) / 2 * height
    slant = np.hypot(4.7, np.mean(heights) - 0.38) / (np.mean(heights) - 0.38)
    sigma = np.array([extinctions[0], np.mean(extinctions), extinctions[1]]) / 8.685889638
    relative = FREQUENCY / 4.5e9
    loss = np.multiply.outer(np.outer(depth, 2 * sigma * slant), relative ** exponents[0])
    leaves = weights[:, None, None] * np.exp(-loss)
    ground = np.outer(ratios, relative ** exponents[1]) * leaves.sum(0)
    amplitude = np.sqrt(np.concatenate([leaves, ground[None]]) / leaves.sum(0))
    z = soil + np.append(height - depth, 0)
    # Each channel has angles of its own, which leaves the channels uncorrelated.
    own = np.einsum("pq,zqf->pzqf", np.eye(3), amplitude).reshape(-1, 3, len(FREQUENCY))
    samples = echo(0.0, np.tile(z, 3), heights)[:, :, None] * own
    angles = np.random.default_rng(0).permutation(len(own)) * 360 / len(own)
    return sweep_from_arrays(samples, heights, angles, FREQUENCY, ["HH", "HV", "VV"])


def dihedral_sweep(rolls_deg, heights=HEIGHTS[:1], shifts=0.0):
    """A dihedral at the reference point, moved by `shifts` metres from roll to roll."""
    double = 2 * np.radians(rolls_deg)
    matrix = np.stack([np.cos(double), np.sin(double), np.sin(double), -np.cos(double)], 1)
    samples = echo(shifts + 0 * double, 0.0, heights)[:, :, None] * matrix[..., None]
    return sweep_from_arrays(samples, heights, rolls_deg, FREQUENCY)


def distorted(sweep, receive, transmit, noise=0.0, seed=0):
    """R S T for matrices shaped (frequency, 2, 2), plus noise relative to the RMS sample."""
    samples = sweep["scattering"].values
    matrices = samples.reshape(*samples.shape[:2], 2, 2, -1)
    measured = np.einsum("fab,...bcf,fcd->...adf", receive, matrices, transmit)
    white = np.random.default_rng(seed).normal(size=(*samples.shape, 2)) @ [1, 1j] / np.sqrt(2)
    level = noise * np.sqrt(np.mean(np.abs(samples) ** 2))
    return sweep.copy(data={"scattering": measured.reshape(samples.shape) + level * white})


def poor_radar(seed=0):
    """Unrelated R and T with -20 dB cross-talk and, together, 2 dB and 20 degrees of imbalance."""
    random = np.random.default_rng(seed)
    drift = np.linspace(0, 1, len(FREQUENCY))[:, None, None]
    leaks = 0.1 * np.exp(2j * np.pi * (random.random((2, 1, 2, 2)) + drift * random.random((2, 2))))
    receive, transmit = np.where(np.eye(2, dtype=bool), 1, leaks)
    first, second = (10 ** (db / 20) * np.exp(1j * np.radians(10 * db)) for db in (1.5, 0.5))
    return np.diag([1, first]) @ receive, transmit @ np.diag([1, second])
