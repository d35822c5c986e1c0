"""A mask, a terrain model or another map from a raster, brought to a stack's grid."""

from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.gdal import raster_file
from mbpolinsar.io.maps import is_located
from mbpolinsar.io.placed import PlacedImage
from mbpolinsar.stack.lazy import IMAGE, lazy_apply, sample
from mbpolinsar.stack.nodata import without_fills
from mbpolinsar.stack.normalise import normalise_stack, with_history, with_warnings
from mbpolinsar.stack.values import in_unit

_LAYERS = ("mask", "ground_height", "dem")


def add_raster(
    stack: xr.Dataset, name: str, path: str | PathLike[str], *, band: int = 1, invert: bool = False
) -> xr.Dataset:
    """The stack with a GDAL raster as one of its layers, resampled if both are georeferenced.

    Args:
        stack: A stack.
        name: "mask", which adds to any that the stack has; "ground_height" or "dem", in metres.
        path: The raster.
        band: Its band, from 1.
        invert: For a mask that is nonzero where samples are to be left out.
    """
    if name not in _LAYERS:
        raise unknown_name("layer", name, _LAYERS)
    if invert and name != "mask":
        raise InputError(f"Only a mask can be inverted, not {name}.")
    path, stack = Path(path), normalise_stack(stack)
    concerns: list[str] = []
    raster = PlacedImage.open(path, band, keep_zero=name == "mask")
    layer = fitted_to_grid(name, path, raster, stack, concerns)
    if name == "mask":
        layer = usable(layer, invert)
        if "mask" in stack:
            layer = lazy_apply(np.logical_and, layer, stack.variables["mask"], dtype=bool)
    step = f"Took {name} from {path.name}{', inverted' if invert else ''}."
    added = with_warnings(with_history(stack.assign({name: layer}), step), concerns)
    inputs = [*stack.encoding.get("inputs", ()), str(raster_file(path).absolute())]
    added.encoding = stack.encoding | {"inputs": inputs}
    return normalise_stack(added)


def fitted_to_grid(
    name: str, path: Path, raster: PlacedImage, grid: xr.Dataset, concerns: list[str]
) -> xr.Variable:
    """The layer `name` on `grid`: by position if both are georeferenced, else pixel by pixel."""
    image, shape = raster.image, tuple(grid.sizes[dim] for dim in IMAGE)
    if not (raster.crs and is_located(grid)):
        if image.shape != shape:
            raise InputError(
                f"Mismatched shapes: {name} ({path}) is {image.shape[0]} x {image.shape[1]} and "
                f"the images {shape[0]} x {shape[1]}, and they are not both georeferenced. "
                "Resample it to the images' grid."
            )
        if raster.crs:
            concerns.append(
                f"{path.name} is georeferenced but the images are not, so it was laid on them "
                "pixel by pixel. That is wrong if they are in radar geometry and it is a map."
            )
        return image
    if name in ("dem", "ground_height"):
        image = without_fills({name: in_unit(f"{name} ({path})", image, "m")})[name]
    layer = raster.with_image(image).on_grid_of(grid, smooth=name != "mask")
    # A sparse sample can miss a small raster, so look closer before refusing.
    shares = (np.isfinite(sample(layer, rows, 256)).mean() for rows in (16, 256))
    if not (covered := next(filter(None, shares), 0)):
        raise InputError(
            f"{name} ({path}) has no value anywhere on the images. Check that both show the same "
            "place, and their coordinate systems."
        )
    if covered < 0.99:
        outside = "left out" if name == "mask" else "without it"
        concerns.append(
            f"{name} ({path.name}) covers about {covered:.0%} of the images; the rest is {outside}."
        )
    return layer


def usable(mask: xr.Variable, invert: bool) -> xr.Variable:
    """True where `mask` is nonzero or, with `invert`, zero. No-data is never usable."""
    return lazy_apply(_is_zero if invert else _is_nonzero, mask, dtype=bool)


def _is_zero(values: np.ndarray) -> np.ndarray:
    return values == 0


def _is_nonzero(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values) != 0
