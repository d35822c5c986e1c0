"""The table of fitting methods."""

import warnings
from typing import Any

import numpy as np

from mbpolinsar.errors import DataWarning, InputError, unknown_name
from mbpolinsar.invert.auto.method import AUTO, PAIR_AUTO
from mbpolinsar.invert.auto.posing import uses_one_baseline
from mbpolinsar.invert.catalogue import covariance_model, model_with_decorrelation, recipe_model
from mbpolinsar.invert.method import FOREST_KEYS, Estimate, Method, Tile
from mbpolinsar.invert.neighbours import Lattice, corner_halo
from mbpolinsar.invert.ovog import OVOG
from mbpolinsar.invert.pair import PAIR_METHODS
from mbpolinsar.invert.task import Task
from mbpolinsar.invert.two_layer import fit_two_layer
from mbpolinsar.models import TwoLayer
from mbpolinsar.models.conversion import needs_general_fit
from mbpolinsar.recipe import Recipe


def _least_squares(tile: Tile, recipe: Recipe) -> Estimate:
    """Overlapping windows share their solution, so it is searched for on a lattice alone."""
    task = Task.of(tile, recipe, recipe_model(recipe), estimator=fit_two_layer)
    wanted = tile.has_data() & tile.interior(corner_halo(recipe))
    guess: Any = None
    if any(corner_halo(recipe)):
        lattice, nodes = Lattice.of(tile, recipe)
        found = task.on(nodes).fit(nodes.has_data()).cells.clear_canopy(task.names, nodes.shape)
        guess = np.full((len(task.names), len(wanted)), np.nan, tile.cells.kz.dtype)
        guess[:, wanted] = lattice.guess(found, np.flatnonzero(wanted), tile)
    return task.estimate(task.fit(wanted, guess=guess, layers=True))


def _likelihood(tile: Tile, recipe: Recipe) -> Estimate:
    task = Task.of(tile, recipe, model_with_decorrelation(recipe, tile.cells.tracks))
    return task.estimate(task.fit(tile.has_data(), layers=True))


def _general(tile: Tile, recipe: Recipe) -> Estimate:
    model = covariance_model(recipe, tile.cells.tracks)
    task = Task.of(tile, recipe, model, guide=model.guide() if model.has_starts() else None)
    return task.estimate(task.fit(tile.has_data(), layers=True))


TWO_LAYER = Method(
    "least squares on all baselines, as published (eq. 25)",
    _least_squares,
    corner_halo,
    reads=FOREST_KEYS,
)
LIKELIHOOD = Method(
    "maximum likelihood with noise and temporal decorrelation, cell by cell",
    _likelihood,
    reads=FOREST_KEYS,
)
GENERAL = Method("maximum likelihood for any covariance model", _general, reads=FOREST_KEYS)
METHODS: dict[str, Method] = {
    "auto": AUTO,
    "two-layer": TWO_LAYER,
    "likelihood": LIKELIHOOD,
    "general": GENERAL,
    "ovog": OVOG,
    **PAIR_METHODS,
}


def method_named(name: str) -> Method:
    """The method of that name, or an error that lists them."""
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)
    return METHODS[name]


def method_for(recipe: Recipe, tracks: int) -> Method:
    """The method that a recipe asks for; `auto` reads more settings for a single baseline."""
    method = method_named(recipe.method)
    if needs_general_fit(recipe.model) and method is LIKELIHOOD:
        return GENERAL
    if (
        needs_general_fit(recipe.model)
        and isinstance(recipe.model, TwoLayer)
        and method not in (AUTO, GENERAL)
    ):
        message = f"The method '{recipe.method}' ignores the model's `covariance`: use `general`."
        warnings.warn(message, DataWarning, stacklevel=2)
    pair_keys = [key for key in ("pair", "sublooks") if getattr(recipe, key) is not None]
    if method is AUTO and uses_one_baseline(recipe, tracks):
        return PAIR_AUTO
    if pair_keys and method in (TWO_LAYER, LIKELIHOOD, OVOG):
        raise InputError(
            f"The method '{recipe.method}' fits all tracks, so `{pair_keys[0]}` would be ignored. "
            "Leave it out, or use `auto` or a single-baseline method."
        )
    return method
