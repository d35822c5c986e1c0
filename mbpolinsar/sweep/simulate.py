"""Simulated network-analyser sweeps of a potted plant: point scatterers at their exact ranges.

No coherence formula enters, so the sweeps are an independent test of the fitted models.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import ArrayLike

from mbpolinsar.errors import InputError
from mbpolinsar.models.geometry import DB_PER_NEPER
from mbpolinsar.models.mast import two_way_wavenumber
from mbpolinsar.sweep.dataset import sweep_from_arrays

# Covariances of (HH, HV, VV), each scaled to unit power: random dipoles, and a rough surface.
_LEAF_CORRELATION = 1 / 3
_LEAF_POWER = np.array([1, 1 / 3, 1])
_SOIL_CORRELATION = 0.9
_LAW_NODES = 9  # odd, so that one is the band's centre


def simulate_sweep(
    *,
    height: float = 0.45,
    ground_height: float = 0.02,
    extinction_h: float | Callable[[float], float] = 1.0,
    extinction_v: float | Callable[[float], float] = 3.0,
    ground_ratio: tuple[float, float, float] = (1.0, 0.02, 0.7),
    radius: float = 0.25,
    antenna_height: ArrayLike = (2.05, 2.15),
    ground_range: float = 4.7,
    reference_height: float = 0.38,
    band: tuple[float, float] = (3e9, 6e9),
    points: int = 121,
    azimuth_deg: ArrayLike = range(0, 360, 3),
    snr_db: float = 40.0,
    scatterers: int = 3000,
    seed: int = 0,
) -> xr.Dataset:
    """Sweeps of a cylinder of leaves on a disc of soil; by default Zhou and Cloude's chamber.

    Lengths are metres, `ground_height` above `reference_height` and the others above the floor.
    Extinctions are dB/m, or functions of the frequency in Hz. `band` is Hz, and `ground_ratio` is
    the soil's received power over the leaves' in HH, HV and VV, at every frequency.
    `snr_db` is per frequency, against the mean power of the channels.
    """
    frequency, laws = np.linspace(*band, points), (extinction_h, extinction_v)
    # With a law, amplitudes are formed at a few frequencies and interpolated between them.
    count = _LAW_NODES if any(map(callable, laws)) else 1
    unit = chebpts1(count)
    nodes = np.mean(band) + np.ptp(band) / 2 * unit
    blend = np.linalg.solve(
        *(chebvander(u, count - 1).T for u in (unit, np.linspace(-1, 1, points)))
    )
    horizontal, vertical = np.array([[a(f) if callable(a) else a for f in nodes] for a in laws])
    if min(height, radius, *horizontal, *vertical, *ground_ratio) < 0 or scatterers < 4:
        raise InputError("A simulated plant needs four scatterers or more, and no negative size.")
    random = np.random.default_rng(seed)
    elevation = np.asarray(antenna_height, float) - reference_height
    azimuth = np.radians(np.asarray(azimuth_deg, float))

    on_soil = np.arange(scatterers) < scatterers // 4
    depth = height * np.where(on_soil, 1.0, random.random(scatterers))
    z = ground_height + height - depth
    across = radius * np.sqrt(random.random(scatterers))
    bearing = 2 * np.pi * random.random(scatterers)

    slant = np.hypot(ground_range, elevation.mean()) / elevation.mean()
    two_way = np.array([2 * horizontal, horizontal + vertical, 2 * vertical]).T[..., None]
    leaves = _reflectivity(random, scatterers, _LEAF_CORRELATION) * np.sqrt(_LEAF_POWER)[:, None]
    leaves = leaves * np.exp(-two_way * depth * slant / (2 * DB_PER_NEPER)) * ~on_soil
    soil = _reflectivity(random, scatterers, _SOIL_CORRELATION) * on_soil
    balance = np.multiply(ground_ratio, (np.abs(leaves) ** 2).sum(2)) / (np.abs(soil) ** 2).sum(1)
    amplitude = (leaves + soil * np.sqrt(balance)[..., None]).reshape(-1, scatterers)
    amplitude /= np.sqrt(scatterers)

    sweeps = np.empty((len(elevation), len(azimuth), 3, points), complex)
    for turn, angle in enumerate(azimuth):
        along = across * np.cos(bearing + angle)
        flat = ground_range**2 + 2 * ground_range * along + across**2
        for position, above in enumerate(elevation):
            distance = np.sqrt(flat + (above - z) ** 2)
            echoes = _echoes(amplitude / distance**2, distance, frequency).reshape(count, 3, -1)
            sweeps[position, turn] = (echoes * blend[:, None]).sum(0)
    sweeps = sweeps[:, :, [0, 1, 1, 2]]
    noise = np.sqrt((np.abs(sweeps) ** 2).mean() * 10 ** (-snr_db / 10))
    sweeps += noise * _gaussian(random, sweeps.shape)
    sweep = sweep_from_arrays(sweeps, antenna_height, azimuth_deg, frequency)
    return sweep.assign_attrs(
        source="simulated",
        ground_range=ground_range,
        reference_height=reference_height,
        true_height=height,
        true_ground_height=ground_height,
        true_extinction_h=horizontal[count // 2],
        true_extinction_v=vertical[count // 2],
    )


def _gaussian(random: np.random.Generator, shape: tuple[int, ...]) -> Complex[np.ndarray, "..."]:
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def _reflectivity(
    random: np.random.Generator, count: int, correlation: float
) -> Complex[np.ndarray, "3 scatterer"]:
    """HH, HV and VV of unit power, with `correlation` between HH and VV."""
    hh, hv, rest = _gaussian(random, (3, count))
    return np.stack([hh, hv, correlation * hh + np.sqrt(1 - correlation**2) * rest])


def _echoes(
    amplitude: Complex[np.ndarray, "pol scatterer"],
    distance: Float[np.ndarray, " scatterer"],
    frequency: Float[np.ndarray, " frequency"],
) -> Complex[np.ndarray, "pol frequency"]:
    """sum a exp(-i 4 pi f R / c) on an even grid, as a product of coarse and fine steps."""
    side = int(np.ceil(np.sqrt(len(frequency))))
    first, step = (
        np.exp(-1j * distance * two_way_wavenumber(f))
        for f in (frequency[0], frequency[1] - frequency[0])
    )
    fine = np.vander(step, side, increasing=True)
    coarse = np.vander(fine[:, -1] * step, side, increasing=True)
    table = ((amplitude * first)[:, None] * coarse.T).reshape(-1, len(distance)) @ fine
    return table.reshape(len(amplitude), -1)[:, : len(frequency)]
