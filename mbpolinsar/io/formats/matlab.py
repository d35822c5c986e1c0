"""A stack in a MATLAB file, whose variables the user names."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.assemble import Product, Track, geolocation, with_units
from mbpolinsar.io.formats.mat_file import mat_arrays
from mbpolinsar.io.identify import reads
from mbpolinsar.io.paths import existing_paths
from mbpolinsar.stack.channels import DEFAULT_CHANNELS, channel_labels
from mbpolinsar.stack.lazy import IMAGE, dimension_role, with_dims
from mbpolinsar.stack.normalise import LAYERS
from mbpolinsar.stack.values import as_complex

_LAYERS = (*LAYERS, "dem")
_DIMS = (*IMAGE, "pol", "track")

Source = str | float
"""A variable's name, or a number."""


@reads("matlab")
def read_matlab(
    path: str | PathLike[str],
    slc: str | Sequence[str],
    kz: Source | Sequence[Source],
    *,
    incidence: Source | None = None,
    incidence_deg: Source | None = None,
    dims: Sequence[str] = (),
    pol: Sequence[str] = (),
    layers: Mapping[str, str] | None = None,
    wavelength: float | None = None,
) -> xr.Dataset:
    """Read a stack from a MATLAB file of version 5 to 7.3; lazily, if it is 7.3.

    A name may be a struct's field, as in "data.slc", and may be a cell array with a cell per track.

    Args:
        path: The .mat file.
        slc: The complex images: one name, or one per track. "HH=name" gives a channel's.
        kz: In rad/m: one name for all tracks, or a name or number for each. The first may be left
            out, and is then 0.
        incidence: In radians: a name or a number.
        incidence_deg: The same in degrees.
        dims: The axes of the arrays in `slc`, in MATLAB's order, from azimuth, range, pol and
            track. By default the two longest are azimuth and range, and sizes must tell the others.
        pol: Channel labels. Three channels default to HH, HV, VV and four to HH, HV, VH, VV.
        layers: The names of any `range_slope`, `mask`, `latitude`, `longitude`, `ground_height`
            and `dem`.
        wavelength: Metres.
    """
    (path,) = existing_paths([path])
    product = Product(path, [f"Read the MATLAB file {path.name}; kz sign unchanged."])
    try:
        sources = [kz] if isinstance(kz, str | int | float) else kz
        wavenumbers = [v for source in sources for v in _variables(path, source)]
        tracks, order = _tracks(
            [slc] if isinstance(slc, str) else slc, dims, pol, wavenumbers, product
        )
        sizes = dict(next(iter(tracks[0].channels.values())).sizes)
        for track, layer in zip(
            tracks, _per_track(wavenumbers, len(tracks), sizes, order), strict=True
        ):
            track.kz = layer
        for name in set(layers or ()) - set(_LAYERS):
            raise unknown_name("layer", name, _LAYERS)
        if incidence is not None and incidence_deg is not None:
            raise InputError("Give --incidence or --incidence-deg, not both.")
        angle = incidence if incidence_deg is None else incidence_deg
        if angle is None:
            product.set_incidence(None)
        for name, source in {**(layers or {}), "incidence": angle}.items():
            if source is not None:
                first, *others = _variables(path, source)
                if others:
                    raise InputError(f"{name} must be one array, not the cells of {source}.")
                product.layers[name] = _matched(name, first, sizes, order)
        if wavelength is not None and not wavelength > 0:
            raise InputError("--wavelength must be a positive number, in metres.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if incidence_deg is not None:
        product.layers["incidence"] = with_units(product.layers["incidence"], "degrees")
    product.layers |= geolocation(product.layers)
    product.attrs |= {} if wavelength is None else {"wavelength": wavelength}
    return product.slc_stack(tracks, "Give --kz for each track after the first.")


def _variables(path: Path, source: Source) -> list[xr.Variable]:
    if isinstance(source, str):
        return list(mat_arrays(path, source).flat)
    return [xr.Variable((), float(source))]


def _axes(variable: xr.Variable) -> list[str]:
    """The variable's dimensions in MATLAB's order."""
    return sorted(map(str, variable.dims), key=int)


def _named(variable: xr.Variable, roles: Sequence[str]) -> xr.Variable:
    names = dict(zip(_axes(variable), roles, strict=True))
    return with_dims(variable, [names[str(dim)] for dim in variable.dims])


def _tracks(
    entries: Sequence[str],
    dims: Sequence[str],
    pol: Sequence[str],
    kz: list[xr.Variable],
    product: Product,
) -> tuple[list[Track], list[str]]:
    """The tracks, and the order of the axes in the arrays that held them."""
    images: dict[str, list[xr.Variable]] = {}
    order: list[str] = []
    for entry in entries:
        label, _, name = entry.rpartition("=")
        labels, cells = channel_labels([label] if label else pol), mat_arrays(product.source, name)
        if cells.ndim > 1:
            raise InputError(
                f"{name} is a cell array of {cells.shape}. Give one with a cell for each track."
            )
        is_whole = not cells.ndim and sum(e.rpartition("=")[0] == label for e in entries) == 1
        for variable in cells.flat:
            order = _roles(name, variable, dims, labels, is_whole, kz)
            variable = _named(variable, order)
            count = variable.sizes.get("pol", 1)
            if len(channels := labels or DEFAULT_CHANNELS.get(count, ())) != count:
                raise InputError(f"{name} has {count} channel(s). Name each with --pol.")
            for index, channel in enumerate(channels):
                for track in range(variable.sizes.get("track", 1)):
                    image = variable.isel({"pol": index, "track": track}, missing_dims="ignore")
                    images.setdefault(channel, []).append(as_complex(name, image, IMAGE))
        product.history.append(f"Took {name} as ({', '.join(order)}), with {', '.join(channels)}.")
    if len({len(channel) for channel in images.values()}) != 1:
        counts = ", ".join(f"{len(channel)} of {name}" for name, channel in images.items())
        raise InputError(
            f"Every channel needs an image of each track, but there are {counts or 0}."
        )
    by_track = zip(*images.values(), strict=True)
    tracks = [
        Track(f"track {n}", dict(zip(images, t, strict=True))) for n, t in enumerate(by_track)
    ]
    return tracks, order


def _roles(
    name: str,
    variable: xr.Variable,
    dims: Sequence[str],
    labels: Sequence[str],
    is_whole: bool,
    kz: list[xr.Variable],
) -> list[str]:
    """What each axis of an array of images is. One that `is_whole` holds every track."""
    shape = [variable.sizes[axis] for axis in _axes(variable)]
    advice = f"{name} is {' x '.join(map(str, shape)) or 'a number'}. Name its axes in that order"
    advice += ", such as --dims azimuth,range,pol,track."
    if dims:
        roles = [dimension_role(dim.strip()) or "" for dim in dims]
        if (
            len(set(roles) - {""}) != len(shape)
            or len(roles) != len(shape)
            or set(IMAGE) - {*roles}
        ):
            raise InputError(advice)
        return roles
    others = (
        (["track"] if is_whole else [])
        if len(shape) == 2 + is_whole
        else list(_DIMS[2 : 3 + is_whole])
    )
    if len(shape) != 2 + len(others):
        raise InputError(advice)
    image = sorted(np.argsort(shape, kind="stable")[-2:])
    rest = [axis for axis in range(len(shape)) if axis not in image]
    tracks = {len(kz), len(kz) + 1} if len(kz) > 1 else {2, *kz[0].shape, *np.add(kz[0].shape, 1)}
    allowed = {"pol": {len(labels)} if labels else set(DEFAULT_CHANNELS), "track": tracks}
    fitting = [
        order
        for order in permutations(others)
        if len(others) < 2 or all(shape[a] in allowed[r] for a, r in zip(rest, order, strict=True))
    ]
    if len(fitting) != 1:
        raise InputError(advice)
    found = dict(zip([*image, *rest], [*IMAGE, *fitting[0]], strict=True))
    return [found[axis] for axis in range(len(shape))]


def _per_track(
    kz: list[xr.Variable], tracks: int, sizes: Mapping, order: Sequence[str]
) -> list[xr.Variable | None]:
    """Each track's kz; None for the first, if it has none."""
    if len(kz) == 1:
        for count in (tracks, tracks - 1):
            whole = _layout(kz[0], {**sizes, "track": count}, order, needs_track=True)
            if whole is not None:
                return [None] * (tracks - count) + [whole.isel(track=n) for n in range(count)]
    if len(kz) not in (tracks, tracks - 1):
        shapes = ", ".join(str(tuple(v.sizes[axis] for axis in _axes(v))) for v in kz)
        raise InputError(f"Mismatched shapes: kz is {shapes}, but there are {tracks} tracks.")
    return [None] * (tracks - len(kz)) + [_matched("kz", layer, sizes, order) for layer in kz]


def _layout(
    variable: xr.Variable, sizes: Mapping, order: Sequence[str], needs_track: bool = False
) -> xr.Variable | None:
    """`variable` with its axes named by their lengths; in the images' order, where that fits."""
    shape = [variable.sizes[axis] for axis in _axes(variable)]
    preferred = [dim for dim in dict.fromkeys([*order, "track"]) if dim in sizes]
    fitting = [
        roles
        for roles in permutations(preferred, len(shape))
        if [sizes[role] for role in roles] == shape and ("track" in roles) == needs_track
    ]
    # A profile across a square image runs in range.
    fitting.sort(key=lambda roles: "azimuth" in roles and "range" not in roles)
    return _named(variable, fitting[0]) if fitting else None


def _matched(name: str, variable: xr.Variable, sizes: Mapping, order: Sequence[str]) -> xr.Variable:
    if (layer := _layout(variable, sizes, order)) is None:
        shape = tuple(variable.sizes[axis] for axis in _axes(variable))
        raise InputError(f"Mismatched shapes: {name} is {shape}, and the images {dict(sizes)}.")
    return layer
