"""GAMMA's coregistered images, each with the parameter file that holds its orbit."""

import re
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.io.assemble import SPEED_OF_LIGHT, Product, parsed_time
from mbpolinsar.io.gdal import require_rasterio
from mbpolinsar.io.identify import reads
from mbpolinsar.io.images import raw_image
from mbpolinsar.io.maps import GEOGRAPHIC
from mbpolinsar.io.orbit_stack import (
    FlatteningSurface,
    Overpass,
    check_positions,
    open_dem,
    orbit_stack,
)
from mbpolinsar.io.paths import existing_paths, files_in, located
from mbpolinsar.io.placed import PlacedImage
from mbpolinsar.io.radar_grid import RadarGrid
from mbpolinsar.io.text import read_text
from mbpolinsar.signal.orbits import SEMI_MAJOR, Orbit
from mbpolinsar.stack.channels import channel_labels
from mbpolinsar.stack.lazy import IMAGE, with_dims
from mbpolinsar.stack.values import as_complex

_DAY = 86_400.0
_SAME_ORBIT = 0.05  # m


class ParameterFile:
    """The `key: values units` lines of a GAMMA parameter file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        entries = (line.partition(":") for line in read_text(path, legacy=True).split("\n"))
        self._values = {
            key.strip().lower(): value.strip() for key, colon, value in entries if colon
        }

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def text(self, key: str, default: str | None = None) -> str:
        if key not in self and default is None:
            raise InputError(f"{self.path} lacks {key}. Check that it is the right parameter file.")
        return self._values.get(key, default or "")

    def numbers(self, key: str, count: int) -> list[float]:
        """The first `count` values of `key`."""
        text = self.text(key)
        try:
            values = [float(word) for word in text.split()[:count]]
        except ValueError:
            values = []
        if len(values) < count or not (np.abs(values) < 1e12).all():
            raise InputError(f"{self.path}: '{text[:60]}' is not a usable value of {key}.")
        return values

    def number(self, key: str, positive: bool = False) -> float:
        (value,) = self.numbers(key, 1)
        if positive and value < 1e-9:
            raise InputError(f"{self.path}: {key} must be positive, not {value:g}.")
        return value

    def optional(self, key: str, default: float = 0.0) -> float:
        return self.number(key) if key in self else default

    def shape(self, *keys: str) -> tuple[int, int]:
        rows, columns = (
            int(self.number(k, True)) for k in keys or ("azimuth_lines", "range_samples")
        )
        return rows, columns

    def day(self) -> np.datetime64:
        """The midnight from which the times count."""
        year, month, day = map(int, self.numbers("date", 3))
        if (midnight := parsed_time(f"{year:04}-{month:02}-{day:02}")) is None:
            raise InputError(f"{self.path}: '{self.text('date')[:40]}' is not a date.")
        return midnight

    def orbit(self) -> Orbit:
        count = int(self.number("number_of_state_vectors", True))
        positions, velocities = (
            np.array([self.numbers(f"state_vector_{kind}_{n + 1}", 3) for n in range(count)])
            for kind in ("position", "velocity")
        )
        first = self.number("time_of_first_state_vector")
        # Around midnight, the state vectors may count from another day than the image.
        first -= _DAY * round((first - self.number("start_time")) / _DAY)
        times = first + self.number("state_vector_interval", True) * np.arange(count)
        try:
            return Orbit(times, positions, velocities)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def grid(self) -> RadarGrid:
        if self.text("image_geometry", "SLANT_RANGE").upper() != "SLANT_RANGE":
            raise InputError(f"{self.path} is not in slant range. Use the coregistered SLCs.")
        if abs(abs(side := self.number("azimuth_angle")) - 90) > 45:
            raise InputError(f"{self.path}: azimuth_angle must be 90 (right) or -90 (left).")
        steps = ("azimuth_line_time", "near_range_slc", "range_pixel_spacing")
        interval, near, spacing = (self.number(key, True) for key in steps)
        start = self.number("start_time")
        return RadarGrid(self.orbit(), self.shape(), start, interval, near, spacing, side > 0)

    def image(self, path: Path) -> xr.Variable:
        """The big-endian image that this file describes."""
        kind = self.text("image_format").upper()
        if kind not in ("FCOMPLEX", "SCOMPLEX"):
            raise InputError(
                f"{self.path} describes a real-valued image ({kind[:20]}), but interferometry "
                "needs the phase. Use the coregistered SLCs, not intensities."
            )
        if self.optional("line_header_size"):
            raise InputError(f"{self.path}: lines with headers are not read. Remove with SLC_copy.")
        if kind == "FCOMPLEX":
            return raw_image(path, self.shape(), ">c8")
        parts = with_dims(raw_image(path, (*self.shape(), 2), ">i2"), (*IMAGE, "complex"))
        return as_complex(path.name, parts, IMAGE)


@reads("gamma")
def read_gamma(
    *paths: str | PathLike[str],
    dem: str | PathLike[str] | None = None,
    height: float | None = None,
    geoid_height: float | None = None,
    transmitters: int | None = None,
    flatten: bool = True,
    pol: str | None = None,
) -> xr.Dataset:
    """Read images that GAMMA has coregistered as a lazy stack, with the geometry of their orbits.

    Args:
        paths: The images (.slc, .rslc) or their .par files, the primary's first; or folders.
        dem: Heights to flatten to: a georeferenced raster, an EQA or UTM DEM with its .dem_par, or
            heights on the images' grid.
        height: Without a DEM, the terrain's height above the ellipsoid in metres; 0 by default.
        geoid_height: Metres to add to heights that are above the geoid.
        transmitters: 1 if the tracks of one pass share a transmitter, 2 if each has its own. By
            default 1 for tracks acquired at the same moment.
        flatten: False for images that are flattened already, to that same surface.
        pol: The polarisation of images whose names and headers give none.
    """
    given = existing_paths(paths)
    product = Product(given[0], [])
    headers = [ParameterFile(f) for f in existing_paths(h for p in given for h in _headers(p))]
    passes = _passes(headers, pol, product)
    primary, grid = headers[0], headers[0].grid()
    product.history.insert(0, f"Read GAMMA images on the grid of {primary.path.name}.")
    if given[0].is_dir() and _is_ambiguous(given[0], headers):
        product.warn(
            f"{passes[0].name} is taken as the primary. If the images were resampled to another, "
            "positions and terrain are off: name the files, the primary's first."
        )
    if primary.text("azimuth_deskew", "ON").upper() == "OFF":
        product.warn("the images are not deskewed to zero Doppler, so positions are off.")
    if (bandwidth := abs(primary.optional("chirp_bandwidth"))) > 1e5:
        product.set_bandwidth(bandwidth)
    heights, zero_is_void = _dem(dem, grid, product)
    surface = FlatteningSurface(heights, height, geoid_height, zero_is_void)
    _check_centre(primary, grid, product)
    return orbit_stack(product, grid, passes, surface, transmitters, flatten)


def _headers(path: Path) -> list[Path]:
    """The parameter file of an image, or those in a folder and its subfolders."""
    if not path.is_dir():
        if path.name.lower().endswith("par"):
            return [path]
        names = f"{path.name}.par", f"{path.name}_par", f"{path.stem}_{path.suffix[1:]}.par"
        beside = files_in(path.parent)
        if found := [beside[n] for n in (*names, f"{path.stem}.par") if n in beside]:
            return found[:1]
        raise InputError(f"{path} has no parameter file, {path.name}.par. Put it beside the image.")
    found = [f for f in sorted(path.rglob("*")) if re.search(r"(?i)[._]r?slc[._]par$", f.name)]
    if not found:
        raise InputError(f"{path} holds no *.slc.par or *.rslc.par file. Name the images instead.")
    # An image that has been resampled is often kept in its own geometry too.
    resampled = {re.sub(r"(?i)rslc(?=[._]par$)", "slc", f.name): f for f in found if _is_rslc(f)}
    return [f for f in found if not _is_rslc(f) and f.name not in resampled] + [
        f for f in found if _is_rslc(f)
    ]


def _is_ambiguous(folder: Path, headers: list[ParameterFile]) -> bool:
    """Whether several acquisitions in `folder` could be the primary."""
    first = headers[0]
    alike = (h for h in headers if _is_rslc(h.path) == _is_rslc(first.path))
    inside = (h for h in alike if h.path.is_relative_to(folder))
    return not all(_same_orbit(first.orbit(), header.orbit()) for header in inside)


def _is_rslc(header: Path) -> bool:
    return header.name.lower()[:-4].endswith("rslc")


def _image_file(header: Path) -> Path:
    stem, beside = header.name[:-4].lower(), files_in(header.parent)
    names = (stem, re.sub(r"_(?=r?slc$)", ".", stem), f"{stem}.rslc", f"{stem}.slc")
    return next(
        (beside[name] for name in names if name in beside), header.parent / header.name[:-4]
    )


def _passes(headers: Iterable[ParameterFile], pol: str | None, product: Product) -> list[Overpass]:
    """The images, gathered by their orbits: two satellites may share a date."""
    passes: list[Overpass] = []
    unlabelled = False
    for header in headers:
        file, orbit, day = _image_file(header.path), header.orbit(), header.day()
        product.inputs += [header.path, file]
        image, label = header.image(file), _polarisation(header)
        unlabelled |= label is None
        if label is None and pol is None:
            raise InputError(
                f"{file} has no polarisation in its name or header. Put HH, HV, VH or VV in the "
                "name, or give --pol."
            )
        (label,) = channel_labels([label or pol])
        same = next((p for p in passes if p.epoch == day and _same_orbit(p.orbit, orbit)), None)
        if same is None:
            wavelength = SPEED_OF_LIGHT / header.number("radar_frequency", True)
            passes.append(Overpass(file.name, {label: image}, orbit, day, wavelength))
        elif label in same.channels:
            raise InputError(
                f"{file} and {same.name} are both {label} with the same orbit, so a track is "
                "duplicated. Each needs the parameter file with its own state vectors."
            )
        else:
            same.channels[label] = image
    if pol is not None and not unlabelled:
        product.warn("--pol has no effect: every image names its polarisation.")
    return [replace(p, name=_without_polarisation(p.name)) for p in passes]


def _polarisation(header: ParameterFile) -> str | None:
    texts = header.path.name, header.text("sensor", ""), header.text("title", "")
    for text in (*texts, header.path.parent.name):
        found = set(re.findall(r"(?<![A-Z])[HV]{2}(?![A-Z])", text.upper()))
        if len(found) == 1:
            return found.pop()
    return None


def _without_polarisation(name: str) -> str:
    return re.sub(r"(?i)[._-]?(?<![a-z])[hv]{2}(?![a-z])|[._]r?slc$", "", name).strip("._-") or name


def _same_orbit(first: Orbit, second: Orbit) -> bool:
    point = second.state(second.times.mean(keepdims=True))
    with np.errstate(all="ignore"):
        return bool(np.linalg.norm(first.state(first.passing_time(point)) - point) < _SAME_ORBIT)


def _check_centre(header: ParameterFile, grid: RadarGrid, product: Product) -> None:
    """The header's own centre is an independent check on the look side and the timing."""
    keys = "center_latitude", "center_longitude"
    if all(key in header for key in keys) and any(stated := [header.number(key) for key in keys]):
        rows, columns = np.divide(grid.shape, 2)[:, None]
        latitude, longitude = np.reshape(stated, (2, 1, 1))
        remedy = "Check azimuth_angle, and that the primary is given first."
        check_positions(grid, rows, columns, latitude, longitude, header.path.name, remedy, product)


def _dem(
    path: str | PathLike[str] | None, grid: RadarGrid, product: Product
) -> tuple[PlacedImage | None, bool]:
    """The DEM, and whether it is one of GAMMA's own two kinds, which GDAL does not read."""
    if path is None:
        return None, False
    file = Path(path)
    if file.is_file() and re.search(r"(?i)dem[._]par$", file.name):
        file = file.with_name(file.name[:-4])
    if notes := _dem_parameters(file):
        product.inputs += [file, notes.path]
        return _map_dem(file, notes, product), True
    try:
        return open_dem(file, product), False
    except InputError as error:
        if not file.is_file():
            raise
        if file.stat().st_size != 4 * grid.shape[0] * grid.shape[1]:
            raise InputError(
                f"{error} One of GAMMA's DEMs needs its .dem_par, and bare heights must be "
                f"{grid.shape[0]} x {grid.shape[1]} like the images, not multilooked."
            ) from None
    return PlacedImage(raw_image(file, grid.shape, ">f4")), True


def _dem_parameters(file: Path) -> ParameterFile | None:
    """Those of a DEM on a map. A GeoTIFF, or heights in radar geometry, may share its stem."""
    for name in (f"{file.name}_par", f"{file.name}.par", f"{file.stem}.dem_par"):
        if file.is_file() and (header := located(file.parent, name)).is_file():
            notes = ParameterFile(header)
            samples = notes.optional("nlines") * notes.optional("width")
            fits = file.stat().st_size in (2 * samples, 4 * samples)
            if fits or (name != f"{file.stem}.dem_par" and samples) or file.suffix == ".dem":
                return notes
    return None


def _map_dem(file: Path, notes: ParameterFile, product: Product) -> PlacedImage:
    dtype = {"REAL*4": ">f4", "INTEGER*2": ">i2"}.get(notes.text("data_format").upper())
    if dtype is None or (notes.optional("dem_scale", 1), notes.optional("dem_hgt_offset")) != (
        1,
        0,
    ):
        raise InputError(f"{notes.path}: only unscaled REAL*4 and INTEGER*2 DEMs are read.")
    shifted = any(notes.optional(f"datum_shift_d{axis}") for axis in "xyz")
    if shifted or abs(notes.optional("ellipsoid_ra", SEMI_MAJOR) - SEMI_MAJOR) > 1:
        product.warn(
            f"{notes.path.name} has another datum than WGS 84, which is ignored, so the DEM may "
            "lie hundreds of metres off. Convert it with dem_trans."
        )
    crs, axes = (
        (GEOGRAPHIC, ("lat", "lon")) if "post_lat" in notes else (_utm(notes), ("north", "east"))
    )
    dy, dx, north, west = (notes.number(f"{k}_{a}") for k in ("post", "corner") for a in axes)
    if not dx * dy:
        raise InputError(f"{notes.path}: post_{axes[0]} and post_{axes[1]} cannot be 0.")
    # The corner is the centre of the first pixel.
    transform = require_rasterio().Affine(dx, 0, west - dx / 2, 0, dy, north - dy / 2)
    return PlacedImage(raw_image(file, notes.shape("nlines", "width"), dtype), crs, transform)


def _utm(notes: ParameterFile) -> str:
    if (projection := notes.text("dem_projection").upper()) != "UTM":
        raise InputError(
            f"{notes.path} is in the projection {projection[:20]}, and only EQA and UTM are read. "
            "Convert it with dem_trans, or give a GeoTIFF (data2geotiff)."
        )
    zone, northing = notes.number("projection_zone"), notes.number("false_northing")
    if abs(zone) not in range(1, 61) or northing not in (0, 1e7):
        raise InputError(f"{notes.path}: projection_zone or false_northing is not one of UTM.")
    return f"EPSG:{(32700 if northing else 32600) + abs(int(zone))}"
