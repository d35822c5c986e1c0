import tomllib

import jax
import numpy as np
import pytest
import xarray as xr

from mbpolinsar.io.native import open_dataset, write_dataset
from mbpolinsar.pipeline.execution.progress import Meter
from tests.pipeline.helpers import FLAGS, noise, noise_stack

pytestmark = pytest.mark.usefixtures("probe")


def load(path):
    with open_dataset(path) as result:
        return result.load()


def test_a_fit_reports_statuses_notes_rate_and_device(cli, tmp_path):
    slc = noise(2, 3, 24, 30)
    slc[..., :6, :] = np.nan
    write_dataset(noise_stack(slc=slc), tmp_path / "stack.zarr")
    code, out, err = cli("fit", tmp_path / "stack.zarr", "-o", tmp_path / "[red].nc", *FLAGS)
    assert code == 0
    for text in ("75.0%  good", "25.0%  no data", "check footprints", "[red].nc"):
        assert text in out
    assert "a probe" in cli("info", tmp_path / "[red].nc").out
    assert "cells/s" in out and "Device: cpu" in out
    assert "100% of 720 cells" in err


def test_flags_override_a_recipe_and_the_stored_recipe_repeats_the_fit(cli, stack_file, tmp_path):
    recipe = tmp_path / "recipe.toml"
    text = 'Method = "Probe"\r\nwindow = "3x3"\r\nflip_kz = true\r\n[parameters]\r\nwidth = 2\r\n'
    recipe.write_bytes(text.encode("utf-8-sig"))
    flags = "--window 5x5 --parameter height=-1:9 --parameter centre=incidence --pair 0,1"
    flags += (
        " --decorrelation noise,temporal --set profile-table=1,2.5 --set ground_profile=uniform"
    )
    first = tmp_path / "first.nc"
    assert cli("fit", stack_file, "-o", first, "--recipe", recipe, *flags.split()).code == 0
    stored = tomllib.loads(load(first).recipe)
    assert stored["parameters"] == {"width": 2, "height": [-1, 9], "centre": "incidence"}
    assert (stored["window"], stored["flip_kz"], stored["pair"]) == ("5x5", True, [0, 1])
    assert stored["decorrelation"] == ["noise", "temporal"]
    assert (stored["profile_table"], stored["ground_profile"]) == ([1, 2.5], "uniform")
    recipe.write_text(load(first).recipe)
    for source in (recipe, first):
        again = tmp_path / "again.nc"
        assert cli("fit", stack_file, "-o", again, "--recipe", source, "--overwrite").code == 0
        xr.testing.assert_identical(load(again), load(first))


def test_nothing_is_replaced_by_accident(cli, stack_file, tmp_path):
    output = tmp_path / "out.nc"
    output.write_text("precious")
    assert "--overwrite" in cli("fit", stack_file, "-o", output, *FLAGS).err
    assert cli("fit", stack_file, "-o", output, *FLAGS, "--overwrite", "--window", "99").code == 1
    assert output.read_text() == "precious"
    assert "alter the input" in cli("fit", stack_file, "-o", stack_file, *FLAGS, "--overwrite").err
    recipe = tmp_path / "settings.txt"
    recipe.write_text("window = 5")
    assert cli("fit", stack_file, "-o", recipe, "--recipe", recipe, "--overwrite").code == 1
    assert recipe.read_text() == "window = 5"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--window 5by5", "AZIMUTHxRANGE"),
        ("--parameter height", "NAME=VALUE"),
        ("--parameter height=1:2:3", "parameter 'height'"),
        ("--set stryde=2", "Did you mean 'stride'"),
        ("--set output=2", "Unknown key 'output'"),
        ("--recipe missing.toml", "missing.toml does not exist"),
        ("--looks 3", "a stack [é].nc: Too few looks"),
    ],
)
def test_mistakes_are_named(cli, stack_file, tmp_path, flags, message):
    code, _, err = cli("fit", stack_file, "-o", tmp_path / "out.nc", *FLAGS, *flags.split())
    assert code == 1
    assert message in err


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_an_error(cli, stack_file, tmp_path):
    code, _, err = cli("fit", stack_file, "-o", tmp_path / "out.nc", *FLAGS, "--device", "gpu")
    assert code == 1
    assert "no 'gpu' device" in err and "mbpolinsar[cuda]" in err


def test_the_rate_and_the_time_left_leave_out_resumed_cells(monkeypatch):
    meter = Meter()
    for now, done in ((50.0, 4000), (60.0, 5000)):
        monkeypatch.setattr("time.monotonic", lambda now=now: now)
        meter(done, 20000)
    assert str(meter).strip() == "25% of 20,000 cells, 100 cells/s, 0:02:30 left"
