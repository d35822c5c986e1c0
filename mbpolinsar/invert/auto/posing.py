"""The model and the misfit that `auto` takes for a stack, and the model that calibrates it."""

from dataclasses import replace
from typing import Any

from mbpolinsar.invert.bounds import tile_constraints
from mbpolinsar.invert.catalogue import (
    USUAL_TERMS,
    completed,
    covariance_model,
    default_terms,
    recipe_model,
)
from mbpolinsar.invert.method import Tile
from mbpolinsar.invert.pair.settings import wider_extinction
from mbpolinsar.invert.posterior import fit_posterior
from mbpolinsar.invert.task import Task
from mbpolinsar.models import OrientedVolume, OVoG, TwoLayer
from mbpolinsar.models.conversion import (
    as_covariance_model,
    as_two_layer,
    has_canopy,
    needs_general_fit,
    terms_of,
)
from mbpolinsar.models.profiles import Crowns
from mbpolinsar.recipe import Recipe

_HEIGHT_PERIODS = 4  # a canopy may be taller than the ambiguity height, and the priors weigh that


def is_dense(model: Any) -> bool:
    """Whether a recipe's model is anything but a `TwoLayer`, a profile or the default."""
    return needs_general_fit(model) or isinstance(model, OVoG | OrientedVolume)


def uses_one_baseline(recipe: Recipe, tracks: int) -> bool:
    """Whether `auto` fits the line of one pair's coherences."""
    asked = recipe.pair is not None or recipe.sublooks is not None
    return (tracks == 2 or asked) and not is_dense(recipe.model)


def auto_task(tile: Tile, recipe: Recipe) -> Task:
    """The fastest misfit that is exact for the model. A pair's tile holds just its two tracks."""
    tracks = tile.cells.tracks
    if not is_dense(recipe.model) or (tracks > 2 and as_two_layer(recipe.model)):
        task = Task.of(tile, recipe, two_layer_model(tile, recipe), **_options(tile))
        wider = wider_extinction(task.model, task.constraints) if tracks == 2 else {}
        return replace(task, constraints={**wider, **task.constraints})
    model = covariance_model(recipe, tracks)
    if terms_of(model) is not None:
        model = completed(model, recipe, default_terms(tracks))
    guided = has_canopy(recipe.model) or model.has_starts()
    return Task.of(tile, recipe, model, guide=two_layer_model(tile, recipe) if guided else None)


def two_layer_model(tile: Tile, recipe: Recipe) -> TwoLayer:
    """The recipe's model as two layers: what it equals, or else its `guide` with its terms."""
    model = recipe.model
    if model is None and recipe.profile in (None, "oriented") and tile.cells.tracks > 2:
        model = Crowns()
    elif is_dense(model):
        general = as_covariance_model(model)
        model = as_two_layer(model) or general.guide()
        model = replace(model, decorrelation=model.decorrelation or terms_of(general) or ())
        if model.needs_tracks() and tile.times is not None:
            model = replace(model, times=tuple(tile.times.tolist()))
    return recipe_model(recipe.model_copy(update={"model": model}), USUAL_TERMS)


def two_layer_task(tile: Tile, recipe: Recipe) -> Task:
    """The likelihood of `two_layer_model`, under those constraints that it knows."""
    model, given = two_layer_model(tile, recipe), tile_constraints(tile, recipe)
    known = {name: given[name] for name in given.keys() & model.parameters()}
    return Task(tile, recipe, model, known, **_options(tile))


def _options(tile: Tile) -> dict[str, Any]:
    """A pair's terrain may cross the end of its period, where the phase wraps."""
    periods = 1.5 if tile.cells.tracks == 2 else 1, _HEIGHT_PERIODS
    return {"estimator": fit_posterior, "periods": periods}
