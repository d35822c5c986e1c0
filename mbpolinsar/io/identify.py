"""What a file or folder is, for the message of a reader that has refused it."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import h5py

from mbpolinsar.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


class Kind(NamedTuple):
    """`reader` is the format that takes such input, if any does."""

    reader: str
    description: str
    remedy: str


def _imported(reader: str, description: str) -> Kind:
    return Kind(reader, description, f"Read it with `mbpolinsar import {reader}`.")


_STACK = Kind("stack", "a stack", "Give it to `mbpolinsar info` or `fit` as it is.")
_RESULT = Kind("stack", "an output of mbpolinsar", "Give the stack that it was made from.")
_RASTER = Kind(
    "raster", "a single raster", "List it in a TOML file for `mbpolinsar import rasters`."
)
_LIDAR = Kind("lidar", "a lidar granule", "Give it to `mbpolinsar fit` as --lidar.")
_SWEEP = Kind(
    "sweep", "a network analyser's sweep", "List it in a manifest for `mbpolinsar sweep`."
)
_UNREGISTERED = Kind(
    "",
    "a mission's product of one acquisition",
    "Coregister it with the others in SNAP, GAMMA or ISCE, and import their stack.",
)
_BIOMASS = _imported("biomass", "a BIOMASS product")
_FSAR = _imported("rat", "DLR RAT data")
_GAMMA = _imported("gamma", "GAMMA data")
_POLSARPRO = _imported("polsarpro", "PolSARpro data")
_SNAP = _imported("snap", "a SNAP product")
_UAVSAR = _imported("uavsar", "UAVSAR data")

_RASTER_START = rb"II[*+]\0|MM\0[*+]|<imageFile>"
_BY_START = {
    rb"\Z": Kind("", "empty", "Copy or download it again."),
    rb"(?i)\s*<(!doctype html|html)": Kind(
        "", "a web page", "A download without a login gives that: download it again."
    ),
    rb"version https://git-lfs": Kind("", "a Git LFS pointer", "Fetch the file: git lfs pull."),
    rb"\x93NUMPY|PK\x03\x04.{26}[^/]{1,99}?\.npy": Kind(
        "", "a NumPy file", "Load it, and give the arrays to `mbpolinsar.stack_from_arrays`."
    ),
    rb"PK\x03\x04.{26}(\[Content_Types|mimetype|docProps/|_rels/|xl/)": Kind(
        "", "a spreadsheet or an office document", "Save it as CSV or plain text."
    ),
    rb"PK\x03\x04|\x1f\x8b\x08|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!|.{257}ustar": Kind(
        "", "an archive", "Unpack it first."
    ),
    rb"\x89PNG|\xff\xd8\xff|%PDF": Kind("picture", "a picture", "Give the data that it shows."),
    rb"MATLAB \d": _imported("matlab", "a MATLAB file"),
    rb"RAT2": _FSAR,
    rb".{0,200}<Dimap_Document": _SNAP,
    rb"(?i).{0,8}Gamma .{0,60}Parameter File": _GAMMA,
    rb"(?i)(.*\n)?\s*\[\[track\]\]": _imported("rasters", "a listing of rasters"),
}
# Of the path itself or, for a folder, of an entry.
_BY_NAME = {
    r"bio_s\d_.*": _BIOMASS,
    r".*\.dim|tie_point_grids|[iq]_.*_(mst|ref|slv\d+|sec\d+)_.*\.img": _SNAP,
    r".*\.ann|.*_s\d+_\dx\d\.(slc|llh|lkv)": _UAVSAR,
    r".*\.rat|rgi": _FSAR,
    r".*[._]r?slc[._]par": _GAMMA,
    r"config_mult\.txt|[stc]11\.bin": _POLSARPRO,
    r".*\.(safe|xemt)|t[sd][xm]1_sar__.*|(led|img|vol)-.*al(os|ps).*|product\.xml": _UNREGISTERED,
    r".*\.s\dp": _SWEEP,
    r".*dem[._]par": Kind(
        "", "a GAMMA DEM", "Give it to `import gamma` as --dem, or convert it with data2geotiff."
    ),
}


def identify(path: Path, *readers: str) -> Kind | None:
    """What `path` is, going by its first bytes and then by its names; None if that is unknown.

    Names may suit several kinds, and then those of the `readers` come first.
    """
    with suppress(OSError, ValueError, KeyError, RuntimeError):
        if path.is_dir():
            names = [entry.name for entry in path.iterdir()]
            if {".zgroup", "zarr.json"} & {*names}:
                return _STACK if {"slc", "covariance"} & {*names} else None
            return _named([path.name, *names], readers)
        if not path.is_file():
            return None
        if not os.access(path, os.R_OK):
            return Kind("", "not readable by this user", "Change its permissions.")
        with path.open("rb") as file:
            start = file.read(4096)
        for pattern, kind in _BY_START.items():
            if re.match(pattern, start, re.DOTALL):
                return kind
        if h5py.is_hdf5(path):
            return _hdf5(path)
        ends = (".par", "_par", ".hdr", ".vrt")
        beside = [path.with_suffix(".hdr"), *(Path(f"{path}{end}") for end in ends)]
        names = [file.name for file in (path, *beside) if file.is_file()]
        is_raster = re.match(_RASTER_START, start) or any(n.endswith(ends[2:]) for n in names)
        return _named(names, readers) or (_RASTER if is_raster else None)
    return None


def _named(names: list[str], readers: tuple[str, ...]) -> Kind | None:
    # Users name their stacks and listings after the products.
    names = [name.lower() for name in names if not name.lower().endswith((".nc", ".toml"))]
    kinds = [kind for p, kind in _BY_NAME.items() if any(re.fullmatch(p, n) for n in names)]
    return min(kinds, key=lambda kind: kind.reader not in readers, default=None)


def _hdf5(path: Path) -> Kind | None:
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if not re.search("unable to lock|already open", str(error)):
            raise
        return Kind(
            "",
            "locked",
            "Close it in the program or notebook that has it open for writing. If none has, the "
            "file system lacks locks: set HDF5_USE_FILE_LOCKING=FALSE.",
        )
    with file:
        if "science/LSAR" in file or "science/SSAR" in file:
            return _imported("nisar", "a NISAR product")
        if "cov" in file:
            return _imported("kapok", "a Kapok scene")
        if any(re.fullmatch(r"BEAM[01]{4}|gt[123][lr]", name) for name in file):
            return _LIDAR
        if "slc" in file or "covariance" in file:
            return _STACK
        return _RESULT if "mbpolinsar_version" in file.attrs else None


def explained(error: InputError, path: Path, *readers: str) -> InputError:
    """`error`, unless `path` is something that none of the `readers` takes."""
    kind = identify(path, *readers)
    if kind is None or kind.reader in readers:
        return error
    return InputError(
        f"{path} {'holds' if path.is_dir() else 'is'} {kind.description}. {kind.remedy}"
    )


def reads(*readers: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a reader's refusal say what its paths are, if they belong to none of these formats."""

    def decorate(read: Callable[P, T]) -> Callable[P, T]:
        @wraps(read)
        def explaining(*args: P.args, **kwargs: P.kwargs) -> T:
            try:
                return read(*args, **kwargs)
            except InputError as error:
                given: list[Any] = [*args, kwargs.get("path")]
                for path in (Path(p) for p in given if isinstance(p, str | PathLike)):
                    if (better := explained(error, path, *readers)) is not error:
                        raise better from None
                raise

        return explaining

    return decorate
