"""A stack, seen again as the fit that made a result saw it."""

import tomllib
from dataclasses import replace
from os import PathLike
from typing import Any

import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.io.native import open_dataset
from mbpolinsar.pipeline.corrections import phase_errors_of
from mbpolinsar.pipeline.scene import Scene, StackLike, open_scene
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.covariance import size_text
from mbpolinsar.stack.lazy import IMAGE

ResultLike = xr.Dataset | str | PathLike[str]


def open_result(result: ResultLike) -> xr.Dataset:
    """A result as it is, or from its file."""
    return result if isinstance(result, xr.Dataset) else open_dataset(result)


def recipe_of(result: xr.Dataset) -> Recipe:
    """The settings that made a result. `model`, if one was given, is only its class's name."""
    source = result.encoding.get("source", "the dataset")
    if "recipe" not in result.attrs or not set(IMAGE) <= set(result.dims):
        raise InputError(f"This needs the result of a fit to a stack, which {source} is not.")
    return Recipe.of(tomllib.loads(str(result.attrs["recipe"])), source)


def scene_of(stack: StackLike, result: xr.Dataset, **settings: Any) -> Scene:
    """The scene with the cells, sign of kz and phase corrections of `result`.

    `settings` that are not None take the place of the result's.
    """
    recipe = recipe_of(result)
    given = {key: value for key, value in settings.items() if value is not None}
    if given.get("flip_kz", recipe.flip_kz) != recipe.flip_kz:
        raise InputError("The result was fitted with the other sign of kz. Leave flip_kz out.")
    own: dict[str, Any] = {
        "window": recipe.window,
        "stride": recipe.stride,
        "averaging": recipe.averaging,
        "flip_kz": recipe.flip_kz,
    }
    if Recipe.of(own | given).window == recipe.window:
        own["looks"] = result.attrs.get("looks")
    scene = open_scene(stack, **own | given)
    image, errors = scene.tiler.grid.image, phase_errors_of(result)
    cells = tuple(result.sizes[dim] for dim in IMAGE)
    expected = replace(scene.tiler.grid, stride=recipe.stride).shape
    pol, tracks = " ".join(scene.tiler.pol), scene.tiler.tracks
    problem = None
    if cells != expected:
        problem = (
            f"it has {cells[0]}x{cells[1]} cells, where {size_text(image)} samples at stride "
            f"{size_text(recipe.stride)} give {size_text(expected)}"
        )
    elif result.sizes.get("track", tracks) != tracks:
        problem = f"it has {result.sizes['track']} tracks, not {tracks}"
    elif result.attrs.get("pol", pol) != pol:
        problem = f"it has the channels {result.attrs['pol']}, not {pol}"
    if problem:
        source = result.encoding.get("source", "The result")
        raise InputError(f"{source} is not a whole fit of this stack: {problem}.")
    return replace(scene, tiler=replace(scene.tiler, phase_errors=errors))
