import numpy as np
import pytest

from mbpolinsar.errors import InputError
from mbpolinsar.invert.auto.method import PAIR_AUTO
from mbpolinsar.invert.pair import PAIR_METHODS
from mbpolinsar.invert.status import Status
from tests.invert.pair.stands import (
    INCIDENCE,
    T_GROUND,
    T_VOLUME,
    Forest,
    pair_covariance,
    rms,
    run,
    speckled,
    tile_of,
    volume_coherence,
)

pytestmark = pytest.mark.slow

FOREST = Forest()
THREE_STAGE = PAIR_METHODS["three-stage"]
BOTH = pytest.mark.parametrize("method", [THREE_STAGE, PAIR_AUTO], ids=["three-stage", "auto"])


def coverage(found, name, truth):
    return np.mean(np.abs(found[name] - truth) < found[f"{name}_std"])


def test_model_data_are_inverted_exactly():
    found = run(THREE_STAGE, FOREST.tile())
    np.testing.assert_allclose(found["height"], FOREST.height, atol=0.03)
    np.testing.assert_allclose(found["ground_height"], FOREST.terrain, atol=0.03)
    assert np.abs(found["extinction"] - FOREST.extinction)[FOREST.height > 8].max() < 0.02
    assert not found["status"].any() and "mu_min = 0" in found["assumption"]


def test_auto_s_priors_move_model_data_by_less_than_their_deviations():
    found = run(PAIR_AUTO, FOREST.tile())
    for name, truth in [("height", FOREST.height), ("ground_height", FOREST.terrain)]:
        assert (np.abs(found[name] - truth) < found[f"{name}_std"]).all()
        assert rms(found[name] - truth) < 0.4
    assert coverage(found, "extinction", FOREST.extinction) > 0.9
    assert np.median(found["extinction_std"]) > 0.1
    assert not found["status"].any() and "mu_min = 0" in found["assumption"]


@BOTH
def test_speckle_errors_match_the_reported_deviations(method):
    found = run(method, FOREST.tile(100))
    assert rms(found["height"] - FOREST.height) < 1.0
    # `auto` also allows for decorrelation and for ground in HV, of which these data have none.
    most = 0.78 if method is THREE_STAGE else 0.99
    assert 0.55 < coverage(found, "height", FOREST.height) < most
    assert 0.52 < coverage(found, "ground_height", FOREST.terrain) < 0.78
    assert np.mean(found["status"] != Status.GOOD) < 0.02


@BOTH
def test_an_unseen_ground_is_flagged(method):
    forest = Forest()
    forest.volume = volume_coherence(20, 0.3, forest.kz)
    found = run(method, forest.tile(100, t_ground=0 * T_GROUND))
    assert np.mean(found["status"] != Status.GOOD) > 0.7
    assert coverage(found, "height", 20) > 0.5


@BOTH
def test_bad_cells_stay_alone(method):
    tile = FOREST.tile()
    tile.cells.covariance[..., 0] = np.nan
    tile.cells.covariance[..., 1] = 0
    tile.cells.kz[:, 2] = 0
    tile.cells.looks[3:5] = 0, 3
    found = run(method, tile)
    assert found["status"][0, :6].tolist() == [1, 1, 1, 1, 2, 0]
    assert np.isnan(found["height"]).sum() == np.isnan(found["extinction_std"]).sum() == 5
    if method is THREE_STAGE:
        assert np.nanmax(np.abs(found["height"] - FOREST.height)) < 0.03
    else:  # their neighbours lose five cells of their prior
        assert np.nanmax(np.abs(found["height"] - run(method, FOREST.tile())["height"])) < 0.06


@BOTH
def test_slope_stretches_the_canopy(method):
    slope = 0.15
    stretch = np.sin(INCIDENCE) * np.cos(slope) / np.sin(INCIDENCE - slope)
    path = np.cos(slope) / np.cos(INCIDENCE - slope) * np.cos(INCIDENCE)
    volume = volume_coherence(np.full((1, 2), 20), 0.3 * path, np.array([0.1, -0.1]) * stretch)
    found = run(method, tile_of(pair_covariance(volume, 0.0), np.array([0.1, -0.1]), slope=slope))
    np.testing.assert_allclose(found["height"], 20, atol=0.03 if method is THREE_STAGE else 0.06)


def test_three_stage_is_at_least_as_close_as_a_table():
    volume = (
        0.98 * np.sqrt(np.linspace(0.05, 1, 12))[:, None] * np.exp(1j * np.linspace(0.05, 2.8, 20))
    )
    found = run(THREE_STAGE, tile_of(pair_covariance(volume, 0.0), 0.1))
    table = volume_coherence(np.linspace(0, 20 * np.pi, 200)[:, None], np.linspace(0, 2, 41), 0.1)
    nearest = np.abs(volume[..., None] - table.ravel()).min(-1)
    assert (found["residual"] <= nearest + 1e-5).all() and nearest.max() > 0.1


def test_lambda_moves_the_volume_along_the_line():
    volume = volume_coherence(np.full((1, 1), 20), 0.3, 0.1)
    highest = (volume + 0.1) / 1.1
    far = -(volume - 1) / (volume - 1).conj()
    tile = tile_of(pair_covariance(highest, 0.0), 0.1)
    shift = float(np.abs(volume - highest).item() / np.abs(far - highest).item())
    assert run(THREE_STAGE, tile, volume_shift=shift)["height"] == pytest.approx(20, abs=0.02)
    assert run(THREE_STAGE, tile)["height"] > 20.5


def test_a_pair_is_named_or_chosen():
    kz = [0.0, 0.01, -0.09]
    baselines = np.subtract.outer(kz, kz).T
    volume = volume_coherence(20, 0.3, baselines)
    turn = np.exp(3j * baselines)
    covariance = np.kron(turn, T_GROUND) + np.kron(turn * volume, T_VOLUME)
    tile = tile_of(covariance[None, None], kz)
    best = run(THREE_STAGE, tile)
    assert best["second_track"] == 2
    for found in (best, run(THREE_STAGE, tile, pair="2,0"), run(THREE_STAGE, tile, pair=[0, 1])):
        assert found["height"] == pytest.approx(20, abs=0.1)
        assert found["ground_height"] == pytest.approx(3, abs=0.1)
    with pytest.raises(InputError, match="tracks are 0 to 2"):
        run(THREE_STAGE, tile, pair=[0, 3])


def test_auto_separates_the_layers_and_gains_from_its_neighbours():
    exact = run(PAIR_AUTO, FOREST.tile())
    for name, truth in [("t_ground", T_GROUND), ("t_volume", T_VOLUME)]:
        assert np.abs(exact[name] - truth[..., None, None]).max() < 0.04
    tile = FOREST.tile(100)
    joined, alone = (
        rms(run(PAIR_AUTO, tile, median=m)["ground_height"] - FOREST.terrain) for m in (None, 1)
    )
    assert joined < 0.7 * alone


def test_auto_calls_noisy_bare_ground_bare():
    phase = FOREST.kz * FOREST.terrain
    covariance = pair_covariance(0 * phase, phase, T_GROUND + 0.02 * np.eye(3), 0.003 * np.eye(3))
    found = run(PAIR_AUTO, tile_of(speckled(covariance, 100), FOREST.kz))
    assert np.mean(found["height"] == 0) > 0.9
    assert np.median(np.abs(found["ground_height"] - FOREST.terrain)) < 0.1


def test_auto_with_a_given_extinction_needs_no_pure_channel():
    forest = Forest(extinction=(0.3, 0.3))
    tile = forest.tile(t_ground=T_GROUND + np.diag([0, 0, 0.05]))
    found = run(PAIR_AUTO, tile, extinction=0.3)
    np.testing.assert_allclose(found["height"], forest.height, atol=0.2)
    assert "any channel may hold ground" in found["assumption"]
    assert rms(run(PAIR_AUTO, tile)["height"] - forest.height) > 1


def test_auto_with_one_channel_and_known_terrain():
    terrain = FOREST.terrain + 300
    terrain[0, 0] = np.nan
    covariance = pair_covariance(FOREST.volume, FOREST.kz * (FOREST.terrain + 300), 0, np.eye(1))
    found = run(PAIR_AUTO, tile_of(covariance, FOREST.kz, pol=("HV",), ground_height=terrain))
    assert found["status"][0, 0] == Status.NO_DATA
    assert np.nanmax(np.abs(found["height"] - FOREST.height) / found["height_std"]) < 1.5
    assert np.nanmedian(np.abs(found["height"] - FOREST.height)) < 0.3


def test_canopy_depth():
    forest = Forest(extinction=(0.2, 0.2), crown=0.5)
    found = run(PAIR_METHODS["canopy-depth"], forest.tile(), extinction=0.2)
    np.testing.assert_allclose(found["canopy_depth"], forest.height / 2, atol=0.05)
    np.testing.assert_allclose(found["height"], forest.height, atol=0.05)


def test_an_uncertain_terrain_model_widens_a_single_channel_s_deviation():
    forest = Forest(extinction=(0, 0))
    terrain = forest.terrain + np.random.default_rng(2).normal(0, 1, forest.shape)
    tile = forest.tile(200, ("HV",), ground_height=terrain)
    found = run(PAIR_METHODS["phase-amplitude"], tile, epsilon=0.5, terrain_std=1)
    np.testing.assert_allclose(found["ground_height_std"], 1)
    assert 0.6 < coverage(found, "height", forest.height) < 0.76


def test_closed_forms_and_their_deviations():
    forest = Forest(extinction=(0, 0))
    tile, exact = forest.tile(200), forest.tile()
    for name, settings in [("sinc", {}), ("phase-amplitude", {"epsilon": 0.5, "median": 1})]:
        method = PAIR_METHODS[name]
        np.testing.assert_allclose(
            run(method, exact, **settings)["height"], forest.height, atol=0.02
        )
        assert 0.6 < coverage(run(method, tile, **settings), "height", forest.height) < 0.76
    method = PAIR_METHODS["dem-difference"]
    assert 0.6 < coverage(run(method, tile), "height", run(method, exact)["height"]) < 0.76
    single = forest.tile(pol=("HV",), ground_height=forest.terrain)
    np.testing.assert_allclose(run(method, single)["height"], forest.height / 2, atol=0.01)


@pytest.mark.parametrize(
    ("name", "pol", "settings", "message"),
    [
        ("three-stage", ("HV",), {}, "known `ground_height`"),
        ("fixed-extinction", None, {}, "--extinction"),
        ("canopy-depth", None, {}, "--extinction"),
        ("three-stage", None, {"profile": "gaussian"}, "these are free: height, centre, width"),
        ("three-stage", None, {"parameters": {"hieght": 3}}, "Did you mean 'height'"),
        ("sinc", None, {"volume_channel": "HV", "ground_channel": "VH"}, "same image"),
        ("sinc", None, {"sublooks": 5}, "single-look images"),
        ("sinc", None, {"median": 20}, "must be odd"),
        ("sinc", None, {"pair": "1,1"}, "two different tracks"),
    ],
)
def test_unsuitable_settings_are_explained(name, pol, settings, message):
    with pytest.raises(InputError, match=message):
        run(PAIR_METHODS[name], FOREST.tile(pol=pol or ("HH", "HV", "VV")), **settings)
