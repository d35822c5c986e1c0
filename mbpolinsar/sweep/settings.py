"""A sweep's settings from a file and keywords, and those of them that have no effect."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mbpolinsar.errors import InputError
from mbpolinsar.invert.catalogue import takes
from mbpolinsar.invert.ovog import absent_ratios, ovog_constraints
from mbpolinsar.io.text import read_toml
from mbpolinsar.models.parameters import Model
from mbpolinsar.recipe.settings import merged, warn_ignored
from mbpolinsar.recipe.sweep import CALIBRATORS, SweepRecipe
from mbpolinsar.sweep.observe import Observation

RecipeSource = Mapping[str, Any] | str | PathLike[str] | None


def sweep_settings(recipe: RecipeSource, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that the user gave, `overrides` before `recipe`. None stands for not given."""
    return merged(_read(Path(recipe)) if isinstance(recipe, str | PathLike) else recipe, overrides)


def _read(path: Path) -> dict[str, Any]:
    contents = read_toml(path)
    table = contents.pop("sweep", None)
    if not isinstance(table, dict):
        raise InputError(f"{path} has no [sweep] table. Recipes without one are for `fit`.")
    for key in contents:
        raise InputError(f"{path}: '{key}' stands outside the [sweep] table. Move it under it.")
    # The geometry may still come from flags.
    SweepRecipe.of({"ground_range": 1, "reference_height": 0} | table, str(path))
    files = [key for key in CALIBRATORS if isinstance(table.get(key), str)]
    return table | {key: path.parent / table[key].replace("\\", "/") for key in files}


def ignored_sweep_settings(recipe: SweepRecipe, model: Model, seen: Observation) -> dict[str, str]:
    """The keys, or entries such as "parameters.height", that have no effect here, and why."""
    ignored, given = dict[str, str](), recipe.parameters
    if recipe.model is not None:
        ignored |= dict.fromkeys(("profile", "profile_table"), "`model` takes its place")
    elif recipe.profile != "tabulated":
        ignored["profile_table"] = "the profile is not `tabulated`"
    if not takes(recipe.model, "decorrelation"):
        ignored["decorrelation"] = "the model has no field `decorrelation`"
    if recipe.footprint == "beam":
        ignored["spreading"] = "a beam's footprint has its loss with range undone already"
    if (recipe.sub_bands or 0) > len(seen.bands.frequency):
        ignored["sub_bands"] = (
            f"there are only {len(seen.bands.frequency)} frequencies, one to a band"
        )
    for name in absent_ratios(model, seen.pol) & given.keys():
        ignored[f"parameters.{name}"] = "that channel was not measured"
    if {"extinction", "extinction_h", "extinction_v"} <= given.keys():
        ignored["parameters.extinction"] = "`extinction_h` and `extinction_v` take its place"
    constraints = ovog_constraints(model, given, seen.pol)
    for law in ("extinction", "ground_ratio"):
        scaled = [name for name in model.parameters() if name.startswith(law)]
        if f"{law}_exponent" in scaled:
            if law in recipe.power_law:
                ignored[f"power_law.{law}"] = "the model has an exponent of its own"
        elif all(constraints.get(name) in (0, (0, 0)) for name in scaled):
            reason = f"the model has no {law.replace('_', ' ')} to vary"
            if law in recipe.power_law:
                ignored[f"power_law.{law}"] = reason
            if f"{law}_exponent" in given:
                ignored[f"parameters.{law}_exponent"] = reason
    return ignored


def warn_of_ignored(ignored: Mapping[str, str], recipe: SweepRecipe) -> None:
    """A key that holds its default draws no warning: stored recipes list those too."""
    for name, reason in ignored.items():
        key = name.partition(".")[0]
        if getattr(recipe, key) != SweepRecipe.model_fields[key].default:
            warn_ignored(name, reason)
