"""What `auto` learns of a whole scene. The forests are point scatterers, apart from our models."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mbpolinsar
from benchmarks import forests, real_forests
from mbpolinsar.errors import DataWarning
from mbpolinsar.invert import Status
from mbpolinsar.invert.scene import calibration, sampling, shared_step
from mbpolinsar.invert.scene.response import (
    Changes,
    Response,
    deviance_response,
    hermitian,
)
from mbpolinsar.invert.scene.screens import fit_screen, observable, smooth_modes
from mbpolinsar.invert.scene.temporal import TemporalLosses
from mbpolinsar.models import Decorrelation, Geometry, TwoLayer, parameter
from mbpolinsar.models.profiles import Crowns
from mbpolinsar.pipeline.corrections import phase_errors_of
from mbpolinsar.simulate import Weather, simulate
from tests.invert import reference
from tests.invert.reference import FOUR, INCIDENCE, T_GROUND

pytestmark = pytest.mark.slow

SITE = forests.Campaign(forests.BROADLEAF, [24], 9, "L", FOUR, 42, cells=(24, 24))


def fit(stack, **settings):
    return mbpolinsar.fit(stack, **{"window": 10, "stride": 10} | settings)


def stand(shape=(8, 8), t_ground=T_GROUND, seed=0):
    """The images of a 20 m forest on level ground, 10 x 10 samples to a cell."""
    truth = reference.draw_truth(shape, height=20.0, ground_height=0.0, extinction=0.2)
    slc = reference.block_slc(reference.covariance(FOUR, truth, t_ground, snr_db=30))
    return np.roll(slc, 13 * seed, (2, 3))


def noise(shape):
    return np.random.default_rng(7).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def stack_of(slc, kz=FOUR, pol=("HH", "HV", "VV")):
    return mbpolinsar.stack_from_arrays(slc, kz, INCIDENCE, pol)


def flown(**changes):
    return forests.flown(replace(SITE, **changes), seed=3)


@pytest.fixture(scope="module")
def hills():
    return flown()


def test_heights_on_hills_are_right_or_marked_uncertain(hills):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        found, _ = real_forests.scores(*hills)
    assert found["rmse"] < 0.1 * found["height"]
    assert found["good"] > 0.9
    assert found["silently_wrong"] <= 0.02


def test_the_uncertainty_on_hills_covers_the_error(hills):
    found, _ = real_forests.scores(*hills)
    assert found["coverage"] > 0.4


def test_an_unknown_slope_draws_a_warning_that_the_result_keeps(hills):
    stack, truth = hills
    with pytest.warns(DataWarning, match="slope is unknown"):
        result = mbpolinsar.fit(stack.drop_vars("range"), window=15, stride=5)
    assert "slope is unknown" in result.attrs["warnings"]
    assert "phase_screen" not in result
    miss = (result.height.values - truth.height.values)[truth.forest.values]
    assert np.sqrt(np.mean(miss**2)) > real_forests.scores(*hills)[0]["rmse"] + 0.5


def test_layover_is_flagged():
    slope = np.where(np.arange(80) < 40, 0.0, INCIDENCE - 0.1)
    status = fit(stack_of(stand()).assign(range_slope=("range", slope))).status.values
    assert (status[:, :4] == Status.GOOD).all()
    assert (status[:, 4:] == Status.LAYOVER).all()


@pytest.mark.parametrize("filtered", [False, True])
def test_spectral_shift_is_read_from_the_images(filtered):
    stack, truth = flown(
        heights=[24, 0],
        slope=1,
        kz=FOUR / 2,
        resolution=(4.0, 9.0),
        stand_size=500,
        spacing=2.0,
        cells=(16, 12),
        without=["range_resolution"],
        options={"common_band": filtered, "flatten": "terrain"},
    )
    result = mbpolinsar.fit(stack, window=15, stride=5)
    assert float(result.shift_resolution) == pytest.approx(0 if filtered else 9, abs=0.5)
    height = result.height.values
    assert np.median((height - truth.height.values)[truth.forest]) == pytest.approx(0, abs=2.5)
    assert np.median(height[truth.open]) < 1


@pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")
@pytest.mark.parametrize(("track", "coherence"), [(3, 0.95), (3, 0.7), (1, 0.8), (2, 0.0)])
def test_a_less_coherent_track_is_found_and_does_not_become_height(track, coherence):
    slc = stand()
    slc[track] = coherence * slc[track] + (1 - coherence**2) ** 0.5 * stand(seed=1)[track]
    result = fit(stack_of(slc))
    assert float(result.height.median()) == pytest.approx(20, abs=1.5)
    expected = np.ones((4, 4))
    expected[track], expected[:, track], expected[track, track] = coherence, coherence, 1
    np.testing.assert_allclose(result.pass_coherence_ground, expected, atol=0.06)


@pytest.mark.parametrize("snr_db", [0, -10])
def test_a_channel_under_its_noise_is_no_bare_ground(snr_db):
    slc = stand()
    slc[:, 1] *= (0.02 * 10 ** (snr_db / 10) / np.mean(abs(slc[:, 1]) ** 2)) ** 0.5
    with pytest.warns(DataWarning, match="HV"):
        result = fit(stack_of(slc + 0.02**0.5 * noise(slc.shape)))
    assert reference.rmse(result.height, 20) < 1.5


@pytest.mark.filterwarnings("ignore::mbpolinsar.errors.DataWarning")
def test_wind_days_and_screens_together(hills):
    weather = Weather([0.004, 0.004, 0.018, 0.004], 40, 150, np.radians(20), 120)
    stack, truth = flown(weather=weather, days=[0, 0.02, 5, 5.02])
    calm = real_forests.scores(*hills)[0]["rmse"]
    dated, undated = (
        real_forests.scores(s, truth)[0]["rmse"] for s in (stack, stack.drop_vars("time"))
    )
    assert max(dated, undated) < calm + 0.5
    fits = [mbpolinsar.fit(stack, window=15, stride=5, calibrate=how) for how in ("auto", "none")]
    assert ["phase_screen" in result for result in fits] == [True, False]
    assert (fits[0].status == Status.GOOD).mean() > 0.95
    assert (fits[1].status == Status.POOR_FIT).mean() > 0.2


@pytest.mark.filterwarnings("ignore:a flat-earth ramp")
def test_screens_are_followed_along_a_strip_whatever_the_tiles(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_CELLS", 288)
    slc = stand((160, 4))
    along = np.arange(1600) / 1600
    errors = np.outer([0, 1, -0.6, 0.3], 4 * along + 0.7 * np.sin(25 * along))
    stack = stack_of(slc * np.exp(1j * errors)[:, None, :, None])
    # Their part along kz is terrain; leave it out, so that the terrain stays in range.
    lever = FOUR - FOUR.mean()
    stack["slc"] *= np.exp(-1j * np.outer(lever, lever @ errors) / (lever @ lever))[
        :, None, :, None
    ]
    result = fit(stack)
    assert reference.rmse(result.height, 20) < 0.6
    assert "converging" not in result.attrs["warnings"]
    assert phase_errors_of(result).screen.shape == (4, 160, 4)
    assert result.ground_height_uncertainty.median() > 10 * result.ground_height_std.median()
    xr.testing.assert_allclose(fit(stack, tile="70x4").height, result.height, atol=0.02)


def test_a_calibration_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_ROUNDS", 1)
    turned = stand() * np.exp(0.3j * np.array([0, 1, -1, 0]))[:, None, None, None]
    with pytest.warns(DataWarning, match="without converging"):
        fit(stack_of(turned))


@given(st.integers(3, 9), st.integers(0, 99))
def test_directions_of_single_tracks_respond_as_the_traces_say(tracks, seed):
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(6, tracks, 40, 2)) @ [1, 1j]
    expected, sample, *others = draws[:4] @ draws[:4].conj().mT / 40
    others = [matrix - np.diag(np.diag(matrix)) for matrix in others]
    kinds = draws[4:, :, :tracks]
    rows = [np.diag(unit) @ kind for kind in kinds for unit in np.eye(tracks)]
    inverse = np.linalg.inv(expected)
    steps = inverse @ np.array([*(row + row.conj().T for row in rows), *others])

    pairs = np.array(others)[:, *np.triu_indices(tracks, 1)]
    found = deviance_response(expected[None], sample[None], Changes([*kinds[:, None]], pairs[None]))
    slopes = np.einsum("aij,ji->a", steps, np.eye(tracks) - inverse @ sample)
    np.testing.assert_allclose(found.gradient[0], slopes.real, atol=1e-9)
    np.testing.assert_allclose(
        found.curvature[0], np.einsum("aij,bji", steps, steps).real, atol=1e-9
    )


def test_a_screen_survives_a_curvature_that_rounding_left_negative():
    basis = observable(FOUR, terrain_known=False)
    curvature = np.tile(basis @ np.diag([2e5, -3.0]) @ basis.T, (36, 1, 1))
    wishes = Response(-curvature @ (0.2 * basis[:, 0]), curvature)
    found = fit_screen(
        wishes, np.arange(36), np.zeros((4, 36)), smooth_modes((6, 6), (1.0, 1.0), 2), basis
    )
    np.testing.assert_allclose(found.phases.T, np.tile(0.2 * basis[:, 0], (36, 1)), atol=1e-3)


def test_one_channel_finds_the_ground_far_below_the_flattening_surface():
    stack, truth = flown(options=forests.HH)
    assert truth.ground_height.mean() < -12
    found, _ = real_forests.scores(stack, truth)
    assert found["terrain_rmse"] < 1.5
    assert found["rmse"] < 0.13 * found["height"]


def test_heights_that_the_data_do_not_constrain_are_not_good():
    with pytest.warns(DataWarning):
        result = fit(stack_of(noise((4, 3, 60, 60))))
    assert (result.status == Status.GOOD).mean() < 0.05


def test_fit_repeats_the_warnings_of_info(cli, tmp_path):
    mbpolinsar.io.write_dataset(stack_of(stand(), -FOUR), tmp_path / "stack.nc")
    flags = "--method", "two-layer", "--window", 10, "--stride", 10
    run = cli("fit", tmp_path / "stack.nc", "-o", tmp_path / "result.nc", *flags)
    assert run.err.count("Warning: the sign of kz looks flipped") == 1
    with mbpolinsar.io.open_dataset(tmp_path / "result.nc") as result:
        assert "the sign of kz looks flipped" in result.attrs["warnings"]


class Ageing(Decorrelation):
    lifetime: float = parameter(10.0, 1.0, 100.0, "day", starts=1, free=False)

    def pair_factors(self, kz, geometry, pair):
        windy = (pair.first == 3) | (pair.second == 3)
        return 1.0, jnp.exp(-pair.days_apart() / self.lifetime) * 0.9**windy


def test_a_term_sees_its_tracks_and_times():
    days, model = np.array([0, 1, 4, 2.0]), TwoLayer(decorrelation=(Ageing(),))
    timed = replace(model, times=tuple((86400 * days).tolist()))
    found = timed.covariance(FOUR, Geometry(INCIDENCE), np.zeros((1, 1)), np.ones((1, 1)))
    plain = TwoLayer().covariance(FOUR, Geometry(INCIDENCE), np.zeros((1, 1)), np.ones((1, 1)))
    assert (found / plain)[1, 2:] == pytest.approx([np.exp(-0.3), 0.9 * np.exp(-0.1)], abs=1e-5)

    stack = simulate(model, FOUR, INCIDENCE, (40, 40), times=86400 * days)
    dated = stack.assign_coords(time=("track", np.datetime64("2024-06-03") + days.astype("m8[D]")))
    assert float(fit(dated, method="two-layer", model=model).height.mean()) == pytest.approx(
        20, abs=0.5
    )
    with pytest.raises(mbpolinsar.InputError, match="needs the tracks' times"):
        fit(stack.drop_vars("time", errors="ignore"), method="two-layer", model=model)


@given(
    st.floats(1, 45), st.floats(-0.6, 1), st.floats(0.3, 1), st.floats(0, 3), st.floats(-0.3, 0.3)
)
def test_crowns_in_motion_equal_the_integral(height, extinction, fraction, damping, kz):
    z = height * (1 - fraction * (np.arange(4000) + 0.5) / 4000)
    taper = -2.5 * min(extinction, 0) / (height * fraction)
    density = np.exp((reference.attenuation(max(extinction, 0)) - taper) * z)
    expected = density @ np.exp(1j * kz * z - damping * z / height) / density.sum()
    crowns = Crowns().replace(height=height, extinction=extinction, crown_fraction=fraction)
    assert crowns.damped_coherence(kz, Geometry(INCIDENCE), damping) == pytest.approx(
        expected, abs=1e-4
    )


@given(st.integers(3, 9), st.booleans(), st.integers(0, 99))
def test_any_losses_between_passes_keep_a_covariance(tracks, dated, seed):
    rng = np.random.default_rng(seed)
    passes = TemporalLosses.none(tracks, rng.uniform(0, 1e6, tracks) if dated else None)
    losses = passes._replace(nepers=rng.exponential(0.2, passes.nepers.shape)).per_pair()
    assert np.linalg.eigvalsh(hermitian(np.exp(-losses), 1.0)).min() > 0


@given(st.integers(0, 1000), st.floats(0.2, 20))
def test_the_step_after_an_overshoot_ends_at_the_minimum(seed, ratio):
    """A quadratic whose curvature is `ratio` times the one that the steps are given."""
    rng = np.random.default_rng(seed)
    root, start = rng.normal(size=(4, 6)), rng.normal(size=4)
    assumed, last = root @ root.T, -ratio * start
    gradient = ratio * assumed @ (start + last)
    step = -np.linalg.solve(shared_step._after_overshoot(gradient, assumed, last), gradient)
    left = 0.0 if ratio > 1 else (1 - ratio) ** 2  # a step that fell short is not lengthened
    np.testing.assert_allclose(start + last + step, left * start, atol=1e-8)
