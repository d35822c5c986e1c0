import jax
import numpy as np
import pytest

from mbpolinsar.errors import InputError
from mbpolinsar.invert.design import cramer_rao
from mbpolinsar.models import Geometry, ThermalNoise, TwoLayer
from mbpolinsar.simulate import T_GROUND, T_VOLUME, simulate_covariance

pytestmark = pytest.mark.slow

KZ = np.array([0.0, 0.05, -0.09, 0.17])
GEOMETRY = Geometry(0.7)
FOREST = TwoLayer(decorrelation=[ThermalNoise(0.03)])


def test_a_noisy_surface_has_the_textbook_phase_variance():
    model, coherence = TwoLayer(decorrelation=[ThermalNoise(0.1)]).replace(height=0.0), 0.9
    known = ("height", "extinction")
    bounds = cramer_rao(model, [0, 0.2], GEOMETRY, [[1.0]], [[0.0]], 50, known=known)
    phase_std = np.sqrt((1 - coherence**2) / (2 * 50 * coherence**2))
    assert float(bounds["ground_height"]) == pytest.approx(phase_std / 0.2, rel=1e-3)


def test_efficient_estimates_from_wishart_draws_scatter_as_the_bound_says():
    """One Fisher-scoring step from the truth, built from differences of the covariance."""
    model, looks = FOREST, 400
    names = list(model.parameters())
    steps = 1e-2 * np.eye(4)
    moved = {
        name: model.values()[name] + np.r_[s, -s] for name, s in zip(names, steps, strict=True)
    }
    ends = simulate_covariance(model.replace(**moved), KZ, 0.7).astype(complex)
    units = np.eye(9).reshape(9, 3, 3)
    units = units + units.mT + 1j * (units - units.mT)
    layers = [
        simulate_covariance(model, KZ, 0.7, None, *t)
        for t in ((units, 0 * units), (0 * units, units))
    ]
    slopes = np.concatenate([(ends[:4] - ends[4:]) / 2e-2, *layers])
    centre = simulate_covariance(model, KZ, 0.7)
    whitener = np.linalg.inv(np.linalg.cholesky(centre))

    def whitened(matrices):
        return (whitener @ matrices @ whitener.conj().T).reshape(len(matrices), -1).view(float).T

    draws = simulate_covariance(model, KZ, 0.7, looks, shape=(4000,)).astype(complex)
    errors = np.linalg.lstsq(whitened(slopes), whitened(draws - centre))[0][:4]
    bounds = cramer_rao(model, KZ, GEOMETRY, T_GROUND, T_VOLUME, looks)
    np.testing.assert_allclose(errors.std(1), [bounds[name] for name in names], rtol=0.04)


def test_the_gradient_in_kz_matches_differences():
    def height_std(kz):
        return cramer_rao(FOREST, kz, GEOMETRY, T_GROUND, T_VOLUME, 400)["height"]

    expected = [(height_std(KZ / 2 + s) - height_std(KZ / 2 - s)) / 2e-3 for s in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(
        jax.jit(jax.grad(height_std))(KZ / 2), expected, rtol=0.02, atol=0.02
    )


def test_two_tracks_determine_the_terrain_but_not_the_height():
    bounds = cramer_rao(TwoLayer(), KZ[::3], GEOMETRY, T_GROUND, T_VOLUME, 100)
    assert bounds["ground_height"] < 1
    assert np.isinf(bounds["height"])


def test_maps_and_misspelt_names_are_refused():
    with pytest.raises(InputError, match="vmap"):
        cramer_rao(TwoLayer(ground_height=np.zeros(3)), KZ, GEOMETRY, T_GROUND, T_VOLUME, 9)
    with pytest.raises(InputError, match="Did you mean 'extinction'"):
        cramer_rao(TwoLayer(), KZ, GEOMETRY, T_GROUND, T_VOLUME, 9, known=["extintion"])
