"""Named, bounded parameters, and the base class of everything that has them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.numerics.split import Real


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What a fit knows of a parameter; see `parameter`."""

    lower: float
    upper: float
    units: str
    description: str
    starts: int
    free: bool


def parameter(
    default: float | tuple[float, ...],
    lower: float,
    upper: float,
    units: str = "1",
    description: str = "",
    *,
    starts: int = 2,
    free: bool = True,
) -> Any:
    """Declare a field of a model as a parameter that fits estimate within [lower, upper].

    The start search tries `starts` values across the range, or with 1 the model's own value.
    With `free=False` the model's own value is taken as known unless a fit is given bounds for it.
    A tuple holds several parameters, named `field_1`, `field_2` and so on.
    """
    if not -float("inf") < lower < upper < float("inf"):
        raise InputError(f"A parameter needs finite bounds, lower first; got {lower}, {upper}.")
    declared = Parameter(lower, upper, units, description, starts, free)
    return dataclasses.field(default=default, metadata={"parameter": declared})


class Model(eqx.Module):
    """An immutable pytree whose `parameter` fields, and those of its parts, share one namespace.

    Values broadcast against each other and against kz, so each may be a scalar or a map.
    """

    def parameters(self) -> dict[str, Parameter]:
        """The declaration of every parameter, by name."""
        return {name: kind for name, kind, _ in Model._entries(self) if isinstance(kind, Parameter)}

    def values(self) -> dict[str, Real]:
        """The value of every parameter, by name."""
        return {
            name: value for name, kind, value in Model._entries(self) if isinstance(kind, Parameter)
        }

    def replace(self, **values: Real) -> Self:
        """A copy with new values for the named parameters."""
        known = [name for name, _, _ in Model._entries(self)]
        for name in values.keys() - known:
            raise unknown_name("parameter", name, known)
        return self._rebuild(values, "")

    def at_frequency(self, frequency: Real) -> Self:
        """Write it to give a law of frequency: return a copy with the values at `frequency` Hz.

        A sweep calls it on every part of a model. A stack takes the values as they are.
        """
        return self

    def _role(self, field: dataclasses.Field) -> tuple[str, str, Any]:
        """A field's name, the prefix that it gives its parts, and its declaration if it has one."""
        return field.name, field.metadata.get("prefix", ""), field.metadata.get("parameter")

    # These are called through the class: Equinox takes long to bind a method.
    def _entries(self, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
        for field in dataclasses.fields(self):
            stem, inner, declared = type(self)._role(self, field)
            for name, item in _items(prefix + stem, getattr(self, field.name)):
                if isinstance(item, Model):
                    yield from Model._entries(item, prefix + inner)
                elif declared is not None:
                    yield name, declared, item

    def _rebuild(self, values: dict[str, Real], prefix: str) -> Self:
        copy = object.__new__(type(self))
        for field in dataclasses.fields(self):
            content, (stem, inner, declared) = (
                getattr(self, field.name),
                type(self)._role(self, field),
            )
            items = []
            for name, item in _items(prefix + stem, content):
                if isinstance(item, Model):
                    item = Model._rebuild(item, values, prefix + inner)
                items.append(item if declared is None else values.get(name, item))
            several = isinstance(content, tuple | list)
            object.__setattr__(copy, field.name, tuple(items) if several else items[0])
        return copy

    def __check_init__(self) -> None:
        names = [name for name, _, _ in Model._entries(self)]
        for name in {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two parts of the model both have a parameter '{name}': rename one.")


AnyModel = TypeVar("AnyModel", bound=Model)


def seen_at(model: AnyModel, frequency: Real) -> AnyModel:
    """`model` at `frequency` Hz, by the laws of its parts and then its own."""

    def is_part(node: Any) -> bool:
        return node is not model and isinstance(node, Model)

    def part(node: Any) -> Any:
        return seen_at(node, frequency) if is_part(node) else node

    seen = jax.tree.map(part, model, is_leaf=is_part).at_frequency(frequency)
    if type(seen) is not type(model):
        raise InputError(f"{type(model).__name__}.at_frequency must return `self.replace(...)`.")
    return seen


def _items(name: str, content: Any) -> list[tuple[str, Any]]:
    if isinstance(content, tuple | list):
        return [(f"{name}_{number}", item) for number, item in enumerate(content, 1)]
    return [(name, content)]
