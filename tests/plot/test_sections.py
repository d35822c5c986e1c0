import numpy as np
import pytest
import xarray as xr

from mbpolinsar import fit, plot
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io import write_dataset
from mbpolinsar.models import Geometry, OffsetCanopy, TemporalDecorrelation, ThermalNoise, TwoLayer
from mbpolinsar.pipeline import open_scene, section
from mbpolinsar.pipeline.fitted_model import fitted_covariance
from mbpolinsar.simulate import T_GROUND, T_VOLUME, simulate

KZ = np.array([0, 0.05, 0.12, 0.2])
IMAGE = ("azimuth", "range")


@pytest.fixture(scope="module")
def stack():
    truth = TwoLayer().replace(height=np.repeat([15.0, 30.0], 20), ground_height=-3.0)
    return simulate(truth, KZ, 0.7, (40, 40))


@pytest.fixture(scope="module")
def result(stack):
    return fit(stack, method="two-layer", window="20x10", stride=10)


def mismatch(found):
    return float(abs(found["fitted_power"] - found["power"]).sum() / found["power"].sum())


def drawn(axes, start):
    return next(line for line in axes.lines if line.get_label().startswith(start))


def test_a_good_fit_looks_like_its_data_and_a_wrong_one_does_not(stack, result):
    assert mismatch(section(stack, result, 1)) < 0.15
    assert mismatch(section(stack, result.assign(height=result["height"] * 0.6), 1)) > 0.4
    across, along = (
        section(stack, result, 1, heights="-10:30:2"),
        section(stack, result, range=3, heights="-10:30:2"),
    )
    for name in ("power", "fitted_power", "height"):
        np.testing.assert_allclose(across[name][3], along[name][1], rtol=1e-4)


def test_the_model_is_rebuilt_with_its_defaults_slope_and_noise(stack):
    terms = ThermalNoise(0.1), TemporalDecorrelation(0.8)
    truth = TwoLayer(OffsetCanopy(25.0, 0.2, 0.5), decorrelation=terms, ground_height=2.0)
    expected = np.asarray(truth.covariance(KZ, Geometry(0.7, 0.15), T_GROUND, T_VOLUME))
    layers = {"t_ground": expected[:3, :3] - T_VOLUME, "t_volume": T_VOLUME}
    result = xr.Dataset(
        {
            name: (IMAGE, [[value]])
            for name, value in (truth.values() | {"range_slope": 0.15}).items()
        }
        | {name: ((*IMAGE, "row", "col"), [[value]]) for name, value in layers.items()},
        attrs={"recipe": 'method = "auto"'},
    )
    cells = open_scene(stack, window="20x10", stride=10).tile(slice(1), slice(1)).cells
    np.testing.assert_allclose(fitted_covariance(result, cells)[0], expected, atol=1e-5)
    with pytest.raises(InputError, match="Give it as `model`"):
        fitted_covariance(result.assign_attrs(recipe='model = "Mine"'), cells)


def test_a_section_shows_terrain_top_total_uncertainty_and_nearby_lidar(stack, result, tmp_path):
    (tmp_path / "shots.csv").write_text("row,column,height\n14,4.5,16\n18,34.5,29\n38,5,9\n90,0,9")
    result = result.assign(height_uncertainty=xr.full_like(result["height"], 4))
    found = section(stack, result, 1, channels="HV", lidar=tmp_path / "shots.csv")
    assert "skipped 1 outside" in found.attrs["lidar"]
    data, model = plot.plot_section(found).axes[:2]
    assert (data.get_title(), model.get_title()) == ("Data, HV", "Fitted model, HV")
    np.testing.assert_allclose(drawn(model, "terrain ± ground_height_std").get_ydata(), -3, atol=2)
    top = drawn(data, "canopy top ± height_uncertainty").get_ydata()
    np.testing.assert_allclose(top, [12, 12, 27, 27], atol=2.5)
    assert data.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max() + 4)
    np.testing.assert_allclose(drawn(data, "lidar").get_xydata(), [[0, 13], [3, 26]], atol=2)
    with pytest.warns(DataWarning, match="None of them lies on this section"):
        section(
            stack,
            result,
            range=2,
            channels="HV",
            lidar=np.pad(np.ones((4, 1)), [(0, 0), (0, 3)], constant_values=np.nan),
        )


def test_axes_are_in_metres_where_the_stack_has_them(stack, result):
    slant = "range", 900 - 1.5 * np.arange(40), {"units": "m", "long_name": "slant range"}
    data = plot.plot_section(
        section(stack.assign_coords(range=slant), result, 1, channels="HV")
    ).axes[0]
    assert data.get_xlabel() == "slant range (m; cells of 15)"
    np.testing.assert_allclose(data.get_xlim(), [900.75, 840.75])
    np.testing.assert_allclose(drawn(data, "terrain").get_xdata(), 893.25 - 15 * np.arange(4))
    rows = "azimuth", [10.0, 30, 50, 70], {"units": "m"}
    first = plot.plot_result(result.assign_coords(azimuth=rows)).axes[0]
    assert list(first.images[0].get_extent()) == [-0.5, 3.5, 80, 0]
    assert first.get_ylabel() == "azimuth (m; cells of 20)"


def test_maps_and_transects_prefer_the_total_uncertainty(result):
    total = result.assign(height_uncertainty=xr.full_like(result["height"], 4))
    for shown, name in ((result, "height_std"), (total, "height_uncertainty")):
        titles = [axes.get_title() for axes in plot.plot_result(shown).axes]
        assert [t for t in titles if t.startswith(("Height s", "Height u"))] == [
            f"{name.replace('_', ' ').capitalize()} (m)"
        ]
        band = plot.plot_transects({"a": shown}, 1).axes[0].collections[0].get_paths()[0]
        highest = (shown["height"] + shown[name])[1].max()
        assert band.vertices[:, 1].max() == pytest.approx(float(highest))


def test_the_command_draws_sections_and_profiles(cli, stack, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_dataset(stack, "s.nc")
    write_dataset(result, "r.nc")
    write_dataset(result.drop_vars(["t_ground", "t_volume"]), "bare.nc")
    (tmp_path / "gedi.csv").write_text("Row;Column;RH98\n14;14;15,5")
    lidar = "--lidar gedi.csv --lidar-column rh98"
    for arguments, written in (
        (f"s.nc r.nc --kind profile --azimuth 1 --range 1 {lidar}", "s-profile.png"),
        (f"bare.nc s.nc --azimuth 1 --channels HH {lidar}", "bare-section.png"),
    ):
        assert "1 on this section" in cli("plot", *arguments.split()).out
        assert (tmp_path / written).stat().st_size > 5000
    for arguments, message in (
        ("r.nc --kind section", "needs a stack"),
        ("r.nc s.nc --azimuth 4", "outside the cells"),
        ("r.nc s.nc --kind profile --azimuth 1", "needs both"),
        ("r.nc s.nc --window 5", "the result's window"),
        ("r.nc --lidar gedi.csv", "does not apply"),
    ):
        assert message in cli("plot", *arguments.split()).err
