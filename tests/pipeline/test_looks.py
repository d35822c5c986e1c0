import numpy as np
import pytest

from mbpolinsar.pipeline import open_scene
from tests.pipeline.helpers import noise, noise_stack


def oversampled(factors, doppler=0.0, size=256):
    frequency = np.abs(np.fft.fftfreq(size))
    band = np.outer(*(frequency <= 0.5 / factor for factor in factors))
    slc = np.fft.ifft2(np.fft.fft2(noise(2, 3, size, size)) * band)
    centroids = doppler * np.array([1, -1]).reshape(2, 1, 1, 1)
    return (slc * np.exp(2j * np.pi * centroids * np.arange(size)[:, None])).astype(np.complex64)


@pytest.mark.parametrize("factors", [(1, 1), (1.3, 1.3), (3, 1.2)])
def test_looks_predict_the_variance_of_the_mean_intensity(factors):
    slc = oversampled(factors, doppler=0.2)
    means = (np.abs(slc) ** 2).reshape(6, 32, 8, 64, 4).mean((2, 4))
    estimate = open_scene(noise_stack(slc=slc), window="8x4").looks
    assert estimate == pytest.approx(means.mean() ** 2 / means.var(), rel=0.05)


@pytest.mark.parametrize("shape", [(20, 20), (200, 300)])
def test_white_speckle_gives_the_count_of_samples(shape):
    assert open_scene(noise_stack(shape), window=15).looks == pytest.approx(225, rel=0.04)


def test_texture_bright_points_and_chunks_have_no_say():
    slc = oversampled((1.5, 1.5))
    texture = np.exp(2 * np.kron(noise(32, 32).real, np.ones((8, 8))))
    texture[::37, ::41] = 1e5
    plain = open_scene(noise_stack(slc=slc), window=9).looks
    textured = noise_stack(slc=slc * texture.astype(np.float32))
    assert open_scene(textured, window=9).looks == pytest.approx(plain, rel=1e-3)
    assert open_scene(noise_stack(slc=slc).chunk(range=50), window=9).looks == plain


def test_a_small_footprint_is_found_and_masked_samples_are_ignored():
    slc, mask = np.ones((2, 3, 640, 640), np.complex64), np.zeros((640, 640), bool)
    slc[..., 128:256, 384:512], mask[128:256, 384:512] = oversampled((2, 2), size=128), True
    expected = open_scene(noise_stack(slc=oversampled((2, 2))), window=9).looks
    found = open_scene(noise_stack(slc=slc, mask=mask), window=9).looks
    assert found == pytest.approx(expected, rel=0.05)
