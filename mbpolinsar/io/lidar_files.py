"""Lidar as people have it: tables, granules and rasters, packed or not, in one file or many."""

import gzip
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io.granules import Near, read_granule
from mbpolinsar.io.identify import identify
from mbpolinsar.io.locate import near_scene
from mbpolinsar.io.maps import is_located
from mbpolinsar.io.paths import not_found
from mbpolinsar.io.placed import PlacedImage
from mbpolinsar.io.reference import CANOPY_LAYERS, Reference, isolated_pixels, read_reference
from mbpolinsar.io.shot_table import LARGEST_TABLE, read_shot_table
from mbpolinsar.io.shots import PLAUSIBLE_HEIGHTS, Footprints, NotShotsError

Lidar = Reference | Sequence[str | PathLike[str]]

_TABLES = (".csv", ".tsv", ".txt", ".tab", ".psv", ".geojson", ".json")
_PACKED = (".gz", ".zip")
_IN_FOLDERS = (*_TABLES, *_PACKED, ".h5", ".hdf5", ".he5", ".tif", ".tiff")
_CONVERSIONS = dict.fromkeys(
    (".shp", ".parquet", ".fgb", ".kml", ".xlsx", ".xls"), "Save its points as CSV or GeoJSON"
) | dict.fromkeys((".las", ".laz"), "Make a canopy height raster of the point cloud")


def lidar_paths(source: object) -> list[Path]:
    """The files and folders that `source` names; none if it is an array."""
    named = source if isinstance(source, list | tuple) else [source]
    return [Path(name) for name in named if isinstance(name, str | PathLike)]


def lidar_name(source: Lidar) -> str:
    """For messages."""
    return ", ".join(map(str, lidar_paths(source))) or "The reference"


@dataclass(frozen=True)
class LidarReader:
    """Reads canopy heights for a stack or a result, `target`, of a stack of `image` samples.

    `column` names the heights' column, variable or band; a raster's `layer` is the default. `crs`
    is that of a table's X and Y. `units` and `nodata` are for files that do not declare theirs.
    """

    target: xr.Dataset
    image: tuple[int, int]
    column: str | None = None
    crs: str | None = None
    units: str | None = None
    nodata: float | None = None
    layer: str = "height"

    def read(self, source: Lidar) -> Footprints | PlacedImage:
        """The usable shots of all files; or, of one raster that is not sparse, its image in m."""
        paths, name = lidar_paths(source), lidar_name(source)
        if len(paths) == 1 and _is_raster(paths[0]):
            return self._raster(paths[0])
        if not paths:
            return self._raster(source)  # type: ignore[arg-type]
        if self.layer not in CANOPY_LAYERS:
            raise InputError(
                f"Shots are canopy heights, so {self.layer} needs a raster, not {name}."
            )
        parts = [part for path in paths for part in self._shots_in(path)]
        if len({part.geographic for part in parts}) > 1:
            raise InputError(f"{name}: give all shots by position, or all by row and column.")
        shots = np.concatenate([np.vstack([part.position, part.height]) for part in parts], 1)
        if len(parts) > 1:  # a granule may lie beside its own archive, or its own table
            shots = shots[:, np.sort(np.unique(shots, axis=1, return_index=True)[1])]
        counts = np.sum([part[3:] for part in parts], axis=0).tolist()
        return _checked(Footprints(shots[:2], shots[2], parts[0].geographic, *counts), name)

    def _raster(self, source: Reference) -> Footprints | PlacedImage:
        if self.crs:
            _warn(f"A coordinate system is ignored for {lidar_name(source)}, which is a raster.")
        options = self.column, self.target, self.units, self.nodata
        placed = read_reference(source, self.layer, *options)
        if self.layer not in CANOPY_LAYERS:
            return placed
        shots = isolated_pixels(placed, self.target, self.image, lidar_name(source))
        return placed if shots is None else _checked(shots, lidar_name(source))

    @cached_property
    def _near(self) -> Near:
        return near_scene(self.target)

    def _shots_in(self, path: Path) -> Iterator[Footprints]:
        suffix = path.suffix.lower()
        if not path.exists():
            raise not_found(path)
        if suffix in _CONVERSIONS:
            raise NotShotsError(f"{path} is in a format that is not read. {_CONVERSIONS[suffix]}.")
        if _is_raster(path):
            shots = replace(self, crs=None)._raster(path)
            if isinstance(shots, PlacedImage):
                raise NotShotsError(
                    f"{path} is a raster that is not sparse, which must be given alone. Join "
                    "tiles with gdalbuildvrt."
                )
            yield shots
        elif path.is_dir():
            yield from self._shots_in_folder(path)
        elif suffix in _PACKED:
            yield from self._shots_in_archive(path)
        elif suffix in _TABLES:
            options = self.column, self.crs, self.units, self.nodata
            yield read_shot_table(path, is_located(self.target), self.image, *options)
        elif not is_located(self.target):
            raise InputError(
                f"{path} gives latitudes and longitudes, but the stack has none to match them with."
            )
        else:
            if self.units or self.nodata is not None:
                _warn("Units and a no-data value are ignored for granules, which have their own.")
            yield from read_granule(path, self.column, self._near)

    def _shots_in_folder(self, folder: Path) -> Iterator[Footprints]:
        passed, found = [], False
        for path in sorted(folder.rglob("*")):
            hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
            if path.suffix.lower() in _IN_FOLDERS and path.is_file() and not hidden:
                try:
                    yield from self._shots_in(path)
                    found = True
                except NotShotsError as error:
                    passed.append(str(error))
        if not found:
            cause = passed[0] if passed else f"Its files must end in {', '.join(_IN_FOLDERS)}."
            raise NotShotsError(f"{folder} holds no lidar shots. {cause}")
        for text in passed:
            _warn(f"Passed over a file: {text}")

    def _shots_in_archive(self, path: Path) -> list[Footprints]:
        with tempfile.TemporaryDirectory() as folder:
            try:
                unpacked = _unpack(path, Path(folder))
            except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
                raise InputError(f"{path} cannot be unpacked ({error}).") from None
            try:
                return list(self._shots_in(unpacked))
            except InputError as error:
                raise type(error)(str(error).replace(str(unpacked), str(path))) from None


def _unpack(path: Path, folder: Path) -> Path:
    """A zip archive's files in `folder`, or a gzipped table in a file there."""
    if path.suffix.lower() == ".zip":
        shutil.unpack_archive(path, folder, "zip")
        return folder
    table = folder / (path.stem if Path(path.stem).suffix.lower() in _TABLES else "table.txt")
    with gzip.open(path) as packed:
        table.write_bytes(packed.read(LARGEST_TABLE + 1))
    return table


def _is_raster(path: Path) -> bool:
    suffix = path.suffix.lower()
    if path.is_dir():
        return suffix == ".zarr"
    if suffix == ".txt" and path.is_file():
        with path.open("rb") as file:
            return file.read(5).lower() == b"ncols"  # an ESRI ASCII grid
    if suffix in (*_TABLES, *_PACKED, *_CONVERSIONS):
        return False
    return (kind := identify(path)) is None or kind.reader != "lidar"


def _checked(shots: Footprints, name: str) -> Footprints:
    """With the implausible heights reported, and counted as missing."""
    if shots.implausible:
        low, high = PLAUSIBLE_HEIGHTS
        _warn(
            f"{name}: skipped {shots.implausible:,} heights beyond {low:g} to {high:g} m or like a "
            "class code. If they stand for no data, declare that value or leave them empty."
        )
    if not len(shots.height) and shots.flagged:
        raise InputError(
            f"{name}: the quality flags reject all {shots.flagged:,} shots. A shot needs a "
            "quality_flag of 1, a degrade_flag of 0 and a sensitivity of 0.9 or more."
        )
    if not len(shots.height) and (shots.missing or shots.implausible or not shots.outside):
        raise InputError(f"{name} holds no shot with both a position and a height.")
    return shots._replace(missing=shots.missing + shots.implausible, implausible=0)


def _warn(text: str) -> None:
    warnings.warn(text, DataWarning, stacklevel=3)


def none_in_scene(shots: Footprints, name: str, image: tuple[int, int]) -> InputError:
    """The error for shots that all miss the scene."""
    hint = (
        "Are they of another place, or are latitude and longitude swapped?"
        if shots.geographic
        else f"Rows and columns count the stack's {image[0]}x{image[1]} samples from 0."
    )
    count = len(shots.height) + shots.outside
    return InputError(f"None of the {count:,} shots in {name} lies in the scene. {hint}")
