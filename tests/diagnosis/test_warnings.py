"""Each fault draws its own warning and no other, and no stack makes the checks fail."""

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample

from mbpolinsar import models
from mbpolinsar.diagnosis import diagnose
from mbpolinsar.diagnosis.patches import read_patches, windows_of
from mbpolinsar.diagnosis.sign import channel_votes, fit_votes
from mbpolinsar.diagnosis.survey import stack_warnings
from mbpolinsar.errors import InputError
from mbpolinsar.models import CovarianceModel, parameter
from mbpolinsar.models.conversion import has_canopy
from mbpolinsar.numerics import compiling
from mbpolinsar.pipeline import multilook, open_scene
from mbpolinsar.pipeline.calibration import checked
from mbpolinsar.signal.looks import in_constant_run
from mbpolinsar.simulate import Weather, crowns, hills, simulate_forest
from mbpolinsar.stack import flip_kz, normalise_stack, stack_from_arrays
from mbpolinsar.stack.lazy import lazy_variable
from tests.io import forest
from tests.io.forest import INCIDENCE, POLS, simulate

KZ = np.array([0, 0.05, 0.12, 0.2])
SLC, OTHER = (simulate(KZ, (40, 40), seed=seed) for seed in (0, 1))


def stack_of(slc, kz=KZ, pol=None, **layers):
    return stack_from_arrays(slc, kz, INCIDENCE, pol, **layers)


def warnings_of(*arguments, **layers):
    return stack_warnings(stack_of(*arguments, **layers), (11, 11))


def speckle(*shape, seed=2):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def changed(where, values):
    slc = SLC.copy()
    slc[where] = values
    return slc


def covariances(matrices, pol=POLS, kz=KZ):
    variables = {"covariance": (("azimuth", "range", "row", "col"), matrices), "looks": 9.0}
    variables |= {"kz": ("track", kz), "incidence": INCIDENCE}
    return normalise_stack(xr.Dataset(variables, {"pol": list(pol)}))


MATRICES = forest.multilook(SLC[..., :39, :39].reshape(12, 39, 39))


@pytest.mark.parametrize("seed", range(3))
def test_uneven_forest_on_hills_is_clean_and_its_mirror_image_is_not(seed):
    stack = simulate_forest(
        crowns(np.full((110, 230), 14.0 + 8 * seed), 1, ("dome", "cone")[seed % 2], seed=seed),
        hills((110, 230), 1, 0.1, seed=seed),
        1,
        KZ * 20 / (14 + 8 * seed),
        0.7,
        band="LPL"[seed],
        weather=Weather(wind=0.003, screens=0.3),
        seed=seed,
    )
    assert stack_warnings(stack, (15, 15)) == ()
    windows = windows_of(read_patches(flip_kz(stack), (9, 9))[0], (9, 9), 55)
    assert fit_votes(windows, POLS).verdict == "flipped"


def test_the_fit_settles_the_sign_where_the_channels_are_too_close():
    kz = 4 * KZ
    stack = stack_of(simulate(kz, (60, 60), height=4.0), kz)
    windows = windows_of(read_patches(stack, (7, 7))[0], (7, 7), 49)
    assert channel_votes(windows, POLS).verdict == "undecided"
    assert not any("--flip-kz" in text for text in stack_warnings(stack, (7, 7)))
    assert any("--flip-kz" in text for text in stack_warnings(flip_kz(stack), (7, 7)))


@pytest.mark.parametrize(("track", "kept"), [(3, 0.94), (0, 0.8), (1, 0.85), (2, 0.5)])
def test_a_less_coherent_track_is_named_with_its_loss(track, kept):
    (text,) = warnings_of(changed(track, kept * SLC[track] + np.sqrt(1 - kept**2) * OTHER[track]))
    assert text.startswith(f"track {track} is less coherent")
    assert int(text.split("keeps ")[1][:2]) == pytest.approx(100 * kept, abs=6)


@pytest.mark.parametrize("decibels", [10, 0, -10])
def test_a_channel_at_its_noise_floor_is_named(decibels):
    noise = np.std(SLC[:, 1]) * 10 ** (-decibels / 20) * speckle(4, 40, 40)
    found = warnings_of(changed(np.s_[:, 1], SLC[:, 1] + noise))
    assert [text[:34] for text in found] == ["HV seems to be at its noise floor:"] * (decibels < 3)


def test_a_noisy_channel_of_one_track_is_not_blamed_on_the_track():
    (text,) = warnings_of(changed((2, 1), 0.5 * speckle(40, 40)))
    assert text.startswith("HV seems to be at its noise floor in track 2:")


@pytest.mark.parametrize("kz", [[0, 0.03, 0.12, 0.22], [0, -0.11, 0.18], [0, 0.1]])
def test_ground_and_crowns_that_cancel_on_one_baseline_are_no_fault(kz):
    kz = np.array(kz)
    crown = 0.7 * speckle(3, 40, 40)
    slc = simulate(kz, (40, 40), height=0.01) + crown * np.exp(-34j * kz)[:, None, None, None]
    assert not any("coherent" in text or "noise" in text for text in warnings_of(slc, kz))


def test_a_tall_canopy_over_a_strong_ground_is_not_noise():
    kz = np.array([0, 0.16])
    ground = np.multiply.outer([3, 0, -2], speckle(40, 40)) * np.exp(-3j * kz)[:, None, None, None]
    assert warnings_of(simulate(kz, (40, 40), height=30.0) + ground, kz) == ()


@pytest.mark.parametrize(("scale", "height"), [(3, 30.0), (2, 55.0), (1, 65.0), (5, 30.0)])
def test_a_canopy_past_half_a_cycle_is_neither_flipped_nor_noise(scale, height):
    found = warnings_of(simulate(scale * KZ, (60, 60), height=height), scale * KZ)
    assert not any("flipped" in text or "noise floor" in text for text in found)


def test_baselines_are_judged_where_they_vary():
    kz = np.outer(KZ, np.geomspace(12, 0.1, 120))[:, None] * np.ones((40, 1))
    long, short = (
        text
        for text in warnings_of(speckle(3, 40, 120) + 0.2 * speckle(4, 3, 40, 120, seed=3), kz)
        if "kz is in" in text
    )
    shares = [int(text.split("% of the scene")[0][-2:]) for text in (long, short)]
    assert shares == pytest.approx(
        [100 * np.log(12 / 5.03) / np.log(120), 100 * np.log(2.75) / np.log(120)], abs=5
    )


def test_an_empty_imaginary_part_is_named_in_a_small_image():
    assert "imaginary part is empty" in warnings_of(SLC[..., :8, :8].real + 0j)[0]


@pytest.mark.parametrize("pol", [POLS, POLS[:1]])
@pytest.mark.parametrize("fill", [-9999, 1, -32768 - 32768j])
def test_a_constant_fill_is_no_data_just_as_nan_is(fill, pol):
    filled, blank = (
        stack_of(changed(np.s_[..., 20:], value)[:, : len(pol)], pol=pol)
        for value in (fill, np.nan)
    )
    (text,) = stack_warnings(filled, (10, 10))
    assert text.startswith("50% of the sample is a constant fill")
    assert stack_warnings(blank, (10, 10)) == ()
    assert open_scene(filled, window=10).looks == open_scene(blank, window=10).looks > 90
    if len(pol) == 3:
        found, expected = (multilook(stack, window=10, stride=5) for stack in (filled, blank))
        np.testing.assert_array_equal(found["covariance"], expected["covariance"])


def test_a_constant_in_one_image_spares_the_looks():
    stack = stack_of(changed(np.s_[1, 0, :, 15:], 7 + 2j))
    (text,) = stack_warnings(stack, (10, 10))
    assert "constant stands in place of speckle in part of HH of track 1" in text
    assert open_scene(stack, window=10).looks > 95


@given(st.integers(0, 20), st.integers(1, 20), st.booleans())
def test_constant_runs_are_marked_from_end_to_end(start, length, across):
    image, expected = speckle(3, 40), np.zeros((3, 40), bool)
    image[1, start : start + length], expected[1, start : start + length] = 2, length >= 9
    assert (
        in_constant_run(image.T).T if across else in_constant_run(image)
    ).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("slc", "cause"),
    [
        (abs(SLC) + 0j, "not spread round the circle"),
        (SLC * 20 + 128 + 128j, "not spread round the circle"),
        (changed(np.s_[2, :, 20:], SLC[2, :, 20:].real), "in part of track 2"),
        (SLC / abs(SLC), "amplitude never changes in every image"),
        (changed(np.s_[:, 1], 0), "only zeros in HV."),
        (SLC.byteswap(), "wrong byte order"),
    ],
)
def test_values_that_are_no_radar_images(slc, cause):
    slc = np.concatenate(
        [slc[:, :, :20]] * 2 + [slc[:, :, 20:]] * 2, axis=2
    )  # tall enough to split
    assert cause in warnings_of(slc)[0]


def test_small_integers_are_radar_images():
    assert warnings_of(np.round(SLC * 10)) == ()


def test_faulty_covariances():
    assert stack_warnings(covariances(MATRICES), (3, 3)) == ()
    filled = np.where(np.arange(13)[:, None, None] < 4, 9999, MATRICES)
    assert "31% of the sample is a constant fill" in stack_warnings(covariances(filled), (3, 3))[0]
    assert np.isnan(multilook(covariances(filled), window=1)["covariance"][:, :4]).all()
    inflated = MATRICES * (2 - np.eye(12))
    assert "coherences exceed 1" in stack_warnings(covariances(inflated), (3, 3))[0]
    assert "no imaginary part" in stack_warnings(covariances(MATRICES.real + 0j), (3, 3))[0]


@pytest.mark.parametrize("columns", [3, 10])
def test_a_footprint_narrower_than_the_window_is_checked(columns):
    slc = simulate(KZ, (200, 40))
    mask = np.tile(np.arange(40) >= 40 - columns, (200, 1))
    assert warnings_of(slc, mask=mask) == ()
    assert "--flip-kz" in warnings_of(slc, -KZ, mask=mask)[0]


def test_a_narrow_footprint_is_found_in_a_huge_image_by_reading_little():
    strip, read = resample(simulate(KZ, (100, 24)), 200, axis=2), []

    def samples(window):
        rows, columns = (np.r_[span] for span in window[2:])
        inside = (columns >= 10_000) & (columns < 10_024)
        values = strip[window[:2]][:, :, rows % 200][..., columns % 24] * inside
        read.append(values.size)
        return values

    sizes = {"track": 4, "pol": 3, "azimuth": 50_000, "range": 20_000}
    variables = {"slc": lazy_variable(sizes, "c8", samples), "kz": ("track", -KZ)}
    stack = normalise_stack(xr.Dataset(variables | {"incidence": INCIDENCE}, {"pol": list(POLS)}))
    read.clear()
    found = diagnose(stack, 10)
    assert found.sign_votes.verdict == "flipped"
    lags = np.arange(10)[:, None] - np.arange(10)
    assert found.looks == pytest.approx(10 / np.mean(np.sinc(lags / 2) ** 2), rel=0.05)
    assert sum(read) < 5e6


class Firn(CovarianceModel):
    penetration: float = parameter(10.0, 2.0, 80.0, "m")

    def covariance(self, acquisition):
        return 1 / (1 + 0.5j * acquisition.baselines * self.penetration)


def test_forests_are_told_from_other_models():
    canopy = models.MultiLayer([models.Stratum("volume", models.Uniform())])
    forests = None, models.Uniform(), models.TwoLayer(), models.OVoG(), models.OrientedVolume()
    assert all(map(has_canopy, [*forests, canopy]))
    assert not has_canopy(Firn())
    assert not has_canopy(models.MultiLayer([models.Stratum("ground", models.Surface())]))


@pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")
@pytest.mark.parametrize(
    ("stack", "words", "assumes_forest"),
    [
        (stack_of(SLC, -KZ), "looks flipped", True),
        (stack_of(SLC, KZ / 10), "too short", True),
        (stack_of(changed(3, 0.8 * SLC[3] + 0.6 * OTHER[3])), "less coherent", True),
        (stack_of(changed(np.s_[:, 1], speckle(4, 40, 40))), "noise floor", True),
        (stack_of(changed(3, OTHER[3])), "coregistration, or leave it out", False),
    ],
)
def test_checks_that_assume_a_forest_spare_other_models(stack, words, assumes_forest):
    forest, firn = (
        " ".join(checked(open_scene(stack, window=11, model=model))[1]) for model in (None, Firn())
    )
    assert words in forest
    assert (words not in firn) == assumes_forest


def test_warnings_of_the_import_are_repeated():
    stack = stack_of(SLC).assign_attrs(history="Read a folder.\nWarning: something was assumed.")
    assert stack_warnings(stack, (9, 9)) == ("something was assumed.",)


def test_a_refused_compiler_option_is_named(monkeypatch):
    assert compiling.refused_options() == ()
    monkeypatch.setitem(compiling.COMPILER_OPTIONS, "xla_cpu_no_such_option", True)
    (text,) = diagnose(stack_of(SLC)).warnings
    assert text.endswith("refuses the compiler option xla_cpu_no_such_option.")


def test_the_checks_compile_nothing(caplog):
    stack = stack_of(simulate(np.arange(9) / 40, (20, 20)), np.arange(9) / 40)
    with jax.log_compiles():
        stack_warnings(stack, (9, 9))
    assert not caplog.records


@pytest.mark.filterwarnings("error")
@given(
    shape=st.tuples(*[st.sampled_from([1, 2, 9, 30, 130])] * 2),
    kz=st.lists(st.sampled_from([0, 1e-6, 0.05, -0.1, 0.3, 40]), min_size=2, max_size=7),
    pol=st.sampled_from([POLS, POLS[:2], POLS[1:], POLS[::2], POLS[2:]]),
    scale=st.sampled_from([1e-25, 1, 1e14]),
    damage=st.sampled_from([0, np.nan, np.inf, -9999, 1e30]),
    share=st.sampled_from([0, 0.01, 0.1]),
    window=st.tuples(*[st.sampled_from([1, 5, 200])] * 2),
    stored=st.booleans(),
)
def test_no_stack_makes_the_checks_fail(shape, kz, pol, scale, damage, share, window, stored):
    slc = scale * (speckle(len(pol), *shape) + 0.2 * speckle(len(kz), len(pol), *shape, seed=3))
    slc[np.random.default_rng(0).random(slc.shape) < share] = damage
    try:
        with np.errstate(all="ignore"):
            if stored:
                vectors = slc[..., :30, :30].astype("c8")
                matrices = forest.multilook(vectors.reshape(-1, *vectors.shape[2:]), 1)
                stack = covariances(matrices, pol, kz)
            else:
                stack = stack_of(slc, kz, pol)
    except InputError:
        return
    assert all(text and "\n" not in text for text in stack_warnings(stack, window))
