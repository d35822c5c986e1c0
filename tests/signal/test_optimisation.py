import jax
import numpy as np
import pytest
from scipy import linalg

from mbpolinsar import signal
from mbpolinsar.errors import InputError
from tests.invert.pair.stands import T_GROUND, T_VOLUME, circular, pair_covariance, speckled

RNG = np.random.default_rng(0)
PAIRS = speckled(pair_covariance(np.array([0.5 + 0.6j, 0.5 - 0.6j] * 2), np.arange(4.0)), 20)
STATES = circular(RNG, 20000, 3)


def quadratic(w, matrix):
    return np.einsum("...i,...ij,...j->...", w.conj(), matrix, w, optimize=True)


def equal_coherence(pair, w):
    mean = (pair[..., :3, :3] + pair[..., 3:, 3:]) / 2
    return quadratic(w, pair[..., :3, 3:]) / quadratic(w, mean).real


CLOUD = equal_coherence(PAIRS[:, None], STATES)


def test_named_channels_are_the_images_of_table_one():
    hh, hv, vv = images = circular(RNG, 3, 2, 50) + circular(RNG, 3, 1, 50)
    pauli = np.stack([hh + vv, hh - vv, 2 * hv], 1).reshape(6, -1)
    formed = {"HH": hh, "hv": hv, "VV": vv, "HH+VV": hh + vv, "HH - VV": hh - vv, "LR": hh + vv}
    formed |= {"LL": hh - vv + 2j * hv, "RR": hh - vv - 2j * hv}

    def direct(first, second):
        return np.vdot(second, first) / np.linalg.norm(first) / np.linalg.norm(second)

    vectors = np.stack([signal.channel_vector(name) for name in formed])
    found = signal.channel_coherence(pauli @ pauli.conj().T, vectors[:, None], vectors[None])
    expected = [[direct(a[0], b[1]) for b in formed.values()] for a in formed.values()]
    np.testing.assert_allclose(found, expected, atol=1e-5)

    dual = images[[0, 2]].swapaxes(0, 1).reshape(4, -1)
    difference = signal.channel_vector("HH-VV", ("HH", "VV"))
    assert signal.channel_coherence(dual @ dual.conj().T, difference) == pytest.approx(
        direct(*(hh - vv)), abs=1e-5
    )
    circular_state = jax.jit(signal.mechanism)(np.pi / 2, np.pi / 4, 0.0, np.pi / 2)
    np.testing.assert_allclose(circular_state, signal.channel_vector("LL").conj(), atol=1e-6)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="cannot be formed from HH and HV"):
        signal.channel_vector("HH-VV", ("HH", "HV"))
    with pytest.raises(InputError, match="Unknown channel"):
        signal.channel_vector("HX")
    with pytest.raises(InputError, match="select two tracks"):
        signal.optimum_coherences(np.eye(9))
    with pytest.raises(InputError, match="2 channels"):
        signal.channel_coherence(np.eye(4), np.ones(3))


@pytest.mark.parametrize("sign", [1, -1])
def test_optima_of_equation_17_and_their_bias(sign):
    true = np.array([0.9, 0.6, 0.4]) * np.exp(sign * 1j * np.pi / np.array([4, 3, 2]))
    exact = np.block([[np.eye(3), np.diag(true)], [np.diag(true.conj()), np.eye(3)]])
    copies = np.broadcast_to(exact, (2000, 6, 6))
    batch = np.stack([copies, speckled(copies, 15), speckled(copies, 300)])
    optima = signal.optimum_coherences(batch)
    np.testing.assert_allclose(optima.coherence[0, 0], true, atol=1e-6)
    np.testing.assert_allclose(np.abs(optima.w1[0, 0]), np.eye(3), atol=1e-6)
    few, many = np.abs(np.asarray(optima.coherence[1:])).mean(1) - np.abs(true)
    assert few[0] > 0.02 and few[1] > 0.08 and few[2] < -0.008
    assert np.abs(many).max() < 0.01

    pair = batch[1, 0]
    first, second, cross = pair[:3, :3], pair[3:, 3:], pair[:3, 3:]
    product = linalg.solve(first, cross) @ linalg.solve(second, cross.conj().T)
    expected = np.sqrt(np.sort(linalg.eigvals(product).real)[::-1])
    np.testing.assert_allclose(np.abs(optima.coherence[1, 0]), expected, atol=1e-4)
    overlap = np.vecdot(optima.w1[1, 0], optima.w2[1, 0])
    np.testing.assert_allclose(np.angle(overlap), 0, atol=1e-4)


@pytest.mark.slow
def test_equation_19_and_the_region_s_boundary():
    optima = jax.vmap(signal.equal_mechanism_optima)(PAIRS)
    for pair, found in zip(PAIRS, optima.coherence, strict=True):
        expected = linalg.eigvalsh(pair[:3, 3:] + pair[3:, :3], pair[:3, :3] + pair[3:, 3:])
        np.testing.assert_allclose(found.real, expected[::-1], atol=1e-5)
    np.testing.assert_allclose(
        equal_coherence(PAIRS[:, None], np.array(optima.w1)), optima.coherence, atol=1e-5
    )
    turns = np.exp(-2j * np.pi * np.arange(12) / 12)
    gap = (signal.coherence_region(PAIRS, 12) * turns).real - (CLOUD[..., None] * turns).real.max(1)
    assert gap.min() > -1e-5 and gap.max() < 0.02


@pytest.mark.slow
def test_searches_beat_random_mechanisms_narrowly():
    radius = np.abs(signal.numerical_radius(PAIRS).coherence[:, 0]) - np.abs(CLOUD).max(1)
    ends = np.asarray(signal.phase_diversity(PAIRS).coherence)
    along = (CLOUD[..., None] * np.exp(1j * np.linspace(0, np.pi, 60))).real
    length = np.abs(ends[:, 1] - ends[:, 0]) - np.ptp(along, axis=1).max(1)
    centre = CLOUD.mean(1, keepdims=True)
    extremes = np.angle(signal.extreme_phases(PAIRS).coherence / centre)
    phases = np.angle(CLOUD / centre)
    for gain in (radius, length, phases.min(1) - extremes[:, 0], extremes[:, 1] - phases.max(1)):
        assert gain.min() > -1e-5 and gain.max() < 0.03
    assert (np.angle(ends[:, 1] / ends[:, 0]) > 0).all()


def test_subspace_finds_a_planted_co_polar_state():
    h, v = np.cos(0.5), np.sin(0.5) * np.exp(0.8j)
    w = np.array([h * h + v * v, h * h - v * v, 2 * h * v]).conj() / np.sqrt(2)
    pair = pair_covariance(np.array(0.3), 1.0, 9 * np.outer(w, w.conj()), np.eye(3))
    optima = signal.subspace_optima(pair)
    assert optima.coherence[0] == pytest.approx(0.93 * np.exp(1j), abs=2e-3)
    assert abs(np.vdot(optima.w1[0], w)) > 0.99 and abs(optima.coherence[1]) < 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_esprit_separates_two_mechanisms(sign):
    phases = sign * np.array([2.9, 3.6])
    mechanisms = circular(RNG, 3, 2)
    steering = np.concatenate([mechanisms, mechanisms * np.exp(-1j * phases)])
    found = signal.esprit_phases(steering @ steering.conj().T + 0.01 * np.eye(6))
    np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * np.sort(phases)), atol=1e-3)


def test_ground_to_volume_spectrum_is_equation_26():
    ground = T_GROUND + np.diag([0, 0, 0.02])
    (t11, t12, _), (_, t22, _), (_, _, t33) = ground / T_VOLUME[0, 0]
    kappa = 0.5
    root = np.sqrt((t11 - t22 / kappa) ** 2 + 4 * abs(t12) ** 2 / kappa)
    expected = np.real(
        [(t11 + t22 / kappa + root) / 2, (t11 + t22 / kappa - root) / 2, t33 / kappa]
    )
    ratios, w = map(np.asarray, signal.ground_to_volume_spectrum(ground, T_VOLUME))
    np.testing.assert_allclose(ratios, expected, rtol=1e-5)
    np.testing.assert_allclose(quadratic(w, ground) / quadratic(w, T_VOLUME), expected, rtol=1e-5)
