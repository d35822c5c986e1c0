import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbpolinsar.errors import InputError
from mbpolinsar.invert import Tile
from mbpolinsar.invert.auto.calibrate import calibrate_planes
from mbpolinsar.invert.gridded import flatten_grid
from mbpolinsar.invert.scene.phases import PhaseErrors
from mbpolinsar.models import TemporalDecorrelation, ThermalNoise, TwoLayer, Uniform
from mbpolinsar.models.oriented_covariance import OrientedTwoLayer
from mbpolinsar.pipeline import fit
from mbpolinsar.recipe import Recipe
from mbpolinsar.simulate import simulate, simulate_covariance

pytestmark = pytest.mark.slow

KZ = np.array([0.0, 0.05, -0.09, 0.17])
CELLS = 600
RNG = np.random.default_rng(0)
POSITION = RNG.uniform(-0.5, 0.5, (2, CELLS))
TERRAIN = RNG.uniform(-5, 5, CELLS)


@pytest.fixture(scope="module")
def forest():
    rng = np.random.default_rng(1)
    model = TwoLayer(decorrelation=[ThermalNoise(0.01), TemporalDecorrelation(0.9)]).replace(
        height=rng.uniform(8, 35, CELLS),
        extinction=rng.uniform(0.05, 0.5, CELLS),
        ground_height=TERRAIN,
    )
    return simulate_covariance(model, KZ, 0.7, 100)


def with_phases(covariance, phases):
    turns = np.repeat(np.exp(1j * phases.T), 3, axis=1)
    turned = covariance * turns[:, :, None] * turns[:, None].conj()
    return flatten_grid(turned, KZ, 0.7, 0.0, 100, {}).cells


def estimate_phase_errors(cells, position, recipe, maps):
    tile = Tile(cells, (20, 30), ("HH", "HV", "VV"), maps=maps)
    return calibrate_planes(tile, position, recipe.model_copy(update={"stride": recipe.window}))


def terrain_shift_and_rest(phases):
    """Split phases (track, cell) into the terrain shift (m) that explains most, and the rest."""
    shifts = np.arange(-60, 60, 0.02)
    steering = np.exp(1j * np.outer(shifts, KZ))
    best = np.abs(steering @ np.exp(1j * phases)).argmax(0)
    left = np.exp(1j * phases) * steering[best].T
    return shifts[best], np.angle(left * left.sum(0).conj())


@pytest.mark.parametrize(("offset", "ramp"), [(0.0, 0.0), (0.52, 0.0), (9.0, 0.0), (9.0, 7.0)])
def test_errors_of_any_size_are_found_among_outliers_and_gaps(forest, offset, ramp):
    rng = np.random.default_rng(2)
    true = PhaseErrors(rng.normal(0, offset, 4), rng.normal(0, ramp, (4, 2)))
    phases = true.at(POSITION)
    phases[:, :90] = rng.uniform(-np.pi, np.pi, (4, 90))
    phases[:, 90:150] = np.nan
    recipe = Recipe(calibrate="ramp" if ramp else "offset")
    found, settled = estimate_phase_errors(with_phases(forest, phases), POSITION, recipe, {})
    assert settled
    shift, rest = terrain_shift_and_rest(true.at(POSITION) - found.at(POSITION))
    assert np.abs(rest).max() < np.radians(1.5)
    assert found.offsets[0] == 0
    # The terrain stays within the default search range, and moves no further than the errors ask.
    assert np.abs(TERRAIN + shift).max() < (40 if offset > 1 else 10 if offset else 5.3)


def test_known_terrain_settles_the_part_proportional_to_kz(forest):
    true = PhaseErrors(np.array([0.0, 2.5, -1.0, 0.4]), np.outer(KZ, [20.0, -10.0]))
    cells, known = with_phases(forest, true.at(POSITION)), {"ground_height": np.float32(TERRAIN)}
    found, _ = estimate_phase_errors(cells, POSITION, Recipe(calibrate="ramp"), known)
    np.testing.assert_allclose(found.at(POSITION), true.at(POSITION), atol=np.radians(1.5))


def test_a_covariance_model_is_calibrated_with_its_guide(forest):
    class Guided(OrientedTwoLayer):
        def guide(self):
            return TwoLayer(Uniform())

    cells = with_phases(forest, np.outer([0.0, 0.5, -0.3, 0.4], np.ones(CELLS)))
    guided, uniform, default = (
        estimate_phase_errors(cells, POSITION, Recipe(calibrate="offset", model=model), {})[0]
        for model in (Guided(), Uniform(), None)
    )
    np.testing.assert_allclose(guided.offsets, uniform.offsets, atol=1e-6)
    assert np.abs(guided.offsets - default.offsets).max() > 1e-3


@given(st.integers(0, 100))
def test_removal_undoes_the_errors_on_covariances_and_samples(forest, seed):
    rng = np.random.default_rng(seed)
    errors = pickle.loads(pickle.dumps(PhaseErrors(rng.normal(size=4), rng.normal(size=(4, 2)))))
    phases = errors.offsets[:, None] + errors.ramps @ POSITION
    cleaned = errors.remove(with_phases(forest, phases), POSITION)
    assert np.abs(cleaned.covariance - with_phases(forest, 0 * phases).covariance).max() < 1e-5
    slc = np.exp(1j * phases).reshape(4, 1, 20, 30)
    assert np.abs(errors.remove_from_slc(slc, POSITION.reshape(2, 20, 30)) - 1).max() < 1e-9


def test_offsets_of_thirty_degrees_cost_a_fit_almost_nothing():
    model = TwoLayer().replace(height=np.linspace(10, 30, 300), ground_height=1.0)

    def height_rmse(offsets_deg, calibrate):
        stack = simulate(model, KZ, 0.7, (200, 300), phase_offsets=np.radians(offsets_deg))
        result = fit(stack, method="two-layer", window=10, stride=10, calibrate=calibrate)
        return float(np.sqrt(((result["height"] - result["true_height"]) ** 2).mean()))

    clean, offsets = height_rmse([0, 0, 0, 0], "none"), [20, -35, 10, 40]
    assert height_rmse(offsets, "none") > clean + 1
    assert height_rmse(offsets, "offset") < clean + 0.05


def test_what_cannot_be_calibrated_is_refused(forest):
    recipe = Recipe(calibrate="offset")
    pair = flatten_grid(forest[:, :6, :6], KZ[:2], 0.7, 0.0, 100, {}).cells
    with pytest.raises(InputError, match="two tracks"):
        estimate_phase_errors(pair, POSITION, recipe, {})
    with pytest.raises(InputError, match="found 0"):
        estimate_phase_errors(
            with_phases(forest, np.full((4, CELLS), np.nan)), POSITION, recipe, {}
        )
