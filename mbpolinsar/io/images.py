"""Lazy images: raw binary files, HDF5 datasets, and coarse grids brought to full resolution."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from mbpolinsar.errors import InputError
from mbpolinsar.io.identify import explained
from mbpolinsar.io.paths import not_found
from mbpolinsar.stack.lazy import IMAGE, Window, lazy_apply, lazy_variable

ReadBlock = Callable[[slice, slice], np.ndarray]


def lazy_image(shape: Sequence[int], dtype: DTypeLike, read: ReadBlock) -> xr.Variable:
    """An (azimuth, range) variable from `read(rows, columns)`, which gets slices without steps."""
    return lazy_variable(dict(zip(IMAGE, shape, strict=True)), dtype, partial(_read_stepped, read))


def _read_stepped(read: ReadBlock, window: Window) -> np.ndarray:
    rows, columns = window
    span = slice(columns.start, columns.stop)
    if rows.step <= 8:
        return read(slice(rows.start, rows.stop), span)[:: rows.step, :: columns.step]
    # A sparse sample of a large image must not load the rows in between.
    lines = (read(slice(row, row + 1), span) for row in range(rows.start, rows.stop, rows.step))
    return np.concatenate([line[:, :: columns.step].copy() for line in lines])


def raw_image(path: Path, shape: Sequence[int], dtype: DTypeLike, offset: int = 0) -> xr.Variable:
    """A C-ordered binary file that must hold exactly `shape`. A third axis is named "layer"."""
    stored = np.dtype(dtype)
    if not path.is_file():
        raise not_found(path, "Check that the product is complete.")
    claimed, held = math.prod(shape) * stored.itemsize, path.stat().st_size - offset
    layout = f"{' x '.join(map(str, shape))} {stored.name} samples"
    if min(shape) < 1:
        raise InputError(f"The header of {path} is damaged: it claims {layout}.")
    if held < claimed:
        real = stored.kind == "c" and 2 * held == claimed
        raise InputError(
            f"{path} is truncated{' or real-valued' if real else ''}: its header claims {layout} "
            f"({claimed} bytes), but it holds {max(held, 0)} bytes. Copy the product again."
        )
    if held > claimed:
        raise InputError(
            f"Mismatched shapes: {path} holds {held} bytes, but its header gives {layout} "
            f"({claimed} bytes). Check that they belong together."
        )
    sizes = dict(zip((*IMAGE, "layer"), shape, strict=False))
    read = partial(_read_raw, path.absolute(), tuple(shape), stored, offset)
    return lazy_variable(sizes, stored.newbyteorder("="), read)


def _read_raw(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int, window: Window
) -> np.ndarray:
    # Mapped anew each time, so that pages already read do not stay in this process's memory.
    return np.array(np.memmap(path, dtype, "r", offset, shape)[window])


def open_hdf5(path: Path) -> h5py.File:
    """Open an HDF5 or NetCDF-4 file for reading, or say why that cannot be done."""
    if not path.is_file():
        raise not_found(path)
    try:
        return h5py.File(path, "r")
    except OSError as error:
        cause = "is truncated" if "truncated" in str(error) else "is not a readable HDF5 file"
        refusal = InputError(f"{path} {cause}. Check the path, or copy the file again.")
        raise explained(refusal, path, "biomass", "matlab") from None


def hdf5_variable(file: h5py.File, name: str, dims: Sequence[str]) -> xr.Variable:
    """The dataset `name`, readable after `file` is closed."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"{file.filename}: {name} is missing. Check that the product is complete.")
    if dataset.ndim != len(dims) or not dataset.size:
        raise InputError(
            f"{file.filename}: {name} is shaped {dataset.shape}, not ({', '.join(dims)})."
        )
    read = partial(_read_hdf5, Path(file.filename).absolute(), name)
    return lazy_variable(dict(zip(dims, dataset.shape, strict=True)), dataset.dtype, read)


def _read_hdf5(path: Path, name: str, window: Window) -> np.ndarray:
    with open_hdf5(path) as file:
        try:
            return file[name][window]
        except OSError as error:
            raise InputError(f"{path} is damaged ({error}). Copy it again.") from None


def upsampled(coarse: xr.Variable, rows: np.ndarray, columns: np.ndarray) -> xr.Variable:
    """`coarse` at fractional `rows` and `columns`: bilinear, and extrapolated past its edges."""
    read = partial(_read_upsampled, coarse, rows, columns)
    return lazy_image((len(rows), len(columns)), coarse.dtype, read)


def upsampled_angle(
    coarse: xr.Variable, rows: np.ndarray, columns: np.ndarray, period: float
) -> xr.Variable:
    """`upsampled` for an angle, which goes through its sine and cosine."""
    radians = xr.Variable((), 2 * np.pi / period)
    phasors = upsampled(lazy_apply(_phasor, coarse, radians, dtype=np.complex128), rows, columns)
    return lazy_apply(_angle, phasors, radians, dtype=coarse.dtype)


def _phasor(angle: np.ndarray, radians: np.ndarray) -> np.ndarray:
    return np.exp(1j * radians * angle)


def _angle(phasor: np.ndarray, radians: np.ndarray) -> np.ndarray:
    return np.angle(phasor) / radians


def _read_upsampled(
    coarse: xr.Variable, rows: np.ndarray, columns: np.ndarray, down: slice, across: slice
) -> np.ndarray:
    top, bottom, y = _neighbours(rows[down], coarse.shape[0])
    left, right, x = _neighbours(columns[across], coarse.shape[1])
    row, column = top.min(), left.min()
    block = coarse[row : bottom.max() + 1, column : right.max() + 1].values
    block = block[top - row] * (1 - y[:, None]) + block[bottom - row] * y[:, None]
    return block[:, left - column] * (1 - x) + block[:, right - column] * x


def _neighbours(at: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    before = np.clip(np.floor(at), 0, max(size - 2, 0)).astype(int)
    return before, np.minimum(before + 1, size - 1), at - before


def joined(segments: Sequence[xr.Variable]) -> xr.Variable:
    """Images of equal width that follow each other in azimuth, as one."""
    shape = (sum(segment.shape[0] for segment in segments), segments[0].shape[1])
    return lazy_image(shape, segments[0].dtype, partial(_read_joined, segments))


def _read_joined(segments: Sequence[xr.Variable], rows: slice, columns: slice) -> np.ndarray:
    parts, first = [], 0
    for segment in segments:
        parts.append(
            segment[max(rows.start - first, 0) : max(rows.stop - first, 0), columns].values
        )
        first += segment.shape[0]
    return np.concatenate(parts)
