import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbpolinsar.invert.scene.range_shift import range_shift
from mbpolinsar.signal.range_spectrum import measure_range_spectrum, spectral_overlap

KZ, INCIDENCE = np.array([0.0, 0.04, -0.03, 0.08]), 0.5


def weighting(frequency, pedestal):
    return (abs(frequency) < 0.5) * (pedestal + (1 - pedestal) * np.cos(2 * np.pi * frequency))


@given(st.floats(-1.2, 1.2), st.floats(0.5, 1.0))
def test_overlap_equals_the_integral(shift, pedestal):
    frequency = np.linspace(-2, 2, 40_000)
    own, other = weighting(frequency, pedestal), weighting(frequency - shift, pedestal)
    assert spectral_overlap(shift, pedestal) == pytest.approx(own @ other / (own @ own), abs=1e-3)


def images(resolution, bandwidth=0.8, pedestal=0.75):
    """One white ground, seen through passbands that the flattening has moved."""
    ground = np.random.default_rng(0).normal(size=(2, 64, 256, 2)) @ [1, 1j]
    centres = KZ[:, None] * resolution * np.cos(INCIDENCE) / (2 * np.pi) * bandwidth
    offset = (np.fft.fftfreq(256) - centres + 0.5) % 1 - 0.5
    return np.fft.ifft(ground * weighting(offset / bandwidth, pedestal)[:, None, None])


def test_spectra_give_the_passband_and_the_resolution():
    spectrum = measure_range_spectrum([images(20.0)], KZ)
    assert spectrum[:2] == pytest.approx((0.8, 0.75), abs=0.03)
    assert range_shift({}, spectrum, INCIDENCE, None).resolution == pytest.approx(20, rel=0.05)
    assert range_shift({}, spectrum, INCIDENCE, 16.0).resolution == pytest.approx(20, rel=0.03)
    assert range_shift({"range_resolution": 21}, spectrum, INCIDENCE, 16.0).resolution == 21


def test_a_filtered_shift_is_left_out_whether_declared_or_not():
    shifted, aligned = (measure_range_spectrum([images(value)], KZ) for value in (20.0, 0.0))
    declared = {"range_resolution": 20.0}
    assert range_shift(declared, aligned, INCIDENCE, 16.0).resolution == 0
    assert range_shift(declared | {"range_filtered": 1}, shifted, INCIDENCE, 16.0).resolution == 0


def test_white_spectra_invent_no_resolution():
    white = measure_range_spectrum([images(0.0, bandwidth=1.01, pedestal=1.0)], KZ)
    found = range_shift({}, white, INCIDENCE, 2.0)
    assert (found.resolution, found.hidden) == (0, True)
    assert range_shift({"range_resolution": 2.0}, white, INCIDENCE, 2.0).resolution == 2
