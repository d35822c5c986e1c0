"""The built-in models as covariance models, for the general fit, bounds and simulation."""

from typing import Any

import jax.numpy as jnp

from mbpolinsar.errors import InputError
from mbpolinsar.models.acquisition import Acquisition
from mbpolinsar.models.covariance import CovarianceModel, FreeTwoLayer
from mbpolinsar.models.layer import Profile
from mbpolinsar.models.oriented import OrientedVolume, OVoG
from mbpolinsar.models.oriented_covariance import OrientedTwoLayer, ground_with_ratios
from mbpolinsar.models.parameters import Model
from mbpolinsar.models.two_layer import TwoLayer


def has_canopy(model: Any) -> bool:
    """Whether the model is one of a forest, a canopy above its ground, as the default `None` is."""
    if model is None or isinstance(model, Profile | OrientedVolume):
        return True
    return isinstance(model, Model) and {"height", "ground_height"} <= model.parameters().keys()


def needs_general_fit(model: Any) -> bool:
    """Whether the model has a `covariance` that the two-layer kernels would pass over."""
    written = getattr(type(model), "covariance", TwoLayer.covariance) is not TwoLayer.covariance
    return written and isinstance(model, Model)


def as_covariance_model(model: Any) -> CovarianceModel:
    """`model` with its matrices among its parameters; those of an `OVoG` replace its ratios."""
    if isinstance(model, CovarianceModel):
        return model
    if isinstance(model, OrientedVolume):
        return OrientedTwoLayer(model)
    if isinstance(model, OVoG) and isinstance(model.volume, OrientedVolume):
        return OrientedTwoLayer(
            model.volume, model.ground, model.decorrelation, model.ground_height
        )
    if isinstance(model, OVoG):
        return FreeTwoLayer(model.layers("HH"))
    if isinstance(model, TwoLayer) or needs_general_fit(model):
        return FreeTwoLayer(model)
    if isinstance(model, Profile):
        return FreeTwoLayer(TwoLayer(model))
    raise InputError(f"`model` takes an instance of a model, such as TwoLayer(), not {model!r}.")


def with_matrices(
    model: Any, matrices: dict[str, Any], acquisition: Acquisition
) -> CovarianceModel:
    """`model` with these matrices or maps of them, in the acquisition's channels and constrained.

    An `OVoG` scales the ground's to its ratios.
    """
    general = as_covariance_model(model).replace(**matrices).constrained(acquisition)
    if not isinstance(model, OVoG):
        return general
    own, ratios = general.matrices(), [model.ground_ratio(name) for name in acquisition.pol]
    scale = jnp.vectorize(ground_with_ratios, signature="(p,p),(p,p),(p)->(p,p)")
    ground = scale(own["t_ground"], own["t_volume"], jnp.stack(jnp.broadcast_arrays(*ratios), -1))
    return general.replace(t_ground=ground)
