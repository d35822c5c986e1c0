"""The names by which recipes refer to models."""

from dataclasses import replace
from typing import Any

from mbpolinsar import models
from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.models.conversion import as_covariance_model, needs_general_fit
from mbpolinsar.models.layer import Layer
from mbpolinsar.recipe import Recipe

PROFILES: dict[str, type[models.Profile]] = {
    "uniform": models.Uniform,
    "exponential": models.Exponential,
    "offset-canopy": models.OffsetCanopy,
    "gaussian": models.Gaussian,
    "tapered-crown": models.TaperedCrown,
    "legendre": models.Legendre,
    "tabulated": models.Tabulated,
}
DECORRELATION: dict[str, type[models.Decorrelation]] = {
    "noise": models.ThermalNoise,
    "range": models.RangeDecorrelation,
    "temporal": models.TemporalDecorrelation,
    "motion": models.CanopyMotion,
}
USUAL_TERMS = "noise", "temporal"


def recipe_model(recipe: Recipe, terms: tuple[str, ...] = ()) -> models.TwoLayer:
    """The model that a recipe gives or names, RVoG if it is silent, and `completed`.

    A profile means the same as a `TwoLayer` of that profile.
    """
    model = recipe.model
    if isinstance(model, models.CovarianceModel):
        raise InputError(
            f"{type(model).__name__} is a covariance model, and this step needs two layers. "
            "Use the method `general`."
        )
    if not isinstance(model, models.TwoLayer | models.Profile | None):
        raise InputError(
            f"`model` takes a TwoLayer or a Profile instance, not {model!r}. "
            "To name a built-in profile, use `profile`."
        )
    if not isinstance(model, models.TwoLayer):
        model = models.TwoLayer(model or _profile(recipe.profile or "exponential", recipe))
    return completed(model, recipe, terms)


def completed(model: Any, recipe: Recipe, terms: tuple[str, ...] = ()) -> Any:
    """`model` with the recipe's ground profile and decorrelation, if it has such parts."""
    if recipe.ground_profile and takes(model, "ground_profile"):
        model = replace(model, ground=_profile(recipe.ground_profile, recipe))
    if takes(model, "decorrelation"):
        model = with_terms(model, recipe.decorrelation, terms)
    return model


def takes(model: Any, key: str) -> bool:
    """Whether a model object has a place for the key `ground_profile` or `decorrelation`."""
    if not needs_general_fit(model):
        return True
    field, kind = ("ground", Layer) if key == "ground_profile" else (key, tuple)
    return isinstance(getattr(model, field, None), kind)


def with_terms(model: Any, named: tuple[str, ...] | None, default: tuple[str, ...]) -> Any:
    """`model` with its own decorrelation terms and those `named`; with neither, the `default`."""
    for name in set(named or ()) - DECORRELATION.keys():
        raise unknown_name("decorrelation term", name, DECORRELATION)
    own = model.decorrelation
    if named is None:
        terms = [] if own else [DECORRELATION[name]() for name in default]
        terms = [term for term in terms if not term.parameters().keys() & model.parameters().keys()]
    else:
        kinds = [DECORRELATION[name] for name in named]
        terms = [kind() for kind in kinds if not any(isinstance(term, kind) for term in own)]
    return replace(model, decorrelation=(*own, *terms)) if terms else model


def default_terms(tracks: int) -> tuple[str, ...]:
    """The decorrelation of a model that names none; one baseline could not determine any."""
    return USUAL_TERMS if tracks > 2 else ()


def model_with_decorrelation(recipe: Recipe, tracks: int) -> models.TwoLayer:
    """The recipe's model with the `default_terms`; for a `CovarianceModel`, its `guide`."""
    if isinstance(recipe.model, models.CovarianceModel):
        recipe = recipe.model_copy(update={"model": recipe.model.guide()})
    return recipe_model(recipe, default_terms(tracks))


def covariance_model(recipe: Recipe, tracks: int) -> models.CovarianceModel:
    """The recipe's model for the general fit. Only a two-layer model gets default terms."""
    if isinstance(recipe.model, models.TwoLayer | models.Profile | None):
        return as_covariance_model(model_with_decorrelation(recipe, tracks))
    return completed(as_covariance_model(recipe.model), recipe)


def _profile(name: str, recipe: Recipe) -> models.Profile:
    if name not in PROFILES:
        raise unknown_name("profile", name, PROFILES)
    if PROFILES[name] is not models.Tabulated:
        return PROFILES[name]()
    if recipe.profile_table is None:
        raise InputError("The tabulated profile needs `profile_table`: powers from ground to top.")
    return models.Tabulated(power=recipe.profile_table)
