"""`mbpolinsar simulate`."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mbpolinsar.errors import DataWarning, InputError, unknown_name

if TYPE_CHECKING:
    from mbpolinsar.models import OVoG, TwoLayer


def command(
    output: Annotated[Path, Option("--output", "-o", help="The stack to write: .nc or .zarr.")],
    size: Annotated[str, Option(metavar="AxR", help="Samples in azimuth and range.")] = "128x128",
    tracks: Annotated[
        int | None,
        Option(min=2, max=128, help="Tracks, 0.064 rad/m apart about the first.", show_default="7"),
    ] = None,
    kz: Annotated[
        str | None, Option(help="Or each track's kz in rad/m, such as 0,0.07,-0.12.")
    ] = None,
    incidence_deg: Annotated[float, Option(help="Incidence in degrees.")] = 40.0,
    slope_deg: Annotated[
        float, Option(help="Range slope in degrees, positive facing the radar.")
    ] = 0.0,
    channels: Annotated[str, Option(help="One to three of HH, HV, VV.")] = "HH,HV,VV",
    profile: Annotated[
        str, Option(help="The volume's vertical profile, or oriented for OVoG.")
    ] = "exponential",
    profile_table: Annotated[
        str | None, Option(help="Powers from ground to top, for the tabulated profile.")
    ] = None,
    decorrelation: Annotated[
        str, Option(help="Any of noise, range, temporal, motion, joined by commas.")
    ] = "",
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="A parameter, such as height=25, or height=8:35 for a gradient. Repeatable; "
            "gradients run along range and azimuth in turn.",
        ),
    ] = None,
    oversampling: Annotated[float, Option(help="Samples per resolution cell, each axis.")] = 1.0,
    phase_error_deg: Annotated[
        float, Option(min=0, help="Standard deviation of a random phase offset per track.")
    ] = 0.0,
    seed: Annotated[int, Option(min=0, help="Of the speckle and the phase offsets.")] = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing output.")] = False,
) -> None:
    """Draw a speckled stack from a forward model, with its truth."""
    import numpy as np
    from pydantic import TypeAdapter, ValidationError

    from mbpolinsar.invert.catalogue import recipe_model
    from mbpolinsar.invert.ovog import ovog_model
    from mbpolinsar.io.atomic import check_output
    from mbpolinsar.io.native import write_dataset
    from mbpolinsar.recipe.stack import Recipe, Size
    from mbpolinsar.simulate import simulate

    check_output(output, overwrite)
    try:
        shape = TypeAdapter(Size).validate_python(size)
    except ValidationError:
        raise InputError(f"--size {size}: write it as AZIMUTHxRANGE, such as 200x100.") from None
    if not (0 < incidence_deg < 90 and 0 < incidence_deg - slope_deg < 90):
        raise InputError("--incidence-deg, with and without the slope, must be between 0 and 90.")
    wavenumbers = _wavenumbers(tracks, kz)
    names = {
        "profile": profile,
        "decorrelation": _words(decorrelation),
        "profile_table": profile_table and _numbers("--profile-table", profile_table),
    }
    recipe = Recipe.of(names, "The flags")
    if profile_table and recipe.profile != "tabulated":
        message = "--profile-table is ignored: it needs --profile tabulated."
        warnings.warn(message, DataWarning, stacklevel=1)
    named = ovog_model(recipe) if recipe.profile == "oriented" else recipe_model(recipe)
    model = _with_values(named, settings or [], shape)
    offsets = np.random.default_rng([seed, 1]).normal(0, phase_error_deg, len(wavenumbers))
    try:
        stack = simulate(
            model,
            wavenumbers,
            math.radians(incidence_deg),
            shape,
            seed=seed,
            pol=sorted(_words(channels.upper())),
            slope=math.radians(slope_deg) if slope_deg else None,
            oversampling=oversampling,
            phase_offsets=np.radians(offsets) if phase_error_deg else None,
        )
    except MemoryError:
        raise InputError(f"--size {size} does not fit in memory. Choose a smaller one.") from None
    write_dataset(stack, output, overwrite)
    print(
        f"Wrote {output}: {len(wavenumbers)} simulated tracks, "
        f"{'/'.join(stack['pol'].values)}, {shape[0]}x{shape[1]} samples."
    )


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _numbers(flag: str, text: str) -> list[float]:
    try:
        numbers = [float(word) for word in _words(text)]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag} takes finite numbers, not '{text}'.")
    return numbers


def _wavenumbers(tracks: int | None, kz: str | None) -> list[float]:
    if kz is None:
        return [0.064 * ((n + 1) // 2) * (1 if n % 2 or not n else -1) for n in range(tracks or 7)]
    values = _numbers("--kz", kz)
    if tracks not in (None, len(values)):
        raise InputError(f"--kz lists {len(values)} tracks but --tracks is {tracks}. Give one.")
    return values


def _with_values(
    model: "TwoLayer | OVoG", settings: list[str], shape: tuple[int, int]
) -> "TwoLayer | OVoG":
    import numpy as np

    declared, gradients = model.parameters(), 0
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        if name not in declared:
            raise unknown_name("parameter", name, declared)
        ends = _numbers(f"--set {name}", text.replace(":", " "))
        if len(ends) != text.count(":") + 1 or len(ends) > 2:
            raise InputError(f"--set {setting}: write NAME=VALUE or NAME=FIRST:LAST.")
        # Heights and extinction are bounded only for the search; the other ranges are physical.
        lower = -math.inf if name == "ground_height" else declared[name].lower
        upper = math.inf if name.endswith(("height", "extinction")) else declared[name].upper
        if not all(lower <= end <= upper for end in ends):
            raise InputError(f"--set {setting}: {name} must lie between {lower} and {upper}.")
        if len(ends) == 1:
            model = model.replace(**{name: ends[0]})
            continue
        gradients += 1
        line = np.linspace(ends[0], ends[1], shape[gradients % 2])
        model = model.replace(**{name: line if gradients % 2 else line[:, None]})
    return model
