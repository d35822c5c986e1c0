"""Single-pass pairs of several dates, joined into one stack."""

from collections.abc import Sequence
from os import PathLike

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.io.native import open_stack, sources
from mbpolinsar.io.paths import existing_paths
from mbpolinsar.stack.lazy import IMAGE, sample
from mbpolinsar.stack.normalise import normalise_stack, with_history, with_warnings

# What the pairs must agree on: to this much, in these units, and the remedy.
_SHARED = {
    "incidence": (0.035, "rad", "One fit takes one incidence: join pairs of one orbit."),
    "dem": (0.5, "m", "Flatten all pairs to one surface."),
    "ground_height": (0.5, "m", "Flatten all pairs to one surface."),
    "latitude": (2e-5, "degrees", "Coregister all pairs to one grid."),
    "longitude": (2e-5, "degrees", "Coregister all pairs to one grid."),
}


def read_pairs(paths: Sequence[str | PathLike[str]]) -> xr.Dataset:
    """One stack of the single-look stacks in `paths`, which lie on one grid, in that order.

    Each keeps its own kz, counted from its first track. A sample must pass all their masks. Any
    other layer is taken from the first stack that has it.
    """
    if isinstance(paths, str | PathLike) or len(paths) < 2:
        raise InputError("Give the stacks of two pairs or more.")
    stacks = [open_stack(path) for path in existing_paths(paths)]
    for number, (path, stack) in enumerate(zip(paths, stacks, strict=True)):
        if "slc" not in stack:
            raise InputError(f"{path} holds covariances. Pairs are joined from single-look images.")
        for other, before in zip(paths, stacks[:number], strict=False):
            _require_alike(before, stack, f"{other} and {path}")
    lazy = [stack.chunk(dict.fromkeys(IMAGE, 512)) for stack in stacks]
    variables = {
        name: variable
        for stack in reversed(lazy)
        for name, variable in stack.variables.items()
        if "track" not in variable.dims
    }
    variables["slc"] = xr.Variable.concat([stack.variables["slc"] for stack in lazy], "track")
    kz = [stack.variables["kz"] - stack.variables["kz"].isel(track=0) for stack in lazy]
    sizes = {dim: size for own in kz for dim, size in own.sizes.items() if dim != "track"}
    kz = [own.set_dims({"track": own.sizes["track"], **sizes}) for own in kz]
    variables["kz"] = xr.Variable.concat(kz, "track")
    for mask in (stack.variables["mask"] for stack in lazy if "mask" in stack):
        variables["mask"] = variables["mask"] & mask
    first, coordinates = stacks[0].attrs, {name for stack in stacks for name in stack.coords}
    differing = sorted(
        k
        for k, v in first.items()
        if any(not np.array_equal(s.attrs.get(k, ""), v) for s in stacks)
    )
    joined = xr.Dataset(variables, attrs={k: v for k, v in first.items() if k not in differing})
    joined = joined.set_coords(coordinates & variables.keys())
    if all("time" in stack.variables for stack in stacks):
        joined.coords["time"] = "track", np.concatenate([s["time"].values for s in stacks])
    lines = (line for stack in stacks for line in str(stack.attrs.get("history", "")).splitlines())
    joined.attrs["history"] = "\n".join(dict.fromkeys(lines))
    joined = with_history(joined, f"Joined {len(stacks)} pairs, each with its own kz.")
    lost = {"range_resolution", "range_filtered", "kz_includes_slope"} & set(differing)
    joined = with_warnings(joined, [f"the pairs differ in `{n}`, which is left out." for n in lost])
    joined.encoding["inputs"] = [name for stack in stacks for name in sources(stack)]

    def close() -> None:
        for stack in stacks:
            stack.close()

    joined.set_close(close)
    return normalise_stack(joined)


def _require_alike(one: xr.Dataset, other: xr.Dataset, names: str) -> None:
    shapes = [" x ".join(str(stack.sizes[dim]) for dim in IMAGE) for stack in (one, other)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"{names} have {shapes[0]} and {shapes[1]} samples. Coregister all pairs to one grid."
        )
    channels = [", ".join(stack["pol"].values) for stack in (one, other)]
    if channels[0] != channels[1]:
        raise InputError(f"{names} hold {channels[0]} and {channels[1]}. Keep those they share.")
    sizes = {dim: one.sizes[dim] for dim in IMAGE}
    for name in _SHARED.keys() & one.variables.keys() & other.variables.keys():
        tolerance, units, remedy = _SHARED[name]
        values = [sample(stack.variables[name].set_dims(sizes), 8, 64) for stack in (one, other)]
        if (apart := np.nanmax(abs(values[0] - values[1]), initial=0)) > tolerance:
            raise InputError(f"{names} differ in `{name}` by {apart:.2g} {units}. {remedy}")
