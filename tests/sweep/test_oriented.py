import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbpolinsar.errors import InputError
from mbpolinsar.models import Exponential, Gaussian, Geometry, TwoLayer, parameter
from mbpolinsar.models.mast import Mast
from mbpolinsar.models.near_field import Canopy, Footprint, near_field_coherences
from mbpolinsar.models.oriented import Dispersive, OrientedVolume, OVoG
from mbpolinsar.models.parameters import seen_at
from mbpolinsar.numerics.split import Split
from tests.sweep.reference import volume_by_quadrature

KZ = np.array([-6.0, -0.5, 0.0, 1.0, 4.0])
CHANNELS = ("HH", "HV", "VV")


@jax.jit
def coherences(model, incidence):
    return [model.coherence(KZ, Geometry(incidence), channel) for channel in CHANNELS]


@given(st.floats(0, 3), st.floats(0, 20), st.floats(0, 20), st.floats(0.3, 1.3), st.floats(-1, 1))
def test_each_channel_equals_its_integral(height, horizontal, vertical, incidence, soil):
    ratios = (1.5, 0.1, 0.4)
    model = OVoG(OrientedVolume(height, horizontal, vertical), ground_height=soil)
    model = model.replace(ground_ratio_hh=1.5, ground_ratio_hv=0.1, ground_ratio_vv=0.4)
    extinctions = horizontal, (horizontal + vertical) / 2, vertical
    for found, sigma, mu in zip(coherences(model, incidence), extinctions, ratios, strict=True):
        volume = volume_by_quadrature(KZ, height, sigma, incidence)
        expected = np.exp(1j * KZ * soil) * (volume + mu) / (1 + mu)
        np.testing.assert_allclose(found, expected, atol=2e-5)


def test_equal_extinctions_give_rvog():
    model = OVoG(OrientedVolume(1.2, 2.0, 2.0), ground_height=0.1, ground_ratio_vv=0.3)
    rvog = TwoLayer(Exponential(1.2, 2.0), ground_height=0.1)
    expected = jax.jit(rvog.coherence)(KZ, Geometry(0.8), np.array([[1.0], [0.0], [0.3]]))
    np.testing.assert_allclose(coherences(model, 0.8), expected, atol=1e-6)


def test_gradients_match_differences_of_the_integral_and_hold_at_zero():
    def imaginary(x):
        return OrientedVolume(*x).coherence(2.0, Geometry(0.8), "HV").imag

    def integral(x):
        return volume_by_quadrature(2.0, x[0], (x[1] + x[2]) / 2, 0.8).imag

    gradient = jax.jit(jax.grad(imaginary))
    for x in np.array([[1.0, 1.0, 3.0], [0.0, 0.0, 0.0], [1.0, 0.0, 0.0]]):
        expected = [(integral(x + step) - integral(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(gradient(x), expected, atol=1e-4)


def test_power_laws_scale_extinctions_and_ratios_only():
    values = Dispersive(OVoG(ground_height=0.1), 1.0, -2.0).at(2.0).values()
    assert (values["extinction_h"], values["extinction_v"]) == (2.0, 4.0)
    assert (values["ground_ratio_hh"], values["height"], values["ground_height"]) == (0.25, 1, 0.1)


def test_only_eigenpolarisations_are_channels():
    with pytest.raises(InputError, match="HH, HV, VH, VV"):
        OVoG().coherence(1.0, Geometry(0.8), "HH+VV")


@jax.jit
def from_a_mast(layers, mast, wavenumber, footprint=None):
    def both(kz, geometry):
        return [Split.of(own[..., None, :, :]) for own in layers.layer_coherences(kz, geometry)]

    canopy = Canopy(both, [0.0, 1.0], layers.ground_height, layers.volume.height)
    mast, points = (
        mast._replace(elevation=mast.elevation[:, None]),
        wavenumber + np.zeros((1, 1, 1)),
    )
    found = near_field_coherences(canopy, mast, points, Geometry(0.9), footprint)[0]
    return [own.complex().reshape(()) for own in found]


def test_near_field_coherence_of_any_profile_equals_the_sum_over_exact_ranges():
    mast, wavenumber = Mast(np.array([2.0, 2.1]), 2.5), 150.0
    layers = TwoLayer(Gaussian(1.2, 0.6, 0.3), ground_height=0.05)
    ground, volume = from_a_mast(layers, mast, wavenumber)
    share = np.append(0, (np.arange(2000) + 0.5) / 2000)
    distance = np.hypot(2.5, mast.elevation[:, None] - 0.05 - 1.2 * share)
    wave = np.exp(-1j * wavenumber * np.subtract(*mast.common_range(distance)))
    density = np.exp(-0.5 * ((share[1:] - 0.6) / 0.3) ** 2)
    assert complex(ground) == pytest.approx(wave[0], abs=1e-4)
    assert complex(volume) == pytest.approx(np.average(wave[1:], weights=density), abs=1e-3)


@given(st.floats(0.3, 2), st.floats(0.8, 3), st.floats(20, 200), st.booleans())
def test_a_footprint_equals_the_sum_over_its_exact_ranges(height, reach, wavenumber, beam):
    mast = Mast(np.array([4.9, 5.1]), 5.0)
    share, across = np.meshgrid((np.arange(200) + 0.5) / 200, np.linspace(-1, 1, 80))
    z = 0.05 + height * share
    x = (5.5 + reach * across) * ((5 - z) / 5 if beam else 1)
    slices = np.sort(x**2 + (5 - z) ** 2, None).reshape(16, -1).mean(1)
    footprint = Footprint(slices[:, None], np.ones((1, 1)), np.array([float(beam)]))
    layers = TwoLayer(Exponential(height, 0.0), ground_height=0.05)
    distance = np.hypot(x, mast.elevation[:, None, None] - z)
    expected = np.exp(-1j * wavenumber * np.subtract(*mast.common_range(distance))).mean()
    found = complex(from_a_mast(layers, mast, wavenumber, footprint)[1])
    assert found == pytest.approx(expected, abs=0.02)


def test_each_part_of_a_model_follows_its_own_law_of_frequency():
    class Leaves(Exponential):
        extinction_exponent: float = parameter(2.0, -3.0, 3.0)

        def at_frequency(self, frequency):
            return self.replace(extinction=self.extinction * frequency**self.extinction_exponent)

    class Forgetful(Exponential):
        def at_frequency(self, frequency):
            self.replace(extinction=frequency)

    model = Dispersive(OVoG(Leaves(1.0, 0.5)))
    assert seen_at(model.at(3.0), 3.0).values()["extinction"] == 4.5
    with pytest.raises(InputError, match=r"Forgetful\.at_frequency must return"):
        seen_at(OVoG(Forgetful()), 3.0)
