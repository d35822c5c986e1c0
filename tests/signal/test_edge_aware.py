"""Averaging over the samples that are like a window's centre."""

import numpy as np
import pytest

from mbpolinsar import multilook, stack_from_arrays
from mbpolinsar.errors import DataWarning
from mbpolinsar.pipeline import open_scene

KZ, SIDE, EDGE = np.array([0, 0.15]), 15, 30
SETTINGS = {"window": SIDE, "stride": 1, "looks": SIDE**2}


def two_stands(left, right, seed=0):
    """Two channels of equal power, whose coherence changes at column `EDGE`."""
    own, other = np.random.default_rng(seed).normal(size=(2, 2, 90, 2 * EDGE, 2)) @ [1, 1j]
    gamma = np.where(np.arange(2 * EDGE) < EDGE, left, right)
    slc = np.stack([own, np.conj(gamma) * own + np.sqrt(1 - abs(gamma) ** 2) * other])
    return stack_from_arrays(slc, KZ, 0.7, ["HH", "VV"])


def averaged(stack, averaging="edge-aware"):
    """Each cell's coherence of the first channel, and its looks; away from the image's rim."""
    found = multilook(stack, **SETTINGS, averaging=averaging).isel(azimuth=slice(7, -7))
    matrix = found.covariance.values
    power = matrix[..., 0, 0].real * matrix[..., 2, 2].real
    return matrix[..., 0, 2] * power**-0.5, found.looks.values


def test_a_window_keeps_to_its_own_side_of_an_edge_and_counts_its_looks():
    stack, beside = two_stands(0.95, 0.7 * np.exp(1.8j)), EDGE - 3
    (gamma, looks), boxcar = averaged(stack), averaged(stack, "boxcar")[0]
    assert abs(boxcar[:, beside].mean() - 0.95) > 0.3
    assert abs(gamma[:, beside].mean() - 0.95) < 0.04
    # Ten columns lie on that side, and the last of them is judged together with the next.
    assert looks[:, beside].mean() == pytest.approx(9 * SIDE, rel=0.05)


def test_one_stand_keeps_its_coherence_and_nearly_all_its_looks():
    stack = two_stands(0.6j, 0.6j)
    (gamma, looks), boxcar = averaged(stack), averaged(stack, "boxcar")[0]
    assert abs(gamma.mean() - boxcar.mean()) < 0.01
    assert looks[:, 7:-7].mean() > 0.95 * SIDE**2
    whole = looks == SIDE**2
    np.testing.assert_allclose(gamma[whole], boxcar[whole], atol=1e-5)


def test_holes_and_the_images_scale_change_nothing_else():
    stack = two_stands(0.95, 0.5j)
    holed = stack.copy(deep=True)
    holed.slc[..., 40:60, 20:40] = 0
    usual = averaged(stack)[0]
    gamma = averaged(holed.assign(slc=holed.slc * 1e-7))[0]
    assert np.array_equal(np.isnan(gamma), holed.slc.values[0, 0, 7:-7] == 0)
    assert np.mean(abs(gamma - usual)[:20] < 1e-4) > 0.99


@pytest.mark.parametrize("window", [1, "1x4"])
def test_the_smallest_windows_keep_a_sample(window):
    found = multilook(two_stands(0.9, 0.5j), window, averaging="edge-aware")
    assert np.isfinite(found.covariance).all()


def test_covariances_cannot_be_averaged_so():
    stack = multilook(two_stands(0.9, 0.9), **SETTINGS)
    with pytest.warns(DataWarning, match="averaged already"):
        assert open_scene(stack, averaging="edge-aware").recipe.averaging == "boxcar"
