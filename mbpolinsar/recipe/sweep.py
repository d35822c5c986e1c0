"""The settings of a sweep's fit: the [sweep] table of a TOML recipe, flags or keywords."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat

from mbpolinsar.recipe.settings import checked
from mbpolinsar.recipe.stack import Name, Positive

GEOMETRY = ("ground_range", "reference_height")
CALIBRATORS = ("background", "dihedrals", "reference_target")

_Range = tuple[FiniteFloat, FiniteFloat]
_Law = Annotated[
    Literal["extinction", "ground_ratio"],
    BeforeValidator(lambda name: str(name).strip().lower().replace("-", "_")),
]


class SweepRecipe(BaseModel):
    """Everything that decides a sweep's result; docs/sweeps.md explains each key."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    ground_range: Positive = Field(description="in metres")
    reference_height: FiniteFloat = Field(description="in metres")
    ports: str = "HV"

    # Each of these three is a path or a sweep dataset.
    background: Any = None
    dihedrals: Any = None
    reference_target: Any = None
    remove_static: bool = False
    gate: _Range | None = None
    spreading: bool = False
    footprint: Literal["plot", "beam"] | None = None
    band_ghz: _Range | None = None
    sub_bands: Annotated[int, Field(ge=1, le=200)] | None = None

    profile: Name = "oriented"
    profile_table: tuple[FiniteFloat, ...] | None = None
    decorrelation: tuple[Name, ...] = ()
    # A model given from Python takes the place of the three keys above.
    model: Any = None
    power_law: tuple[_Law, ...] = ()
    parameters: dict[str, FiniteFloat | _Range] = {}
    epsilon: Annotated[FiniteFloat, Field(ge=0, le=1)] = 0.4

    @classmethod
    def of(cls, settings: Mapping[str, Any], source: str = "The settings") -> Self:
        """Check `settings`, naming `source` and the key in any error."""
        return checked(cls, settings, source, "a number")

    def text(self, without: Iterable[str] = ()) -> str:
        """The recipe as TOML. An object, which TOML cannot hold, stands as its type's name.

        `without` names keys to leave out, or entries such as "parameters.height".
        """
        objects = {key: getattr(self, key) for key in (*CALIBRATORS, "model")}
        table = self.model_dump(mode="json", exclude_none=True, exclude=set(objects))
        for key, value in objects.items():
            if value is not None:
                table[key] = (
                    str(value) if isinstance(value, str | PathLike) else type(value).__name__
                )
        for key, _, entry in (name.partition(".") for name in without):
            if not entry:
                table.pop(key, None)
            elif key == "parameters":
                del table[key][entry]
            else:
                table[key] = [item for item in table[key] if item != entry]
        return tomli_w.dumps({"sweep": table})
