"""One fit to every frequency, channel and baseline of a ground-based sweep: a sweep is a cell."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int8

from mbpolinsar.errors import InputError
from mbpolinsar.invert.bounds import Constraints, Search
from mbpolinsar.invert.estimate import PerCell, Posterior, status_flags
from mbpolinsar.invert.misfits.channels import Channels, Observed
from mbpolinsar.invert.ovog import Oriented, estimate_oriented, ovog_constraints
from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.models import Geometry, OVoG, TwoLayer
from mbpolinsar.models.mast import Mast, two_way_wavenumber
from mbpolinsar.models.near_field import near_field_coherences
from mbpolinsar.models.oriented import Dispersive, ratio_name
from mbpolinsar.numerics.batches import constant, map_cells, namespace, per_cell_map
from mbpolinsar.numerics.split import Real, Split
from mbpolinsar.signal.sweep.bands import MOST_BANDS, Bands
from mbpolinsar.signal.whitening import track_pairs

_LOADING = 5e-3
_GRID = 32, 48  # soil levels and heights
_LEVELS = ("height", "ground_height")

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


class SweepFit(NamedTuple):
    """Every parameter's value and standard deviation (0 if fixed), and doubts about them.

    `misfit` is chi-square over what speckle would give, and `status` the first of the `doubts`. A
    parameter is `undetermined` if the data fail to halve the spread that its bounds and its prior
    give it. With the `soil_hidden` in every channel, its level and the height are undetermined
    too, whatever their local standard deviations.
    """

    values: dict[str, Scalar]
    std: dict[str, Scalar]
    coherence: Complex[Array, "pair channel band"]
    misfit: Scalar
    status: Int8[Array, ""]
    doubts: dict[Status, Flag]
    undetermined: dict[str, Flag]
    soil_hidden: Flag


class SweepProblem(eqx.Module):
    """What a sweep's fit works on, as a pytree; `sweep_problem` makes one.

    `bands` hold the channels `pol`. The model's power laws start from `centre_frequency` (Hz).
    """

    bands: Bands
    mast: Mast
    pol: tuple[str, ...] = eqx.field(static=True)
    model: Dispersive
    constraints: Constraints
    centre_frequency: Real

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


def search_ranges(mast: Mast, lowest_frequency: float) -> dict[str, tuple[float, float]]:
    """Default bounds (m): soil within half a fringe of the reference, plants below the antenna."""
    kz = mast.kz(lowest_frequency)
    fringe = float(2 * np.pi * (len(kz) - 1) / np.ptp(kz))
    top = float(mast.elevation.max())
    soil = min(fringe, top) / 2
    return {"ground_height": (-soil, soil), "height": (0.0, min(4 * fringe, top))}


class _NearField(NamedTuple):
    """A `Sight` from a mast, at the two Gauss points of each band's width."""

    mast: Mast
    wavenumber: Float[Array, "2 band cell"]
    relative_frequency: Float[Array, "band cell"]

    def in_bands(self, model: Dispersive) -> OVoG:
        return model.at(self.relative_frequency)

    def coherences(self, layers: TwoLayer, geometry: Geometry) -> tuple[Split, Split]:
        return near_field_coherences(layers, self.mast, self.wavenumber, geometry)


_Cell = tuple[Oriented, Observed, PerCell]  # with the largest kz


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
    relative = bands.frequency / sweep.centre_frequency
    sight = _NearField(Mast(*map(cell, mast)), cell(points), cell(relative))
    geometry = Geometry(cell(xp.arctan2(mast.ground_range, mast.elevation.mean())), cell(0))
    search = Search.of(sweep.model, sweep.constraints, cell(1))
    longest = points.max() * xp.ptp(mast.elevation) / mast.mean_range()
    return Oriented(search, sight, geometry, cell(1), sweep.pol), observed, cell(longest)


def _fit(sweeps: _Cell) -> SweepFit:
    model, observed, longest = sweeps
    misfit = map_cells(Channels.of, observed, size=8, loading=_LOADING, parameters=model.unknowns)
    found = estimate_oriented(model, misfit, longest, longest > 0, _GRID)
    fit = _described(found, model)
    return constant(fit)._replace(values=fit.values)


def _with_difference(values: dict[str, Any]) -> dict[str, Any]:
    if not {"extinction_h", "extinction_v"} <= values.keys():
        return values
    return values | {"differential_extinction": values["extinction_v"] - values["extinction_h"]}


def _described(found: Posterior, model: Oriented) -> SweepFit:
    xp, search, details = namespace(found), model.search, found.speckle.details
    solved, span = xp.isfinite(found.cost), search.upper - search.lower
    values = _with_difference(search.at(xp.where(solved, found.x, np.nan)).values())
    # Every reported quantity is a weighted sum of the free parameters.
    rows = _with_difference({n: search.rows([n]).astype(span.dtype) for n in search.named()})
    weights = np.array(list(rows.values()))
    variance = (weights[:, None] * weights[:, :, None] * found.covariance).sum((1, 2))
    std = dict(zip(rows, xp.sqrt(xp.where(solved, variance, np.nan)), strict=True))
    vague = 4 * variance > (weights**2 * span**2 / (12 + details["prior_weight"] * span**2)).sum(1)
    # The soil's share of the power, mu / (1 + mu), against its deviation, std / (1 + mu)^2.
    faint = [values[n] * (1 + values[n]) <= 3 * std[n] for n in map(ratio_name, model.pol)]
    soil_hidden = xp.stack(faint).all(0) & ("ground_height" in search.names)
    vague |= soil_hidden & (np.isin(list(rows), _LEVELS)[:, None] & weights.any(1))
    doubts = status_flags(search, found, details["poor"])
    quality = found.speckle.dispersion, first_status(doubts), doubts
    undetermined = dict(zip(rows, vague, strict=True))
    return SweepFit(values, std, details["coherence"], *quality, undetermined, soil_hidden)
