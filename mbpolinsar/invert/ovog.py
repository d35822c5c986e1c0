"""An oriented volume over ground, fitted to HH, HV and VV on all baselines (`ovog`).

Channel c has the coherence exp(i kz z0) (gamma_V(sigma_c) + mu_c) / (1 + mu_c), where HV's
extinction is the mean of those of H and V (Zhou and Cloude 2006, eq. 3 to 5). The unknowns are the
height, the terrain z0, both extinctions and each channel's ground-to-volume ratio mu_c.

The cost is the covariance matching of `misfits.channels`, with a weak prior on the two-way loss
through the canopy. It assumes that the volume's axes are H and V, and with two tracks that HV
holds no ground.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.errors import InputError
from mbpolinsar.invert.bounds import Search, search_period, tile_constraints
from mbpolinsar.invert.catalogue import recipe_model, with_terms
from mbpolinsar.invert.estimate import (
    Fit,
    Flag,
    Given,
    PerCell,
    Posterior,
    Problem,
    Starts,
    conclude,
    estimate,
    fit_cells,
    linearised,
    minima,
)
from mbpolinsar.invert.method import FOREST_KEYS, Cells, Estimate, Method, Tile
from mbpolinsar.invert.misfits.channels import Channels, Observed, Predicted
from mbpolinsar.invert.starts import best_starts, candidates, terrain_nodes
from mbpolinsar.invert.status import Status
from mbpolinsar.models import Geometry
from mbpolinsar.models.acquisition import QUAD_POL
from mbpolinsar.models.geometry import DB_PER_NEPER
from mbpolinsar.models.near_field import Canopy
from mbpolinsar.models.oriented import OrientedVolume, OVoG, ratio_name
from mbpolinsar.models.parameters import Model
from mbpolinsar.models.two_layer import thermal_noise
from mbpolinsar.numerics.batches import constant, is_traced, lanes_of, map_cells, namespace
from mbpolinsar.numerics.matrices import diagonal, unfold
from mbpolinsar.numerics.split import Real, Split, select, stack
from mbpolinsar.numerics.sums import materialise
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.channels import channel_vector
from mbpolinsar.signal.whitening import pair_kz
from mbpolinsar.solve.levenberg import Point, Solution
from mbpolinsar.solve.starts import search_grid

EXTINCTIONS = ("extinction", "extinction_h", "extinction_v")
# Coherence says little about extinction, and a shorter, opaque canopy mimics a taller, clear one.
# So the two-way loss through the canopy has a weak prior: log(loss + offset) is normal, with a
# median loss of 3 dB, and two standard deviations reach from 0 to 19 dB, which hides the ground.
_TYPICAL_LOSS, _LOSS_OFFSET, _LOSS_SPREAD = 3.0, 1.0, 0.8
_SUSPICIOUSLY_GOOD = 0.3  # a dispersion below which the fit is tried again without that prior
_LOADING = 0.01
_GRID = 16, 10  # soil levels, at least, and heights
_RIVAL_START = 3.0  # a further start is followed up if its cost is within this factor of the first


class Sight(Protocol):
    """How a radar sees a model, as a pytree with the cell axis last."""

    def in_bands(self, model: Any) -> Any:
        """The model, with any value that depends on frequency shaped (band, cell)."""

    def coherences(self, canopy: Canopy, geometry: Geometry) -> tuple[list[Split], Real]:
        """Those of each layer, shaped (pair, channel, band, cell), and a further residual."""


class _FarField(NamedTuple):
    kz: Float[Array, "pair 1 cell"]

    def in_bands(self, model: OVoG) -> OVoG:
        return model

    def coherences(self, canopy: Canopy, geometry: Geometry) -> tuple[list[Split], Real]:
        return canopy.layers(self.kz, geometry), 0.0


def extent(model: Model) -> tuple[Real, Real]:
    """The soil's level, and the depth (m) of the tallest layer on it: by the parameters' names."""
    values, declared = model.values(), model.parameters()
    soil = values.pop("ground_height", 0.0)
    lengths = [name for name in values if declared[name].units == "m"]
    depths = [values[name] for name in [n for n in lengths if n.endswith("height")] or lengths]
    return soil, reduce(namespace(values).maximum, depths, 0.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Oriented:
    """An `OVoG` in the channels `pol`, with the prior on its loss: a `Forward`."""

    search: Search
    sight: Sight
    geometry: Geometry
    prior_weight: PerCell
    pol: tuple[str, ...] = field(metadata={"static": True})

    @property
    def unknowns(self) -> int:
        return len(self.search.names)

    def predict(self, x: Point) -> tuple[Predicted, Predicted]:
        def at(x: Point) -> Predicted:
            model = self.search.at(x)
            canopy = self._canopy(model)
            layers, penalty = self.sight.coherences(canopy, self.geometry)
            values, noise = model.values(), self._noise(model) + jnp.zeros_like(x[0])
            path = self._loss_per_extinction(values.get("height", extent(model)[1]))
            losses = [values[name] * path for name in self.search.names if name in EXTINCTIONS]
            loss = jnp.stack(losses) if losses else jnp.full_like(x[:1], _TYPICAL_LOSS)
            distance = jnp.log((loss + _LOSS_OFFSET) / (_TYPICAL_LOSS + _LOSS_OFFSET))
            penalties = distance / _LOSS_SPREAD * self.prior_weight, penalty + jnp.zeros_like(x[:1])
            return Predicted(canopy.mixed(materialise(layers)), noise, jnp.concatenate(penalties))

        return linearised(at, x)

    def project(self, observed: Observed, values: Mapping[str, Real]) -> tuple[Point, PerCell]:
        """The point with these `values`, a typical loss and the best ratios; and the cost left."""
        search, used = self.search, observed.looks > 0
        height = (search.named() | dict(values))["height"]
        typical = _TYPICAL_LOSS / jnp.maximum(self._loss_per_extinction(height), 1e-3)
        model = search.at(search.point({**values, **dict.fromkeys(EXTINCTIONS, typical)}))
        layers, penalty = self.sight.coherences(self._canopy(model), self.geometry)
        ground, volume = materialise(layers)
        line = (ground - volume) * used
        offset = (observed.pairs() / observed.signal_share - volume) * used
        share = line.dot(offset).sum((0, 2)) / (line.power().sum((0, 2)) + 1e-12)
        limits = (self._ratios(search.at(bound)) for bound in (search.lower, search.upper))
        ratio = jnp.clip((share / jnp.maximum(1 - share, 1e-6))[:, None], *limits)
        best = {ratio_name(name): ratio[row, 0] for row, name in enumerate(self.pol)}
        cost = (offset - line * (ratio / (1 + ratio))).power().sum((0, 1, 2))
        return search.point(model.values() | best), cost + penalty**2 / observed.looks.max(0)

    def _canopy(self, model: Any) -> Canopy:
        """The ground and the volume."""
        model = self.sight.in_bands(model)
        each = [model.layers(name) for name in self.pol]

        def layers(kz: Array, geometry: Geometry) -> list[Split]:
            def channel(values: dict[str, Real]) -> list[Split]:
                both = each[0].replace(**values).layer_coherences(kz, geometry)
                return list(map(Split.of, jnp.broadcast_arrays(*both)))

            return jax.vmap(channel, out_axes=-3)(stack([own.values() for own in each]))

        volume = 1 / (1 + self._ratios(model))
        return Canopy(layers, [1 - volume, volume], *extent(model))

    def _noise(self, model: Model) -> Real:
        """The share of noise that the coherences leave out."""
        return thermal_noise(model)

    def _ratios(self, model: Any) -> Float[Array, "channel #band cell"]:
        values = model.values()
        return stack([jnp.atleast_2d(values[ratio_name(name)]) for name in self.pol])

    def _loss_per_extinction(self, height: Real) -> Array:
        """Two-way loss of power (dB) through the canopy for an extinction of 1 dB/m."""
        return self.geometry.attenuation(DB_PER_NEPER / 2) * height


def _starts(per_cell: tuple[Oriented, Observed, PerCell], grid: tuple[int, int]) -> Starts:
    model, observed, longest = per_cell
    search = model.search
    table = candidates(
        search, grid[1], counts={"height": grid[1]} if "height" in search.names else {}
    )

    def costs(soil: PerCell) -> Float[Array, "candidate cell"]:
        def one(row: dict[str, Array]) -> PerCell:
            return model.project(observed, row | {"ground_height": soil})[1]

        return jax.vmap(one)(table) if table else one({})[None]

    found = search_grid(costs, *terrain_nodes(search, longest, grid[0]))
    starts, cost = best_starts(search, table, found, longest)
    levels = dict(zip(search.names, starts, strict=True))
    starts = jax.vmap(lambda row: model.project(observed, row)[0], out_axes=1)(levels)
    return jnp.where(cost <= _RIVAL_START * cost[0] + 0.01, starts, jnp.nan)


def grid_starts(
    model: Oriented, misfit: Channels, longest: PerCell, usable: Flag, grid: tuple[int, int]
) -> Starts:
    """The best points of a `grid` of soil levels and heights; `longest` is the largest kz."""
    inputs, lanes = constant((model, misfit.observed, longest)), misfit.solver(0)["lanes"]
    size = lanes if len(misfit.observed.looks) == 1 else 1  # bands fill the vectors
    starts = map_cells(_starts, inputs, where=usable, size=size, grid=grid)
    return namespace(starts, usable).where(usable, starts, np.nan)


def estimate_oriented(model: Oriented, misfit: Channels, starts: Starts) -> Posterior:
    """Refine the `starts`. Data without speckle need no prior, and get none."""
    xp, bounds = namespace(model, misfit), (model.search.lower, model.search.upper)

    def weighted(prior_weight: PerCell) -> Problem:
        return Problem(replace(model, prior_weight=prior_weight), misfit, *bounds)

    def solved(prior_weight: PerCell, starts: Starts) -> tuple[Posterior, Solution, PerCell]:
        problem = constant(weighted(prior_weight))
        found = minima(problem, starts)
        return estimate(problem, found, refined=False), found, prior_weight

    aided = solved(model.prior_weight, starts)
    suspicious = (aided[0].speckle.dispersion < _SUSPICIOUSLY_GOOD) & (misfit.freedom > 1)
    first = np.arange(starts.shape[1])[:, None] == 0
    again = xp.where(suspicious & first, aided[0].x[:, None], np.nan)
    unaided = solved(0 * model.prior_weight, again)
    exact = suspicious & unaided[0].speckle.details["speckle_free"]
    posterior, found, weight = select(exact, unaided, aided)
    # Derivatives take long to compile, so only the chosen minimum gets them.
    x = estimate(weighted(weight), found).x if is_traced((model, misfit)) else posterior.x
    return posterior._replace(x=x, ambiguous=aided[0].ambiguous)


def ovog_model(recipe: Recipe, default_terms: tuple[str, ...] = ()) -> OVoG:
    """The model that a recipe gives or names; the oriented volume where it is silent."""
    model = recipe.model
    if model is None and recipe.profile in (None, "oriented"):
        model = OrientedVolume()
    if not isinstance(model, OVoG | OrientedVolume):
        return OVoG.around(recipe_model(recipe, default_terms))
    model = model if isinstance(model, OVoG) else OVoG(model)
    if recipe.ground_profile:
        others = recipe_model(recipe.model_copy(update={"model": None, "profile": None}))
        model = replace(model, ground=others.ground)
    return with_terms(model, recipe.decorrelation, default_terms)


def ovog_constraints(model: Model, given: Mapping[str, Any], pol: Sequence[str]) -> dict[str, Any]:
    """`given`, with `extinction` standing for both, and the ratios of absent channels fixed."""
    constraints, declared = dict(given), model.parameters()
    if "extinction" in constraints.keys() - declared and "extinction_h" in declared:
        both = constraints.pop("extinction")
        constraints = {"extinction_h": both, "extinction_v": both} | constraints
    return constraints | dict.fromkeys(absent_ratios(model, pol), 0.0)


def absent_ratios(model: Model, pol: Sequence[str]) -> set[str]:
    """The model's ratios of power that none of the channels `pol` has."""
    absent = set(map(ratio_name, QUAD_POL)) - set(map(ratio_name, pol))
    endings = tuple(name.removeprefix("ground") for name in absent)
    return {name for name in model.parameters() if name.endswith(endings)}


def _observed(cells: Cells, pol: tuple[str, ...]) -> Observed:
    """The coherences of each lexicographic channel; the vectors that pick them out are real."""
    vectors = np.array([channel_vector(name, pol).real for name in pol])
    tracks, size = cells.tracks, len(pol)
    folded = cells.covariance.reshape(tracks, size, tracks, size, -1)
    half = (folded[:, None] * vectors[:, :, None, None, None]).sum(2)
    folded = (materialise(half)[:, :, :, None] * vectors[..., None]).sum(4)
    track, channel = np.arange(tracks), np.arange(size)
    interferometric = unfold(jnp.moveaxis(folded[:, channel, :, channel], 0, 2)[..., None, :])
    amplitude = jnp.sqrt(diagonal(interferometric.re))
    polarimetric = unfold(folded[track, :, track].mean(0)[..., None, :])
    return Observed(
        interferometric / (amplitude[:, None] * amplitude[None]),
        polarimetric,
        cells.looks[None],
        jnp.ones_like(cells.looks)[None, None, None],
    )


def _misfit(cells: Cells, pol: tuple[str, ...], parameters: int) -> Channels:
    return Channels.of(_observed(cells, pol), _LOADING, parameters)


def _fit(given: Given, pol: tuple[str, ...]) -> Fit:
    xp, cells, search = namespace(given), given.cells, given.search
    status, ones = cells.input_status(), xp.ones_like(cells.looks)
    model = Oriented(search, _FarField(pair_kz(cells.kz)[:, None]), cells.geometry, ones, pol)
    size = lanes_of(cells.tracks)
    misfit = map_cells(_misfit, cells, size=size, pol=pol, parameters=model.unknowns)
    starts = grid_starts(model, misfit, xp.ptp(cells.kz, 0), status == Status.GOOD, _GRID)
    found = estimate_oriented(model, misfit, starts)
    details = found.speckle.details
    fit = conclude(search, found, details["residual"], details["poor"], status)
    return Fit(fit, found, ones, None)


def _run(tile: Tile, recipe: Recipe) -> Estimate:
    one_baseline = tile.cells.tracks == 2
    if len(tile.pol) == 1:
        raise InputError("The method ovog needs two or three channels. For one, use two-layer.")
    # One baseline has no observation to spare for noise, nor for ground in HV.
    model = ovog_model(recipe, () if one_baseline else ("noise",))
    given = ovog_constraints(model, tile_constraints(tile, recipe), tile.pol)
    notes = {"prior": "a weak prior holds the two-way loss through the canopy near 0 to 19 dB"}
    if one_baseline and "ground_ratio_hv" not in given:
        given["ground_ratio_hv"] = 0.0
        notes["assumption"] = "with two tracks, HV is taken to hold no ground"
    search = Search.of(model, given, search_period(tile.cells.kz))
    fit = fit_cells(_fit, Given(tile.cells, search), where=tile.has_data(), pol=tile.pol)
    variables = fit.cells.variables(model)
    for name in absent_ratios(model, tile.pol):
        del variables[name], variables[f"{name}_std"]
    misfit = "RMS misfit of the channels' coherences"
    variables["residual"] = variables["residual"]._replace(description=misfit)
    return Estimate(variables, notes)


OVOG = Method(
    "oriented volume over ground, for crops: separate H and V extinctions", _run, reads=FOREST_KEYS
)
