import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from mbpolinsar.errors import InputError
from mbpolinsar.models.mast import Mast
from mbpolinsar.signal.sweep.bands import average_bands
from mbpolinsar.signal.sweep.wideband import common_band, locate_echoes, remove_reference_range
from mbpolinsar.sweep import simulate_sweep
from tests.sweep.reference import FREQUENCY, HEIGHTS, LIGHT, echo

MAST = Mast(np.array(HEIGHTS) - 0.38, 4.7)


def shifted(samples, frequency=FREQUENCY, gate=None, mast=MAST, spreading=True):
    samples = remove_reference_range(samples, frequency, mast)
    profile, gate = locate_echoes(samples, frequency, mast.mean_range(), gate)
    return common_band(samples, frequency, mast, profile, gate, 2 * spreading)


def interferogram(signal):
    return signal.samples[0] * signal.samples[1].conj()


@pytest.mark.parametrize("frequency", [FREQUENCY, np.geomspace(3e9, 6e9, 150)])
def test_the_whole_reference_level_has_zero_phase_and_equal_power(frequency):
    points = echo(np.linspace(-0.6, 0.6, 9), 0.0, frequency=frequency)
    product = interferogram(shifted(points[:, :, None], frequency))
    np.testing.assert_allclose(product * MAST.mean_range() ** 4, 1, atol=4e-3)


def test_phase_is_kz_times_height_with_a_negative_kz_for_the_higher_antenna():
    signal = shifted(echo(0.0, 0.02)[:, :, None])
    theta = np.arctan2(4.7, MAST.elevation)
    kz = 4 * np.pi * signal.frequency * (theta[1] - theta[0]) / (LIGHT * np.sin(theta.mean()))
    assert (kz < 0).all()
    np.testing.assert_allclose(np.diff(MAST.kz(signal.frequency))[:, 0], kz, rtol=1e-3)
    np.testing.assert_allclose(np.angle(interferogram(signal))[0, 0], kz * 0.02, rtol=0.02)


def test_the_interferogram_is_that_of_equation_7():
    samples = echo([-0.1, 0.05, 0.1], [0.1, 0.0, 0.2]).sum(1)[:, None, None]
    signal = shifted(samples, spreading=False)
    theta = np.arctan2(4.7, MAST.elevation)
    slow = remove_reference_range(samples, FREQUENCY, MAST)[:, 0, 0]
    first, second = (
        CubicSpline(FREQUENCY, sweep)(signal.frequency * (1 - step / np.tan(theta.mean())))
        for sweep, step in zip(slow, theta - theta.mean(), strict=True)
    )
    expected = first * second.conj()
    np.testing.assert_allclose(
        interferogram(signal)[0, 0], expected, atol=0.01 * abs(expected).max()
    )


@pytest.mark.parametrize("gate", [None, (-0.5, 0.4)])
def test_the_gate_removes_a_stronger_wall_right_to_the_edges_of_the_band(gate):
    plant = echo([-0.1, 0.15], [0.3, 0.0]).sum(1)[:, None, None]
    clean = shifted(plant, gate=(-0.5, 0.4))
    gated = shifted(plant + 10 * echo(2.3, 0.5)[:, :, None], gate=gate)
    common = np.isin(gated.frequency, clean.frequency)
    assert len(clean.frequency) > 115
    np.testing.assert_allclose(
        gated.samples[..., common], clean.samples, atol=0.02 * abs(clean.samples).max()
    )


def test_a_plant_deeper_than_half_the_unambiguous_range_is_kept_whole():
    frequency = np.linspace(3e9, 6e9, 41)
    points = echo(np.linspace(-1.25, 0.1, 30), 0.0, frequency=frequency)
    phase = np.angle(interferogram(shifted(points[:, :, None], frequency)).mean(-1))
    assert np.abs(phase).max() < 0.01


def test_the_reported_noise_is_the_noise_left_in_the_samples(plant):
    clean = plant["scattering"].values
    white = np.random.default_rng(1).normal(size=(*clean.shape, 2)) @ [1, 1j]
    noisy = shifted(
        clean + white * abs(clean).mean() * np.linspace(0.2, 0.4, 121), gate=(-0.6, 0.5)
    )
    left = np.abs(noisy.samples - shifted(clean, gate=(-0.6, 0.5)).samples) ** 2
    for part in (slice(10, 40), slice(80, 110)):
        assert noisy.noise[..., part].mean() == pytest.approx(left[..., part].mean(), rel=0.12)


def test_positions_without_a_common_band_are_refused():
    frequency, heights = np.linspace(5e9, 5.2e9, 41), (2.0, 5.0)
    mast = Mast(np.array(heights) - 0.38, 4.7)
    with pytest.raises(InputError, match="no common band"):
        shifted(echo(0.0, 0.0, heights, frequency)[:, :, None], frequency, mast=mast)


@pytest.mark.parametrize("angles", [np.arange(0, 360, 12.0), np.arange(0, 40, 0.5)])
def test_looks_match_the_scatter_of_the_power_between_plants(angles):
    powers, looks = [], []
    for seed in range(16):
        sweep = simulate_sweep(azimuth_deg=angles, points=49, scatterers=600, seed=seed)
        signal = shifted(sweep["scattering"].values[:, :, :3], sweep["frequency"].values)
        bands = average_bands(signal, np.radians(angles), 6)
        powers.append(bands.power()[:, 0] / bands.power()[:, 0].mean(0))
        looks.append(bands.looks)
    # Each plant's own mean was divided out, which removes a sixth of the variance.
    assert np.mean(np.var(powers, 0, ddof=1) * np.mean(looks, 0)[:, None]) * 6 / 5 == pytest.approx(
        1, abs=0.3
    )


def test_a_repeated_turn_adds_no_looks(plant):
    signal, angles = shifted(plant["scattering"].values), np.radians(plant["azimuth_deg"].values)
    twice = signal._replace(samples=np.tile(signal.samples, (1, 2, 1, 1)))
    repeated = average_bands(twice, np.append(angles, angles + 2 * np.pi))
    np.testing.assert_allclose(repeated.looks, average_bands(signal, angles).looks, rtol=0.1)
