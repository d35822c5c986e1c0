"""The names by which recipes refer to models."""

from mbpolinsar import models
from mbpolinsar.errors import InputError, unknown_name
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


def recipe_model(recipe: Recipe, default_terms: tuple[str, ...] = ()) -> models.TwoLayer:
    """The model that a recipe gives or names; RVoG with `default_terms` where it is silent."""
    if isinstance(recipe.model, models.TwoLayer):
        return recipe.model
    if not isinstance(recipe.model, models.Profile | None):
        raise InputError(
            f"`model` takes a TwoLayer or a Profile instance, not {recipe.model!r}. "
            "To name a built-in profile, use `profile`."
        )
    terms = default_terms if recipe.decorrelation is None else recipe.decorrelation
    for name in set(terms) - DECORRELATION.keys():
        raise unknown_name("decorrelation term", name, DECORRELATION)
    return models.TwoLayer(
        volume=recipe.model or _profile(recipe.profile or "exponential", recipe),
        ground=_profile(recipe.ground_profile, recipe)
        if recipe.ground_profile
        else models.Surface(),
        decorrelation=tuple(DECORRELATION[name]() for name in terms),
    )


def model_with_decorrelation(recipe: Recipe, tracks: int) -> models.TwoLayer:
    """The recipe's model; by default with noise and temporal terms, given three tracks or more."""
    return recipe_model(recipe, ("noise", "temporal") if tracks > 2 else ())


def _profile(name: str, recipe: Recipe) -> models.Profile:
    if name not in PROFILES:
        raise unknown_name("profile", name, PROFILES)
    if PROFILES[name] is not models.Tabulated:
        return PROFILES[name]()
    if recipe.profile_table is None:
        raise InputError("The tabulated profile needs `profile_table`: powers from ground to top.")
    return models.Tabulated(power=recipe.profile_table)
