import json

import numpy as np
import pytest
import xarray as xr
from scipy.signal import resample

from mbpolinsar.diagnosis import diagnose
from mbpolinsar.diagnosis.survey import stack_warnings
from mbpolinsar.errors import DataWarning
from mbpolinsar.io import open_stack, read_kapok, read_polsarpro, write_dataset
from mbpolinsar.pipeline import multilook
from mbpolinsar.pipeline.calibration import checked
from mbpolinsar.pipeline.scene import open_scene
from mbpolinsar.stack import flip_kz, stack_from_arrays
from tests.io import products
from tests.io.forest import INCIDENCE, KZ, SLC, fitted, simulate

WIDE = simulate(shape=(48, 100))


def forest(slc=WIDE, kz=KZ, **layers):
    return stack_from_arrays(slc, kz, INCIDENCE, **layers)


def tilted(stack, rise, dim="range"):
    """The stack with an apparent terrain that rises by `rise` metres per sample."""
    height = rise * xr.DataArray(np.arange(stack.sizes[dim]), dims=dim)
    return stack.assign(slc=stack["slc"] * np.exp(-1j * stack["kz"] * height))


def test_baselines_and_coherence_match_the_data():
    found = diagnose(forest())
    assert [baseline.tracks for baseline in found.baselines] == [(0, 1), (0, 2), (1, 2)]
    longest = found.baselines[2]
    assert (longest.kz, longest.ambiguity_height) == pytest.approx((-0.18, 34.907), 1e-4)
    for channel, pol in enumerate(found.pol):
        one, two = WIDE[1:, channel]
        whole = abs(np.vdot(one, two)) / np.linalg.norm(one) / np.linalg.norm(two)
        assert longest.coherence[pol] == pytest.approx(whole, abs=0.03)
    assert np.sinc(0.18 * found.height_range[0] / 2 / np.pi) == pytest.approx(0.95, abs=1e-3)
    assert (found.suggested_window, found.warnings) == ((11, 11), ())


def test_oversampling_lengthens_the_suggested_window():
    found = diagnose(forest(resample(WIDE, 3 * 48, axis=2)), "30x5")
    assert found.looks == pytest.approx(30 * 5 / 3, rel=0.15)
    down, across = found.suggested_window
    assert 2.3 < down / across < 3.7
    assert 100 <= found.suggested_looks < 130


@pytest.mark.parametrize("pol", [["HH", "HV", "VV"], ["HH", "HV"]])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_flipped_kz_is_noticed_for_baselines_of_either_sign(sign, pol):
    stack = forest(simulate(sign * KZ), sign * KZ).sel(pol=pol)
    assert diagnose(stack).sign_votes.verdict == "consistent"
    (warning,) = diagnose(flip_kz(stack)).warnings
    assert "--flip-kz" in warning


def test_no_verdict_without_evidence():
    assert diagnose(forest(simulate(height=0.01))).sign_votes.verdict == "undecided"
    assert diagnose(forest().sel(pol=["VV"])).sign_votes is None


@pytest.mark.parametrize(("rise", "dim"), [(0.5, "range"), (-4, "range"), (2, "azimuth")])
def test_a_leftover_ramp_is_measured(rise, dim):
    stack = tilted(forest(), rise, dim)
    found = diagnose(stack)
    fringes = abs(rise) * 0.11 * stack.sizes[dim] / (2 * np.pi)
    assert found.ramp == (dim, 2, pytest.approx(fringes, rel=0.1))
    assert any("flat-earth" in warning for warning in found.warnings)


def test_gentle_terrain_is_not_a_ramp():
    assert diagnose(tilted(forest(), 0.1)).ramp is None
    attrs = {"units": "m", "long_name": "slant range"}
    coarse = forest().assign_coords(range=("range", 20.0 * np.arange(100), attrs))
    assert diagnose(tilted(coarse, 2)).ramp is None


def test_covariances_are_diagnosed_like_their_images(tmp_path):
    stack = read_kapok(products.kapok(tmp_path / "scene.h5"))
    found, single_look = diagnose(stack, "4x4"), diagnose(forest(SLC), "12x12")
    assert found.looks == 144
    assert found.baselines[0].coherence == pytest.approx(single_look.baselines[0].coherence, 1e-4)
    assert diagnose(flip_kz(stack)).sign_votes.verdict == "flipped"


def test_the_window_and_the_warnings_are_those_of_a_fit():
    images = forest(np.stack([*SLC[:2], simulate(seed=1)[2]]))
    for stack in (images, multilook(images, 3, 3)):
        found = diagnose(stack)
        with pytest.warns(DataWarning, match="any baseline of track 2"):
            scene, warned = checked(open_scene(stack))
        assert (found.window, found.warnings) == (scene.recipe.window, warned)
    assert "channels need 6, so `fit` refuses it" in diagnose(images, "2x2").warnings[-1]


@pytest.mark.parametrize(
    ("stack", "cause"),
    [
        (forest(np.stack([*SLC[:2], simulate(seed=1)[2]])), "any baseline of track 2."),
        (forest(kz=10 * KZ), "are ambiguous"),
        (forest(kz=KZ / 10), "too short"),
        (forest(SLC[..., :12, :]), "15x15 window is larger than the image"),
        (forest(mask=False), "no sampled window has data"),
    ],
)
def test_unusable_stacks_are_explained(stack, cause):
    assert any(cause in warning for warning in diagnose(stack).warnings)


@pytest.mark.slow
def test_info_on_a_stack_and_on_its_result(tmp_path, cli):
    stack = forest(SLC)
    write_dataset(flip_kz(stack), tmp_path / "stack.nc")
    text = cli("info", tmp_path / "stack.nc").out
    assert all(part in text for part in ("-0.0700", "89.8 m", "--window 11x11", "--flip-kz"))
    assert json.loads(cli("info", tmp_path / "stack.nc", "--json").out)["kz_sign"] == "flipped"
    result = fitted(stack)
    write_dataset(result, tmp_path / "result.zarr")
    text = cli("info", tmp_path / "result.zarr").out
    assert "two-layer" in text
    assert f"{np.median(result['height']):.3g}" in text
    assert "total uncertainty" not in text

    result["height_uncertainty"] = xr.full_like(result["height"], 2.5)
    write_dataset(result.assign_attrs(warnings="one fault.\nanother."), tmp_path / "warned.nc")
    text = cli("info", tmp_path / "warned.nc").out
    assert "+/- 2.5 m (total uncertainty)" in text
    assert text.endswith("Warning: one fault.\nWarning: another.\n")
    found = json.loads(cli("info", tmp_path / "warned.nc", "--json").out)
    assert found["warnings"] == ["one fault.", "another."]


@pytest.mark.parametrize("name", ["pine-l-7track", "pine-l-wind", "pine-p-3track"])
def test_realistic_trees(name, shared):
    stack = open_stack(shared / "scenes" / name / "stack.nc").load()
    found = diagnose(stack)
    assert (found.sign_votes.verdict, found.warnings) == ("consistent", ())
    assert diagnose(flip_kz(stack)).sign_votes.verdict == "flipped"
    assert diagnose(tilted(stack, 0.55)).ramp


def test_hedge_with_and_without_its_flat_earth(shared):
    folders = [shared / "scenes/hedge-polsarpro" / name for name in ("master", "slave")]
    raw, flat = (read_polsarpro(*folders, flat_earth=e, incidence_deg=45) for e in ("none", "rad"))
    assert diagnose(raw).ramp
    assert diagnose(flat).warnings == ()
    assert diagnose(flip_kz(flat)).sign_votes.verdict == "flipped"


def test_the_sign_of_the_course_is_settled_by_the_fit(shared):
    stack = open_stack(shared / "scenes/course-3track/flipped.nc").load()
    (warning,) = stack_warnings(stack, (19, 39))
    assert "--flip-kz" in warning
    assert stack_warnings(flip_kz(stack), (19, 39)) == ()


def test_only_the_windy_one_of_the_lidar_and_measured_scenes_draws_a_warning(shared):
    found = {
        path.parent.name: stack_warnings(open_stack(path).load(), (15, 15))
        for folder in ("lidar-scenes", "measured")
        for path in (shared / folder).glob("*/stack.nc")
    }
    (warning,) = found.pop("hardwood-l-repeat")
    assert warning.startswith("track 2 is less coherent")
    assert set(found.values()) == {()}
