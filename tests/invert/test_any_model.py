"""`auto` with models that are not its default, and models that hold arrays."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import mbpolinsar
from benchmarks import real_forests
from mbpolinsar.invert import cramer_rao, fit_covariance
from mbpolinsar.invert.pair import invert_volume
from mbpolinsar.models import (
    RANDOM_DIPOLES,
    CovarianceModel,
    Geometry,
    MultiLayer,
    OffsetCanopy,
    OrientedVolume,
    OVoG,
    Profile,
    Stratum,
    Surface,
    Tabulated,
    TwoLayer,
    Uniform,
    matrix,
    parameter,
)
from mbpolinsar.simulate import simulate_covariance
from tests.invert import reference
from tests.invert.reference import FOUR, INCIDENCE, T_GROUND, T_VOLUME
from tests.invert.test_scene_model import fit, stack_of, stand

pytestmark = pytest.mark.slow

GROUND = Stratum("ground", Surface())


class Forest(CovarianceModel):
    """A random volume over ground, written as a user would, with no `starts`."""

    height: float = parameter(20.0, 0.0, 50.0, "m")
    ground_height: float = parameter(0.0, -50.0, 50.0, "m")
    t_ground: np.ndarray = matrix()
    t_volume: np.ndarray = matrix()

    def covariance(self, acquisition):
        layers = TwoLayer(ground_height=self.ground_height).replace(
            height=self.height, extinction=0.2
        )
        return layers.covariance(acquisition.kz, acquisition.geometry, self.t_ground, self.t_volume)


class Firn(CovarianceModel):
    penetration: float = parameter(10.0, 2.0, 80.0, "m")
    t_surface: np.ndarray = matrix()
    t_volume: np.ndarray = matrix()

    def covariance(self, acquisition):
        volume = 1 / (1 + 0.5j * acquisition.baselines * self.penetration)
        return jnp.kron(jnp.ones_like(volume), self.t_surface) + jnp.kron(volume, self.t_volume)


@pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")
@pytest.mark.parametrize(
    ("model", "left_out"),
    [
        (MultiLayer([GROUND, Stratum("volume", OffsetCanopy())]), None),
        (OVoG(OrientedVolume()), "cross-polar"),
        (Forest(), "the volume's own decorrelation"),
    ],
    ids=["two strata", "OVoG", "own"],
)
def test_phase_errors_and_a_less_coherent_track_do_not_become_height(model, left_out):
    slc = stand()
    slc[3] = 0.8 * slc[3] + 0.6 * stand(seed=1)[3]
    stack = stack_of(slc * np.exp(0.4j * np.array([0, 1, -1, 0.3]))[:, None, None, None])
    result = fit(stack, model=model)
    assert reference.rmse(result.height, 20) < 1.5
    assert "phase_screen" in result and result.pass_coherence_ground[0, 3] < 0.9
    assert (result.height_uncertainty > result.height_std).all()
    assert (
        left_out in result.attrs["not_applied"] if left_out else "not_applied" not in result.attrs
    )
    if isinstance(model, Forest):
        assert reference.rmse(fit(stack, model=model, method="general").height, 20) > 3


def test_a_model_that_is_no_forest_gets_priors_and_an_uncertainty_and_is_told_the_rest():
    kz = np.array([0, 0.05, 0.12])
    volume = np.kron(1 / (1 + 10j * (kz - kz[:, None])), np.diag([0.75, 0.25]))
    samples = reference.samples(np.kron(np.ones((3, 3)), np.diag([1.5, 0.02])) + volume, 120**2)
    stack = stack_of(samples.reshape(3, 2, 120, 120), kz, ("HH", "HV"))
    helped, alone = (fit(stack, model=Firn(), method=name) for name in ("auto", "general"))
    assert reference.rmse(helped.penetration, 20) < 0.8 * reference.rmse(alone.penetration, 20)
    assert (helped.penetration_uncertainty >= helped.penetration_std).all()
    assert "phase screens" in helped.attrs["not_applied"] and not helped.attrs["warnings"]


@pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")
def test_strata_do_about_as_well_as_the_default_in_the_wind(shared):
    folder = shared / "lidar-scenes" / "hardwood-l-repeat"
    stack, truth = (xr.load_dataset(folder / f"{part}.nc") for part in ("stack", "truth"))
    model = MultiLayer([GROUND, Stratum("volume", OffsetCanopy())])
    default, own = (
        real_forests.scores(stack, truth, **given)[0] for given in ({}, {"model": model})
    )
    assert own["rmse"] < 1.3 * default["rmse"] and own["coverage"] > 0.55


class Network(Profile):
    a: jax.Array = None
    c: jax.Array = None

    def density(self, z, geometry):
        return jnp.exp(jnp.tanh((4 * z / self.height - 2)[..., None] * self.a) @ self.c)


def integrated(weights, heights):
    """The covariances of a profile with these weights at equal steps, and its coherences."""
    z = (np.arange(len(weights)) + 0.5) / len(weights) * np.reshape(heights, (-1, 1, 1, 1))
    volume = np.exp(1j * (FOUR - FOUR[:, None])[..., None] * z) @ weights / weights.sum()
    return np.kron(np.ones((4, 4)), T_GROUND) + np.kron(volume, T_VOLUME[None]), volume


@pytest.mark.parametrize("cells", [3, 5])
def test_arrays_are_shared_even_if_they_are_as_long_as_the_cells(cells):
    a, c, heights = np.array([1.0, 0.5, 2.0]), np.array([0.3, 0.2, 0.1]), np.linspace(14, 30, cells)
    weights = np.exp(np.tanh(np.linspace(-1.995, 1.995, 400)[:, None] * a) @ c)
    (matrices, volume), profile = integrated(weights, heights), Network(14.0, a, c)
    found = fit_covariance(matrices, FOUR, INCIDENCE, 100, model=profile)
    np.testing.assert_allclose(found.values["height"], heights, atol=0.02)
    single = invert_volume(volume[:, 0, 1], 0.0, FOUR[1], INCIDENCE, profile)
    np.testing.assert_allclose(single["height"], heights, atol=0.02)
    model = TwoLayer(profile).replace(height=heights)
    simulated = simulate_covariance(model, FOUR, INCIDENCE, None, T_GROUND, T_VOLUME)
    np.testing.assert_allclose(simulated, matrices, atol=1e-3)


def test_a_network_goes_through_auto():
    class Learned(Profile):
        net: eqx.nn.MLP = None

        def density(self, z, geometry):
            rest = jax.vmap(self.net)(z.ravel() / 20).reshape(z.shape)
            return jnp.exp(geometry.attenuation(0.2) * (z - self.height) + 1e-3 * rest)

    net = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    assert reference.rmse(fit(stack_of(stand()), model=Learned(net=net)).height, 20) < 0.5


def test_the_gradient_in_a_table_matches_finite_differences():
    matrices = integrated(np.linspace(1, 2, 400), [20.0])[0]

    @jax.jit
    @jax.value_and_grad
    def height(power):
        found = fit_covariance(matrices, FOUR, INCIDENCE, 100, model=Tabulated(power=power))
        return found.values["height"][0]

    power, step = np.array([1.0, 1.5, 2.0]), np.array([0.05, 0.0, -0.1])
    (value, slope), above, below = (height(power + sign * step) for sign in (0, 1, -1))
    assert value == pytest.approx(20, abs=0.02)
    assert slope @ step == pytest.approx(float(above[0] - below[0]) / 2, rel=0.05)


def test_a_map_in_a_stacks_model_is_refused():
    with pytest.raises(mbpolinsar.InputError, match="Give a map of it in `parameters`"):
        fit(stack_of(stand()), model=TwoLayer().replace(extinction=np.full(64, 0.2)))


def test_a_model_for_four_tracks_alone_is_never_served_a_stale_kernel():
    class Noisy(CovarianceModel):
        height: float = parameter(20.0, 0.0, 50.0, "m")
        t_volume: np.ndarray = matrix(RANDOM_DIPOLES, default=np.diag([0.5, 0.25, 0.25]))

        def covariance(self, acquisition):
            volume = Uniform(self.height).coherence(acquisition.baselines, acquisition.geometry)
            return jnp.kron(volume, self.t_volume) + jnp.kron(jnp.diag(noise), jnp.eye(3))

    bounds = []
    for level in (0.01, 0.3):
        noise = level * np.array([1.0, 2, 1, 3])
        bounds.append(cramer_rao(Noisy(), FOUR, Geometry(0.7), looks=100)["height"])
    assert bounds[1] > 2 * bounds[0]


def test_a_new_profile_compiles_only_its_own_kernels(caplog):
    class Ramp(Profile):
        extinction: float = parameter(0.3, 0.0, 1.0, "dB/m")

        def density(self, z, geometry):
            return 1 + self.extinction * z

    matrices = reference.covariance(FOUR, reference.draw_truth(4))
    fit_covariance(matrices, FOUR, INCIDENCE, 100, likelihood=True)
    with jax.log_compiles():
        fit_covariance(matrices, FOUR, INCIDENCE, 100, likelihood=True, model=Ramp())
    lowered = {r.args[0] for r in caplog.records if r.msg.startswith("Compiling")}
    # The last is only traced, to see whether the model has changed.
    assert lowered == {"jit(_predict)", "jit(tabulate)", "jit(covariance)"}
