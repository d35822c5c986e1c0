"""One recipe out of a file, keywords and arrays."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.recipe import read_recipe
from mbpolinsar.pipeline.grid import Grid
from mbpolinsar.recipe import Recipe
from mbpolinsar.recipe.settings import given_settings, merged, stack_defaults
from mbpolinsar.signal.covariance import size_text
from mbpolinsar.stack.lazy import IMAGE, Window, lazy_variable
from mbpolinsar.stack.values import decoded

RecipeLike = Recipe | Mapping[str, Any] | str | PathLike[str] | None


def merged_settings(recipe: RecipeLike, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that the user gave, `overrides` before `recipe`. None stands for not given."""
    if isinstance(recipe, str | PathLike):
        recipe = read_recipe(recipe)
    return merged(_with_extinction_moved(recipe), _with_extinction_moved(overrides))


def _with_extinction_moved(settings: object) -> dict[str, Any]:
    """The key `extinction` holds a number; a map or a pair belongs among the parameters."""
    given = given_settings(settings)
    if _is_map(given.get("extinction")) or isinstance(given.get("extinction"), tuple):
        given["parameters"]["extinction"] = given.pop("extinction")
    return given


def _is_map(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0


def resolve(stack: xr.Dataset, settings: dict[str, Any]) -> tuple[xr.Dataset, Recipe, Grid]:
    """Check `merged_settings` against a stack, to which the arrays among them are attached."""
    arrays = {}

    def named(name: str, value: Any) -> Any:
        if not _is_map(value):
            return value
        arrays[name] = value
        return name

    parameters = {
        name: (named(f"given_{name}_lower", entry[0]), named(f"given_{name}_upper", entry[1]))
        if isinstance(entry, tuple) and len(entry) == 2
        else named(f"given_{name}", entry)
        for name, entry in settings["parameters"].items()
    }
    recipe = Recipe.of(stack_defaults(stack) | settings | {"parameters": parameters})
    grid = Grid((stack.sizes["azimuth"], stack.sizes["range"]), recipe.window, recipe.stride)
    for key, size in (("window", grid.window), ("stride", grid.stride)):
        if size[0] > grid.image[0] or size[1] > grid.image[1]:
            raise InputError(
                f"The {key} {size_text(size)} is larger than the image, {size_text(grid.image)} "
                f"(azimuth x range). Choose a smaller --{key}."
            )
    for name, values in arrays.items():
        _require_aligned(name, values, stack)
    stack = stack.assign({name: _on_image(name, value, grid) for name, value in arrays.items()})
    maps = [str(name) for name, variable in stack.variables.items() if is_image_map(variable)]
    for name in recipe.map_names() - set(maps):
        raise unknown_name("map in the stack", name, maps)
    numeric = [name for name in recipe.map_names() - {*IMAGE} if stack[name].dtype != bool]
    stack = stack.assign({name: decoded(name, stack.variables[name]) for name in numeric})
    return stack, recipe, grid


def is_image_map(variable: xr.Variable) -> bool:
    """Whether `variable` is real and varies with nothing but azimuth and range."""
    return set(variable.dims) <= set(IMAGE) and variable.dtype.kind in "biuf"


def _require_aligned(name: str, values: Any, stack: xr.Dataset) -> None:
    """Refuse a DataArray that runs the other way from the stack, as north-up rasters often do."""
    for dim in set(IMAGE) & set(getattr(values, "indexes", ())) & set(stack.indexes):
        own, other = values.indexes[dim], stack.indexes[dim]
        if len(own) > 1 and (own[0] < own[-1]) != (other[0] < other[-1]):
            raise InputError(
                f"The array for '{name.removeprefix('given_')}' runs the other way in {dim} from "
                "the stack. Reverse it."
            )


def _on_image(name: str, values: Any, grid: Grid) -> xr.Variable:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    variable: xr.Variable | None
    if isinstance(values, xr.DataArray) and set(values.dims) <= set(IMAGE):
        variable = values.variable.to_base_variable()
    else:
        variable = xr.Variable(IMAGE, np.asarray(values)) if values.ndim == 2 else None
    if variable is not None and is_image_map(variable):
        for shape in (grid.image, grid.shape):
            sizes = dict(zip(IMAGE, shape, strict=True))
            if variable.sizes.items() <= sizes.items():
                if shape == grid.image:
                    return variable
                read = partial(_repeated, variable.set_dims(sizes).values, grid)
                return lazy_variable(
                    dict(zip(IMAGE, grid.image, strict=True)), variable.dtype, read
                )
    raise InputError(
        f"The array for '{name.removeprefix('given_')}' is {values.dtype} of shape {values.shape}. "
        f"It must be real, on the stack's grid {grid.image} or the output's {grid.shape}."
    )


def _repeated(values: np.ndarray, grid: Grid, window: Window) -> np.ndarray:
    """A map of the output grid, with each value spread over its cell's block."""
    cells = (
        np.minimum(np.r_[span] // step, size - 1)
        for span, step, size in zip(window, grid.stride, grid.shape, strict=True)
    )
    return values[np.ix_(*cells)]
