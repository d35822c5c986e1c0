"""`fit_sweep`: from a ground-based measurement to plant height, soil level and extinction."""

from typing import Any

import xarray as xr

from mbpolinsar.invert.wideband import SweepProblem, fit_together
from mbpolinsar.sweep.files import SweepLike, as_sweep, is_manifest
from mbpolinsar.sweep.prepare import PreparedSweep, prepare
from mbpolinsar.sweep.result import sweep_result
from mbpolinsar.sweep.settings import RecipeSource, sweep_settings, warn_of_ignored


def fit_sweep(sweep: SweepLike, recipe: RecipeSource = None, **settings: Any) -> xr.Dataset:
    """Fit one model to all frequencies, channels and baselines of a ground-based measurement.

    Args:
        sweep: A manifest of Touchstone files, or a sweep dataset.
        recipe: A TOML file with a [sweep] table, or a mapping of its keys.
        **settings: Keys that override the recipe. `ground_range` (antenna to turntable centre)
            and `reference_height` (the zero of `ground_height`), in metres, are required unless
            the dataset has them as attributes.

    Returns:
        Each parameter with its `*_std`, the measured and fitted coherences against frequency, and
        Zhou and Cloude's heights for each sub-band. The attributes `undetermined` and `warnings`
        say what not to trust.
    """
    prepared = _prepared(sweep, sweep_settings(recipe, settings))
    return sweep_result(prepared, *fit_together([prepared.problem]))


def sweep_problem(sweep: SweepLike, recipe: RecipeSource = None, **settings: Any) -> SweepProblem:
    """All that `fit_sweep` does before it fits. The problem's `fit` is a JAX function."""
    prepared = _prepared(sweep, sweep_settings(recipe, settings))
    warn_of_ignored({"epsilon": "only `fit_sweep` gives the heights of eq. 9"}, prepared.recipe)
    return prepared.problem


def _prepared(source: SweepLike, settings: dict[str, Any]) -> PreparedSweep:
    sweep = as_sweep(source, str(settings.get("ports", "HV")))
    prepared = prepare(sweep, settings, is_manifest(source))
    warn_of_ignored(prepared.ignored, prepared.recipe)
    return prepared
