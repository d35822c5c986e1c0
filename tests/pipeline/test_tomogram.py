import json

import numpy as np
import pytest
import xarray as xr

import mbpolinsar
from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io import write_dataset
from mbpolinsar.io.recipe import read_recipe
from mbpolinsar.models import Gaussian, TwoLayer
from mbpolinsar.pipeline import volume_profile
from mbpolinsar.pipeline.execution.checkpoint import work_folder
from mbpolinsar.simulate import demo_scene, simulate
from mbpolinsar.stack import stack_from_arrays
from tests.pipeline.helpers import noise

KZ = np.array([0, 0.05, 0.12, 0.2])
IMAGE = ("azimuth", "range")
HEIGHTS = "-10:30:2"
CELLS = {"window": 8, "stride": 8, "looks": 64, "heights": HEIGHTS}
LEVELS = {"HH": 0.0, "HV": 20.0, "VV": 10.0}


def points(phase_error=0.0):
    """Each image sees one surface of its own, with a power of 2, 8 and 18."""
    phase = -KZ[:, None] * [*LEVELS.values()] + np.reshape(phase_error, (-1, 1))
    slc = (np.exp(1j * phase) * [1, 2, 3])[..., None, None] * noise(3, 32, 40)
    return stack_from_arrays(slc + 0.02 * noise(4, 3, 32, 40, seed=1), KZ, 0.7, [*LEVELS])


def made_up_fit(offsets=(0.0,) * 4, ramps=(0.0,) * 4, shape=(4, 5)):
    errors = {"offset": offsets, "ramp_azimuth": np.zeros(4), "ramp_range": ramps}
    variables = {f"phase_{name}": ("track", np.array(values)) for name, values in errors.items()}
    maps = {"height": np.full(shape, 24.0), "ground_height": np.zeros(shape)}
    variables |= {name: (IMAGE, values) for name, values in maps.items()}
    return xr.Dataset(variables, attrs={"recipe": 'window = "8x8"\nstride = "8x8"', "looks": 64})


def peaks(tomogram):
    return [
        np.unique(part.idxmax("z")).tolist() for part in tomogram["power"].transpose("channel", ...)
    ]


@pytest.mark.parametrize("options", [{}, {"method": "beamforming"}, {"polarimetric": True}])
def test_each_image_is_focused_at_its_height_with_its_power(options):
    found = mbpolinsar.tomogram(points(), **CELLS, **options)
    assert peaks(found) == [[0], [20], [10]]
    np.testing.assert_allclose(found["power"].max("z").mean(IMAGE), [2, 8, 18], rtol=0.12)
    np.testing.assert_allclose(found["vertical_resolution"], 2 * np.pi / 0.2, rtol=1e-6)
    if "polarimetric" in options:
        at_top = found["coherency"].sel(z=20).mean(IMAGE).values
        assert at_top[2, 2].real > 0.98 * np.trace(at_top).real


def test_a_gap_stays_a_gap_and_tiles_and_dask_change_nothing():
    stack = points().assign(mask=("range", np.arange(40) >= 8))
    whole = mbpolinsar.tomogram(stack, **CELLS)
    assert np.isnan(whole["power"][:, 0]).all()
    assert np.isfinite(whole["power"][:, 1:]).all()
    lazy = mbpolinsar.tomogram(stack.chunk(range=13), tile="4x2", **CELLS)
    assert lazy["power"].chunks is not None
    xr.testing.assert_identical(lazy.compute(), whole)


def test_a_results_phase_corrections_are_applied():
    offsets, ramps = np.array([0, 1.5, -2, 1]), np.array([0, 0.6, -0.5, 0.4])
    stack = points(offsets)
    stack["slc"] *= np.exp(1j * np.outer(ramps, (np.arange(40) + 0.5) / 40 - 0.5))[:, None, None]
    assert peaks(mbpolinsar.tomogram(stack, **CELLS)) != [[0], [20], [10]]
    found = mbpolinsar.tomogram(stack, result=made_up_fit(offsets, ramps), heights=HEIGHTS)
    assert peaks(found) == [[0], [20], [10]]
    assert found["power"].sel(channel="HH", z=0).min() > 1
    with pytest.raises(InputError, match="not a whole fit of this stack"):
        mbpolinsar.tomogram(stack, result=made_up_fit(shape=(4, 4)))


@pytest.mark.parametrize("name", ["t.nc", "t.zarr"])
def test_an_interrupted_run_resumes_unless_its_settings_changed(tmp_path, name):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    options, seen = CELLS | {"output": tmp_path / name, "tile": "4x2", "workers": 1}, []
    with pytest.raises(KeyboardInterrupt):
        mbpolinsar.tomogram(points(), progress=interrupt, **options)
    for change in ({"loading": 0.1}, {"heights": "-8:32:2"}, {"result": made_up_fit()}):
        with pytest.raises(InputError, match="has changed since"):
            mbpolinsar.tomogram(points(), **options | change)
    with mbpolinsar.tomogram(points(), progress=lambda n, _: seen.append(n), **options) as found:
        np.testing.assert_array_equal(found["power"], mbpolinsar.tomogram(points(), **CELLS).power)
    assert seen[0] == 8
    assert not work_folder(tmp_path / name).exists()


def test_the_separated_volume_gives_the_shape_of_the_crowns():
    model = TwoLayer(Gaussian(24.0, 0.7, 0.12))
    stack = simulate(model, 2 * KZ, 0.7, (32, 40))
    found = mbpolinsar.tomogram(stack, separate=True, **CELLS)
    assert found["explained"].min() > 0.9
    assert abs(found["ground_power"].sel(limit="outer").idxmax("z")).max() <= 2
    table = np.array(volume_profile(found, made_up_fit()))
    crowns = np.exp(-0.5 * ((np.linspace(0, 1, len(table)) - 0.7) / 0.12) ** 2)
    np.testing.assert_allclose(table, crowns, atol=0.2)
    with pytest.warns(DataWarning, match="blurs a canopy of 24 m"):
        assert np.argmax(volume_profile(found, made_up_fit(), "HV")) in (8, 9)
    layers = (found["t_ground"] + found["t_volume"]).mean(IMAGE)
    truth = (stack["true_t_ground"] + stack["true_t_volume"]).values
    np.testing.assert_allclose(layers, [truth, truth], atol=0.1 * np.abs(truth).max())


def test_the_command_states_its_limits_and_writes_a_recipe(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_dataset(points().sel(pol=["HV"]), "s.nc")
    write_dataset(made_up_fit(), "r.nc")
    arguments = f"s.nc -o t.nc --result r.nc --heights={HEIGHTS} --save-profile p.toml".split()
    outcome = cli("tomogram", *arguments)
    assert "resolution 31.4 m, ambiguity 9" in outcome.out
    assert "Warning: The vertical resolution, 31 m, blurs" in outcome.err
    recipe = read_recipe("p.toml")
    assert (recipe.profile, recipe.stride) == ("tabulated", (8, 8))
    assert np.argmax(recipe.profile_table) / (len(recipe.profile_table) - 1) == 20 / 24
    assert "already exists" in cli("tomogram", *arguments).err
    assert cli("plot", "t.nc").code == 0
    assert (tmp_path / "t-section.png").exists()


def test_a_tomogram_gives_the_warnings_of_a_fit_and_info_repeats_them(cli, tmp_path):
    stack, path = demo_scene((72, 96), KZ), tmp_path / "tomogram.nc"
    assert not mbpolinsar.tomogram(stack, **CELLS).attrs["warnings"]
    with pytest.warns(DataWarning, match="kz looks flipped"):
        mbpolinsar.tomogram(stack, flip_kz=True, output=path, **CELLS).close()
    outcome = cli("info", path)
    assert outcome.out.startswith("Tomogram by capon")
    assert "21 heights from -10 to 30 m" in outcome.out
    assert "Warning: the sign of kz looks flipped" in outcome.out
    assert "flipped" in json.loads(cli("info", path, "--json").out)["warnings"][0]
    assert "looks like a tomogram" in cli("fit", path, "-o", tmp_path / "result.nc").err
    with pytest.warns(DataWarning, match=r"only 3\.0 independent looks"):
        mbpolinsar.tomogram(stack, **CELLS | {"looks": 3})


def test_default_heights_stay_within_one_ambiguity():
    stack = points().chunk()
    z = mbpolinsar.tomogram(stack.assign(kz=("track", [0, 0.1, 0.2, 0.3])), 8, 8, looks=64)[
        "z"
    ].values
    assert 0.95 < np.ptp(z) / (2 * np.pi / 0.1) < 1
    assert 0 in z
    with pytest.warns(DataWarning, match="may show it twice"):
        mbpolinsar.tomogram(stack, **CELLS | {"heights": "-100:100:10"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"heights": "30:-10:2"}, "LOW:HIGH:STEP"),
        ({"heights": "0:30:0"}, "LOW:HIGH:STEP"),
        ({"heights": "0:30:1e-9"}, "at most 2000"),
        ({"method": "music"}, "capon, beamforming"),
        ({"method": "beamforming", "loading": 0.1}, "Only Capon"),
        ({"loading": -1}, "at least 0.0001"),
        ({"channels": "XX"}, "Unknown channel"),
        ({"memory": "720MiB"}, "Raise --memory"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        mbpolinsar.tomogram(points(), **CELLS | options)


def test_capon_matches_the_published_tomogram_of_measured_data(shared):
    folder = shared / "measured" / "biosar-l-hh"
    published = xr.load_dataset(folder / "capon.nc", engine="h5netcdf")["power"]
    found = mbpolinsar.tomogram(folder / "stack.nc", heights=published["z"])["power"].squeeze()
    ours, theirs = ((p / p.max("z")).transpose("z", "range").values for p in (found, published))
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.95
