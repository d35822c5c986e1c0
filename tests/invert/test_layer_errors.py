"""The separated layers' errors and backscatter, against the matrices that were simulated."""

import numpy as np
import pytest
import xarray as xr

import mbpolinsar
from mbpolinsar import plot
from mbpolinsar.io import export_layers
from tests.invert import reference as forest
from tests.invert.reference import FOUR, FROM_PAULI, T_GROUND, T_VOLUME
from tests.invert.test_auto import GRID, fit, stack_of

TRUTH = {"ground": T_GROUND, "volume": T_VOLUME}
POL = "hh", "hv", "vv"


def powers(matrix):
    return np.diag(FROM_PAULI @ matrix @ FROM_PAULI.T).real


@pytest.mark.parametrize(
    "method", ["auto", "two-layer", "likelihood", pytest.param("general", marks=pytest.mark.slow)]
)
def test_one_deviation_covers_two_thirds_of_the_errors(method):
    shape = (14, 14) if method == "general" else GRID
    result = fit(stack_of(forest.covariance(FOUR, forest.draw_truth(shape))), method=method)
    for layer, matrix in TRUTH.items():
        sizes = (abs(result[f"t_{layer}"] - matrix) / result[f"t_{layer}_std"]).values
        assert 0.6 <= np.mean(np.diagonal(sizes, 0, -2, -1) < 1) <= 0.78
        assert np.sqrt(np.mean(sizes[..., 0, 1] ** 2)) == pytest.approx(1, abs=0.15)
    ground, volume = powers(T_GROUND)[0], powers(T_VOLUME)[0]
    maps = {"ground_backscatter": ground, "volume_backscatter": volume}
    for stem, true in (maps | {"ground_to_volume": ground / volume}).items():
        assert 0.58 <= forest.coverage(result[f"{stem}_hh"], result[f"{stem}_hh_std"], true) <= 0.8


@pytest.fixture(scope="module")
def faint_vv():
    """A ground that lies 20 dB under the volume in VV, and noise as strong as that."""
    ground = np.linalg.inv(FROM_PAULI) @ np.diag([1, 0.05, 0.0075]) @ np.linalg.inv(FROM_PAULI).T
    stack = stack_of(forest.covariance(FOUR, forest.draw_truth(GRID), ground + 0j, snr_db=20))
    stack.slc[..., :10, :] = 0
    return fit(stack)


def test_a_layer_too_faint_to_measure_is_an_upper_limit(faint_vv):
    known = faint_vv.isel(azimuth=slice(1, None))
    limited = known.ground_backscatter_vv_is_limit.values == 1
    assert limited.mean() > 0.95
    assert (known.ground_backscatter_vv.values[limited] > 0.0075).mean() > 0.97
    assert known.ground_backscatter_hh_is_limit.mean() < 0.01
    assert float(known.ground_backscatter_hh.median()) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(
        [known[f"volume_backscatter_{name}"].mean() for name in POL], powers(T_VOLUME), rtol=0.05
    )


def test_cells_without_data_have_no_errors_and_no_limits(faint_vv):
    names = "t_volume_std", "ground_to_volume_hv_std", "ground_backscatter_vv_is_limit"
    assert all(faint_vv[name][0].isnull().all() for name in names)


def test_the_maps_are_drawn_and_exported(faint_vv, tmp_path):
    titles = [axes.get_title() for axes in plot.plot_backscatter(faint_vv).axes]
    assert len(titles) == 9 and titles[3].startswith("Volume, HH (dB), \N{PLUS-MINUS SIGN}0.")
    export_layers(faint_vv, tmp_path / "maps.nc", layers=["volume_backscatter_hv"], geocode=False)
    written = xr.load_dataset(tmp_path / "maps.nc", engine="h5netcdf").volume_backscatter_hv
    np.testing.assert_allclose(np.nansum(written), faint_vv.volume_backscatter_hv.sum(), 1e-5)


@pytest.mark.slow
def test_the_errors_cover_a_pine_stands_own_layers(shared):
    folder = shared / "scenes" / "pine-l-wind"
    truth = xr.load_dataset(folder / "truth.nc", engine="h5netcdf")
    result = mbpolinsar.fit(folder / "stack.nc", window=15, stride=3)
    result = result.isel(azimuth=truth.azimuth_index // 3, range=truth.range_index // 3)
    for name in ("t_ground", "t_volume"):
        covered = abs(result[name].values - truth[name].values) < result[f"{name}_std"].values
        assert np.diagonal(covered, 0, -2, -1).mean() > 0.5
