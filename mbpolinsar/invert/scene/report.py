"""What a result says of its calibration: every prior and assumption, and any warnings."""

from dataclasses import replace

import numpy as np

from mbpolinsar.invert import constants
from mbpolinsar.invert.method import Findings, Variable
from mbpolinsar.invert.scene.calibration import Calibrated
from mbpolinsar.invert.scene.expected import expected_spreads, spans_hours
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.invert.scene.phases import UNSETTLED, PhaseErrors
from mbpolinsar.invert.scene.topography import slope_warnings
from mbpolinsar.invert.task import Task
from mbpolinsar.models import TwoLayer
from mbpolinsar.models.conversion import terms_of
from mbpolinsar.signal.whitening import track_pairs

_CROWN_LEVEL = 0.75  # of the height; where the volume's coherence between passes is reported
NOTABLE_COHERENCE = 0.97


def findings(
    found: Calibrated, task: Task, errors: PhaseErrors | None, far: tuple[float, float] | None
) -> Findings:
    """The account of a calibration, whose sample `task` holds; see `Calibration.far_terrain`."""
    scene, tile, recipe = found.scene, task.tile, task.recipe
    if errors is not None and "ground_height" in task.names and tile.has_data().any():
        scene = replace(scene, terrain_error=errors.hidden_terrain(np.nanmedian(tile.cells.kz, 1)))
    notes = {"range_shift": scene.shift.describe(), "priors": _describe_priors(scene, task)}
    resolution, pedestal = (np.array(value, "f4") for value in scene.shift[:2])
    variables = {
        "shift_resolution": Variable(resolution, "m", "slant resolution of the spectral shift"),
        "shift_pedestal": Variable(pedestal, "1", "pedestal of the range spectrum's weighting"),
    }
    if scene.temporal is not None:
        kept = _between_passes(scene, tile.cells.tracks) * tile.linked()
        notes["pass_decorrelation"] = _describe_passes(tile.linked(), *kept)
        if tile.groups is not None:
            notes["groups"] = f"tracks cohere only within {describe_groups(tile.groups)}"
        for layer, values in zip(("ground", "volume"), kept, strict=True):
            description = f"coherence of the {layer} between passes"
            variables[f"pass_coherence_{layer}"] = Variable(values, "1", description)
    if left_out := _not_applied(scene, task):
        notes["not_applied"] = "; ".join(left_out)
    warnings = list(slope_warnings(tile, found.rise))
    if far is not None:
        if scene.terrain_range is None:
            scene = replace(scene, terrain_error=float(np.hypot(scene.terrain_error, np.mean(far))))
        warnings.append(
            f"the terrain seems to lie about {np.mean(far):+.0f} m from the flattening surface, or "
            "else phase errors mimic that. Flatten the stack with a DEM, or bound `ground_height`."
        )
    if not found.settled:
        warnings.append(UNSETTLED)
    if np.isfinite(found.misfits).any() and scene.dispersion > constants.POOR_DISPERSION:
        warnings.append(
            f"the model misses the data by {scene.dispersion:.0f} times what speckle explains. "
            "Check the sign of kz, the phase calibration and --looks."
        )
    unmodelled = tile.cells.tracks == 2 and not (recipe.decorrelation or recipe.model)
    if unmodelled and spans_hours(task):
        warnings.append(
            "hours or more lie between the two tracks, and one baseline cannot tell their "
            "decorrelation from height. Expect heights that are far off, or add a track."
        )
    if (
        tile.cells.channels == 1
        and tile.linked().sum(0).max() == 2
        and "ground_height" in task.names
    ):
        warnings.append(
            "one channel of a pair cannot find the ground under a dense canopy, which then reads "
            "far too low. Add a known `ground_height` to the stack, or a second channel."
        )
    return Findings(scene, errors, notes, tuple(warnings), variables)


def _not_applied(scene: SceneModel, task: Task) -> list[str]:
    """What of `auto` these tracks or this model do not get, and why."""
    parts, model = [], task.model
    if task.tile.cells.tracks == 2:
        parts.append("phase screens and decorrelation between tracks, which need three tracks")
    elif scene.temporal is None:
        parts.append(
            "phase screens and decorrelation between tracks, which are estimated with a forest: "
            "the model has no `height` and `ground_height`"
        )
    elif not isinstance(model, TwoLayer):
        parts.append("the cross-polar channel's own noise, which only two free layers take")
        if terms_of(model) is None:
            parts.append(
                "the volume's own decorrelation and the ground's roughness, for which the model "
                "has no place; it gets the losses that all layers share"
            )
    if "ground_height" not in model.parameters():
        parts.append("slope from the fitted terrain: the model has no `ground_height`")
    if "height" not in model.parameters():
        parts.append("the test for bare ground: the model has no `height`")
    return parts


def _between_passes(scene: SceneModel, tracks: int) -> np.ndarray:
    """The ground's and the volume's coherence from track to track."""
    assert scene.temporal is not None
    matrices, (first, second) = np.ones((2, tracks, tracks), "f4"), track_pairs(tracks)
    both, volume, top = scene.temporal.per_pair()
    coherences = np.exp([-both, -both - volume - _CROWN_LEVEL * top])
    matrices[:, first, second] = matrices[:, second, first] = coherences
    return matrices


def describe_groups(groups: tuple[int, ...]) -> str:
    """Such as "(0, 1), (2, 3)"."""
    members = (np.flatnonzero(np.equal(groups, label)) for label in sorted(set(groups)))
    return ", ".join(f"({', '.join(map(str, tracks))})" for tracks in members)


def _describe_passes(linked: np.ndarray, ground: np.ndarray, volume: np.ndarray) -> str:
    others = linked & ~np.eye(len(ground), dtype=bool)
    others |= ~others.any(1, keepdims=True) & ~linked  # a track without a partner has kept none
    means = np.stack([matrix.mean(1, where=others) for matrix in (ground, volume)], 1)
    if means.min() > NOTABLE_COHERENCE:
        return "no track is notably less coherent than the others"
    listed = (f"track {n}: ground {g:.2f}, volume {v:.2f}" for n, (g, v) in enumerate(means))
    return "; ".join(["mean coherence with the other tracks", *listed])


def _describe_priors(scene: SceneModel, task: Task) -> str:
    """A clause for each parameter; `info` prints each clause on a line of its own."""
    parts, declared = (
        ["Student's t, from the neighbours or else from the scene"],
        task.model.parameters(),
    )
    for name, (centre, scale) in (expected_spreads(task) | dict(scene.spreads)).items():
        units = declared[name].units if name in declared else "1"
        text = f"{name} {centre:.3g} +/- {scale:.2g}" + f" {units}" * (units != "1")
        if scene.temporal is not None and name in scene.spreads.keys() & constants.EXPECTED:
            text += " (its centre has the prior {:g} +/- {:g})".format(*constants.EXPECTED[name])
        parts.append(text)
    if scene.temporal is None:
        return "; ".join(parts)
    layers = task.guide or task.model
    parts += [
        f"ground roughness {scene.roughness**0.5:.2f} m",
        f"{'calibrated with the ' if task.guide else ''}profile {type(layers.volume).__name__}",
    ]
    if task.guide is None and task.has_noise and task.tile.cells.channels > 1:
        parts.append(f"noise of the last channel {scene.cross_noise:.1f} times the others'")
    return "; ".join(parts)
