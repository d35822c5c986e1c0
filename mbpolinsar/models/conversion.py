"""The built-in models as covariance models, for the general fit, bounds and simulation."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from mbpolinsar.errors import InputError
from mbpolinsar.models.acquisition import Acquisition
from mbpolinsar.models.covariance import CovarianceModel, FreeTwoLayer
from mbpolinsar.models.decorrelation import Decorrelation
from mbpolinsar.models.layer import Profile
from mbpolinsar.models.multilayer import MultiLayer
from mbpolinsar.models.oriented import OrientedVolume, OVoG
from mbpolinsar.models.oriented_covariance import OrientedTwoLayer, ground_with_ratios
from mbpolinsar.models.parameters import Model
from mbpolinsar.models.polarimetry import Polarimetry
from mbpolinsar.models.two_layer import TwoLayer


def has_canopy(model: Any) -> bool:
    """Whether the model is one of a forest, a canopy above its ground, as the default `None` is."""
    if model is None or isinstance(model, Profile | OrientedVolume):
        return True
    if isinstance(model, MultiLayer):
        return any(isinstance(stratum.layer, Profile) for stratum in model.strata)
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


def as_two_layer(model: Any) -> TwoLayer | None:
    """The `TwoLayer` that a `MultiLayer` or an `OVoG` equals, if there is one."""
    if isinstance(model, OVoG) and isinstance(model.volume, Profile):
        return model.layers("HH")
    if type(model) is not MultiLayer or any(s.polarimetry != Polarimetry() for s in model.strata):
        return None
    layers: Any = {stratum.name: stratum.layer for stratum in model.strata}
    if layers.keys() != {"ground", "volume"} or not isinstance(layers["volume"], Profile):
        return None
    return TwoLayer(**layers, decorrelation=model.decorrelation, ground_height=model.ground_height)


def terms_of(model: Any) -> tuple[Decorrelation, ...] | None:
    """A model's decorrelation terms; None unless its `covariance` is known to apply them."""
    model = model.layers if isinstance(model, FreeTwoLayer) else model
    applying = TwoLayer.covariance, MultiLayer.covariance, OrientedTwoLayer.covariance
    return model.decorrelation if type(model).covariance in applying else None


def with_term(model: Any, term: Decorrelation) -> Any:
    """A model that has `terms_of`, with one more."""
    if isinstance(model, FreeTwoLayer):
        return replace(model, layers=with_term(model.layers, term))
    return replace(model, decorrelation=(*model.decorrelation, term))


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
