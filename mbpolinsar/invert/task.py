"""A tile posed for a fit: the model, the constraints on it, and which misfit suits the two."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from mbpolinsar.errors import DataWarning
from mbpolinsar.invert.bounds import (
    Constraints,
    Search,
    free_names,
    search_period,
    tile_constraints,
)
from mbpolinsar.invert.estimate import Fit, Flag, Given, Surroundings, fit_cells
from mbpolinsar.invert.general import fit_general
from mbpolinsar.invert.layer_errors import layer_variables
from mbpolinsar.invert.method import Cells, Estimate, Tile
from mbpolinsar.invert.prior import NORMAL, Prior
from mbpolinsar.invert.two_layer import assumes_pure_volume, fit_likelihood
from mbpolinsar.models import CovarianceModel, TwoLayer
from mbpolinsar.models.two_layer import thermal_noise
from mbpolinsar.recipe import Recipe

_GAINS = (
    "each track has a gain of its own, unless the model itself varies the tracks' powers; "
    "the balance between channels is the same on all tracks"
)


@dataclass(frozen=True)
class Task:
    """A `TwoLayer` is fitted by `estimator`, and a `CovarianceModel` by its dense likelihood.

    `guide` is the two-layer model that is fitted before a covariance model, if any.
    """

    tile: Tile
    recipe: Recipe
    model: Any
    constraints: Constraints
    estimator: Callable[[Given], Fit] = field(default=fit_likelihood, kw_only=True)
    guide: TwoLayer | None = field(default=None, kw_only=True)
    periods: tuple[float, float] = field(default=(1, 1), kw_only=True)

    @staticmethod
    def of(tile: Tile, recipe: Recipe, model: Any, **options: Any) -> "Task":
        """With the recipe's constraints, and the stack's terrain if the model has one."""
        constraints = tile_constraints(tile, recipe)
        if "ground_height" in constraints.keys() - {*model.parameters(), *recipe.parameters}:
            text = (
                "The stack's `ground_height` is ignored: the model has no parameter of that name."
            )
            warnings.warn(text, DataWarning, stacklevel=1)
            del constraints["ground_height"]
        return Task(tile, recipe, model, constraints, **options)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return free_names(self.model, self.constraints)

    @cached_property
    def has_noise(self) -> bool:
        """Whether the thermal noise is free, and not another part's parameter of that name."""
        return "noise" in self.names and thermal_noise(self.model) is self.model.values()["noise"]

    def fit(
        self,
        where: Flag,
        cells: Cells | None = None,
        priors: Mapping[str, Prior] | None = None,
        guess: Float[Any, "parameter cell"] | None = None,
        scene: Surroundings | None = None,
        **options: bool,
    ) -> Fit:
        """Fit the tile's cells, or these `cells` in their place; see `Given` and `fit_cells`.

        The stack's terrain joins the `priors` if the recipe gives its `terrain_std`.
        """
        cells, priors = cells or self.tile.cells, dict(priors or {})
        if self.recipe.terrain_std is not None and "ground_height" in self.names:
            terrain, variance = self.tile.maps["ground_height"], self.recipe.terrain_std**2
            known = Prior.of(terrain, variance, NORMAL, np.asarray(cells.looks))
            priors["ground_height"] = known & priors.get("ground_height", known._replace(weight=0))
        with np.errstate(all="ignore"):
            given = Given(cells, self.search(cells), priors, guess, scene)
            return self._run(given, where=where, **options).with_medians(given.search)

    def search(self, cells: Cells) -> Search:
        return Search.of(self.model, self.constraints, search_period(cells.kz), self.periods)

    def _run(self, given: Given, **options: Any) -> Fit:
        if isinstance(self.model, CovarianceModel):
            tile = self.tile
            return fit_general(given, self.constraints, self.guide, tile.times, tile.pol, **options)
        return fit_cells(self.estimator, given, **options)

    def on(self, tile: Tile) -> "Task":
        """The same task for another tile of the scene."""
        constraints = tile_constraints(tile, self.recipe)
        kept = {name: constraints.get(name, own) for name, own in self.constraints.items()}
        return replace(self, tile=tile, constraints=kept)

    def estimate(self, fit: Fit) -> Estimate:
        """The variables of a fit that has its `layers`, and a note of what had to be assumed."""
        notes = {}
        if isinstance(self.model, CovarianceModel):
            notes["assumption"] = _GAINS
        elif fit.mixture is None and assumes_pure_volume(self.tile.cells.tracks, self.names):
            notes["assumption"] = (
                "mu_min = 0: with two tracks, one channel is taken to hold no ground"
            )
        variables = fit.cells.variables(self.model)
        noise: Any = 0.0
        if isinstance(self.model, TwoLayer) and self.model.is_noise("noise"):
            noise = fit.cells.values["noise"]
        variables |= layer_variables(fit.layers, fit.cells.layers(), self.tile.pol, noise)
        return Estimate(variables, notes)
