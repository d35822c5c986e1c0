"""Stacks and results in the package's own containers: NetCDF-4 and Zarr."""

from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path

import dask.base
import dask.config
import dask.threaded
import xarray as xr
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from mbpolinsar.errors import InputError
from mbpolinsar.io.atomic import PARTIAL_PREFIX, replacing
from mbpolinsar.io.cf import with_map_attributes
from mbpolinsar.io.chunks import check_chunks, record_chunks
from mbpolinsar.io.identify import reads
from mbpolinsar.io.paths import not_found
from mbpolinsar.stack import normalise_stack
from mbpolinsar.stack.lazy import IMAGE

FORMAT_VERSION = 1

_BLOCK_BYTES = 16 * 2**20
_IMPORT_HINT = "Convert other formats with `mbpolinsar import`."


@reads("stack")
def open_dataset(path: str | PathLike[str]) -> xr.Dataset:
    """Open a stack or a result as it is stored. Values are read when they are used."""
    path = Path(path)
    if not path.exists():
        raise not_found(path)
    if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise InputError(f"{path} is a folder, but not a Zarr store. {_IMPORT_HINT}")
    try:
        if path.is_dir():
            dataset = xr.open_dataset(path, engine="zarr", consolidated=False)
        elif _signature(path).startswith(b"CDF"):
            dataset = _open_classic(path)
        else:
            dataset = xr.open_dataset(path, engine="h5netcdf", phony_dims="access")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damaged files make the libraries raise errors of every kind
        if "truncated" in str(error):
            raise InputError(f"{path} is truncated. Copy or write it again.") from None
        raise InputError(
            f"{path} cannot be read as NetCDF or Zarr ({error}). {_IMPORT_HINT}"
        ) from None
    version = str(dataset.attrs.get("format_version", FORMAT_VERSION))
    if version not in {
        spelling for n in range(FORMAT_VERSION) for spelling in (f"{n + 1}", f"{n + 1}.0")
    }:
        dataset.close()
        raise InputError(
            f"{path} has format version {version}, but this mbpolinsar reads up to "
            f"{FORMAT_VERSION}. Upgrade mbpolinsar."
        )
    if dataset.attrs.get("unfinished") or path.resolve().parent.name.startswith(PARTIAL_PREFIX):
        dataset.close()
        raise InputError(f"{path} is unfinished: the run that wrote it stopped. Run it again.")
    if path.is_dir() and "format_version" in dataset.attrs:
        check_chunks(path)
    dataset.encoding["source"] = str(path.absolute())
    return dataset


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _open_classic(path: Path) -> xr.Dataset:
    if _signature(path) == b"CDF\x05":
        raise InputError(f"{path} is NetCDF's CDF-5. Convert it: nccopy -k nc4 {path.name} new.nc")
    try:
        return xr.open_dataset(path, engine="scipy")
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None


@reads("stack")
def open_stack(path: str | PathLike[str]) -> xr.Dataset:
    """Open a stack, checked and in canonical form. Indexing a window reads only that window."""
    dataset = open_dataset(path)
    try:
        return normalise_stack(dataset)
    except InputError:
        dataset.close()
        raise


def sources(dataset: xr.Dataset) -> list[str]:
    """The files that a dataset was read from, which no output may replace."""
    return [*filter(None, [dataset.encoding.get("source")]), *dataset.encoding.get("inputs", ())]


def write_dataset(dataset: xr.Dataset, path: str | PathLike[str], overwrite: bool = False) -> None:
    """Write a stack or a result: as Zarr if `path` ends in .zarr, otherwise as NetCDF-4.

    Lazy variables are streamed block by block. `path` appears only once it is complete.
    """
    inputs = sources(dataset)
    as_zarr = Path(path).suffix.lower() == ".zarr"
    # A shallow copy, since Dataset.drop_encoding would load file-backed variables.
    dataset = with_map_attributes(dataset).assign_attrs(format_version=FORMAT_VERSION)
    for name, variable in list(dataset.variables.items()):
        variable.encoding = {}
        if name in dataset.indexes or not set(IMAGE) <= set(variable.dims):
            if as_zarr and variable.chunks:
                dataset[name] = variable.chunk(-1)
            continue
        edge = _block_edge(variable)
        if as_zarr or not variable.chunks:
            block = dict.fromkeys(variable.dims, -1) | {"azimuth": edge, "range": 16 * edge}
            variable = variable.chunk(block)
            if as_zarr:
                chunks = {**variable.sizes, "azimuth": edge, "range": edge}
                variable.encoding["chunks"] = tuple(map(min, chunks.values(), variable.shape))
            dataset[name] = variable
    with replacing(path, overwrite, inputs) as temporary:
        if as_zarr:
            # Version 3 of Zarr has no settled type for the text of channel labels yet.
            _run(dataset.to_zarr(temporary, zarr_format=2, compute=False))
            record_chunks(temporary)
        else:
            _run(dataset.to_netcdf(temporary, engine="h5netcdf", compute=False))


def _run(writes: Delayed) -> None:
    if dask.base.get_scheduler() not in (None, dask.threaded.get):
        writes.compute()
        return
    # After an error Dask leaves its other tasks running. Closing their pool waits for them, so that
    # none writes again once the temporary folder has been removed.
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        writes.compute(scheduler="threads", pool=pool)


def _block_edge(variable: xr.Variable) -> int:
    """Rows of a block that is 16 times as wide, since files keep rows together."""
    pixels = max(variable.sizes["azimuth"] * variable.sizes["range"], 1)
    pixel_bytes = max(variable.size // pixels, 1) * variable.dtype.itemsize
    return max(int((_BLOCK_BYTES / pixel_bytes / 16) ** 0.5), 1)
