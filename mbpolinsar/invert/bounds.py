"""Which parameters a fit estimates, and within what ranges."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.invert.method import Tile
from mbpolinsar.models import CovarianceModel
from mbpolinsar.models.parameters import AnyModel, Model, Parameter
from mbpolinsar.numerics.batches import Shared, namespace
from mbpolinsar.numerics.split import Real
from mbpolinsar.recipe import Recipe
from mbpolinsar.solve.levenberg import Point

# A value fixes a parameter; a pair of values bounds it, NaN standing for the default bound.
Constraints = Mapping[str, Real | tuple[Real, Real]]

_BUILT_IN_TERRAIN = -50.0, 50.0  # m
_WIDEST_IRREGULAR = 80.0  # m; a tiny baseline must not stretch the search without limit


def search_period(kz: Float[Array, "track cell"]) -> Float[Array, " cell"]:
    """The span of heights (m) that a set of tracks tells apart.

    It is the ambiguity height 2 pi / kz of the mean spacing between tracks. Irregular tracks
    extend it to that of their shortest baseline, up to 80 m.
    """
    xp = namespace(kz)
    ordered = xp.sort(kz, 0)
    gaps, longest = xp.diff(ordered, axis=0), ordered[-1] - ordered[0]
    longest = xp.where(longest > 0, longest, 1.0)  # such a cell has no estimate
    shortest = xp.where(gaps > 1e-3 * longest, gaps, longest).min(0)
    regular = 2 * np.pi * (len(kz) - 1) / longest
    return xp.minimum(2 * np.pi / shortest, xp.maximum(regular, _WIDEST_IRREGULAR))


def free_names(model: Model, constraints: Constraints) -> tuple[str, ...]:
    """The parameters that a fit estimates under these constraints."""
    return tuple(
        name
        for name, parameter in model.parameters().items()
        if (isinstance(constraints[name], tuple | list) if name in constraints else parameter.free)
    )


def has_default_terrain(model: Model, constraints: Constraints) -> bool:
    """Whether the terrain is free, with nothing said of where it lies."""
    declared = model.parameters().get("ground_height")
    built_in = declared is not None and (declared.lower, declared.upper) == _BUILT_IN_TERRAIN
    return built_in and "ground_height" not in constraints


def _terrain_range(declared: Parameter, period: Float[Array, " cell"]) -> tuple[Real, Real]:
    """One period about zero, or as much of one as fits a range that the user declared."""
    if (declared.lower, declared.upper) == _BUILT_IN_TERRAIN:
        return -period / 2, period / 2
    xp = namespace(period)
    half = xp.minimum(period, declared.upper - declared.lower) / 2
    middle = xp.clip(0 * half, declared.lower + half, declared.upper - half)
    return middle - half, middle + half


def without_values(model: AnyModel) -> Shared[AnyModel]:
    """What all cells share of a model: everything but its parameters and matrices."""
    matrices = model.matrices() if isinstance(model, CovarianceModel) else {}
    unset: Any = dict.fromkeys([*model.parameters(), *matrices])
    return Shared.of(model.replace(**unset))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Search(Generic[AnyModel]):
    """A model, each cell's value of its parameters, and the bounds of those that are free.

    A declared parameter may differ from cell to cell. All else in the model is `shared`.
    """

    shared: Shared[AnyModel]
    values: Float[Array, "declared cell"]
    lower: Point
    upper: Point
    names: tuple[str, ...] = field(metadata={"static": True})
    declared: tuple[tuple[str, Parameter], ...] = field(metadata={"static": True})

    @staticmethod
    def of(
        model: AnyModel,
        constraints: Constraints,
        period: Float[Array, " cell"],
        periods: tuple[float, float] = (1, 1),
    ) -> "Search[AnyModel]":
        """Apply `constraints`; by default terrain and height span these `periods` of the tracks."""
        declared, values = model.parameters(), model.values()
        xp = namespace(values, constraints, period)

        def rows(each: Iterable[Real]) -> Point:
            return xp.stack(
                [xp.broadcast_to(xp.asarray(v, period.dtype), period.shape) for v in each]
            )

        for name in constraints.keys() - declared.keys():
            raise unknown_name("parameter", name, declared)
        bounds: dict[str, list[Real]] = {}
        for name in free_names(model, constraints):
            parameter = declared[name]
            default: tuple[Real, Real] = parameter.lower, parameter.upper
            if name == "ground_height":
                default = _terrain_range(parameter, period * periods[0])
            elif name == "height":
                default = parameter.lower, xp.clip(period * periods[1], *default)
            ends = zip(constraints.get(name, default), default, strict=True)  # type: ignore[arg-type]
            bounds[name] = [xp.where(xp.isnan(given), own, given) for given, own in ends]
        if not bounds:
            raise InputError("Every parameter of the model is fixed: leave at least one to fit.")
        values |= {n: v for n, v in constraints.items() if not isinstance(v, tuple | list)}
        for name, value in values.items():
            if np.shape(value) not in ((), (1,), period.shape):
                raise InputError(
                    f"The model's '{name}' is shaped {np.shape(value)}. Give a map of it in "
                    "`parameters`; an array that all cells share is a field, not a `parameter`."
                )
        lower, upper = map(rows, zip(*bounds.values(), strict=True))
        return Search(
            without_values(model),
            rows(values.values()),
            lower,
            upper,
            tuple(bounds),
            tuple(declared.items()),
        )

    def named(self, x: Float[Array, "parameter ..."] | None = None) -> dict[str, Any]:
        """Every parameter's value; the free ones from the first rows of `x`, if it is given."""
        own = {name: value for (name, _), value in zip(self.declared, self.values, strict=True)}
        return own if x is None else own | {name: x[row] for row, name in enumerate(self.names)}

    def at(self, x: Float[Array, "parameter ..."] | None = None) -> AnyModel:
        """The model with the values that are `named`."""
        return self.shared.value.replace(**self.named(x))

    def point(self, values: Mapping[str, Real] | None = None) -> Point:
        """The free parameters' entries of `values`, or else the model's own, within the bounds."""
        known = {**self.named(), **(values or {})}
        xp = namespace(self, known)
        rows = xp.broadcast_arrays(*[known[name] for name in self.names], self.lower[0])[:-1]
        return xp.clip(xp.stack(rows).astype(self.lower.dtype), self.lower, self.upper)

    def rows(self, names: Collection[str]) -> Bool[np.ndarray, "parameter 1"]:
        """Which of the free parameters are among `names`."""
        return np.array([name in names for name in self.names])[:, None]

    def lengths(self) -> list[str]:
        """The free parameters in metres: they turn phases, and so have many minima."""
        return [name for name, own in self.declared if name in self.names and own.units == "m"]

    def range_of(self, name: str) -> tuple[Float[Array, " cell"], Float[Array, " cell"]]:
        """The bounds of a parameter; equal where it is fixed, and zero if there is none."""
        if name in self.names:
            return self.lower[self.names.index(name)], self.upper[self.names.index(name)]
        value = self.named().get(name, namespace(self).zeros_like(self.lower[0]))
        return value, value  # type: ignore[return-value]

    def holding(self, values: Mapping[str, Real]) -> "Search[AnyModel]":
        """The same search with these free parameters held; it needs no kernels of its own."""
        xp, held, x = namespace(self, values), self.rows(values), self.point(values)
        return replace(
            self,
            values=xp.stack(list(self.named(xp.where(held, x, self.point())).values())),
            lower=xp.where(held, x, self.lower),
            upper=xp.where(held, x, self.upper),
        )


def tile_constraints(tile: Tile, recipe: Recipe) -> dict[str, Real | tuple[Real, Real]]:
    """The recipe's constraints with a value per cell.

    A stack's known terrain fixes the ground or, given `terrain_std`, bounds it to four times that.
    """

    def per_cell(value: float | str) -> Float[np.ndarray, " cell"]:
        source = tile.maps[value] if isinstance(value, str) else value
        return np.broadcast_to(np.asarray(source, tile.cells.kz.dtype), tile.cells.looks.shape)

    entries = dict(recipe.parameters)
    if recipe.extinction is not None:
        entries["extinction"] = recipe.extinction
    if "ground_height" in tile.maps and recipe.terrain_std is None:
        entries.setdefault("ground_height", "ground_height")
    constraints: dict[str, Real | tuple[Real, Real]] = {}
    if recipe.terrain_std is not None:
        if "ground_height" not in tile.maps:
            raise InputError(
                "`terrain_std` needs a terrain model: add `ground_height` to the stack."
            )
        terrain, margin = per_cell("ground_height"), 4 * recipe.terrain_std
        constraints["ground_height"] = terrain - margin, terrain + margin
    for name, entry in entries.items():
        if isinstance(entry, tuple):
            lower, upper = map(per_cell, entry)
            if (lower > upper).any():
                raise InputError(f"The bounds of '{name}' are reversed: write [lower, upper].")
            constraints[name] = lower, upper
        else:
            constraints[name] = per_cell(entry)
    return constraints
