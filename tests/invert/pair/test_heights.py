import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbpolinsar.errors import InputError
from mbpolinsar.invert import pair
from mbpolinsar.models import OffsetCanopy
from tests.invert.pair.stands import INCIDENCE, Forest, volume_coherence

KZ = np.array([0.1282, -0.1282])[:, None]
HEIGHT = np.array([2.0, 10.0, 30.0])


@given(st.floats(1, 45), st.floats(0.5, 1), st.floats(-3, 3))
def test_equation_37_is_exact_without_extinction(height, crown, phase):
    volume = volume_coherence(height, 0, KZ, crown=crown) * np.exp(1j * phase)
    np.testing.assert_allclose(
        pair.phase_amplitude_height(volume, phase, KZ, 0.5), height, atol=5e-3
    )
    np.testing.assert_allclose(pair.sinc_height(volume, KZ), crown * height, atol=5e-3)
    centre = pair.dem_difference_height(volume, 0.9 * np.exp(1j * phase), KZ)
    np.testing.assert_allclose(centre, height * (1 - crown / 2), atol=1e-3)


@pytest.mark.slow
def test_amplitude_with_a_given_extinction_and_its_gradient():
    def height(magnitude):
        found = pair.amplitude_height(magnitude, KZ, INCIDENCE, 0.2)
        return found.sum(), found

    def magnitude(height):
        return np.abs(volume_coherence(height, 0.2, KZ))

    slope, found = jax.jit(jax.grad(height, has_aux=True))(magnitude(HEIGHT))
    np.testing.assert_allclose(found, HEIGHT * np.ones((2, 1)), atol=5e-3)
    expected = 0.02 / (magnitude(HEIGHT + 0.01) - magnitude(HEIGHT - 0.01))
    np.testing.assert_allclose(slope, expected, rtol=0.01)


@pytest.mark.slow
def test_canopy_depth_under_vmap():
    volume = volume_coherence(HEIGHT[1:], 0.2, KZ, crown=0.4) * np.exp(2j)

    def invert(volume, kz):
        return pair.invert_volume(volume, 2.0, kz, INCIDENCE, OffsetCanopy(), {"extinction": 0.2})

    found = jax.vmap(invert)(volume, KZ)
    np.testing.assert_allclose(found["height"], HEIGHT[1:] * np.ones((2, 1)), atol=0.01)
    np.testing.assert_allclose(found["crown_fraction"], 0.4, atol=2e-3)
    with pytest.raises(InputError, match="these are free: height, extinction, crown_fraction"):
        pair.invert_volume(volume, 2.0, KZ, INCIDENCE, OffsetCanopy())


@pytest.mark.slow
def test_x_band_height_against_assumed_extinction():
    kz, incidence = KZ / 0.1282 * 2 * np.pi / 250, np.radians(30)
    volume = 0.92 * volume_coherence(18, 1.6, kz, incidence) * np.exp(-1j)
    found = pair.fixed_extinction_height(volume, -1.0, kz, incidence, np.array([0.4, 1.1, 1.6, 2]))
    np.testing.assert_allclose(found.height[:, 2], 18, atol=0.01)
    np.testing.assert_allclose(found.alpha[:, 2], 0.92, atol=1e-4)
    np.testing.assert_allclose(found.penetration_depth[:, 2:], [[2.3, 1.9]] * 2, atol=0.05)
    assert (np.diff(found.height) < 0).all() and np.abs(found.height[:, 1:] - 18).max() < 1.05


def test_extinction_law():
    assert pair.foliage_extinction(1e9, 20, "HH") * 40 == pytest.approx(0.18 * 1000**0.53, 1e-5)
    mean = (0.18 * 430**0.53 + 0.3 * 430**0.47) / 2
    assert pair.foliage_extinction(430e6, 10) * 20 == pytest.approx(mean, 1e-5)


@pytest.mark.slow
def test_six_parameters_on_plain_arrays():
    forest = Forest()
    covariance = forest.covariance(("HH", "HV"))
    covariance[0, 0] = np.nan
    found = pair.three_stage(covariance, forest.kz, INCIDENCE, 100.0, joint=True)
    assert found["status"][0, 0] == 1 and np.isnan(found["ground_to_volume_2"][0, 0])
    assert np.nanmax(np.abs(found["height"] - forest.height)) < 0.03
    np.testing.assert_allclose(found["ground_to_volume_1"][1:], 0, atol=1e-3)
    np.testing.assert_allclose(found["ground_to_volume_2"][1:], 1.1 / 0.75, rtol=2e-3)
    # Without mu_min = 0 the pair does not fix the height, and the deviation must say so.
    assert np.nanmedian(found["height_std"][forest.height > 20]) > 2
    with pytest.raises(InputError, match="known `ground_height`"):
        pair.three_stage(forest.covariance(("HV",)), 0.1, INCIDENCE, 100.0)
