"""The settings of a fit, as given in a TOML recipe, by flags or by keywords."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    PlainSerializer,
)

from mbpolinsar.recipe.settings import checked

LARGEST_WINDOW = 501


def _parse_size(value: Any) -> Any:
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+)\s*(?:[xX\N{MULTIPLICATION SIGN}]\s*(\d+)\s*)?", value)
        if not match:
            raise ValueError("write it as AZIMUTHxRANGE, such as 20x5")
        return int(match[1]), int(match[2] or match[1])
    return (value, value) if isinstance(value, int) else value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _odd(size: int) -> int:
    if size % 2 == 0:
        raise ValueError("it must be odd, so that it is centred on its cell")
    return size


def _parse_pair(value: Any) -> Any:
    if _lower(value) == "best":
        return "best"
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    match = re.fullmatch(r"\s*(\d+)\s*,\s*(\d+)\s*", text)
    if not match or int(match[1]) == int(match[2]):
        raise ValueError("give two different tracks, counted from 0, such as 0,2, or 'best'")
    return int(match[1]), int(match[2])


_AS_SIZE = BeforeValidator(_parse_size), PlainSerializer(lambda size: f"{size[0]}x{size[1]}")
_Side = Annotated[int, Field(ge=1, le=LARGEST_WINDOW)]
_Length = Annotated[int, Field(ge=1)]
WindowSize = Annotated[tuple[_Side, _Side], *_AS_SIZE]
Size = Annotated[tuple[_Length, _Length], *_AS_SIZE]
Name = Annotated[str, BeforeValidator(_lower)]
Pair = Annotated[tuple[int, int] | Literal["best"], BeforeValidator(_parse_pair)]
Positive = Annotated[FiniteFloat, Field(gt=0)]
# A number, or the name of an (azimuth, range) variable of the stack.
Value = FiniteFloat | str


class Recipe(BaseModel):
    """Everything that decides a result; docs/recipes.md explains each key."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: Name = "auto"
    window: WindowSize = (15, 15)
    stride: Size = (1, 1)
    averaging: Annotated[Literal["boxcar", "edge-aware"], BeforeValidator(_lower)] = "boxcar"
    tile: Size | None = None
    looks: Positive | None = None
    flip_kz: bool = False
    calibrate: Annotated[Literal["auto", "none", "offset", "ramp"], BeforeValidator(_lower)] = (
        "auto"
    )
    per_track: bool | None = None
    lidar: str | tuple[str, ...] | None = None
    lidar_column: str | None = None
    lidar_crs: str | None = None
    keep_layover: bool | None = None

    profile: Name | None = None
    profile_table: tuple[FiniteFloat, ...] | None = None
    ground_profile: Name | None = None
    decorrelation: tuple[Name, ...] | None = None
    # A `TwoLayer` given from Python takes the place of the four keys above.
    model: Any = Field(default=None, exclude=True)
    parameters: dict[str, Value | tuple[Value, Value]] = {}
    extinction: Annotated[FiniteFloat, Field(ge=0)] | None = None
    terrain_std: Positive | None = None

    pair: Pair | None = None
    volume_channel: str | None = None
    ground_channel: str | None = None
    median: Annotated[int, Field(ge=1, le=101), AfterValidator(_odd)] | None = None
    epsilon: Annotated[FiniteFloat, Field(ge=0, le=1)] = 0.4
    volume_shift: Annotated[FiniteFloat, Field(ge=0, le=1)] = 0.0
    sublooks: Annotated[int, Field(ge=2, le=16)] | None = None
    sublook_overlap: Annotated[FiniteFloat, Field(ge=0, le=0.9)] = 0.5
    azimuth_bandwidth: Annotated[FiniteFloat, Field(ge=0.1, le=1)] = 1.0
    doppler_centroid: Annotated[FiniteFloat, Field(ge=-0.5, le=0.5)] = 0.0

    @classmethod
    def of(cls, settings: dict[str, Any], source: str = "The settings") -> Self:
        """Check `settings`, naming `source` and the key in any error."""
        return checked(cls, settings, source, "a number, the name of a stack variable")

    def map_names(self) -> set[str]:
        """The stack variables that `parameters` refers to."""
        entries = [e if isinstance(e, tuple) else (e,) for e in self.parameters.values()]
        return {value for entry in entries for value in entry if isinstance(value, str)}
