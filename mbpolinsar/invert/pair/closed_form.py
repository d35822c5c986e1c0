"""The methods `dem-difference`, `sinc` and `phase-amplitude` (Cloude 2005, eq. 31, 36 and 37).

Their standard deviations are those of speckle; each also has a bias of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int8

from mbpolinsar.invert.bounds import Search
from mbpolinsar.invert.catalogue import recipe_model
from mbpolinsar.invert.estimate import conclude
from mbpolinsar.invert.method import CANOPY_KEYS, TERRAIN_KEYS, Estimate, Tile, Variable
from mbpolinsar.invert.pair.canopy import Target, match_magnitude
from mbpolinsar.invert.pair.heights import elevation, phase_amplitude_height
from mbpolinsar.invert.pair.observed import Observed
from mbpolinsar.invert.pair.outcome import cell_status
from mbpolinsar.invert.pair.pair_tile import Neighbourhood, PairTile, pair_method
from mbpolinsar.invert.pair.settings import canopy_constraints, free_canopy
from mbpolinsar.invert.pair.terrain import Ground, PerCell, Terrain, locate_ground
from mbpolinsar.invert.status import Status
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics.batches import map_cells
from mbpolinsar.numerics.split import Split, phasor
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.ground import (
    angle,
    ground_gradients,
    speckle_variances,
    variance_along,
)

_COURSE_MEDIAN = 21  # samples


class Heights(NamedTuple):
    """Values and standard deviations in metres, by name."""

    values: dict[str, tuple[PerCell, PerCell]]
    status: Int8[Array, " cell"]

    def variables(self) -> dict[str, Variable]:
        found = {"status": Variable(np.asarray(self.status), "1", "quality of the estimate")}
        for name, (value, std) in self.values.items():
            description = TwoLayer().parameters()[name].description
            found[name] = Variable(np.asarray(value), "m", description)
            found[f"{name}_std"] = Variable(
                np.asarray(std), "m", f"standard deviation of {name} from speckle"
            )
        return found


def _phase_variance(coherence: Split, looks: PerCell) -> PerCell:
    return jnp.minimum(speckle_variances(coherence, looks)[1] / coherence.power(), jnp.pi**2 / 3)


def _dem_difference(per_cell: tuple[Observed, Terrain]) -> Heights:
    observed, terrain = per_cell
    kz, local = observed.kz, observed.kz * observed.geometry.stretch()
    variances = _phase_variance(observed.points, observed.looks)
    if terrain.known or observed.channels == 1:
        ground, variance, *_ = locate_ground(observed, terrain)
    else:
        ground = terrain.nearest(angle(observed.points[1]) / kz, kz)
        variance = variances[1] / kz**2
    height = elevation(observed.points[0] * phasor(-kz * ground), local)
    std = jnp.sqrt(variances[0] + variance * kz**2) / jnp.abs(local)
    return Heights(
        {"height": (height, std), "ground_height": (ground, jnp.sqrt(variance))},
        cell_status(observed, height, {Status.POOR_FIT: height < -3 * std}),
    )


def _sinc(per_cell: tuple[Observed, Search]) -> Heights:
    observed, search = per_cell
    target = Target(observed.points[0], search, observed.kz, observed.geometry)
    found = match_magnitude(target, observed.looks)
    fit = conclude(search, found, found.cost, jnp.zeros_like(found.converged), observed.status)
    return Heights({"height": (fit.values["height"], fit.std["height"])}, fit.status)


def _phase_amplitude(
    per_cell: tuple[Observed, Ground], epsilon: float, own_ground: bool
) -> Heights:
    observed, ground = per_cell
    kz, local, volume = observed.kz, observed.kz * observed.geometry.stretch(), observed.points[0]

    def estimate(volume: Split) -> PerCell:
        return phase_amplitude_height(volume.complex(), kz * ground.height, local, epsilon)

    height = estimate(volume)
    gradient = jax.grad(lambda volume: estimate(volume).sum())(volume)
    variance = ground.variance * (kz / local) ** 2
    if own_ground:
        # The volume channel's speckle moves the ground too.
        shifts = ground_gradients(volume, observed.points[1]) / local
        gradient = gradient - shifts[0]
        variance = variance_along(observed.points[1], shifts[1], observed.looks)
    variance += variance_along(volume, gradient, observed.looks)
    std = jnp.sqrt(jnp.fmin(variance, jnp.pi**2 / (3 * local**2)))
    std, ground_std = (jnp.hypot(s, ground.unseen) for s in (std, jnp.sqrt(ground.variance)))
    return Heights(
        {"height": (height, std), "ground_height": (ground.height, ground_std)},
        cell_status(observed, height, {Status.AMBIGUOUS: ground.ambiguous}),
    )


def _run_dem_difference(tile: Tile, recipe: Recipe) -> Estimate:
    scene = PairTile.of(tile, recipe, "HH-VV")
    scene.require_ground()
    heights = map_cells(_dem_difference, (scene.observed, scene.terrain))
    assumption = "the volume channel's phase centre is at the top of the canopy"
    return scene.estimate(heights.variables(), assumption)


def _run_sinc(tile: Tile, recipe: Recipe) -> Estimate:
    scene, model = PairTile.of(tile, recipe, "HH-VV"), recipe_model(recipe)
    constraints, assumption = scene.constraints, "no ground in the volume channel"
    if "extinction" in free_canopy(model, constraints) and "extinction" not in constraints:
        constraints = constraints | {"extinction": np.zeros_like(scene.observed.kz)}
        assumption += ", and no extinction"
    constraints = canopy_constraints(model, constraints, only="height")
    search = scene.search(model, {**constraints, "ground_height": 0.0})
    heights = map_cells(_sinc, (scene.observed, search))
    return scene.estimate(heights.variables(), assumption)


def _course_median(recipe: Recipe) -> Neighbourhood:
    if recipe.median is not None:
        return Neighbourhood.square(recipe.median)
    azimuth, across = (_COURSE_MEDIAN // 2 // stride for stride in recipe.stride)
    return Neighbourhood((azimuth, across))


def _run_phase_amplitude(tile: Tile, recipe: Recipe) -> Estimate:
    scene = PairTile.of(tile, recipe, "HH-VV")
    ground, pooled = scene.ground(_course_median(recipe), strict=True)
    own_ground = not (pooled or scene.terrain.known or scene.observed.channels == 1)
    per_cell = scene.observed, ground
    heights = map_cells(_phase_amplitude, per_cell, recipe.epsilon, own_ground=own_ground)
    assumption = f"no ground in the volume channel; epsilon = {recipe.epsilon:g}"
    return scene.estimate(heights.variables(), assumption)


DEM_DIFFERENCE = pair_method(
    "one pair: the gap between two phase centres", _run_dem_difference, reads=TERRAIN_KEYS
)
SINC = pair_method(
    "one pair: height from the coherence magnitude alone", _run_sinc, reads=CANOPY_KEYS
)
PHASE_AMPLITUDE = pair_method(
    "one pair: phase centre plus a share of the sinc height",
    _run_phase_amplitude,
    _course_median,
    (*TERRAIN_KEYS, "median", "epsilon"),
)
