"""One fit to every frequency, channel and baseline of a ground-based sweep.

The cost is the covariance matching of `misfits.channels`, summed over the sub-bands and weighted
by their independent looks. By default the model is the oriented volume over ground of Zhou and
Cloude (2006), with the unknowns and the prior of `ovog`, and with phases from exact ranges. It
assumes a level ground and an evenly lit plant. To the estimator, a whole sweep is one cell.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int8

from mbpolinsar.errors import InputError
from mbpolinsar.invert.bounds import Constraints, Search
from mbpolinsar.invert.estimate import (
    PerCell,
    Posterior,
    Problem,
    Starts,
    minima,
    status_flags,
)
from mbpolinsar.invert.misfits.channels import Channels, Observed
from mbpolinsar.invert.ovog import (
    EXTINCTIONS,
    Oriented,
    estimate_oriented,
    extent,
    grid_starts,
    ovog_constraints,
)
from mbpolinsar.invert.starts import candidates
from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.models import Acquisition, Geometry, OVoG
from mbpolinsar.models.acquisition import transformed
from mbpolinsar.models.channel_ratios import ChannelRatios
from mbpolinsar.models.mast import Mast, two_way_wavenumber
from mbpolinsar.models.near_field import Canopy, Footprint, near_field_coherences, pair_phases
from mbpolinsar.models.oriented import Dispersive, ratio_name
from mbpolinsar.models.oriented_covariance import channel_rows
from mbpolinsar.models.parameters import Model, seen_at
from mbpolinsar.numerics.batches import constant, each_cell, map_cells, namespace, per_cell_map
from mbpolinsar.numerics.matrices import diagonal
from mbpolinsar.numerics.split import Real, Split, stack
from mbpolinsar.signal.sweep.bands import MOST_BANDS, Bands
from mbpolinsar.signal.whitening import track_pairs
from mbpolinsar.solve.levenberg import Point
from mbpolinsar.solve.starts import pick

_LOADING = 5e-3
_GRID = 32, 48  # soil levels and heights
_LEVELS = ("height", "ground_height")
_MOST_STARTS = 6  # from a table of a covariance model's own parameters
_LEAF_LEVELS = (np.arange(32) + 0.5) / 32

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


class SweepFit(NamedTuple):
    """Every parameter's value and standard deviation (0 if fixed), and doubts about them.

    `misfit` is chi-square over what speckle would give, and `status` the first of the `doubts`. A
    parameter is `undetermined` if the data fail to halve the spread that its bounds and its prior
    give it. With the `soil_hidden` in every channel, its level and the height are undetermined
    too, whatever their local standard deviations. The total `uncertainty` adds to `std` that every
    view shows the same finite set of scatterers.
    """

    values: dict[str, Scalar]
    std: dict[str, Scalar]
    coherence: Complex[Array, "pair channel band"]
    misfit: Scalar
    status: Int8[Array, ""]
    doubts: dict[Status, Flag]
    undetermined: dict[str, Flag]
    soil_hidden: Flag
    uncertainty: Mapping[str, Scalar] = {}


class SweepProblem(eqx.Module):
    """What a sweep's fit works on, as a pytree; `sweep_problem` makes one.

    `bands` hold the channels `pol`. The model's power laws start from `centre_frequency` (Hz).
    `sparsity` is one over the effective number of scatterers in each of the independent `views`.
    """

    bands: Bands
    mast: Mast
    pol: tuple[str, ...] = eqx.field(static=True)
    model: Dispersive
    constraints: Constraints
    centre_frequency: Real
    footprint: Footprint | None = None
    sparsity: Real = 0.0
    views: Real = 1.0

    def fit(
        self,
        covariance: Complex[ArrayLike, "band position pol position pol"] | None = None,
        parameters: Constraints | None = None,
    ) -> SweepFit:
        """The fit as arrays, usable under jit, vmap and grad.

        `covariance` replaces `bands.covariance`. In `parameters` a value fixes a parameter and a
        pair bounds it. The `values` are differentiable in both, by the implicit function theorem
        at the minimum. The other fields count as constants.
        """
        measured: Any = self.bands.covariance if covariance is None else covariance
        bands = self.bands._replace(covariance=measured)
        if np.shape(bands.covariance) != self.bands.covariance.shape:
            raise InputError(
                f"`covariance` has shape {np.shape(bands.covariance)}, but this sweep's (band, "
                f"position, pol, position, pol) are {self.bands.covariance.shape}."
            )
        given = ovog_constraints(self.model.at_centre, parameters or {}, self.pol)
        constraints = {**self.constraints, **given}
        return fit_together([replace(self, bands=bands, constraints=constraints)])[0]


def search_ranges(mast: Mast, lowest_frequency: Real) -> dict[str, tuple[Any, Any]]:
    """Default bounds (m): soil within half a fringe of the reference, plants below the antenna."""
    xp, top = namespace(mast, lowest_frequency), mast.elevation.max()
    kz = two_way_wavenumber(lowest_frequency) * xp.ptp(mast.elevation) / mast.mean_range()
    fringe = 2 * np.pi * (len(mast.elevation) - 1) / kz
    soil = xp.minimum(fringe, top) / 2
    return {"ground_height": (-soil, soil), "height": (0.0, xp.minimum(4 * fringe, top))}


class _NearField(NamedTuple):
    """A `Sight` from a mast, at the two Gauss points of each band's width."""

    mast: Mast
    wavenumber: Float[Array, "2 band cell"]
    frequency: Float[Array, "band cell"]
    centre_frequency: PerCell
    footprint: Footprint | None

    def in_bands(self, model: Dispersive) -> OVoG:
        return seen_at(model.at(self.frequency / self.centre_frequency), self.frequency)

    def coherences(self, canopy: Canopy, geometry: Geometry) -> tuple[list[Split], Real]:
        return near_field_coherences(canopy, self.mast, self.wavenumber, geometry, self.footprint)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AnyModel(Oriented):
    """A covariance model in place of the `OVoG`, which as its `guide` leads to its starts.

    It is asked for one pair of positions at a time. `power` is that of each channel.
    """

    sight: _NearField
    guide: Oriented
    power: Float[Array, "channel cell"]

    def _canopy(self, model: Dispersive) -> Canopy:
        frequency, pol = self.sight.frequency, tuple(n.replace("VH", "HV") for n in self.pol)
        own: ChannelRatios = model.at(frequency / self.sight.centre_frequency)

        def one(values: dict[str, Real], kz: Real, incidence: Real, at: Real, power: Any) -> Array:
            pair = Acquisition(jnp.stack([0 * kz, kz]), Geometry(incidence), pol=pol)
            return own.replace(**values).coherence(pair, at, jnp.stack(power))

        def layers(kz: Array, geometry: Geometry) -> list[Split]:
            given = own.values(), kz, geometry.incidence, frequency, list(self.power)
            shape = jnp.broadcast_shapes(kz.shape, frequency.shape)
            flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), given)
            return [Split.of(jnp.moveaxis(each_cell(one)(*flat).reshape(-1, *shape), 0, -3))]

        return Canopy(layers, [jnp.ones(1)], *extent(own))

    def _noise(self, model: Model) -> Real:
        return 0.0

    def starts(self, guided: Point) -> Float[Array, "unknown start"]:
        """For one cell: those that the model makes of the guide's fit, and a table of the rest."""
        search, fitted = self.search, self.guide.search.named(guided)
        model = search.at().at_centre.model
        fitted["extinction"] = (fitted["extinction_h"] + fitted["extinction_v"]) / 2
        ratio = jnp.stack([fitted[ratio_name(name)] for name in self.pol])
        back = np.linalg.inv(channel_rows(len(self.pol)))
        t_volume, t_ground = (
            transformed(back, jnp.diag(self.power * share / (1 + ratio))) + 0j
            for share in (1, ratio)
        )
        matrices = {"t_ground": t_ground, "t_volume": t_volume}
        asked = [fitted | own for own in model.starts(model.guide().values() | fitted | matrices)]
        cell = per_cell_map(lambda leaf: leaf[..., None], search)
        others = {n: own.starts for n, own in search.declared if n in search.names - fitted.keys()}
        table = candidates(cell, _MOST_STARTS, counts={n: c for n, c in others.items() if c > 1})
        rows = zip(*(column[:, 0] for column in table.values()), strict=True)
        asked += [fitted, *(fitted | dict(zip(table, row, strict=True)) for row in rows)]
        return stack([search.point(start) for start in asked], 1)


_Cell = tuple[Oriented, Observed, PerCell, PerCell, PerCell]  # largest kz, sparsity and views


def fit_together(problems: Sequence[SweepProblem]) -> list[SweepFit]:
    """Each problem's fit. Those with alike positions, channels and models share their calls."""
    counts = [len(problem.bands.frequency) for problem in problems]
    cells = [_as_cell(problem, max(MOST_BANDS, *counts)) for problem in problems]
    xp, alike, fits = namespace(cells), defaultdict(list), {}
    for index, cell in enumerate(cells):
        alike[jax.tree.structure(cell), cell[1].coherence.shape].append(index)
    for group in alike.values():
        joined = per_cell_map(lambda *own: xp.concatenate(own, -1), *(cells[i] for i in group))
        with np.errstate(all="ignore"):
            found = map_cells(_fit, joined, size=len(group), staged=True)
        for row, index in enumerate(group):
            fit = jax.tree.map(itemgetter((..., row)), found)
            fits[index] = fit._replace(coherence=fit.coherence[..., : counts[index]])
    return [fits[index] for index in range(len(problems))]


def _as_cell(sweep: SweepProblem, band_count: int) -> _Cell:
    """Bands are padded to one count, since another would compile anew."""
    xp, bands, mast = namespace(sweep), sweep.bands.padded(band_count), sweep.mast

    def cell(values: Any) -> Any:
        return xp.asarray(values, jnp.result_type(float))[..., None]

    def split(values: Any) -> Split:
        return Split(cell(values.real), cell(values.imag))

    first, second = track_pairs(len(mast.elevation))
    with np.errstate(all="ignore"):
        signal = xp.sqrt(xp.clip(1 - bands.noise / bands.power(), 0.05, 1)).transpose(1, 2, 0)
        # One polarimetric matrix for the whole sweep: a single band's would be too noisy.
        share = (bands.joint_looks > 0) / bands.power().sum((1, 2))
        polarimetric = (bands.covariance.trace(0, 1, 3) * share[:, None, None]).sum(0)
        coherence = bands.coherence().transpose(2, 3, 1, 0)
    observed = Observed(
        split(coherence),
        split(polarimetric[..., None]),
        cell(bands.joint_looks),
        cell(signal[first] * signal[second]),
    )
    points = two_way_wavenumber(bands.frequency + np.array([[-1], [1]]) * bands.spread)
    footprint = sweep.footprint and Footprint(*map(cell, sweep.footprint))
    frequencies = cell(bands.frequency), cell(sweep.centre_frequency)
    sight = _NearField(Mast(*map(cell, mast)), cell(points), *frequencies, footprint)
    geometry = Geometry(cell(xp.arctan2(mast.ground_range, mast.elevation.mean())), cell(0))
    search = Search.of(sweep.model, sweep.constraints, cell(1))
    model = Oriented(search, sight, geometry, cell(1), sweep.pol)
    if isinstance(sweep.model.at_centre, ChannelRatios):
        levels = {name: search.range_of(name) for name in search.named().keys() & _LEVELS}
        ranges = search_ranges(mast, bands.frequency[0]) | levels
        guide = Search.of(Dispersive(), ovog_constraints(OVoG(), ranges, sweep.pol), cell(1))
        power = diagonal(observed.polarimetric.re)[:, 0]
        guided = replace(model, search=guide), power / power.mean(0)
        model = _AnyModel(search, sight, geometry, cell(1), sweep.pol, *guided)
    longest = points.max() * xp.ptp(mast.elevation) / mast.mean_range()
    return model, observed, cell(longest), cell(sweep.sparsity), cell(sweep.views)


def _guided_starts(per_cell: tuple[_AnyModel, Point]) -> Starts:
    return each_cell(_AnyModel.starts)(*per_cell)


def _starts(model: Oriented, misfit: Channels, longest: PerCell) -> Starts:
    if not isinstance(model, _AnyModel):
        return grid_starts(model, misfit, longest, longest > 0, _GRID)
    guide = constant(model.guide)
    problem = Problem(guide, constant(misfit), guide.search.lower, guide.search.upper)
    found = minima(problem, _starts(guide, misfit, longest))
    best = pick(found.x, namespace(found).nan_to_num(found.cost, nan=np.inf).argmin(0))
    return map_cells(_guided_starts, constant((model, best)), size=1)


def _fit(sweeps: _Cell) -> SweepFit:
    model, observed, longest, sparsity, views = sweeps
    misfit = map_cells(Channels.of, observed, size=8, loading=_LOADING, parameters=model.unknowns)
    found = estimate_oriented(model, misfit, _starts(model, misfit, longest))
    sampling = _sampling(*constant((model, misfit, found))) * sparsity
    # Even if every view had scatterers of its own, that share of their error would be left.
    fit = _described(found, model, found.covariance + sampling / views, found.covariance + sampling)
    return constant(fit)._replace(values=fit.values)


def _sampling(model: Oriented, misfit: Channels, found: Posterior) -> Float[Array, "n n cell"]:
    """The estimate's covariance from the finite number of scatterers, per unit of sparsity.

    A scatterer with a share p of a channel's power, at the height z, moves its coherences by
    p (exp(i phase(z)) - gamma), which no further view averages out. The leaves are taken to lie
    evenly between soil and top, dimmed by the mean of the fitted extinctions, and the soil to have
    as many scatterers. With Rayleigh amplitudes, half of the variance comes from where the
    scatterers are, which all channels share, and half from how bright they are in each.
    """
    xp, search, sight = namespace(found), model.search, model.sight
    assert isinstance(sight, _NearField)
    problem = Problem(model, misfit, search.lower, search.upper)
    influence, values = problem.evaluate(Channels.influence, found.x), search.named(found.x)
    soil, depth = extent(search.at(found.x))
    z = soil + np.append(0, _LEAF_LEVELS).reshape(-1, 1, 1, 1) * depth
    echo = xp.exp(1j * pair_phases(sight.mast, sight.wavenumber.mean(0), z))
    change = (echo[:, :, None] - found.speckle.details["coherence"])[..., None, :]
    pull = (influence.re * change.real + influence.im * change.imag).sum((1, 3))
    shift = (found.covariance * pull[:, :, None]).sum(3) / found.speckle.unit
    zero = xp.zeros_like(found.cost)
    leaves = xp.stack([1 / (1 + values.get(ratio_name(name), zero)) for name in model.pol])
    extinctions = [values[name] for name in EXTINCTIONS if name in values] or [zero]
    loss = model.geometry.attenuation(xp.stack(extinctions).mean(0)) * depth
    squares = xp.exp(2 * xp.asarray(loss) * (_LEAF_LEVELS - _LEAF_LEVELS[-1])[:, None, None])
    shares = xp.concatenate([(1 - leaves[None]) ** 2, leaves**2 * squares / squares.sum(0)])
    shares /= shares.sum(0).mean(0)
    shift = shift * xp.sqrt(shares)[:, :, None]
    shift = xp.concatenate([shift, shift.sum(1, keepdims=True)], 1)
    return (shift[:, :, None] * shift[:, :, :, None]).sum((0, 1)) / 2


def _with_difference(values: dict[str, Any]) -> dict[str, Any]:
    if not {"extinction_h", "extinction_v"} <= values.keys():
        return values
    return values | {"differential_extinction": values["extinction_v"] - values["extinction_h"]}


def _described(
    found: Posterior, model: Oriented, *covariances: Float[Array, "n n cell"]
) -> SweepFit:
    xp, search, details = namespace(found), model.search, found.speckle.details
    solved, span = xp.isfinite(found.cost), search.upper - search.lower
    values = _with_difference(search.at(xp.where(solved, found.x, np.nan)).values())
    # Every reported quantity is a weighted sum of the free parameters.
    rows = _with_difference({n: search.rows([n]).astype(span.dtype) for n in search.named()})
    weights = np.array(list(rows.values()))
    variance, total = (
        xp.where(solved, (weights[:, None] * weights[:, :, None] * covariance).sum((1, 2)), np.nan)
        for covariance in covariances
    )
    std, uncertainty = (dict(zip(rows, xp.sqrt(own), strict=True)) for own in (variance, total))
    vague = 4 * variance > (weights**2 * span**2 / (12 + details["prior_weight"] * span**2)).sum(1)
    # The soil's share of the power, mu / (1 + mu), against its deviation, std / (1 + mu)^2.
    ratios = [name for name in map(ratio_name, model.pol) if name in values]
    faint = [values[name] * (1 + values[name]) <= 3 * std[name] for name in ratios]
    soil_hidden = xp.stack(faint or [xp.zeros_like(solved)]).all(0) & (
        "ground_height" in search.names
    )
    vague |= soil_hidden & (np.isin(list(rows), _LEVELS)[:, None] & weights.any(1))
    doubts = status_flags(search, found, details["poor"])
    quality = found.speckle.dispersion, first_status(doubts), doubts
    undetermined = dict(zip(rows, vague, strict=True))
    return SweepFit(
        values, std, details["coherence"], *quality, undetermined, soil_hidden, uncertainty
    )
