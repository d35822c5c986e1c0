"""The stage before the tiles: what a whole scene shares is estimated once."""

import warnings
from dataclasses import replace

import numpy as np

from mbpolinsar.diagnosis.findings import compiler_warnings
from mbpolinsar.diagnosis.survey import check_stack
from mbpolinsar.errors import DataWarning
from mbpolinsar.invert.auto.calibrate import calibrate_planes
from mbpolinsar.invert.auto.method import AUTO
from mbpolinsar.invert.method import Findings, Method, Sampler
from mbpolinsar.invert.scene.phases import UNSETTLED
from mbpolinsar.invert.scene.range_shift import RangeShift, range_shift
from mbpolinsar.invert.scene.report import describe_groups
from mbpolinsar.invert.scene.sampling import most_cells
from mbpolinsar.models import RangeDecorrelation, TwoLayer
from mbpolinsar.models.conversion import has_canopy
from mbpolinsar.pipeline.scene import Scene, typical_kz
from mbpolinsar.signal.range_spectrum import RangeSpectrum, measure_range_spectrum
from mbpolinsar.signal.registration import measure_registration
from mbpolinsar.stack.lazy import sample
from mbpolinsar.stack.sampling import speckle_patches


def checked(scene: Scene) -> tuple[Scene, tuple[str, ...]]:
    """Warn of what `info` would, and tell the model's terms what they need of the stack."""
    scene, own = _with_resolution(_with_times(scene))
    found = check_stack(scene.stack, scene.recipe.window, has_canopy(scene.recipe.model))
    if found.groups is not None and scene.method is AUTO:
        scene = replace(scene, tiler=replace(scene.tiler, groups=found.groups))
    elif found.groups is not None and scene.recipe.pair is None:
        own += (
            f"the tracks cohere only within the groups {describe_groups(found.groups)}, and "
            "`auto` alone fits such groups jointly. Use it, or choose two tracks with --pair.",
        )
    return scene, warned((*found.warnings, *compiler_warnings(), *own))


def calibrated(scene: Scene, method: Method, given: tuple[str, ...]) -> tuple[Scene, Findings]:
    """The scene with its phase errors removed and its scene model attached, and what was found.

    `given` are the warnings so far.
    """
    if scene.recipe.calibrate in ("offset", "ramp") or _calibrates_groups(scene):
        scene, settled = _without_phase_planes(scene)
        given += warned(() if settled else (UNSETTLED,))
    if method.survey is None:
        return scene, Findings(warnings=given)
    shift = (
        RangeShift(note="by the model's own term") if _range_term(scene) else measured_shift(scene)
    )
    tiler = scene.tiler
    sampler = Sampler(
        tiler.grid.image,
        scene.lattice,
        shift,
        tiler.phase_errors,
        tiler.tracks,
        len(tiler.pol),
        _kept(scene),
    )
    found = method.survey(sampler, scene.recipe)
    errors = tiler.phase_errors if found.phase_errors is None else found.phase_errors
    scene = replace(scene, tiler=replace(tiler, scene_model=found.facts, phase_errors=errors))
    return scene, found._replace(warnings=given + warned(found.warnings))


def _calibrates_groups(scene: Scene) -> bool:
    """Each single-pass pair has a phase offset, and no screen."""
    recipe = scene.recipe
    return bool(scene.tiler.groups) and recipe.calibrate == "auto" and has_canopy(recipe.model)


def _kept(scene: Scene) -> float:
    """The coherence that offsets and Doppler bands leave, if two tracks alone are fitted."""
    pair = (0, 1) if scene.tiler.tracks == 2 else scene.recipe.pair
    if "slc" not in scene.stack or not isinstance(pair, tuple) or max(pair) >= scene.tiler.tracks:
        return 1.0
    found = measure_registration(patch[list(pair)] for patch in speckle_patches(scene.stack))
    return max(found.aligned * found.overlap, 0.05)


def warned(texts: tuple[str, ...]) -> tuple[str, ...]:
    """Warn of each text at the caller of `fit`, and return them for the result."""
    for text in texts:
        warnings.warn(text, DataWarning, stacklevel=6)
    return texts


def _with_times(scene: Scene) -> Scene:
    """A model whose terms ask for their tracks gets the stack's times."""
    model, recipe, tiler = scene.recipe.model, scene.recipe, scene.tiler
    if not isinstance(model, TwoLayer) or not model.needs_tracks():
        return scene
    pair = (0, 1) if tiler.tracks == 2 and recipe.pair != (1, 0) else recipe.pair
    times = model.times if tiler.times is None else tuple(tiler.times.tolist())
    model = replace(model, times=times, pair=pair if isinstance(pair, tuple) else None)
    return replace(scene, recipe=recipe.model_copy(update={"model": model}))


def _range_term(scene: Scene) -> RangeDecorrelation | None:
    """The model's own term for the range spectral shift; one named by the recipe holds zero."""
    own = getattr(scene.recipe.model, "decorrelation", ())
    named = RangeDecorrelation(0.0) if "range" in (scene.recipe.decorrelation or ()) else None
    return next((term for term in own if isinstance(term, RangeDecorrelation)), named)


def _with_resolution(scene: Scene) -> tuple[Scene, tuple[str, ...]]:
    """A `range` term without a resolution takes the stack's."""
    recipe, term = scene.recipe, _range_term(scene)
    if term is None or "range_resolution" in recipe.parameters:
        return scene, ()
    shift, own = measured_shift(scene), float(np.median(term.range_resolution))
    if own:
        differs = shift.resolution and abs(own / shift.resolution - 1) > 0.3
        text = (
            f"the model's range_resolution is {own:g} m, but the stack's {shift.resolution:.3g} m."
        )
        return scene, (text,) if differs else ()
    parameters = recipe.parameters | {"range_resolution": shift.resolution}
    scene = replace(scene, recipe=recipe.model_copy(update={"parameters": parameters}))
    text = f"the `range` term is {shift.note}. Give --parameter range_resolution=METRES to use it."
    return scene, () if shift.resolution else (text,)


def measured_shift(scene: Scene) -> RangeShift:
    """The range spectral shift, from the stack's attributes and its images."""
    stack, spacing = scene.stack, scene.tiler.spacing
    incidences = sample(stack.variables["incidence"], 16, 32)
    incidences = incidences[incidences > 0]
    incidence = float(np.median(incidences)) if incidences.size else np.pi / 4
    spectrum = RangeSpectrum()
    if "slc" in stack and np.ptp(typical := typical_kz(stack)) > 0:
        spectrum = measure_range_spectrum(speckle_patches(stack), typical)
    slant_step = None
    if spacing is not None:
        slant_step = abs(np.median(spacing.step)) * (1 if spacing.slant else np.sin(incidence))
    return range_shift(stack.attrs, spectrum, incidence, slant_step)


def _without_phase_planes(scene: Scene) -> tuple[Scene, bool]:
    tile, position = scene.sample(most_cells(scene.tiler.tracks * len(scene.tiler.pol)))
    stride = tuple(np.floor_divide(scene.tiler.grid.image, tile.shape).tolist())
    sparse = scene.recipe.model_copy(update={"stride": stride})
    errors, settled = calibrate_planes(tile, position, sparse)
    return replace(scene, tiler=replace(scene.tiler, phase_errors=errors)), settled
