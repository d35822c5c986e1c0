"""The factor of the lidar calibration, from heights alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from mbpolinsar.invert import Variable, constants
from mbpolinsar.invert.scene.expected import Spread
from mbpolinsar.invert.scene.lidar import (
    LidarCalibration,
    Matches,
    Refit,
    calibrate_heights,
    calibrated_variables,
    cross_validated,
    estimate_factor,
)
from mbpolinsar.invert.scene.model import SceneModel

EXTENT = np.array([30.0, 30.0])


def shots(factor=1.25, count=80, seed=0, part=1.0, heights=(12, 32)):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(*heights, count)
    radar, lidar = truth / factor + rng.normal(0, 1, count), truth + rng.normal(0, 2, count)
    return Matches(radar, lidar, rng.random((count, 2)) * EXTENT * (part, 1), EXTENT)


@pytest.mark.parametrize("factor", [0.7, 1.0, 1.08, 1.2, 3.0])
def test_the_factor_is_the_posterior_median_by_quadrature(factor):
    calibration, x = estimate_factor(shots(factor, part=1 / 3)), np.linspace(-2, 2, 80_001)
    density = sum(odds * norm.pdf(x, *part) for odds, *part in constants.FACTOR_PRIOR)
    density *= norm.pdf(np.log(calibration.ratio), x, calibration.error)
    median = np.interp(0.5, np.cumsum(density) / density.sum(), x)
    assert np.log(calibration.factor) == pytest.approx(median, abs=1e-4)
    assert calibration.spread**2 == pytest.approx(
        np.average((x - median) ** 2, weights=density), 1e-2
    )


@given(st.integers(0, 1000), st.floats(1.15, 1.4))
def test_outliers_do_not_move_the_factor(seed, factor):
    matches = shots(factor, 200, seed)
    matches.lidar[:15], matches.lidar[15:30] = 0.0, 90.0
    assert estimate_factor(matches).factor == pytest.approx(factor, rel=0.04)


def test_the_radars_own_noise_does_not_lower_the_factor():
    matches = shots(1.25, 5000, heights=(24, 26))
    noisy = matches._replace(radar=matches.radar + np.random.default_rng(1).normal(0, 4, 5000))
    assert estimate_factor(noisy).factor == pytest.approx(1.25, rel=0.015)  # least squares: 1.20


def test_a_small_difference_is_believed_only_from_shots_all_over_the_scene():
    assert estimate_factor(shots(1.05, 1000)).factor == pytest.approx(1.05, abs=0.01)
    assert estimate_factor(shots(1.05, 1000, part=1 / 3)).factor < 1.035


@pytest.mark.parametrize("factor", [1 / 1.15, 1 / 0.85, 1.25])
def test_a_large_difference_is_believed_either_way(factor):
    found = estimate_factor(shots(factor, 1000, part=1 / 3))
    assert found.factor == pytest.approx(factor, abs=0.02)


def test_shots_tell_decorrelation_from_a_scale():
    """A uniform layer's coherence is 1 - (kz h)^2 / 24, so that a loss lifts low stands most."""
    matches = shots(1.0, 300, heights=(6, 32))

    def heights(scene):
        unmodelled = scene.spreads["temporal_coherence"].centre - 0.9
        return np.sqrt(np.maximum(matches.radar**2 + 24 * unmodelled / 0.1**2, 1))

    scene = SceneModel(spreads={"temporal_coherence": Spread(1.0, 0.04)})
    refit = Refit(scene, heights, tapers=False)
    calibration, found = calibrate_heights(heights(scene), *matches[1:], refit)
    assert found.facts.spreads["temporal_coherence"].centre == pytest.approx(0.9, abs=0.015)
    assert calibration.factor == pytest.approx(1, abs=0.03)
    assert found.variables["lidar_rmse_after"].values < 2.5  # the shots' and the radar's noise
    scaled = calibrate_heights(heights(scene), *matches[1:])[1]
    assert scaled.variables["lidar_rmse_after"].values > 3


@pytest.mark.parametrize("factor", [0.3, 3.28])
def test_a_correction_that_no_profile_explains_is_refused(factor):
    calibration, found = calibrate_heights(*shots(factor, heights=(30, 90)))
    assert calibration is None
    assert "refused" in found.warnings[0]


def test_the_quantiles_widen_and_scale_with_the_uncertainty():
    given = {"height": 20, "height_uncertainty": 1, "height_low": 18.355, "height_high": 21.645}
    given["height_std"] = 0.5
    variables = {name: Variable(np.array([value]), "m", "") for name, value in given.items()}
    found = calibrated_variables(variables, LidarCalibration(1.2, 0.03, 1.2, 0.03))
    total = 1.2 * np.sqrt(1 + 20**2 * (0.03**2 + constants.CALIBRATED_SHAPE_ERROR**2))
    expected = [24, total, *norm.ppf([0.05, 0.95], 24, total), 0.6]
    np.testing.assert_allclose([found[name].values[0] for name in given], expected, atol=1e-3)


def test_repeating_shots_adds_no_evidence():
    once = shots(count=40)
    repeated = Matches(*(np.repeat(values, 20, 0) for values in once[:3]), EXTENT)
    assert estimate_factor(repeated).error == pytest.approx(estimate_factor(once).error, rel=0.15)


def test_cross_validation_hides_each_shot_from_its_own_factor():
    matches = shots()
    higher = matches._replace(lidar=matches.lidar + 3 * (np.arange(80) == 7))
    change = cross_validated(higher) - cross_validated(matches)
    assert change[7] == 0
    assert np.count_nonzero(change) == 64


@pytest.mark.parametrize(
    ("matches", "warning"),
    [
        (shots(), None),
        (shots(count=4), "too few lidar shots: 4"),
        (shots(count=12), "too few lidar shots to learn much"),
        (shots(heights=(29, 30)), "span too little height"),
        (shots(3.28, heights=(30, 90)), "Check their unit"),
        (shots()._replace(lidar=np.linspace(3, 40, 80)), "agree poorly"),
        (shots()._replace(lidar=np.zeros(80)), "refused"),
    ],
)
def test_doubtful_shots_draw_a_warning(matches, warning):
    warnings = calibrate_heights(*matches)[1].warnings
    assert any(warning in text for text in warnings) if warning else not warnings
