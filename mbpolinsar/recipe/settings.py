"""Merging and checking the settings of a fit, for stacks and sweeps alike."""

import warnings
from collections.abc import Container, Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from mbpolinsar.errors import DataWarning, InputError, unknown_name

Schema = TypeVar("Schema", bound=BaseModel)


def given_settings(settings: object) -> dict[str, Any]:
    """The keys that a mapping or a checked recipe gives, `parameters` always among them.

    None stands for not given. Lists become tuples, and NumPy's scalars plain numbers.
    """
    if isinstance(settings, BaseModel):
        settings = {key: getattr(settings, key) for key in settings.model_fields_set}
    if not isinstance(settings, Mapping | None):
        raise InputError(
            f"A recipe is a path, a mapping or a Recipe, not {type(settings).__name__}."
        )
    given = {key: _plain(value) for key, value in (settings or {}).items() if value is not None}
    if not isinstance(given.setdefault("parameters", {}), Mapping):
        raise InputError("`parameters` maps each name to a value or to a pair (lower, upper).")
    return given | {"parameters": {name: _plain(e) for name, e in given["parameters"].items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    return np.asarray(value).item() if getattr(value, "ndim", None) == 0 else value


def merged(recipe: object, overrides: object) -> dict[str, Any]:
    """The `given_settings` of both, `overrides` first, even where the two use different keys."""
    base, top = given_settings(recipe), given_settings(overrides)
    if "extinction" in top["parameters"]:
        base.pop("extinction", None)
    if top.keys() & {"profile", "ground_profile"}:
        base.pop("model", None)
    return base | top | {"parameters": base["parameters"] | top["parameters"]}


def checked(schema: type[Schema], settings: Mapping[str, Any], source: str, value: str) -> Schema:
    """Validate `settings`, naming `source` and the key in any error.

    `value` says what a parameter's value may be. A required key's description says how to give it.
    """
    fields = schema.model_fields
    for key in settings.keys() - fields.keys():
        raise InputError(f"{source}: {unknown_name('key', key, fields)}")
    try:
        return schema(**settings)
    except ValidationError as error:
        problem = error.errors()[0]
    key, *within = map(str, problem["loc"])
    if key not in settings:
        raise InputError(
            f"The {key.replace('_', ' ')} is not known. Give --{key.replace('_', '-')} "
            f"({key}=...), {fields[key].description}."
        )
    if key == "parameters" and within:
        raise InputError(
            f"{source}: parameter '{within[0]}' must be {value}, or a pair [lower, upper] of those."
        )
    cause = problem["msg"].removeprefix("Value error, ")
    raise InputError(f"{source}: {key} = {settings[key]!r}: {cause}.")


def warn_ignored(name: str, reason: str) -> None:
    """Tell the user that a setting was accepted but changes nothing."""
    warnings.warn(f"The setting `{name}` is ignored: {reason}.", DataWarning, stacklevel=3)


def stack_defaults(stack: Container[Any]) -> dict[str, Any]:
    """The defaults that depend on a stack's variables: covariances are averaged already."""
    return {} if "slc" in stack else {"window": 1}
