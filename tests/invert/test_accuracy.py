"""The default fit against lidar: on forests simulated from surveys, and on a measured line."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import mbpolinsar
from benchmarks import real_forests

pytestmark = pytest.mark.slow

# The height RMSE (m) of release 0.1.0. A fit may exceed it by the margin.
RELEASED = {
    "boreal-l": 2.74,
    "conifer-l-pair": 1.91,
    "conifer-x": 2.00,
    "hardwood-l": 1.99,
    "hardwood-l-repeat": 2.35,
    "plantation-l": 4.34,
    "steep-p": 3.66,
    "tropical-p": 2.10,
    "tropical-p-orbit": 2.74,
    "woodland-l": 1.62,
    "woodland-x": 5.51,
}
RELEASED_ON_THE_LINE = 2.81
MARGIN = 1.05


def load(folder, *names):
    return [xr.load_dataset(folder / f"{name}.nc", engine="h5netcdf") for name in names]


@cache
def scores(shared, name):
    return real_forests.scores(*load(shared / "lidar-scenes" / name, "stack", "truth"))[0]


@pytest.mark.parametrize("name", RELEASED)
def test_each_forest_is_as_accurate_as_released(shared, name):
    assert scores(shared, name)["rmse"] < MARGIN * RELEASED[name]


@pytest.mark.parametrize("name", ["tropical-p-orbit", "conifer-l-pair"])
def test_forests_from_lidar_surveys(shared, name):
    found = scores(shared, name)
    assert found["rmse"] < min(0.11 * found["height"], found["kapok_rmse"])
    assert 0.55 <= found["coverage"] <= 0.85


def test_all_tracks_of_the_measured_line_are_as_accurate_as_released(shared):
    stack, lidar = load(shared / "measured" / "biosar-l-hh", "stack", "lidar")
    miss = np.nan_to_num(mbpolinsar.fit(stack).height.values) - lidar.height.values
    assert np.sqrt(np.nanmean(miss**2)) < MARGIN * RELEASED_ON_THE_LINE


def test_the_measured_line(shared):
    found = real_forests.measured([0, 1, 2, 3])
    assert 12 < found["median_height"] < 22
    assert found["terrain_within_4_m"] > 0.8
    assert found["good_but_implausible"] < 0.03


@pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")
@pytest.mark.parametrize("count", [3, 2])
def test_few_measured_tracks_are_right_or_openly_unsure(shared, count):
    found = {name: own[1:] for name, own in real_forests.subsets(count).items()}  # median, largest
    assert 0.55 <= found["coverage"][0] <= 0.85
    assert found["good_beyond_three"][1] <= 0.03
    assert count == 2 or (found["rmse"][0] <= 3.8 and found["rmse"][1] <= 6.5)


def test_hh_and_vv_at_x_band(shared):
    assert scores(shared, "woodland-x")["rmse"] <= 4.0
