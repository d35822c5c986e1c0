"""The default fit against lidar: on forests simulated from surveys, and on a measured line."""

import pytest
import xarray as xr

from benchmarks import real_forests


@pytest.mark.parametrize("name", ["tropical-p-orbit", "conifer-l-pair"])
@pytest.mark.slow
def test_forests_from_lidar_surveys(shared, name):
    stack, truth = (
        xr.load_dataset(shared / "lidar-scenes" / name / f"{part}.nc", engine="h5netcdf")
        for part in ("stack", "truth")
    )
    found, _ = real_forests.scores(stack, truth)
    assert found["rmse"] < min(0.11 * found["height"], found["kapok_rmse"])
    assert 0.55 <= found["coverage"] <= 0.85


@pytest.mark.slow
def test_the_measured_line(shared):
    found = real_forests.measured([0, 1, 2, 3])
    assert 12 < found["median_height"] < 22
    assert found["terrain_within_4_m"] > 0.8
    assert found["good_but_implausible"] < 0.03
