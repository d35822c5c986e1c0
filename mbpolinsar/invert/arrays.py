"""The fits on plain arrays, usable under jit, vmap and grad."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from mbpolinsar.invert.bounds import Constraints, Search, search_period
from mbpolinsar.invert.catalogue import (
    covariance_model,
    model_with_decorrelation,
    recipe_model,
    takes,
)
from mbpolinsar.invert.cell_fit import CellFit
from mbpolinsar.invert.estimate import Fit, Given, fit_cells
from mbpolinsar.invert.general import fit_general
from mbpolinsar.invert.gridded import channel_names, flatten_grid, warn_unused
from mbpolinsar.invert.method import Cells
from mbpolinsar.invert.two_layer import fit_likelihood, fit_two_layer
from mbpolinsar.models import CovarianceModel, Profile, TwoLayer
from mbpolinsar.models.conversion import needs_general_fit
from mbpolinsar.models.staleness import recompile_if_changed
from mbpolinsar.numerics.angles import refuses_degrees
from mbpolinsar.numerics.batches import namespace
from mbpolinsar.recipe import Recipe


@refuses_degrees
def fit_covariance(
    covariance: Complex[ArrayLike, "*cells track*pol track*pol"],
    kz: Float[ArrayLike, "*#cells track"],
    incidence: Float[ArrayLike, "*#cells"],
    looks: Float[ArrayLike, "*#cells"],
    *,
    model: TwoLayer | Profile | CovarianceModel | None = None,
    parameters: Constraints | None = None,
    slope: Float[ArrayLike, "*#cells"] = 0.0,
    likelihood: bool = False,
    decorrelation: Sequence[str] | None = None,
    general: bool = False,
    pol: Sequence[str] | None = None,
    times: Float[ArrayLike, " track"] | None = None,
) -> CellFit:
    """Fit `model` (RVoG by default) to each covariance, by eq. 25 or by the Wishart `likelihood`.

    The matrices are indexed track * pol + channel. kz is in rad/m, angles in radians and `looks`
    are independent looks. In `parameters` a value fixes a parameter and a pair bounds it.
    `t_ground` and `t_volume` come back as (*cells, pol, pol), in the basis of the input.
    `model` and `decorrelation` mean what they do to `fit`'s methods `two-layer` and `likelihood`.

    A `CovarianceModel`, or with `general` any model, is fitted as by the method `general`. It sees
    the `times` in seconds and the channels `pol`: by default HH, HV, VV, or HH, HV, or HV.

    The estimates are differentiable in the data, kz, the geometry, fixed values and bounds, by the
    implicit function theorem at the minimum.
    """
    cells, constraints, grid = flatten_grid(
        covariance, kz, incidence, slope, looks, parameters or {}
    )
    recipe = Recipe.of({"model": model, "decorrelation": decorrelation}, "fit_covariance")
    general = general or needs_general_fit(model)
    if not general:
        warn_unused("only the general fit reads it", pol=pol, times=times)
    if not takes(model, "decorrelation"):
        warn_unused(f"{type(model).__name__} has no place for it", decorrelation=decorrelation)
    if general:
        model = covariance_model(recipe, cells.tracks)
    else:
        model = (
            model_with_decorrelation(recipe, cells.tracks) if likelihood else recipe_model(recipe)
        )
    if maps := {name: value for name, value in model.values().items() if np.ndim(value)}:
        flat: Any = flatten_grid(covariance, kz, 0.0, 0.0, 0.0, maps).constraints
        model = model.replace(**flat)
    found = fit_arrays(cells, constraints, model, likelihood, pol, times).cells
    xp = namespace(found)
    return jax.tree.map(
        lambda a: jax.device_put(xp.moveaxis(a, -1, 0).reshape((*grid, *a.shape[:-1]))), found
    )


def fit_arrays(
    cells: Cells,
    constraints: Constraints,
    model: TwoLayer | CovarianceModel,
    likelihood: bool = False,
    pol: Sequence[str] | None = None,
    times: Any = None,
    keep: bool = False,
) -> Fit:
    """Fit flattened cells, each on its own."""
    names = channel_names(pol if isinstance(model, CovarianceModel) else None, cells.channels)
    recompile_if_changed(model, cells.tracks, names)
    given = Given(cells, Search.of(model, constraints, search_period(cells.kz)))
    if isinstance(model, CovarianceModel):
        guide = model.guide() if model.has_starts() else None
        return fit_general(given, constraints, guide, times, names, keep=keep)
    return fit_cells(fit_likelihood if likelihood else fit_two_layer, given, keep=keep)
