"""The general fit: on two layers against the tuned kernels, and on a model from outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.optimize import minimize

from mbpolinsar import fit, stack_from_arrays
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.invert import Status, cramer_rao, fit_covariance, fit_scene
from mbpolinsar.models import CovarianceModel, Geometry, matrix, parameter
from mbpolinsar.simulate import simulate, simulate_covariance
from tests.invert import reference as forest
from tests.invert.reference import FOUR, INCIDENCE

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stands():
    truth = forest.draw_truth(400)
    return truth, forest.speckled(forest.covariance(FOUR, truth, snr_db=20, temporal=0.95), 200)


def test_two_layers_agree_with_the_tuned_likelihood(stands):
    truth, matrices = stands
    tuned = fit_covariance(matrices, FOUR, INCIDENCE, 200, likelihood=True)
    general = fit_covariance(matrices, FOUR, INCIDENCE, 200, general=True)
    assert (general.status == Status.GOOD).mean() > 0.97
    for name in truth:
        assert forest.coverage(general.values[name], tuned.std[name], tuned.values[name]) > 0.95
        assert 0.6 < forest.coverage(general.values[name], general.std[name], truth[name]) < 0.8
    np.testing.assert_allclose(np.median(general.t_volume.real, 0), forest.T_VOLUME.real, atol=0.06)
    assert np.linalg.eigvalsh(general.t_ground).min() > -1e-5


def test_gains_and_units_change_nothing_and_bad_cells_stay_alone(stands):
    matrices = stands[1][:60]
    gain, looks = np.repeat([1, 3, 0.5, 1.2], 3) * 1e-5, np.r_[200, 3, np.full(58, 200)]
    changed = matrices * gain[:, None] * gain
    changed[0], changed[2] = np.nan, forest.speckled(np.eye(12), 200)
    before = fit_covariance(matrices, FOUR, INCIDENCE, 200, general=True)
    after = fit_covariance(changed, FOUR, INCIDENCE, looks, general=True)
    assert after.status[:2].tolist() == [Status.NO_DATA, Status.TOO_FEW_LOOKS]
    assert np.isnan(after.values["height"][:2]).all() and after.status[2] != Status.GOOD
    np.testing.assert_allclose(after.values["height"][3:], before.values["height"][3:], atol=0.1)
    np.testing.assert_allclose(after.t_volume[3:] * 1e10, before.t_volume[3:], atol=0.02)


def test_every_track_has_its_own_layers(tmp_path):
    matrices = forest.covariance(FOUR, forest.draw_truth((2, 3)))
    slc = forest.block_slc(matrices) * np.array([1, 2, 0.5, 1])[:, None, None, None]
    settings = {"method": "two-layer", "window": 10, "stride": 10, "looks": 100, "per_track": True}
    with fit(stack_from_arrays(slc, FOUR, INCIDENCE), settings, output=tmp_path / "r.nc") as result:
        cell = result.isel(azimuth=1, range=2).load()
    hh, hv, vv = slc[..., 10:, 20:].reshape(4, 3, 100).swapaxes(0, 1)
    pauli = np.stack([hh + vv, hh - vv, 2 * hv], 1) / np.sqrt(2)
    received = pauli @ pauli.conj().mT / 100
    whitener = np.linalg.inv(sqrtm(received[0]))
    for track, own in enumerate(received):
        root = sqrtm(own) @ whitener
        for name in ("t_ground", "t_volume"):
            expected = root @ cell[name].values @ root.conj().T
            np.testing.assert_allclose(
                cell[f"{name}_per_track"].sel(track=track), expected, atol=2e-3
            )


class Fading(CovarianceModel):
    """A surface whose coherence decays with time, and whose power grows."""

    ground_height: float = parameter(2.0, -10.0, 10.0, "m")
    lifetime: float = parameter(100.0, 20.0, 500.0, "s")
    growth: float = parameter(0.2, -1.0, 1.0, "1", starts=1)
    t_surface: np.ndarray = matrix(default=[[2.0]])

    def covariance(self, acquisition):
        exponent = 1j * acquisition.baselines * self.ground_height
        amplitude = jnp.exp(self.growth * acquisition.intervals[0] / 60)
        tracks = jnp.exp(exponent - acquisition.intervals / self.lifetime)
        return jnp.kron(tracks * jnp.outer(amplitude, amplitude), self.t_surface)


KZ, TIMES = np.array([0.0, 0.1, 0.25]), np.array([0.0, 20.0, 60.0])
OPTIONS = {"model": Fading(), "times": TIMES, "pol": ["HH"]}


@pytest.fixture(scope="module")
def faded():
    return simulate_covariance(Fading(), KZ, 0.7, 200, shape=(300,), times=TIMES)


def test_the_fit_is_scipys_maximum_and_scatters_as_the_bound_says(faded):
    def cost(x):
        terrain, lifetime, growth, power = x
        phasors = np.exp(growth * TIMES / 60 - 1j * KZ * terrain)
        decay = np.exp(-np.abs(TIMES[:, None] - TIMES) / lifetime)
        ratio = np.linalg.solve(power * decay * np.outer(phasors, phasors.conj()), faded[0])
        return 200 * (np.trace(ratio).real - np.linalg.slogdet(ratio)[1] - 3)

    found = fit_covariance(faded, KZ, 0.7, 200, **OPTIONS)
    best = minimize(cost, [2, 100, 0.2, 2], method="Nelder-Mead")
    bounds = cramer_rao(Fading(), KZ, Geometry(0.7), looks=200, times=TIMES)
    bounds = {name: float(bound) for name, bound in bounds.items()}
    for (name, truth), expected in zip(Fading().values().items(), best.x, strict=False):
        assert found.values[name][0] == pytest.approx(expected, abs=0.2 * bounds[name])
        assert forest.rmse(found.values[name], truth) == pytest.approx(bounds[name], rel=0.15)
        assert np.median(found.std[name]) == pytest.approx(bounds[name], rel=0.1)
    criterion = 2 * best.fun + 4 * np.log(200)
    assert found.information_criterion[0] == pytest.approx(criterion, abs=0.3)


def test_a_stack_gives_its_times_to_the_model():
    stack = simulate(Fading(), KZ, 0.7, (40, 40), pol=["HH"], times=TIMES + 500)
    with pytest.warns(DataWarning, match="Fading has no place"):
        result = fit(stack, model=Fading(), window=10, stride=10, decorrelation=["noise"])
    assert result.lifetime.median() == pytest.approx(100, rel=0.1)
    assert result.t_surface.real.median() == pytest.approx(2, rel=0.1)
    assert result.lifetime_std.units == "s"
    with pytest.raises(InputError, match="needs each track's time"):
        fit(stack.drop_vars("time"), model=Fading(), window=10)
    with pytest.raises(InputError, match="Use the method `general`"):
        fit(stack, model=Fading(), method="two-layer")


def test_implicit_gradients_follow_the_models_scaling_laws(faded):
    """Longer baselines mean lower terrain, and longer intervals a longer lifetime."""

    def estimate(scales):
        options = OPTIONS | {"times": TIMES * scales[1]}
        found = fit_covariance(faded[:2] * scales[2], KZ * scales[0], 0.7, 200, **options).values
        return jnp.log(
            found["ground_height"][0]
            * found["lifetime"][0] ** 2
            * found["t_surface"][0, 0, 0].real ** 3
        )

    np.testing.assert_allclose(jax.jit(jax.grad(estimate))(np.ones(3)), [-1, 2, 3], atol=0.03)


def test_a_scene_shares_a_parameter(faded):
    scene = fit_scene(faded[:100], KZ, 0.7, 200, shared=["lifetime"], **OPTIONS)
    assert scene.converged and scene.values["ground_height"].shape == (100,)
    assert scene.values["lifetime"] == pytest.approx(100, abs=2)  # one cell is 7 s off


def test_a_covariance_that_is_not_hermitian_is_noticed(faded):
    class Unsigned(Fading):
        def covariance(self, acquisition):
            return jnp.exp(1j * jnp.abs(acquisition.baselines) * self.ground_height)

    with pytest.raises(InputError, match="Unsigned is not Hermitian"):
        fit_covariance(faded, KZ, 0.7, 200, **OPTIONS | {"model": Unsigned()})


def test_a_covariance_of_the_wrong_shape_is_refused(faded):
    class Small(Fading):
        def covariance(self, acquisition):
            return self.t_surface

    with pytest.raises(InputError, match=r"must be \(3, 3\)"):
        fit_covariance(faded, KZ, 0.7, 200, model=Small())
