"""From a measurement and its settings to the problem that is fitted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.invert.catalogue import completed
from mbpolinsar.invert.ovog import ovog_constraints, ovog_model
from mbpolinsar.invert.wideband import SweepProblem, search_ranges
from mbpolinsar.models import TwoLayer
from mbpolinsar.models.channel_ratios import ChannelRatios
from mbpolinsar.models.conversion import as_covariance_model, needs_general_fit, terms_of
from mbpolinsar.models.oriented import HIGHEST_EXTINCTION, Dispersive
from mbpolinsar.recipe import Recipe
from mbpolinsar.recipe.settings import warn_ignored
from mbpolinsar.recipe.sweep import CALIBRATORS, GEOMETRY, SweepRecipe
from mbpolinsar.sweep.calibrate import calibrate_sweep
from mbpolinsar.sweep.files import NO_TOUCHSTONE, is_manifest
from mbpolinsar.sweep.observe import Observation, observe
from mbpolinsar.sweep.settings import ignored_sweep_settings


class PreparedSweep(NamedTuple):
    """The calibrated `sweep`, what was `seen` in it, and the settings that are `ignored`."""

    sweep: xr.Dataset
    recipe: SweepRecipe
    seen: Observation
    problem: SweepProblem
    ignored: dict[str, str]


def prepare(sweep: xr.Dataset, settings: Mapping[str, Any], read_ports: bool) -> PreparedSweep:
    """Calibrate, gate and average; `read_ports` says whether any input came through `ports`."""
    known = {key: sweep.attrs[key] for key in GEOMETRY if key in sweep.attrs}
    recipe = SweepRecipe.of(known | dict(settings))
    model = _model(recipe)
    steps = (*CALIBRATORS, "remove_static", *(() if recipe.reference_target is None else GEOMETRY))
    reads_calibrator = any(is_manifest(getattr(recipe, key)) for key in CALIBRATORS)
    steps += ("ports",) if reads_calibrator else ()
    sweep = calibrate_sweep(sweep, **{key: getattr(recipe, key) for key in steps})
    seen = observe(sweep, recipe)
    ignored = ignored_sweep_settings(recipe, model.at_centre, seen)
    if not (read_ports or reads_calibrator):
        ignored["ports"] = NO_TOUCHSTONE
    constraints = _constraints(model, recipe, seen, ignored)
    problem = SweepProblem(
        *(seen.bands, seen.mast, tuple(seen.pol), model, constraints, seen.centre_frequency),
        footprint=seen.footprint,
        sparsity=seen.sparsity,
        views=seen.views,
    )
    return PreparedSweep(sweep, recipe, seen, problem, ignored)


def _model(recipe: SweepRecipe) -> Dispersive:
    if "range" in recipe.decorrelation:
        raise InputError("The common-band shift leaves no range decorrelation. Drop that term.")
    keys = ("profile", "profile_table", "decorrelation", "model")
    named, model = Recipe(**{key: getattr(recipe, key) for key in keys}), recipe.model
    # A subclass of `TwoLayer` may have parameters and methods that an `OVoG` around it would lose.
    if not (
        needs_general_fit(model) or (isinstance(model, TwoLayer) and type(model) is not TwoLayer)
    ):
        return Dispersive(ovog_model(named))
    general = as_covariance_model(completed(model, named))
    if any(term.needs_tracks() for term in terms_of(general) or ()):
        raise InputError("A sweep has no tracks or times: give its decorrelation terms `factors`.")
    for name, kind in general.polarimetry().items():
        if kind.shape is not None:
            warn_ignored(f"{name}.shape", "a sweep fits each channel's power on its own")
    return Dispersive(ChannelRatios.of(general))


def _constraints(
    model: Dispersive, recipe: SweepRecipe, seen: Observation, ignored: Mapping[str, str]
) -> dict[str, Any]:
    """The user's constraints, over ranges that suit plants seen from this mast."""
    declared = model.parameters()
    ranges = search_ranges(seen.mast, seen.bands.frequency[0])
    # The ranges that the package declares for forests give way; a user's own declaration holds.
    forest, defaults = TwoLayer().parameters(), dict[str, Any]()
    for name, own in declared.items():
        lower, upper = map(float, ranges.get(name, ranges["height"]))
        if own == forest["extinction"]:
            defaults[name] = 0.0, HIGHEST_EXTINCTION
        elif own == forest["height"]:
            defaults[name] = lower, upper
        elif name in ranges and max(own.lower, lower) < min(own.upper, upper):
            defaults[name] = max(own.lower, lower), min(own.upper, upper)
    defaults = {name: span for name, span in defaults.items() if declared[name].free}
    for law in recipe.power_law:
        if f"power_law.{law}" not in ignored:
            exponent = declared[f"{law}_exponent"]
            defaults[f"{law}_exponent"] = exponent.lower, exponent.upper
    given: dict[str, Any] = {}
    for name, entry in recipe.parameters.items():
        ends = np.atleast_1d(entry)
        if ends[0] > ends[-1]:
            raise InputError(f"The bounds of '{name}' are reversed: write [lower, upper].")
        if name in declared and ends[0] < 0 <= declared[name].lower:
            raise InputError(f"The parameter '{name}' cannot be negative. Correct it.")
        if f"parameters.{name}" not in ignored:
            given[name] = entry if ends[0] < ends[-1] else float(ends[0])
    given = ovog_constraints(model.at_centre, given, seen.pol)
    for name in given.keys() - declared.keys():
        raise unknown_name("parameter", name, declared)
    # Every free parameter gets bounds, so that narrowing one needs no new compilation.
    free = {name: (p.lower, p.upper) for name, p in declared.items() if p.free}
    return free | defaults | given
