"""The model that a fit arrived at, rebuilt from its result."""

import jax
import numpy as np
import xarray as xr
from jaxtyping import Complex, Float

from mbpolinsar.errors import InputError
from mbpolinsar.invert.catalogue import DECORRELATION, recipe_model
from mbpolinsar.invert.method import Cells
from mbpolinsar.invert.scene.range_shift import RangeShift
from mbpolinsar.io.maps import image_of
from mbpolinsar.models import Geometry, Profile, TwoLayer
from mbpolinsar.models.profiles import Crowns
from mbpolinsar.pipeline.reopen import recipe_of
from mbpolinsar.stack.lazy import IMAGE


def fitted_covariance(
    result: xr.Dataset, cells: Cells, model: TwoLayer | Profile | None = None
) -> Complex[np.ndarray, "cell n n"] | None:
    """The covariance that the fit predicts for `cells`, to which `result` has been cut.

    None if the result has no `t_ground` and `t_volume`. `model` is the object that was given to
    `fit`, if one was: a result cannot hold it.
    """
    if "t_ground" not in result or "t_volume" not in result:
        return None
    recipe = recipe_of(result)
    if "radar_height" in result:  # lidar has changed `height`, but not the model that was fitted
        result = result.assign(height=result["radar_height"])
    if recipe.model is not None and model is None:
        raise InputError(
            f"The result was fitted with the Python object {recipe.model}. Give it as `model`."
        )
    # A method's defaults are not in the recipe, but its parameters are in the result.
    terms = tuple(name for name, term in DECORRELATION.items() if set(term().values()) <= {*result})
    profile = recipe.profile or ("offset-canopy" if "crown_fraction" in result else None)
    if model is None and "crown_taper" in result:
        model, profile = Crowns(), None
    fitted = recipe_model(recipe.model_copy(update={"model": model, "profile": profile}), terms)
    for name in sorted(fitted.parameters().keys() - result.keys()):
        raise InputError(f"The result lacks '{name}', a parameter of its model.")
    fitted = fitted.replace(**{name: per_cell(result, name) for name in fitted.parameters()})

    t_ground, t_volume = (
        result[name].transpose(*IMAGE, ...).values.reshape(-1, cells.channels, cells.channels)
        for name in ("t_ground", "t_volume")
    )
    # The two add up to the measured matrix, so the fit has left the noise in the ground's.
    noise = fitted.noise_share() * np.einsum("cpp->c", t_ground + t_volume).real / cells.channels
    t_ground = t_ground - noise[:, None, None] * np.eye(cells.channels, dtype=noise.dtype)
    geometry = fitted_geometry(result, cells.geometry)
    layers = (t_ground, 0 * t_volume), (0 * t_ground, t_volume)
    return sum(
        np.asarray(_covariance(fitted, cells.kz.T, geometry, *matrices))
        * np.kron(_kept_coherence(result, layer, cells, geometry), np.ones((cells.channels,) * 2))
        for layer, matrices in zip(("ground", "volume"), layers, strict=True)
    )  # type: ignore[return-value]


def _kept_coherence(
    result: xr.Dataset, layer: str, cells: Cells, geometry: Geometry
) -> Float[np.ndarray, "cell track track"]:
    """The coherence that a layer keeps, by what `auto` found of the whole scene."""
    resolution, pedestal = (float(result.get(f"shift_{n}", 0)) for n in ("resolution", "pedestal"))
    shift = RangeShift(resolution, pedestal)
    kz = np.asarray(cells.kz)
    overlap = shift.overlap(kz[:, None] - kz, *map(np.asarray, geometry))
    return np.moveaxis(overlap, -1, 0) * np.asarray(result.get(f"pass_coherence_{layer}", 1.0))


def fitted_geometry(result: xr.Dataset, given: Geometry) -> Geometry:
    """The stack's geometry per cell, with the range slope that the fit used."""
    slope = per_cell(result, "range_slope") if "range_slope" in result else given.slope
    return Geometry(given.incidence, slope)


def per_cell(result: xr.Dataset, name: str) -> Float[np.ndarray, " cell"]:
    """A map of a result, in the order of a tile's cells."""
    return image_of(result, name).ravel()


@jax.jit
def _covariance(model: TwoLayer, *arguments: jax.Array) -> jax.Array:
    return model.covariance(*arguments)  # type: ignore[arg-type]
