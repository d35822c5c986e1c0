"""Recipes as TOML: read from a file or from a result, and written for a result's attributes."""

import tomllib
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from mbpolinsar.errors import InputError
from mbpolinsar.io.native import open_dataset
from mbpolinsar.io.text import read_toml
from mbpolinsar.recipe import Recipe

# Values of the key `lidar` that name no file. The second makes a rerun ask for the array.
NO_LIDAR, LIDAR_ARRAY = "none", "python:array"


def _is_result(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() in (".nc", ".zarr")


def recipe_inputs(recipe: object) -> list[str | PathLike[str]]:
    """The recipe's file, if it is one that a result must never replace."""
    return [recipe] if isinstance(recipe, str | PathLike) and not _is_result(recipe) else []


def read_recipe(path: str | PathLike[str]) -> Recipe:
    """The recipe in a TOML file, or the one that made a result (.nc or .zarr).

    A file's `lidar` is found from the folder that the file is in.
    """
    if not _is_result(path):
        settings = read_toml(path)
        lidar = settings.get("lidar")
        if isinstance(lidar, str) and lidar.lower() not in (NO_LIDAR, LIDAR_ARRAY, ""):
            settings["lidar"] = str(Path(path).parent / lidar)
        elif isinstance(lidar, list):
            settings["lidar"] = [str(Path(path).parent / str(name)) for name in lidar]
        return Recipe.of(settings, str(path))
    with open_dataset(path) as result:
        try:
            return Recipe.of(tomllib.loads(str(result.attrs["recipe"])), str(path))
        except (KeyError, tomllib.TOMLDecodeError):
            raise InputError(f"{path} holds no recipe. Give a TOML file or a result.") from None


def recipe_text(recipe: Recipe, ignored: Collection[str] = ()) -> str:
    """Every setting that has a value and is not `ignored`, defaults included, as TOML."""
    settings: dict[str, Any] = recipe.model_dump(mode="json", exclude_none=True, exclude={*ignored})
    if recipe.model is not None:
        # TOML cannot hold the object. Its name makes a rerun ask for it, not fit another model.
        settings["model"] = type(recipe.model).__name__
    return tomli_w.dumps(settings)
