import numpy as np
import pytest
import xarray as xr

import mbpolinsar
from mbpolinsar.invert.neighbours import Lattice, halo
from mbpolinsar.recipe import Recipe
from tests.invert import reference as forest
from tests.invert.reference import FOUR, INCIDENCE, T_GROUND

GRID = 30, 30
ROW, COLUMN = np.indices(GRID)
STEPPED = 0.7 * COLUMN - 10 + 6 * (ROW > 15) - 4 * (COLUMN // 8 % 2) + 2 * np.sin(ROW / 2.5)


def stack_of(matrices):
    return mbpolinsar.stack_from_arrays(
        forest.block_slc(matrices), FOUR, INCIDENCE, pol=("HH", "HV", "VV")
    )


def fit(stack, **settings):
    return mbpolinsar.fit(stack, window=10, stride=10, **settings)


def test_steps_and_abrupt_heights_survive_with_honest_deviations():
    truth = forest.draw_truth(GRID, ground_height=STEPPED)
    stack = stack_of(forest.covariance(FOUR, truth))
    auto, published = fit(stack), fit(stack, method="two-layer")
    for name in ("height", "ground_height"):
        assert forest.rmse(auto[name], truth[name]) <= forest.rmse(published[name], truth[name])
        assert 0.6 <= forest.coverage(auto[name], auto[f"{name}_std"], truth[name]) <= 0.78


def test_noise_and_canopy_motion_do_not_become_height():
    truth = forest.draw_truth(GRID)
    stack = stack_of(forest.covariance(FOUR, truth, snr_db=20, temporal=0.9))
    assert abs((fit(stack).height - truth["height"]).mean()) < 0.5
    assert (fit(stack, method="two-layer").height - truth["height"]).mean() > 0.5


@pytest.fixture(scope="module")
def without_trunks():
    """Trees of 24 m. In some patches of cells only the crowns scatter, from 5 m upwards."""
    crowns = forest.draw_truth(GRID, height=19.0, ground_height=5.0, extinction=0.3)
    whole = forest.draw_truth(GRID, height=24.0, ground_height=0.0)
    matrices = forest.covariance(FOUR, whole, snr_db=20)
    patch = (ROW % 6 < 2) & (COLUMN % 6 < 2)
    matrices[patch] = forest.covariance(FOUR, crowns, 0 * T_GROUND, snr_db=20)[patch]
    return stack_of(matrices), patch


@pytest.mark.slow
def test_neighbours_keep_the_ground_out_of_the_crowns(without_trunks):
    stack, patch = without_trunks
    assert np.median(fit(stack, method="likelihood").ground_height.values[patch]) > 3
    found = fit(stack)
    assert np.median(np.abs(found.ground_height.values[patch])) < 0.3
    assert np.median(found.height.values[patch]) == pytest.approx(24, abs=1)


def test_a_field_of_rank_one_beside_a_forest_is_bare():
    truth = forest.draw_truth((12, 12), height=20.0, ground_height=0.0)
    matrices, soil = forest.covariance(FOUR, truth, snr_db=30), np.outer([1, -0.3, 0], [1, -0.3, 0])
    matrices[:, 8:] = forest.covariance(FOUR, truth, soil, 0 * soil, snr_db=70)[:, 8:]
    assert (fit(stack_of(matrices)).height[:, 8:] == 0).all()


@pytest.mark.slow
def test_a_terrain_model_is_a_prior_with_terrain_std(without_trunks):
    stack, patch = without_trunks
    known = stack.assign(
        ground_height=xr.zeros_like(stack.slc[0, 0].real, float).drop_vars(["track", "pol"]) + 0.3
    )
    loose, tight = (fit(known, method="likelihood", terrain_std=std) for std in (1.0, 0.02))
    assert np.median(loose.ground_height.values[~patch]) == pytest.approx(0.0, abs=0.05)
    assert np.median(tight.ground_height.values) == pytest.approx(0.3, abs=0.03)
    with pytest.raises(mbpolinsar.InputError, match="needs a terrain model"):
        fit(stack, terrain_std=0.5)


@pytest.mark.slow
def test_range_slope_is_taken_from_the_terrain():
    # Within a range cell, a canopy on a slope spans more height than it is tall.
    slope, spacing = 0.1, 2.0
    stretch = 1 / (1 - np.tan(slope) / np.tan(INCIDENCE))
    terrain = (COLUMN - 15) * 10 * spacing * np.tan(slope) * stretch * np.ones(GRID)
    truth = forest.draw_truth(GRID, height=20 * stretch, ground_height=terrain, extinction=0.1)
    stack = stack_of(forest.covariance(FOUR, truth, snr_db=25))
    attributes = {"units": "m", "long_name": "ground range"}
    declared = stack.assign_coords(range=("range", spacing * np.arange(300), attributes))
    assert fit(declared).height.median() == pytest.approx(20, abs=0.3)
    assert fit(stack).height.median() == pytest.approx(20 * stretch, abs=0.3)


def test_lattice_predicts_a_plane_exactly_despite_outliers():
    recipe, shape = Recipe.of({"window": "9x13"}), (70, 90)
    lattice = Lattice(recipe, shape, origin=(-3, 41))
    row, column = np.indices(shape).reshape(2, -1)
    plane = 0.3 * row - 0.2 * column
    values = plane[lattice.nodes()]
    values[::5, ::4], values[3::5, 2::4] = 99.0, np.nan
    cells = np.arange(plane.size).reshape(shape)[tuple(slice(h, -h) for h in halo(recipe))].ravel()
    guess = lattice.predict(values, 0 * values + 0.1, cells, sloping=True)
    np.testing.assert_allclose(guess.value, plane[cells], atol=1e-9)
    np.testing.assert_allclose(guess.steps.T, np.tile([0.3, -0.2], (len(cells), 1)))


@pytest.mark.slow
def test_beats_kapok_on_the_simulated_forests(shared):
    errors = []
    for scene in ("pine-l-7track", "pine-l-wind", "pine-p-3track"):
        truth = xr.load_dataset(shared / "scenes" / scene / "truth.nc", engine="h5netcdf")
        result = mbpolinsar.fit(shared / "scenes" / scene / "stack.nc", window="15x15")
        cells = result.isel(azimuth=truth.azimuth_index, range=truth.range_index)
        errors.append(
            [forest.rmse(h, truth.height.values) for h in (cells.height, truth.kapok_height)]
        )
        assert forest.rmse(cells.ground_height, truth.ground_height.values) <= 1.6
        assert (cells.status == 0).mean() >= 0.85
        # The image's corners are bare.
        assert (result.height.values[[0, -1]][:, np.r_[:12, -12:0]] > 3).mean() < 0.05
    ours, kapok = np.transpose(errors)
    assert (ours < kapok).all()
    assert ours.sum() <= 0.6 * kapok.sum()
