import jax
import numpy as np
import pytest
from scipy import special, stats

from mbpolinsar import signal
from tests.invert.pair.stands import circular

pytestmark = pytest.mark.slow

COHERENCE = np.array([0.0, 0.3, 0.7, 0.98])[:, None]
LOOKS = np.array([2, 6, 40])


@pytest.fixture(scope="module")
def samples():
    """Sample coherences, shaped (draw, coherence, looks)."""
    first, other = circular(np.random.default_rng(0), 2, 20000, 1, 1, LOOKS.max())
    second = COHERENCE[..., None] * first + np.sqrt(1 - COHERENCE[..., None] ** 2) * other
    used = np.arange(LOOKS.max()) < LOOKS[:, None]
    return np.asarray(jax.jit(signal.sample_coherence)(first * used, second * used))


def test_bias_and_variances_match_monte_carlo(samples):
    mean, variance = signal.coherence_moments(COHERENCE, LOOKS)
    np.testing.assert_allclose(mean, np.abs(samples).mean(0), atol=0.005)
    np.testing.assert_allclose(variance, np.abs(samples).var(0), rtol=0.15)
    np.testing.assert_allclose(variance[:3], np.abs(samples).var(0)[:3], rtol=0.04)
    phase = signal.phase_variance(COHERENCE, LOOKS)
    np.testing.assert_allclose(phase, (np.angle(samples) ** 2).mean(0), rtol=0.1)


def test_limits_of_the_moments():
    looks = np.array([1, 1.1, 2000])
    mean, variance = signal.coherence_moments(COHERENCE, looks)
    noise = np.exp(special.gammaln(looks) - special.gammaln(looks + 0.5)) * special.gamma(1.5)
    np.testing.assert_allclose(mean[0], noise, rtol=3e-3)
    bounds = signal.cramer_rao_bounds(COHERENCE[1:, 0], 2000)
    np.testing.assert_allclose(variance[1:, 2], bounds[0], rtol=0.01)
    phase = signal.phase_variance(COHERENCE, looks)
    np.testing.assert_allclose(phase[1:, 2], bounds[1], rtol=0.01)
    np.testing.assert_allclose(phase[0], np.pi**2 / 3, rtol=1e-4)


def test_densities_equal_the_hypergeometric_forms():
    g, looks = COHERENCE, np.array([1.5, 6, 17.3])
    d = np.linspace(0.02, 0.99, 30)[:, None, None]
    series = special.hyp2f1(looks, looks, 1, (d * g) ** 2)
    expected = 2 * (looks - 1) * (1 - g * g) ** looks * d * (1 - d * d) ** (looks - 2) * series
    np.testing.assert_allclose(signal.coherence_density(d, g, looks), expected, 2e-3, 1e-7)

    offset = np.linspace(-3, 3, 31)[:, None, None]
    beta, loss = g * np.cos(offset), (1 - g * g) ** looks
    odd = special.gamma(looks + 0.5) / special.gamma(looks) * beta / (1 - beta**2) ** (looks + 0.5)
    even = special.hyp2f1(looks, 1, 0.5, beta**2) / np.sqrt(np.pi)
    expected = loss * (odd + even) / (2 * np.sqrt(np.pi))
    np.testing.assert_allclose(signal.phase_density(offset, g, looks), expected, 1e-3, 1e-6)


def test_bias_correction_undoes_the_mean(samples):
    biased = np.abs(samples).mean(0) * np.exp(-2j)
    corrected = np.asarray(jax.jit(signal.correct_bias)(biased, LOOKS))
    assert np.abs(corrected - COHERENCE * np.exp(-2j))[1:].max() < 0.02
    assert np.abs(biased - COHERENCE * np.exp(-2j))[1:].max() > 0.3
    edges = jax.jit(signal.correct_bias)(np.array([0.1, 1, np.nan, 0.5]), np.array([6, 6, 6, 1]))
    np.testing.assert_allclose(edges, [0, 1, np.nan, np.nan], atol=1e-6)


def test_snr_from_the_two_cross_polar_images():
    echo, *noise = circular(np.random.default_rng(1), 3, 100000)
    snr = jax.jit(signal.cross_pol_snr)(3 * echo + noise[0], 3 * echo + noise[1])
    assert snr == pytest.approx(9, rel=0.03)


def test_wishart_density():
    gamma = stats.gamma.logpdf(1.3, 7, scale=2 / 7)
    assert signal.wishart_log_density(np.array([[1.3]]), np.array([[2.0]]), 7.0) == pytest.approx(
        gamma, 1e-4
    )
    # Bartlett: a 2x2 sample of the identity factors into two gamma and one normal variable.
    a, b, c, looks = 6.0, 4.5, 0.7 - 0.4j, 7.0
    factor = np.array([[np.sqrt(a), 0], [c, np.sqrt(b)]])
    parts = stats.gamma.logpdf([a, b], [looks, looks - 1]).sum() - abs(c) ** 2 - np.log(np.pi)
    mix = np.array([[1, 0.5j], [0.2, 2]])
    sample = mix @ factor @ factor.conj().T @ mix.conj().T / looks
    expected = parts - np.log(a) + 4 * np.log(looks) - 4 * np.linalg.slogdet(mix)[1]
    found = signal.wishart_log_density(sample, mix @ mix.conj().T, looks)
    assert found == pytest.approx(expected, abs=1e-3)
