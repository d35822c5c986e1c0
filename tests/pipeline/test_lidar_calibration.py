"""`fit` with lidar."""

import numpy as np
import pytest
import xarray as xr

from mbpolinsar import fit, stack_from_arrays
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.invert import Estimate, Method, Variable
from mbpolinsar.invert.registry import METHODS
from mbpolinsar.io import write_dataset
from mbpolinsar.pipeline import lidar_calibration, open_scene, read_lidar, section
from tests.invert import reference as forest
from tests.invert.test_auto import stack_of
from tests.pipeline.helpers import SETTINGS, noise_stack

pytestmark = pytest.mark.filterwarnings("ignore:no coherence above")

TRUTH = np.add.outer(np.linspace(10, 25, 24), np.linspace(0, 10, 30))
TRUTH[:, :3] = 0
LOW = SETTINGS | {"method": "low", "parameters": {"seen": "seen"}}


def _low(tile, recipe):
    height = Variable(tile.maps["seen"], "m", "a fifth too low")
    status = Variable(np.zeros(len(height.values), np.int8), "", "status")
    return Estimate({"height": height, "status": status}, {})


@pytest.fixture
def stack(monkeypatch):
    monkeypatch.setitem(METHODS, "low", Method("reads a map", _low, halo=lambda recipe: (1, 2)))
    return noise_stack().assign(seen=(("azimuth", "range"), 0.8 * TRUTH))


def write_shots(path, truth=TRUTH, count=80, stride=1, seed=0, noise=1.0, heading="height"):
    rng = np.random.default_rng(seed)
    cells = rng.integers(0, truth.shape, (count, 2))
    heights = truth[tuple(cells.T)] + rng.normal(0, noise, count)
    table = np.c_[cells * stride + stride // 2, heights]
    np.savetxt(path, table, "%.2f", ",", header=f"row,column,{heading}", comments="")
    return path


@pytest.fixture
def shots(tmp_path):
    return write_shots(tmp_path / "shots.csv")


@pytest.mark.parametrize("tracks", [[0, 1, 2, 3], [0, 2]])
@pytest.mark.slow
def test_auto_learns_an_unseen_tip_and_sections_keep_the_fitted_model(tracks, tmp_path):
    seen = forest.draw_truth((30, 30), extinction=0.2, ground_height=0.0)
    seen["height"] = np.broadcast_to(np.linspace(10, 28, 30), (30, 30))
    stack = stack_of(forest.covariance(forest.FOUR, seen)).isel(track=tracks)
    truth = seen["height"] * np.random.default_rng(2).normal(1.25, 0.06, (30, 30))
    lidar = write_shots(tmp_path / "shots.csv", truth, stride=10, noise=2)
    plain, calibrated = (fit(stack, window=10, stride=10, lidar=given) for given in (None, lidar))
    assert (plain.height - truth).mean() < -3
    assert abs((calibrated.height - truth).mean()) < 1
    assert 0.55 < forest.coverage(calibrated.height, calibrated.height_uncertainty, truth) < 0.92
    assert calibrated.lidar_rmse_after < 0.7 * calibrated.lidar_rmse_before
    np.testing.assert_allclose(
        calibrated.radar_height * calibrated.lidar_factor, calibrated.height, rtol=1e-5
    )
    if len(tracks) > 2:
        unscaled = calibrated.assign(height=calibrated.radar_height).drop_vars("radar_height")
        drawn = [section(stack, result, 3, heights="-10:40:2") for result in (unscaled, calibrated)]
        np.testing.assert_allclose(*(found.fitted_power for found in drawn), rtol=1e-3)


@pytest.mark.slow
def test_shots_reveal_a_pairs_decorrelation(tmp_path):
    """It lifts low stands the most, which no factor mends."""
    truth = forest.draw_truth((24, 24), extinction=0.2, ground_height=0.0)
    truth["height"] = np.broadcast_to(np.linspace(8, 28, 24), (24, 24))
    matrices = forest.covariance(np.array([0, 0.1]), truth)
    matrices = matrices * np.kron([[1, 0.93], [0.93, 1]], np.ones((3, 3)))
    stack = stack_from_arrays(forest.block_slc(matrices), [0, 0.1], forest.INCIDENCE)
    lidar = write_shots(tmp_path / "shots.csv", truth["height"][:8], stride=10, noise=2)
    plain, calibrated = (fit(stack, window=10, stride=10, lidar=given) for given in (None, lidar))
    errors = [np.mean(found.height.values - truth["height"], 0) for found in (plain, calibrated)]
    assert errors[0][:8].mean() > 3
    assert abs(errors[1][:8].mean()) < errors[0][:8].mean() / 3
    assert abs(errors[1][-8:].mean()) < 0.5
    assert "prior of temporal_coherence" in calibrated.lidar


def test_tiles_dask_and_the_order_of_shots_change_nothing(stack, shots, tmp_path):
    whole = fit(stack, LOW, lidar=shots)
    np.testing.assert_allclose(whole.height, TRUTH, rtol=0.02)  # and exactly 0 on open ground
    header, *rows = shots.read_text().splitlines()
    (tmp_path / "back.csv").write_text("\n".join([header, *rows[::-1]]))
    tiled = fit(stack.chunk(azimuth=8), LOW, lidar=tmp_path / "back.csv", tile="7x8")
    np.testing.assert_array_equal(tiled.height, whole.height)


def test_shots_misplaced_across_an_edge_are_skipped(stack, tmp_path):
    rows, columns = np.indices((24, 9)).reshape(2, -1)
    table = np.c_[rows, columns + 3, TRUTH[rows, columns]]  # a third are of open ground
    np.savetxt(tmp_path / "off.csv", table, "%.2f", ",", header="row,col,height", comments="")
    result = fit(stack, LOW, lidar=tmp_path / "off.csv")
    assert "rejected 0 as outliers; skipped 0 on open ground and 72 at its edge" in result.lidar


def test_only_so_many_shots_and_patches_are_consulted(stack, tmp_path, monkeypatch):
    lidar, tiles = write_shots(tmp_path / "many.csv", count=2000), []
    counting = Method("counts", lambda tile, recipe: tiles.append(tile) or _low(tile, recipe))
    monkeypatch.setattr(lidar_calibration, "_MOST_SHOTS", 100)
    monkeypatch.setattr(lidar_calibration, "_MOST_PATCHES", 9)
    monkeypatch.setattr(lidar_calibration, "_PATCH_CELLS", 4)
    result = fit(stack, LOW, method=counting, lidar=lidar, tile="24x30")
    assert "2,000 lidar shots" in result.lidar_shots
    assert "100 consulted" in result.lidar_shots
    assert sum(tile.shape == (10, 10) for tile in tiles) == 9  # with half a window around


def test_a_raster_that_covers_a_part_calibrates_but_cannot_be_stored(stack, tmp_path):
    part = np.where(np.arange(24)[:, None] < 12, TRUTH, np.nan)
    with fit(stack, LOW, lidar=part, output=tmp_path / "a.nc") as result:
        np.testing.assert_allclose(result.height, TRUTH, rtol=0.02)
    with pytest.raises(InputError, match="lidar was an array"):
        fit(stack, tmp_path / "a.nc")


@pytest.mark.parametrize("raster", [TRUTH, TRUTH.reshape(12, 2, 15, 2).mean((1, 3))])
def test_a_large_scenes_raster_is_read_in_blocks_of_cells(stack, raster):
    found = read_lidar(raster, open_scene(stack, window=5, stride=2, looks=25), most_cells=20)
    np.testing.assert_allclose(found.height, TRUTH.reshape(4, 6, 5, 6).mean((1, 3)).ravel(), 1e-5)
    assert (found.row[-1], found.column[-1]) == (20.5, 26.5)


def test_the_command_reports_and_a_rerun_keeps_the_lidar(stack, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_dataset(stack, "stack.nc")
    lidar = write_shots(tmp_path / "gedi.csv", heading="RH98")
    lidar.write_text(lidar.read_text() + "500,3,20\n4,4,-9999\n")
    flags = ["--method=low", "--window=5", "--looks=25", "--parameter=seen=seen"]
    run = cli("fit", "stack.nc", "-o", "a.nc", *flags, "--lidar=gedi.csv", "--lidar-column=rh98")
    assert "skipped 1 outside it and 1 without a value" in run.out
    assert "cross-validated RMSE" in run.out
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    first = xr.load_dataset("../a.nc", engine="h5netcdf")
    np.testing.assert_array_equal(fit(stack, "../a.nc").height, first.height)
    (tmp_path / "my.toml").write_text('lidar = "gedi.csv"\nlidar_column = "rh98"')
    np.testing.assert_array_equal(fit(stack, "../my.toml", **LOW).height, first.height)
    lidar.unlink()
    with pytest.raises(InputError, match="does not exist"):
        fit(stack, "../a.nc")
    np.testing.assert_array_equal(fit(stack, "../a.nc", lidar="none").height, first.radar_height)


def test_resuming_notices_changed_shots(stack, shots, tmp_path):
    def stop(done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    settings = LOW | {"lidar": shots, "output": tmp_path / "a.nc", "tile": "7x8"}
    with pytest.raises(KeyboardInterrupt):
        fit(stack, **settings, workers=1, progress=stop)
    write_shots(shots, seed=1)
    with pytest.raises(InputError, match="input has changed"):
        fit(stack, **settings)
    write_shots(shots)
    reports = []
    fit(stack, **settings, progress=lambda done, total: reports.append(done)).close()
    assert reports[0] > 0


def test_too_few_shots_leave_the_heights_alone(stack, tmp_path):
    with pytest.warns(DataWarning, match="too few lidar shots"):
        result = fit(stack, LOW, lidar=write_shots(tmp_path / "few.csv", count=3))
    np.testing.assert_array_equal(result.height, fit(stack, LOW).height)
    assert "too few" in result.attrs["warnings"]


@pytest.mark.usefixtures("probe")
def test_lidar_that_cannot_take_effect_draws_a_warning(stack, shots):
    for settings, reason in [
        (SETTINGS | {"lidar": shots}, "gives no height"),
        (LOW | {"lidar": shots, "parameters": {"seen": "seen", "height": 9}}, "fixes the height"),
        (LOW | {"lidar_column": "rh98"}, "needs `lidar`"),
    ]:
        with pytest.warns(DataWarning, match=reason):
            assert "lidar" not in fit(stack, settings).recipe
    with pytest.raises(InputError, match="path of a table or raster"):
        fit(stack, LOW, lidar=[1, 2])
