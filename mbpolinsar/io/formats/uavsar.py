"""UAVSAR SLC stacks: segments of coregistered images, with geometry on a coarser grid."""

import re
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.assemble import (
    Product,
    Track,
    geolocation,
    negated,
    parsed_time,
    positions_between,
    time_in_name,
)
from mbpolinsar.io.formats.uavsar_annotation import Annotation, read_baselines
from mbpolinsar.io.identify import reads
from mbpolinsar.io.images import joined, raw_image, upsampled
from mbpolinsar.io.paths import existing_paths, files_in
from mbpolinsar.io.terrain import range_slope, rise
from mbpolinsar.stack.channels import CHANNELS
from mbpolinsar.stack.lazy import lazy_apply
from mbpolinsar.stack.nodata import ELEVATIONS, known_position, within
from mbpolinsar.stack.normalise import check_track_count

_KZ_REMEDY = "Download the .kz or .baseline file of each track."
_MAX_SEGMENTS = 100


class _Delivery:
    """A stack's folder, and the files that were taken from it."""

    def __init__(self, annotation: Annotation) -> None:
        self.annotation = annotation
        self.folder = annotation.path.parent
        self.files = files_in(self.folder)
        self.used = [annotation.path]
        self.segment_count = int(annotation.number("Number of Segments", 0.5, _MAX_SEGMENTS))
        # The stack number and baseline correction tell versions of one acquisition apart.
        self.version = "_".join(annotation.path.stem.lower().split("_")[-2:])

    def named(self, key: str) -> Path:
        name = self.annotation.text(key)
        if name.lower() not in self.files:
            raise InputError(f"{self.folder} lacks {name[:200]}. Download it into that folder.")
        self.used.append(self.files[name.lower()])
        return self.used[-1]

    def find(self, track: str, pattern: str) -> Path | None:
        """The file of a track whose name goes on with `pattern`; HH's, if each channel has one."""
        found = [n for n in self.files if re.fullmatch(re.escape(track.lower()) + pattern, n)]
        for preferred in (f"_{self.version}", "hh_"):
            found = [name for name in found if preferred in name] or found
        if len(found) > 1:
            raise InputError(f"{self.folder}: {found[0]} is duplicated by {found[1]}. Keep one.")
        self.used += [self.files[name] for name in found]
        return self.used[-1] if found else None

    def slc(self, track: str, pol: str, segment: int) -> Path | None:
        return self.find(track, rf"_[a-z][0-9]{{3}}{pol.lower()}_.*_s{segment}_1x1\.slc")

    def has_slc(self, track: str, segment: int) -> bool:
        return any(self.slc(track, pol, segment) for pol in CHANNELS)

    def kz(self, track: str, segment: int) -> Path | None:
        file = self.find(track, rf"_(.*_)?s{segment}(?![0-9]).*\.kz")
        return file or (self.find(track, r"([_.].*)?\.kz") if self.segment_count == 1 else None)

    def baseline(self, track: str) -> Path | None:
        return self.find(track, r"([_.].*)?\.baseline")


class _Segment:
    """One segment's geometry: computed on the 2x8 grid, then brought to the images' grid."""

    def __init__(self, delivery: _Delivery, number: int) -> None:
        notes = self.annotation = delivery.annotation
        self.number = number
        self.shape = notes.shape(f"slc_{number}_1x1")
        self.position, self.look = (
            raw_image(delivery.named(key), (*notes.shape(key), 3), "<f4")
            for key in (f"llh_{number}_2x8", f"lkv_{number}_2x8")
        )
        self.coarse_shape = self.look.shape[:2]
        self.looks = [
            notes.count(f"Number of {axis} Looks in 2x8 SLC") for axis in ("Azimuth", "Range")
        ]
        sizes = zip(self.shape, self.coarse_shape, self.looks, strict=True)
        if self.position.shape != self.look.shape or any(abs(n / m - c) > 2 for n, c, m in sizes):
            raise InputError(
                f"{notes.path}: mismatched shapes: the llh and lkv grids of segment {number} do "
                f"not cover its {self.shape[0]} x {self.shape[1]} images."
            )
        self.spacing = [
            notes.number(f"1x1 SLC {axis} Pixel Spacing", 0) for axis in ("Azimuth", "Range")
        ]
        heading = np.radians(notes.number("Peg Heading"))
        self.forward = np.array([np.sin(heading), np.cos(heading), 0])
        self.incidence = self._from_look(partial(_incidence, forward=self.forward))
        self.dem = lazy_apply(_height, self.position, dtype=np.float32, consumes=["layer"])
        # Each coarse sample is taken as the centre of its block.
        self.nodes = [
            (np.arange(size) + 0.5) / looks - 0.5
            for size, looks in zip(self.shape, self.looks, strict=True)
        ]

    def _from_look(self, function: partial, *others: xr.Variable) -> xr.Variable:
        return lazy_apply(function, self.look, *others, dtype=np.float32, consumes=["layer"])

    def fine(self, coarse: xr.Variable) -> xr.Variable:
        """`coarse` on the images' grid."""
        return upsampled(coarse, *self.nodes)

    def along_track(self) -> np.ndarray:
        """The S coordinate of each image line, in metres."""
        before = sum(self.annotation.shape(f"slc_{n}_1x1")[0] for n in range(1, self.number))
        start, step = (self.annotation.number(f"slc_1_1x1_mag.row_{k}") for k in ("addr", "mult"))
        return start + step * (before + np.arange(self.shape[0]))

    def delivered_kz(self, file: Path, slope_correction: bool) -> xr.Variable:
        """A .kz file, negated because its phases fall with height."""
        kz = negated(raw_image(file, self.coarse_shape, "<f4"))
        if slope_correction:
            steps = np.multiply(self.spacing, self.looks)
            rises = (rise(self.dem, axis, step) for axis, step in enumerate(steps))
            cosine = lazy_apply(_slope_cosine, *rises, self.incidence, dtype=np.float32)
            kz = lazy_apply(np.multiply, kz, cosine, dtype=np.float32)
        return self.fine(kz)

    def baseline_kz(self, file: Path, table: np.ndarray, wavelength: float) -> xr.Variable:
        lines = self.along_track()
        margin = self.looks[0] * self.spacing[0]
        if lines[0] < table[0, 0] - margin or lines[-1] > table[-1, 0] + margin:
            raise InputError(
                f"{file} is truncated, or of another stack: it covers {table[0, 0]:g} to "
                f"{table[-1, 0]:g} m along track, the images {lines[0]:g} to {lines[-1]:g}."
            )
        rows = (np.arange(self.coarse_shape[0]) + 0.5) * self.looks[0] - 0.5
        centres = np.interp(rows, np.arange(len(lines)), lines)
        offsets = np.stack([np.interp(centres, table[:, 0], table[:, k]) for k in (1, 2, 3)], -1)
        up = np.array([0.0, 0.0, 1.0])
        baseline = offsets @ np.stack([self.forward, np.cross(up, self.forward), up])
        function = partial(_baseline_kz, forward=self.forward, wavelength=wavelength)
        return self.fine(self._from_look(function, xr.Variable(("azimuth", "layer"), baseline)))


def _height(position: np.ndarray) -> np.ndarray:
    known = known_position(position[..., 0], position[..., 1])
    return np.where(known, within(position[..., 2], ELEVATIONS), np.nan)


def _incidence(look: np.ndarray, forward: np.ndarray) -> np.ndarray:
    """The angle from the vertical, seen along the track. Vectors are (east, north, up)."""
    across = look[..., 0] * forward[1] - look[..., 1] * forward[0]
    return np.where(look[..., 2] == 0, np.nan, np.arctan2(np.abs(across), np.abs(look[..., 2])))


def _baseline_kz(
    look: np.ndarray, baseline: np.ndarray, forward: np.ndarray, wavelength: float
) -> np.ndarray:
    """kz = 4 pi b_normal / (wavelength range sin(incidence)), with the normal pointing down."""
    normal = np.cross(look, forward)
    with np.errstate(divide="ignore", invalid="ignore"):
        normal *= -np.sign(normal[..., 2:]) / np.linalg.norm(normal, axis=-1, keepdims=True)
        lever = np.linalg.norm(look, axis=-1) * np.sin(_incidence(look, forward))
        return 4 * np.pi / wavelength * np.sum(baseline * normal, axis=-1) / lever


def _slope_cosine(along: np.ndarray, outward: np.ndarray, incidence: np.ndarray) -> np.ndarray:
    """Cosine of the terrain's tilt, from its rise per metre of azimuth and of slant range."""
    # Ground range y obeys dr = sin(incidence) dy - cos(incidence) dh, which gives the normal.
    along, outward = np.nan_to_num(along), np.nan_to_num(outward)
    vertical = 1 + outward * np.cos(incidence)
    return np.abs(vertical) / np.sqrt(vertical**2 + along**2 + (outward * np.sin(incidence)) ** 2)


@reads("uavsar")
def read_uavsar(
    path: str | PathLike[str],
    *,
    segments: Sequence[int] = (),
    tracks: Sequence[int] = (),
    kz_from: str | None = None,
    slope_correction: bool = True,
) -> xr.Dataset:
    """Read a UAVSAR SLC stack lazily; `.isel(azimuth=..., range=...)` then takes a subset.

    Args:
        path: The stack's folder, or any of its .ann files.
        segments: Consecutive segment numbers, from 1. By default, all that are in the folder.
        tracks: Stack line numbers, from 1. By default, all that are in the folder.
        kz_from: "kz" or "baseline" files. By default the former, where there are any.
        slope_correction: Refer .kz files to vertical heights, not to the terrain's normal.
    """
    annotation = _annotation(existing_paths([path])[0])
    delivery = _Delivery(annotation)
    wavelength = annotation.number("Center Wavelength", 0) / 100
    product = Product(annotation.path, [], delivery.used, attrs={"wavelength": wavelength})
    names, numbers = _selection(delivery, tracks, segments, product)
    parts = [_Segment(delivery, number) for number in numbers]
    if len({part.shape[1] for part in parts}) > 1:
        raise InputError(f"{annotation.path}: mismatched shapes: segments differ in width.")
    images = [_channels(delivery, name, parts) for name in names]
    if kz_from is None:
        kz_from = "kz" if any(delivery.kz(name, numbers[0]) for name in names) else "baseline"
    if kz_from.lower() == "kz":
        kz = [_delivered_kz(delivery, name, parts, slope_correction) for name in names]
        vertical = ", and referred them to the vertical with the DEM" if slope_correction else ""
        product.history.append(f"Negated the .kz files, which include the slope{vertical}.")
    elif kz_from.lower() == "baseline":
        kz = [_computed_kz(delivery, name, parts, wavelength) for name in names]
        product.history.append(
            "Computed kz from the .baseline files and look vectors, and range_slope from the DEM."
        )
        if not slope_correction:
            product.warn("--no-slope-correction concerns .kz files, and has no effect here.")
    else:
        raise unknown_name("source of kz", kz_from, ("kz", "baseline"))
    product.attrs["kz_includes_slope"] = int(kz_from.lower() == "kz")
    for name, layer in zip(names, kz, strict=True):
        if layer is None and name != annotation.tracks()[0]:
            raise InputError(f"{delivery.folder}: kz is missing for {name}. {_KZ_REMEDY}")
    product.history.append("Applied no phase: ground heights will be relative to the layer dem.")
    _add_geometry(parts, product)
    found = zip(names, images, kz, _times(delivery, names), strict=True)
    return product.slc_stack([Track(n, i, k, time=t) for n, i, k, t in found], _KZ_REMEDY)


def _annotation(path: Path) -> Annotation:
    if not path.is_dir():
        return Annotation(path)
    files = [file for name, file in files_in(path).items() if name.endswith(".ann")]
    if not files:
        raise InputError(f"{path} has no .ann file. Download the stack's annotation into it.")
    annotation = Annotation(files[0])
    own = tuple(name.lower() for name in annotation.tracks())
    for file in files:
        if not file.name.lower().startswith(own):
            raise InputError(
                f"{path} holds several products. Give the .ann file of the one to read."
            )
    return annotation


def _selection(
    delivery: _Delivery, tracks: Sequence[int], segments: Sequence[int], product: Product
) -> tuple[list[str], list[int]]:
    listed, count = delivery.annotation.tracks(), delivery.segment_count
    for kind, chosen, last in (("track", tracks, len(listed)), ("segment", segments, count)):
        if not all(1 <= number <= last for number in chosen) or len(set(chosen)) < len(chosen):
            raise InputError(f"{product.source}: give each {kind} once, from 1 to {last}.")
    names = [listed[number - 1] for number in tracks] or listed
    check_track_count(len(names), f"{product.source}: ")
    if len(set(names)) < len(names):
        raise InputError(f"{product.source}: a stack line is duplicated. Choose with --track.")
    numbers = sorted(segments) or [
        number for number in range(1, count + 1) if any(delivery.has_slc(n, number) for n in names)
    ]
    if not numbers:
        raise InputError(
            f"{delivery.folder} has none of the stack's *_s1_1x1.slc images, of {len(listed)} "
            f"tracks and {count} segments. Download them beside the annotation."
        )
    if numbers[-1] - numbers[0] != len(numbers) - 1:
        raise InputError(
            f"{product.source}: segments {numbers} leave a gap. Choose with --segment."
        )
    absent = (
        [] if tracks else [n for n in names if not any(delivery.has_slc(n, s) for s in numbers)]
    )
    product.history.append(f"Read segments {numbers} of the UAVSAR stack {product.source.name}.")
    if absent:
        product.history.append(f"Warning: left out {', '.join(absent)}, which have no images here.")
    return [name for name in names if name not in absent], numbers


def _channels(delivery: _Delivery, name: str, parts: list[_Segment]) -> dict[str, xr.Variable]:
    files = {pol: [delivery.slc(name, pol, part.number) for part in parts] for pol in CHANNELS}
    channels = {}
    for pol in [pol for pol in CHANNELS if any(files[pol])] or CHANNELS:
        images = []
        for file, part in zip(files[pol], parts, strict=True):
            if file is None:
                raise InputError(
                    f"{delivery.folder} lacks segment {part.number} of the {pol} image of {name}. "
                    "Download it, or choose with --segment and --track."
                )
            images.append(raw_image(file, part.shape, "<c8"))
        channels[pol] = joined(images)
    return channels


def _delivered_kz(
    delivery: _Delivery, name: str, parts: list[_Segment], slope_correction: bool
) -> xr.Variable | None:
    files = [(part, delivery.kz(name, part.number)) for part in parts]
    images = [part.delivered_kz(file, slope_correction) for part, file in files if file]
    return joined(images) if len(images) == len(parts) else None


def _computed_kz(
    delivery: _Delivery, name: str, parts: list[_Segment], wavelength: float
) -> xr.Variable | None:
    if not (file := delivery.baseline(name)):
        return None
    table = read_baselines(file)
    return joined([part.baseline_kz(file, table, wavelength) for part in parts])


def _add_geometry(parts: list[_Segment], product: Product) -> None:
    positions = [
        positions_between(part.position[..., 0], part.position[..., 1], *part.nodes)
        | {"dem": part.fine(part.dem)}
        for part in parts
    ]
    layers = {name: joined([position[name] for position in positions]) for name in positions[0]}
    incidence = joined([part.fine(part.incidence) for part in parts])
    product.layers = {"incidence": incidence, **geolocation(layers)}
    first, notes = parts[0], parts[0].annotation
    if not product.attrs["kz_includes_slope"]:
        product.layers["range_slope"] = range_slope(layers["dem"], incidence, first.spacing[1])
    near = 1000 * notes.number("Image Starting Slant Range")
    product.set_axis("azimuth", np.concatenate([part.along_track() for part in parts]))
    product.set_axis("range", near + first.spacing[1] * np.arange(first.shape[1]))
    if "Bandwidth" in notes:
        product.set_bandwidth(1e6 * notes.number("Bandwidth", 0))


def _times(delivery: _Delivery, names: list[str]) -> list[np.datetime64 | None]:
    """From each track's own annotation or, unless all have one, the dates in their names."""
    times, key = [], "Start Time of Acquisition"
    for name in names:
        own = (
            f
            for n, f in delivery.files.items()
            if n.startswith(name.lower()) and n.endswith(".ann")
        )
        notes = next(map(Annotation, own), None)
        text = notes.text(key) if notes and key in notes else ""
        times.append(parsed_time(text.removesuffix("UTC").strip(), "%d-%b-%Y %H:%M:%S"))
    return [time_in_name(name) for name in names] if None in times else times
