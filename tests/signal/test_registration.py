"""Offsets and Doppler bands of filtered noise, whose coherence is known in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbpolinsar.signal.registration import Registration, measure_registration

FREQUENCY = np.fft.fftfreq(96)


def pair(azimuth=(1, 1), range_=(1, 1), seed=0):
    """Two images of one scene of coherence 0.8, each through its own filters."""
    common, *own = np.random.default_rng(seed).normal(size=(3, 2, 96, 96, 2)) @ [1, 1j]
    filters = [
        np.outer(a * np.ones(96), r * np.ones(96)) for a, r in zip(azimuth, range_, strict=True)
    ]
    return np.fft.ifft2((2 * common + np.array(own)) * np.array(filters)[:, None])


@given(st.floats(0.25, 0.7), st.sampled_from([-1, 1]), st.sampled_from([0.6, 0.8]), st.booleans())
def test_an_offset_is_measured_with_its_loss(size, sign, bandwidth, along_range):
    band = abs(FREQUENCY) <= bandwidth / 2
    filters = band, band * np.exp(-2j * np.pi * FREQUENCY * size * sign)
    found = measure_registration([pair(**{"range_" if along_range else "azimuth": filters})])
    assert found.offset[along_range] == pytest.approx(size * sign, abs=0.06)
    assert found.offset[not along_range] == 0 and found.overlap == 1
    assert found.aligned == pytest.approx(np.sinc(size * bandwidth), abs=0.06)


@pytest.mark.parametrize("shift", [0.05, -0.2])
def test_doppler_bands_keep_their_overlap(shift):
    found = measure_registration([pair([abs(FREQUENCY - s) < 0.3 for s in (0, shift)])])
    assert found.overlap == pytest.approx(1 - abs(shift) / 0.6, abs=0.025)
    assert found.aligned == 1


@given(st.integers(0, 99), st.floats(0.4, 1), st.floats(-0.5, 0.5))
def test_intact_pairs_show_no_loss_whatever_their_common_band(seed, bandwidth, centre):
    band = abs((FREQUENCY - centre + 0.5) % 1 - 0.5) <= bandwidth / 2
    assert measure_registration([pair((band, band), seed=seed)])[1:] == (1, 1)


def test_too_few_samples_show_nothing():
    assert measure_registration([pair()[..., :7, :7], 0 * pair()]) == Registration()
