"""The model and the misfit that `auto` takes for a stack, and the model that calibrates it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbpolinsar.invert.bounds import Search, tile_constraints
from mbpolinsar.invert.catalogue import (
    completed,
    covariance_model,
    default_terms,
    model_with_decorrelation,
    recipe_model,
)
from mbpolinsar.invert.estimate import Fit, Given, fit_cells
from mbpolinsar.invert.method import Cells, Estimate, Tile
from mbpolinsar.invert.pair.automatic import assume, compensated, fit_pair
from mbpolinsar.invert.pair.canopy import pair_search
from mbpolinsar.invert.pair.observed import ChannelChoice
from mbpolinsar.invert.pair.outcome import fit_variables
from mbpolinsar.invert.pair.pair_tile import has_terrain_prior, known_terrain
from mbpolinsar.invert.pair.terrain import Terrain
from mbpolinsar.invert.task import Task
from mbpolinsar.models import OffsetCanopy, OrientedVolume, OVoG, TwoLayer, parameter
from mbpolinsar.models.conversion import (
    as_covariance_model,
    as_two_layer,
    has_canopy,
    needs_general_fit,
    terms_of,
)
from mbpolinsar.numerics.split import Real
from mbpolinsar.recipe import Recipe


class Crowns(OffsetCanopy):
    """The default volume. Without a gap under the crowns, a fit takes their base for the ground."""

    crown_fraction: Real = parameter(0.8, 0.3, 1.0, "1", "canopy depth over height", starts=1)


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
    if uses_one_baseline(recipe, tracks):
        return PairTask.of(tile, recipe, recipe_model(recipe))
    if not is_dense(recipe.model) or (tracks > 2 and as_two_layer(recipe.model)):
        return Task.of(tile, recipe, two_layer_model(tile, recipe))
    model = covariance_model(recipe, tracks)
    if terms_of(model) is not None:
        model = completed(model, recipe, default_terms(tracks))
    guided = has_canopy(recipe.model) or model.has_starts()
    return Task.of(tile, recipe, model, guide=two_layer_model(tile, recipe) if guided else None)


def two_layer_model(tile: Tile, recipe: Recipe) -> TwoLayer:
    """The recipe's model as two layers: what it equals, or else its `guide` with its terms."""
    model = recipe.model
    if model is None and recipe.profile in (None, "oriented"):
        model = Crowns()
    elif is_dense(model):
        general = as_covariance_model(model)
        model = as_two_layer(model) or general.guide()
        model = replace(model, decorrelation=model.decorrelation or terms_of(general) or ())
        if model.needs_tracks() and tile.times is not None:
            model = replace(model, times=tuple(tile.times.tolist()))
    return model_with_decorrelation(recipe.model_copy(update={"model": model}), tile.cells.tracks)


def two_layer_task(tile: Tile, recipe: Recipe) -> Task:
    """The likelihood of `two_layer_model`, under those constraints that it knows."""
    model, given = two_layer_model(tile, recipe), tile_constraints(tile, recipe)
    return Task(tile, recipe, model, {n: given[n] for n in given.keys() & model.parameters()})


@dataclass(frozen=True)
class PairTask(Task):
    """One baseline, by the line of its coherences. Only the terrain takes priors."""

    terrain: Terrain
    settings: dict[str, Any]
    assumption: str

    @staticmethod
    def of(tile: Tile, recipe: Recipe, model: Any, **options: Any) -> "PairTask":
        given = tile_constraints(tile, recipe)
        terrain = known_terrain(tile, recipe, given.pop("ground_height", None))
        sees_ground = terrain.known or has_terrain_prior(recipe) or tile.cells.channels > 1
        constraints, pure, assumption = assume(model, given, sees_ground)
        settings = {
            "channels": ChannelChoice.of(tile.pol, recipe.volume_channel, recipe.ground_channel),
            "pure": pure,
            "restrained": isinstance(constraints.get("extinction"), tuple)
            > ("extinction" in given),
            "sees_ground": sees_ground,
        }
        with np.errstate(all="ignore"):
            level = terrain.constraint(tile.cells.kz[1] - tile.cells.kz[0])
        constraints = {**constraints, "ground_height": level}
        return PairTask(tile, recipe, model, constraints, terrain, settings, assumption)

    @property
    def pooled(self) -> tuple[str, ...]:
        seen = "ground_height" in self.names and self.tile.cells.channels > 1
        return ("ground_height",) * seen

    def search(self, cells: Cells) -> Search:
        return pair_search(self.model, self.constraints, cells.kz[1] - cells.kz[0], cells.geometry)

    def _run(self, given: Given, **options: Any) -> Fit:
        if given.scene is not None:
            given = given._replace(cells=compensated(given.cells, given.scene.losses[0, 0]))
        return fit_cells(fit_pair, given, self.terrain, **options, **self.settings)

    def on(self, tile: Tile) -> "PairTask":
        return PairTask.of(tile, self.recipe, self.model)

    def estimate(self, fit: Fit) -> Estimate:
        notes = {"channels": self.settings["channels"].describe(), "assumption": self.assumption}
        return Estimate(fit_variables(fit.cells, self.model), notes)
