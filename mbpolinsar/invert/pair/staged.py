"""`three-stage` (Cloude and Papathanassiou 2003), and the methods that vary its last stage.

The first stage fits a line to the coherences of one baseline. The second takes the ground from
one of its intersections with the unit circle. The third minimises the distance between the highest
channel's coherence and exp(i kz z0) gamma_V, over the height and the extinction (Cloude 2005,
eq. 32 and 33). It assumes that this channel holds no ground, and that nothing decorrelates in time.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mbpolinsar.errors import InputError
from mbpolinsar.invert.bounds import Constraints, Search, without_values
from mbpolinsar.invert.catalogue import recipe_model
from mbpolinsar.invert.cell_fit import CellFit
from mbpolinsar.invert.estimate import Problem, estimate, minima, objective
from mbpolinsar.invert.method import Cells, Estimate, Tile, Variable
from mbpolinsar.invert.misfits.line import CERTAIN, Line
from mbpolinsar.invert.pair.canopy import LineEnds, Target, match_coherence, pair_search
from mbpolinsar.invert.pair.heights import broadcasting, penetration_depth
from mbpolinsar.invert.pair.observed import ChannelChoice, Observed, observe
from mbpolinsar.invert.pair.outcome import (
    conclude_pair,
    fit_variables,
    with_terrain_errors,
)
from mbpolinsar.invert.pair.pair_tile import Neighbourhood, PairTile, pair_method
from mbpolinsar.invert.pair.settings import (
    canopy_constraints,
    require_extinction,
    with_alpha,
    x_band_constraints,
)
from mbpolinsar.invert.pair.terrain import Ground, Terrain, locate_ground
from mbpolinsar.invert.prior import NORMAL, Prior
from mbpolinsar.models import Exponential, Geometry, OffsetCanopy, Profile, TwoLayer
from mbpolinsar.models.acquisition import QUAD_POL
from mbpolinsar.numerics.angles import refuses_degrees
from mbpolinsar.numerics.batches import Shared, map_cells
from mbpolinsar.numerics.matrices import fold
from mbpolinsar.numerics.split import Real, phasor, select
from mbpolinsar.numerics.sums import materialise
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal import ground as lines
from mbpolinsar.signal.coherence import PairCovariance, axes_first, pair_channels
from mbpolinsar.solve import Solution

# The searches are those of the canopy alone, and with the terrain.
Staged = tuple[Observed, Terrain, Search, Search, Ground]


def _searches(
    model: TwoLayer, constraints: Constraints, observed: Observed, terrain: Terrain
) -> list[Search]:
    return [
        pair_search(model, {**constraints, "ground_height": level}, observed.kz, observed.geometry)
        for level in (0.0, terrain.constraint(observed.kz))
    ]


def _last_stage(
    cells: Staged, shift: Real, pooled: bool, joint: bool
) -> tuple[CellFit, dict[str, Array]]:
    """Fit the canopy over `ground`; if `joint`, refit everything and return each channel's mu."""
    observed, terrain, canopy, search, ground = cells
    kz, geometry = observed.kz, observed.geometry
    height = terrain.settle(ground.height, kz)
    on_ground = phasor(kz * height)
    highest, is_highest = observed.highest(on_ground)
    volume = highest + (lines.Line.through(on_ground, highest).crossings()[0] - highest) * shift
    target = materialise(Target(volume * on_ground.conj(), canopy, kz, geometry))
    found = match_coherence(target)

    x = search.point(target.model(found.x).values() | {"ground_height": height})
    # Only a median, or a map in place of a second channel, adds to what the cell itself says.
    outside = pooled or (observed.channels == 1 and not terrain.known)
    precision = 1 / ground.variance if outside else jnp.zeros_like(kz)
    anchor = {"ground_height": Prior(height, precision, jnp.full_like(kz, NORMAL))}
    model, prior = LineEnds(search, kz, geometry), Prior.stacked(anchor, search.names, x)
    line = Line(observed, jnp.full_like(kz, 0.0 if joint else CERTAIN))
    problem, ratios = Problem(model, line, search.lower, search.upper, prior), {}
    if joint:
        posterior = estimate(problem, minima(problem, x[:, None]))
        share, residual, _ = line.place(model.predict(posterior.x))
        ordered = jnp.sort(share / jnp.maximum(1 - share, 1e-6), 0)
        ratios = {f"ground_to_volume_{number}": mu for number, mu in enumerate(ordered, 1)}
    else:
        shifted = replace(observed, points=select(is_highest, volume, observed.points))
        problem = problem._replace(misfit=line._replace(observed=shifted))
        staged = Solution(x, found.cost, *objective(x, problem)[1:], found.converged, found.cost)
        staged = jax.tree.map(lambda leaf: leaf[..., None, :], staged)
        posterior, residual = estimate(problem, staged, refined=False), jnp.sqrt(2 * found.cost)
    fit = conclude_pair(search, posterior, residual, observed, terrain)
    return with_terrain_errors(fit, ground.unseen, ground.ambiguous), ratios


def _median(recipe: Recipe) -> Neighbourhood:
    return Neighbourhood.square(recipe.median or 1)


def _fit(
    scene: PairTile, model: TwoLayer, constraints: Constraints, joint: bool = False
) -> tuple[CellFit, dict[str, np.ndarray]]:
    ground, pooled = scene.ground(_median(scene.recipe))
    with np.errstate(all="ignore"):
        searches = _searches(model, constraints, scene.observed, scene.terrain)
    cells = scene.observed, scene.terrain, *searches, ground
    return map_cells(_last_stage, cells, scene.recipe.volume_shift, pooled=pooled, joint=joint)


def _assumption(scene: PairTile) -> str:
    if scene.recipe.volume_shift:
        return f"the pure volume lies lambda = {scene.recipe.volume_shift:g} along the line"
    return "mu_min = 0: the highest channel holds no ground"


def _run_three_stage(tile: Tile, recipe: Recipe) -> Estimate:
    scene, model = PairTile.of(tile, recipe), recipe_model(recipe)
    fit, _ = _fit(scene, model, canopy_constraints(model, scene.constraints))
    return scene.estimate(fit_variables(fit, model), _assumption(scene))


def _run_six_parameter(tile: Tile, recipe: Recipe) -> Estimate:
    scene, model = PairTile.of(tile, recipe), recipe_model(recipe)
    fit, ratios = _fit(scene, model, canopy_constraints(model, scene.constraints), joint=True)
    variables = fit_variables(fit, model)
    for name, ratio in ratios.items():
        description = "linear ground-to-volume ratio mu; the channels are numbered from the least"
        variables[name] = Variable(ratio, "1", description)
    assumption = "of the solutions that fit equally, the one reached from the three-stage result"
    return scene.estimate(variables, assumption)


def _run_canopy_depth(tile: Tile, recipe: Recipe) -> Estimate:
    scene = PairTile.of(tile, recipe)
    model = recipe_model(recipe.model_copy(update={"profile": recipe.profile or "offset-canopy"}))
    if not isinstance(model.volume, OffsetCanopy):
        raise InputError("canopy-depth fits the offset-canopy profile. For others use three-stage.")
    require_extinction(model, scene.constraints, "about 0.2 at L band")
    fit, _ = _fit(scene, model, canopy_constraints(model, scene.constraints))
    depth = fit.values["height"] * fit.values["crown_fraction"]
    variables = fit_variables(fit, model)
    variables["canopy_depth"] = Variable(np.asarray(depth), "m", "depth of the crowns")
    return scene.estimate(variables, _assumption(scene))


def _depth(cells: tuple[Shared[TwoLayer], dict[str, Array], Array, Geometry]) -> Array:
    model, values, kz, geometry = cells
    return penetration_depth(model.value.replace(**values).volume, kz, geometry)


def _run_fixed_extinction(tile: Tile, recipe: Recipe) -> Estimate:
    scene, model = PairTile.of(tile, recipe, "HH"), with_alpha(recipe_model(recipe))
    fit, _ = _fit(scene, model, x_band_constraints(model, scene.constraints))
    variables = fit_variables(fit, model)
    for suffix, description in [("", "decorrelation"), ("_std", "standard deviation of alpha")]:
        alpha = variables.pop(f"temporal_coherence{suffix}")
        variables[f"alpha{suffix}"] = alpha._replace(description=description)
    canopy = Shared.of(model), fit.values, scene.observed.kz, scene.observed.geometry
    description = "depth of the volume's phase centre below the top"
    variables["penetration_depth"] = Variable(map_cells(_depth, canopy), "m", description)
    return scene.estimate(variables, _assumption(scene) + "; alpha is real and acts on the volume")


@refuses_degrees
def three_stage(
    covariance: PairCovariance,
    kz: Real,
    incidence: Real,
    looks: Real,
    profile: Profile | None = None,
    parameters: Constraints | None = None,
    *,
    volume_shift: Real = 0.0,
    slope: Real = 0.0,
    pol: tuple[str, ...] | None = None,
    joint: bool = False,
) -> dict[str, Array]:
    """Height, terrain and extinction of a pair (Cloude 2005, eq. 32 and 33), with their `*_std`.

    Args:
        covariance: (..., 6, 6) in the Pauli basis, or (..., 4, 4) or (..., 2, 2) in that of `pol`.
        kz: Of the pair, kz_2 - kz_1, in rad/m.
        incidence: Radians, as is the range `slope`.
        looks: Independent looks.
        profile: `Exponential` by default.
        parameters: A value fixes a parameter, such as `ground_height`; (lower, upper) bounds it.
        volume_shift: Lambda: how far the pure volume lies beyond the highest channel, as a share
            of the way to the unit circle.
        pol: The channels; HH, HV, VV, or HH, HV, or HV by default.
        joint: Go on to the least squares of eq. 28, and add `ground_to_volume_1` and so on.

    Returns:
        Each parameter by name, its `*_std`, `residual` and `status`, shaped like the cells.
    """
    size, constraints = pair_channels(covariance), dict(parameters or {})
    given = constraints.pop("ground_height", None)
    channels = ChannelChoice.of(pol or {1: ("HV",), 2: ("HH", "HV"), 3: QUAD_POL}[size])
    if len(channels.pol) != size or (size == 1 and (given is None or isinstance(given, tuple))):
        raise InputError(
            f"This covariance has {size} channel(s) per track: `pol` must name as many, and one "
            "channel needs a known `ground_height` in `parameters`."
        )
    model = TwoLayer(Exponential() if profile is None else profile)
    canopy = model.values(), canopy_constraints(model, constraints)
    arguments = canopy, given, kz, incidence, slope, looks, volume_shift
    return _three_stage(covariance, arguments, without_values(model), channels, joint)


@partial(jax.jit, static_argnames=("channels", "joint"))
def _three_stage(
    covariance: Array, arguments: tuple, model: Shared, channels: ChannelChoice, joint: bool
) -> dict[str, Array]:
    shape = jnp.broadcast_shapes(covariance.shape[:-2], *map(jnp.shape, jax.tree.leaves(arguments)))
    folded = fold(axes_first(covariance, 2, shape)).reshape(*covariance.shape[-2:], -1)

    def kernel(cells: tuple) -> dict[str, Array]:
        (values, constraints), given, kz, incidence, slope, looks, shift = cells
        observed = observe(
            Cells(folded, jnp.stack([0 * kz, kz]), incidence, slope, looks), channels
        )
        terrain = Terrain.of(given, jnp.zeros_like(kz))
        searches = _searches(model.value.replace(**values), constraints, observed, terrain)
        staged: Any = observed, terrain, *searches, locate_ground(observed, terrain)
        fit, ratios = _last_stage(staged, shift, False, joint)
        fit = fit.without_unusable()
        found = fit.values | {f"{name}_std": std for name, std in fit.std.items()}
        for name, ratio in ratios.items():
            found[name] = jnp.where(jnp.isnan(fit.residual), jnp.nan, ratio)
        return found | {"residual": fit.residual, "status": fit.status}

    return broadcasting(kernel, arguments, shape)


THREE_STAGE = pair_method(
    "one pair: line, ground, then height and extinction", _run_three_stage, _median
)
SIX_PARAMETER = pair_method(
    "one pair: least squares with a ground-to-volume ratio per channel", _run_six_parameter, _median
)
CANOPY_DEPTH = pair_method(
    "one pair: height and crown depth at a given extinction", _run_canopy_depth, _median
)
FIXED_EXTINCTION = pair_method(
    "one pair: HH and HV at a given extinction, for X band", _run_fixed_extinction, _median
)
