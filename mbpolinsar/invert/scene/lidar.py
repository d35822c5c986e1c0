"""Lidar calibration: reference heights correct a scene's priors, and then scale its heights.

The shots first move the centres of two priors, the temporal coherence and the extinction, by
Gauss-Newton steps on the differences between lidar and radar heights. These act through the fit,
so they remove the effect of decorrelation where it is largest, in low stands. One factor then
corrects what remains: the posterior median, given a robust ratio of lidar to radar height. This
assumes that one correction holds for all the scene's forest. Open ground stays at zero.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int8
from scipy.ndimage import maximum_filter
from scipy.optimize import lsq_linear
from scipy.special import ndtri, softmax

from mbpolinsar.invert import constants
from mbpolinsar.invert.method import Findings, Variable
from mbpolinsar.invert.mixture import Mixture
from mbpolinsar.invert.neighbours import MAD_TO_STD
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.invert.status import Status
from mbpolinsar.recipe import Recipe

PerShot = Float[np.ndarray, " shot"]

_BIWEIGHT = 4.685  # sigma; Tukey's biweight is then 95% efficient for normal errors
_ROUNDS = 12
_SCENE_STEPS = 2
_FOLDS = 5
_IMAGE_POINTS = 32
_LONGEST_REACH = 16  # cells
_UNRELIABLE = Status.AT_BOUND, Status.LAYOVER, Status.UNCONSTRAINED


class Matches(NamedTuple):
    """The radar's and the lidar's height (m) at shots in forest.

    `place` is each shot's position and `extent` the image's size, in windows.
    """

    radar: PerShot
    lidar: PerShot
    place: Float[np.ndarray, "shot 2"]
    extent: Float[np.ndarray, " 2"]

    def take(self, shots: Bool[np.ndarray, " shot"]) -> "Matches":
        return Matches(self.radar[shots], self.lidar[shots], self.place[shots], self.extent)


class LidarCalibration(NamedTuple):
    """The `factor` for the scene's heights, and its standard deviation as a share, `spread`.

    `ratio` is what the shots alone say, and `error` the share by which the scene's may differ.
    """

    factor: float
    spread: float
    ratio: float
    error: float


class Refit(NamedTuple):
    """The radar's `heights` (m) at the shots under another `scene`; NaN where it has none.

    Unless the profile `tapers`, its extinction cannot fall below zero.
    """

    scene: SceneModel
    heights: Callable[[SceneModel], PerShot]
    tapers: bool


class _Informed(NamedTuple):
    """A scene model that shots have moved, and the `matches` under it.

    `moved` is each centre's change in units of its prior's scale, `slopes` the heights' change (m)
    per such unit, and `limits` the least and the most that it can move.
    """

    scene: SceneModel | None
    matches: Matches
    moved: Float[np.ndarray, " centre"]
    slopes: Float[np.ndarray, "shot centre"]
    limits: Float[np.ndarray, "2 centre"]

    def step(self, shots: Bool[np.ndarray, " shot"]) -> Float[np.ndarray, " centre"]:
        """The Gauss-Newton step of `moved` that these shots ask for.

        They give the ratio, which the centres share with the factor, and the misses about it,
        which only the centres can explain.
        """
        if not self.moved.size:
            return self.moved
        matches, slopes = self.matches.take(shots), self.slopes[shots]
        ratio, weights = robust_ratio(matches)
        error = _ratio_error(matches, ratio, weights)
        level = weights @ slopes / (weights @ matches.radar)
        # Every shot is given the error that the ratio's implies, so that shared errors count.
        scatter = error * ratio * matches.radar.mean() * len(weights) ** 0.5
        own, common = np.sqrt(weights) / scatter, 1 / np.hypot(error, constants.SCALE_ERROR)
        pattern = ratio * (slopes - np.outer(matches.radar, level)) * own[:, None]
        misses = (matches.lidar - ratio * matches.radar) * own
        design = np.vstack([pattern, level * common, np.eye(len(level))])
        wanted = np.r_[misses, np.log(ratio) * common, -self.moved]
        return lsq_linear(design, wanted, tuple(self.limits - self.moved), method="bvls").x


def edge_reach(recipe: Recipe) -> tuple[int, int]:
    """Half a window, in cells: how far the edge of a stand shows."""
    down, across = np.minimum(np.divide(recipe.window, recipe.stride) / 2 + 0.5, _LONGEST_REACH)
    return int(down), int(across)


def heights_within_stands(
    height: Float[np.ndarray, "rows columns"],
    status: Int8[np.ndarray, "rows columns"] | None,
    reach: tuple[int, int],
) -> Float[np.ndarray, "rows columns"]:
    """`height`, with NaN where it is unreliable or is forest within `reach` of open ground.

    At an edge, layover and a shot's misplacement err by the stand's whole height.
    """
    bare = height < constants.LOWEST_CALIBRATED_HEIGHT
    edge = maximum_filter(bare, 2 * np.array(reach) + 1) & ~bare
    return np.where(edge | (status is not None and np.isin(status, _UNRELIABLE)), np.nan, height)


def estimate_factor(matches: Matches) -> LidarCalibration:
    """The posterior median of the factor under `FACTOR_PRIOR`, and the RMS spread about it.

    Unlike the mean, the median is not drawn towards a large correction that is merely possible.
    """
    ratio, weights = robust_ratio(matches)
    error = _ratio_error(matches, ratio, weights)
    odds, centre, scale = np.transpose(constants.FACTOR_PRIOR)[..., None]
    total, miss = scale**2 + error**2, np.log(ratio) - centre
    shares = softmax(np.log(odds) - (np.log(total) + miss**2 / total) / 2)
    means, spreads = centre + miss * scale**2 / total, scale * error / np.sqrt(total)
    posterior = Mixture(shares, {"log": means}, {"log": spreads})
    median = posterior.quantile("log", 0.5)
    spread = posterior.distance("log", median)
    return LidarCalibration(np.exp(median).item(), spread.item(), ratio, error)


def robust_ratio(matches: Matches) -> tuple[float, PerShot]:
    """Lidar over radar height, as a ratio of sums with Tukey's biweights; outliers' are 0.

    Least squares would be biased low by the radar's own noise, and a ratio of sums is not.
    """
    radar, lidar = matches.radar, matches.lidar
    ratio = np.median(lidar / radar)
    scatter = max(
        MAD_TO_STD * np.median(np.abs(lidar - ratio * radar)), constants.LEAST_SHOT_SCATTER
    )
    for _ in range(_ROUNDS):
        weights = np.maximum(1 - ((lidar - ratio * radar) / (_BIWEIGHT * scatter)) ** 2, 0) ** 2
        ratio = (weights @ lidar) / (weights @ radar)
    return max(float(ratio), 0.01), weights


def _ratio_error(matches: Matches, ratio: float, weights: PerShot) -> float:
    """The share by which the scene's ratio may differ from that at the shots."""
    parts = _sampling_error(matches, ratio, weights), _regional_error(matches, weights)
    return float(np.hypot(*parts))


def _sampling_error(matches: Matches, ratio: float, weights: PerShot) -> float:
    """The ratio's relative standard error: of single shots or of squares of them, if larger."""
    misses = weights * (matches.lidar - ratio * matches.radar)
    squares = np.unique(matches.place // constants.SHARING_WINDOWS, axis=0, return_inverse=True)[1]
    variances = [constants.LEAST_SHOT_SCATTER**2 * (weights @ weights)]
    for sums in (misses, np.bincount(squares.ravel(), misses)):
        variances.append(sums @ sums * len(sums) / max(len(sums) - 1, 1))
    # The derivative of the biweight's influence function, in terms of its weight.
    slope = max(np.mean(5 * weights - 4 * np.sqrt(weights)), 0.3)
    return np.sqrt(max(variances)) / (slope * ratio * matches.radar.sum())


def _regional_error(matches: Matches, weights: PerShot) -> float:
    """How far a smooth random field's mean over the shots strays from its mean over the image."""
    points = (np.arange(_IMAGE_POINTS) + 0.5) / _IMAGE_POINTS
    edges = [np.linspace(0, side, _IMAGE_POINTS + 1) for side in matches.extent]
    density = np.histogramdd(matches.place, edges, weights=weights)[0]
    excess = density / density.sum() - 1 / density.size
    correlation = np.exp(-(((points[:, None] - points) / constants.REGION) ** 2) / 2)
    variance = np.sum(excess * (correlation @ excess @ correlation))
    return constants.REGIONAL_ERROR * np.sqrt(max(variance, 0))


def _inform(matches: Matches, refit: Refit | None, forest: Bool[np.ndarray, " shot"]) -> _Informed:
    """Move the scene's centres towards what the shots in `forest` say, and fit their cells again.

    The slopes are differences over one scale of each prior, since heights are far from linear.
    """
    names = [n for n in constants.LIDAR_CENTRES if refit and n in refit.scene.spreads]
    if refit is None or not names:
        none = np.zeros((len(matches.radar), 0))
        return _Informed(refit and refit.scene, matches, none[0], none, none[:2])
    spreads = refit.scene.spreads
    start = np.array([spreads[name].centre for name in names])
    scale, *bounds = np.transpose([constants.LIDAR_CENTRES[name] for name in names])
    bounds[0] = bounds[0] if refit.tapers else np.maximum(bounds[0], 0)
    limits = (np.array(bounds) - start) / scale
    limits = np.array([np.minimum(limits[0], 0), np.maximum(limits[1], 0)])

    def fitted(moved: np.ndarray, before: PerShot) -> tuple[SceneModel, PerShot]:
        centres = zip(names, (start + moved * scale).tolist(), strict=True)
        changed = {name: spreads[name]._replace(centre=centre) for name, centre in centres}
        scene = replace(refit.scene, spreads={**spreads, **changed})
        heights = refit.heights(scene)[forest]
        return scene, np.where(heights >= constants.LOWEST_CALIBRATED_HEIGHT, heights, before)

    sides = np.where(limits[0] < -0.5, np.maximum(limits[0], -1), 1)
    changes = [fitted(step, matches.radar)[1] - matches.radar for step in np.diag(sides)]
    found = _Informed(refit.scene, matches, 0 * start, np.transpose(changes) / sides, limits)
    for _ in range(_SCENE_STEPS):
        moved = found.moved + found.step(np.ones(len(matches.radar), bool))
        scene, heights = fitted(moved, found.matches.radar)
        found = found._replace(scene=scene, matches=matches._replace(radar=heights), moved=moved)
    return found


def cross_validated(matches: Matches, informed: _Informed | None = None) -> PerShot:
    """Each shot's calibrated height (m), by what the other strips of shots say.

    The strips lie across the shots' longer side, so that few have a neighbour in another strip.
    An `informed` scene model is moved back along its slopes, without a fit.
    """
    along = matches.place[:, np.argmax(np.ptp(matches.place, axis=0))]
    heights = np.empty_like(matches.radar)
    for strip in np.array_split(np.argsort(along, kind="stable"), _FOLDS):
        others = ~np.isin(np.arange(len(along)), strip)
        radar = matches.radar + (informed.slopes @ informed.step(others) if informed else 0)
        factor = estimate_factor(matches._replace(radar=radar).take(others)).factor
        heights[strip] = radar[strip] * factor
    return heights


def calibrated_variables(
    variables: dict[str, Variable], calibration: LidarCalibration | None
) -> dict[str, Variable]:
    """A method's outputs with calibrated heights, and the model's own kept as `radar_height`."""
    height = variables["height"]
    fitted = height._replace(description="height of the fitted model, before the lidar's factor")
    calibrated = variables | {"radar_height": fitted}
    if calibration is None:
        return calibrated
    added: dict[str, Any] = {
        "height": None,
        "height_std": None,
        "height_uncertainty": float(np.hypot(calibration.spread, constants.CALIBRATED_SHAPE_ERROR)),
    }
    for name in added.keys() & variables.keys():
        values, share = np.asarray(variables[name].values), added[name]
        values = values if share is None else np.hypot(values, share * np.asarray(height.values))
        calibrated[name] = variables[name]._replace(values=calibration.factor * values)
    for name in {"height_low", "height_high"} & variables.keys():
        values, share = np.asarray(height.values), added["height_uncertainty"]
        apart = np.hypot(variables[name].values - values, float(ndtri(0.95)) * share * values)
        values = np.maximum(values - apart, 0) if name == "height_low" else values + apart
        calibrated[name] = variables[name]._replace(values=calibration.factor * values)
    return calibrated


def calibrate_heights(
    radar: PerShot,
    lidar: PerShot,
    place: Float[np.ndarray, "shot 2"],
    extent: Float[np.ndarray, " 2"],
    refit: Refit | None = None,
) -> tuple[LidarCalibration | None, Findings]:
    """The calibration by shots given as for `Matches`, or None if they are refused; its account.

    `radar` is NaN where the fit has no height to rely on. With a `refit`, the account's `facts`
    are the scene model to which the calibration belongs.
    """
    forest = radar >= constants.LOWEST_CALIBRATED_HEIGHT
    matches = Matches(radar, lidar, place, extent).take(forest)
    count, unfitted = int(forest.sum()), int(np.isnan(radar).sum())
    skipped = (
        f"skipped {len(radar) - count - unfitted:,} on open ground and {unfitted:,} at its edge or "
        "without a reliable radar height"
    )
    if count < constants.FEWEST_SHOTS:
        return _refused(
            f"too few lidar shots: {count} in forest, where {constants.FEWEST_SHOTS} are the least "
            f"({skipped})."
        )
    # Decorrelation can make a forest read far too tall, but nothing makes it read far too low.
    alone, largest = robust_ratio(matches)[0], constants.LARGEST_FACTOR
    informed = _inform(matches, refit if alone <= largest else None, forest)
    calibration = estimate_factor(informed.matches)
    if not 1 / largest <= calibration.ratio <= largest:
        return _refused(
            f"the lidar is refused: its heights are {alone:.2f} times the radar's, which no "
            "profile explains. Check their unit and column."
        )

    agreeing = robust_ratio(informed.matches)[1] > 0
    kept = informed.matches.take(agreeing)
    heights = matches.radar, cross_validated(informed.matches, informed)
    errors = [own[agreeing] - kept.lidar for own in heights]
    before, after = (np.sqrt(np.mean(error**2)) for error in errors)
    low, high = np.percentile(kept.lidar, [5, 95])
    factor, spread, ratio, error = calibration
    notes = {
        "lidar": f"height is {factor:.3f} (+/- {factor * spread:.3f}) times "
        f"radar_height, assumed for all forest; {agreeing.sum():,} shots, mostly of {low:.0f} to "
        f"{high:.0f} m, alone say {ratio:.3f} +/- {ratio * error:.3f}; "
        f"rejected {count - agreeing.sum():,} as outliers; {skipped}"
        + _moved_centres(refit and refit.scene, informed.scene),
        "lidar_validation": f"cross-validated RMSE {before:.2f} m before and {after:.2f} m after, "
        f"bias {errors[0].mean():+.2f} m and {errors[1].mean():+.2f} m; without the outliers, "
        "and with the lidar's own error",
    }
    scalars = {
        "lidar_factor": (factor, "1", "height over radar_height"),
        "lidar_rmse_before": (before, "m", "RMSE of the radar alone against the lidar"),
        "lidar_rmse_after": (after, "m", "cross-validated RMSE of height against the lidar"),
    }
    variables = {name: Variable(np.array(v, "f4"), *rest) for name, (v, *rest) in scalars.items()}
    warnings = _warnings(calibration, kept, count)
    return calibration, Findings(informed.scene, None, notes, warnings, variables)


def _refused(reason: str) -> tuple[None, Findings]:
    text = f"{reason} The heights are the radar's own."
    return None, Findings(notes={"lidar": text}, warnings=(text,))


def _moved_centres(before: SceneModel | None, after: SceneModel | None) -> str:
    if before is None or after is None:
        return ""
    return "".join(
        f"; they move the prior of {name} from {own.centre:.2f} to {moved:.2f}"
        for name, own in before.spreads.items()
        if abs((moved := after.spreads[name].centre) - own.centre) >= 0.005
    )


def _warnings(calibration: LidarCalibration, kept: Matches, count: int) -> tuple[str, ...]:
    """`kept` are those of the `count` shots in forest that are no outliers."""
    texts, typical = [], np.median(kept.lidar)
    if len(kept.lidar) < constants.FEW_SHOTS:
        texts.append(
            f"too few lidar shots to learn much from: {len(kept.lidar)} usable ones. Give "
            f"{constants.FEW_SHOTS} or more, spread over the scene."
        )
    heights = kept.lidar, calibration.ratio * kept.radar
    span = min(np.ptp(np.percentile(values, [5, 95])) for values in heights)
    share, metres = constants.NARROW_SPAN
    if span < max(share * typical, metres):
        texts.append(
            f"the lidar shots span too little height, {span:.1f} m around {typical:.0f} m, to show "
            "that their factor holds for lower or taller forest. Add shots there, if there is any."
        )
    scatter, outliers = np.std(np.subtract(*heights)), count - len(kept.lidar)
    if max(scatter / max(typical, 1), outliers / count) > constants.MOST_DISAGREEMENT:
        texts.append(
            f"the lidar shots agree poorly with the radar: {outliers:,} of {count:,} are outliers "
            f"and the others scatter by {scatter:.1f} m. Check their positions and quality."
        )
    return tuple(texts)
