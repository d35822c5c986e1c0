"""A tile as a single-baseline method sees it, and the medians that join neighbouring cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from mbpolinsar.errors import InputError
from mbpolinsar.invert.bounds import Constraints, Search, tile_constraints
from mbpolinsar.invert.method import FOREST_KEYS, PAIR_KEYS, Cells, Estimate, Method, Tile, Variable
from mbpolinsar.invert.pair.baseline import pair_cells, sublook_margin
from mbpolinsar.invert.pair.canopy import pair_search
from mbpolinsar.invert.pair.observed import ChannelChoice, Observed, observe
from mbpolinsar.invert.pair.terrain import Ground, PerCell, Terrain, locate_ground
from mbpolinsar.invert.status import Status
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics.batches import map_cells
from mbpolinsar.numerics.compiling import compiled
from mbpolinsar.numerics.split import Real
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.median import sliding_median


class Neighbourhood(NamedTuple):
    """The cells up to `reach` steps of `step` cells away, in azimuth and range."""

    reach: tuple[int, int]
    step: tuple[int, int] = (1, 1)

    @staticmethod
    def square(size: int) -> "Neighbourhood":
        return Neighbourhood((size // 2, size // 2))

    @property
    def halo(self) -> tuple[int, int]:
        return self.reach[0] * self.step[0], self.reach[1] * self.step[1]

    def gain(self, recipe: Recipe) -> float:
        """How many times smaller the median's variance is than one cell's."""
        windows = math.prod(
            1 + 2 * cells * min(stride / window, 1)
            for cells, stride, window in zip(self.halo, recipe.stride, recipe.window, strict=True)
        )
        return max(1.0, windows * 2 / math.pi)


def _locate(per_cell: tuple[Observed, Terrain], strict: bool) -> Ground:
    return locate_ground(*per_cell, strict)


def has_terrain_prior(recipe: Recipe) -> bool:
    return recipe.terrain_std is not None and "ground_height" not in recipe.parameters


def known_terrain(tile: Tile, recipe: Recipe, given: Real | tuple[Real, Real] | None) -> Terrain:
    terrain = Terrain.of(given, np.zeros_like(tile.cells.looks))
    if recipe.terrain_std is None or not has_terrain_prior(recipe):
        return terrain
    return replace(terrain, precision=terrain.precision + recipe.terrain_std**-2)


@dataclass(frozen=True)
class PairTile:
    """The pair in those cells of a tile that are `present`, with any samples at all.

    `constraints` leave the terrain to `terrain`.
    """

    recipe: Recipe
    present: Bool[np.ndarray, "azimuth range"]
    cells: Cells
    channels: ChannelChoice
    terrain: Terrain
    constraints: dict[str, Real | tuple[Real, Real]]
    choices: dict[str, Variable]

    @staticmethod
    def of(tile: Tile, recipe: Recipe, default_ground: str | None = None) -> "PairTile":
        """With `default_ground`, two channels make the line even if the recipe names none."""
        channels = ChannelChoice.of(
            tile.pol, recipe.volume_channel, recipe.ground_channel, default_ground
        )
        cells, choices = pair_cells(tile, recipe, channels)
        constraints = tile_constraints(tile, recipe)
        terrain = known_terrain(tile, recipe, constraints.pop("ground_height", None))
        present = tile.has_data().reshape(tile.shape)
        if not present.all():
            cells, terrain, constraints = jax.tree.map(
                lambda values: np.compress(present.ravel(), values, -1),
                (cells, terrain, constraints),
            )
        return PairTile(recipe, present, cells, channels, terrain, constraints, choices)

    @cached_property
    def observed(self) -> Observed:
        return map_cells(observe, self.cells, channels=self.channels)

    @property
    def sees_ground(self) -> bool:
        """Whether anything but a model of the canopy says where the terrain is."""
        return self.terrain.known or has_terrain_prior(self.recipe) or self.cells.channels > 1

    def search(self, model: TwoLayer, constraints: Constraints) -> Search[TwoLayer]:
        with np.errstate(all="ignore"):
            return pair_search(model, constraints, self.observed.kz, self.observed.geometry)

    def require_ground(self) -> None:
        if not self.sees_ground:
            raise InputError(
                f"One channel cannot tell terrain from canopy, as {self.recipe.method} must. Add "
                "a known `ground_height` to the stack, or use --method sinc."
            )

    def spread(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """PerCell of the present cells on the tile's two axes."""
        whole = np.full((*values.shape[:-1], *self.present.shape), fill, values.dtype)
        whole[..., self.present] = values
        return whole

    def median(
        self, values: PerCell, near: Neighbourhood, period: PerCell | None = None
    ) -> PerCell:
        """`sliding_median` over the usable cells."""
        usable = self.spread(np.where(self.observed.status == Status.GOOD, values, np.nan))
        periods = None if period is None else self.spread(period)
        run = compiled(sliding_median, ("reach", "step"))
        return np.asarray(run(usable, periods, reach=near.reach, step=near.step))[self.present]

    def median_terrain(self, height: PerCell, near: Neighbourhood) -> PerCell:
        """The median terrain height (m), taken about what is known of it so that relief stays."""
        with np.errstate(divide="ignore"):
            period = 2 * np.pi / np.abs(self.observed.kz)
        centre = np.asarray(self.terrain.centre)
        return centre + self.median(height - centre, near, period)

    def ground(self, near: Neighbourhood, strict: bool = False) -> tuple[Ground, bool]:
        """The terrain under each line, and whether it is the median of its neighbourhood."""
        self.require_ground()
        ground = map_cells(_locate, (self.observed, self.terrain), strict=strict)
        if near.halo == (0, 0) or self.terrain.known or self.observed.channels == 1:
            return ground, False
        step = math.ceil(near.halo[0] / 3) or 1, math.ceil(near.halo[1] / 3) or 1
        sparse = Neighbourhood((near.halo[0] // step[0], near.halo[1] // step[1]), step)
        return Ground(
            self.median_terrain(ground.height, near),
            self.median(ground.variance, sparse) / near.gain(self.recipe),
            self.median(ground.unseen, sparse),
            self.median(ground.ambiguous.astype(ground.height.dtype), sparse) > 0.5,
        ), True

    def estimate(self, variables: dict[str, Variable], assumption: str) -> Estimate:
        """The method's variables with the choices made, and NaN where there is no estimate."""
        unusable = np.isin(variables["status"].values, [Status.NO_DATA, Status.TOO_FEW_LOOKS])
        for name, (values, *labels) in variables.items():
            if name == "status":
                values = self.spread(values, Status.NO_DATA)
            else:
                values = self.spread(np.where(unusable, np.nan, values))
            variables[name] = Variable(values.reshape(*values.shape[:-2], -1), *labels)
        notes = {"channels": self.channels.describe(), "assumption": assumption}
        return Estimate(variables | self.choices, notes)


def pair_method(
    summary: str,
    run: Callable[[Tile, Recipe], Estimate],
    neighbourhood: Callable[[Recipe], Neighbourhood] = lambda recipe: Neighbourhood((0, 0)),
    reads: tuple[str, ...] = (*FOREST_KEYS, "median", "volume_shift"),
) -> Method:
    """A `Method` that asks for what its median and its sublooks need."""
    return Method(
        summary,
        run,
        lambda recipe: neighbourhood(recipe).halo,
        sublook_margin,
        reads=(*PAIR_KEYS, *reads),
    )
