"""SNAP's coregistered stacks in BEAM-DIMAP: a .dim header beside a .data folder of ENVI bands."""

import math
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.io.assemble import SPEED_OF_LIGHT, Product, envi_header, parsed_time
from mbpolinsar.io.formats.snap_grid import TIE_POINT_GRIDS, TiePoints, corrected_grid
from mbpolinsar.io.identify import reads
from mbpolinsar.io.images import raw_image
from mbpolinsar.io.orbit_stack import FlatteningSurface, Overpass, open_dem, orbit_stack
from mbpolinsar.io.paths import existing_paths, files_in, located
from mbpolinsar.io.radar_grid import RadarGrid
from mbpolinsar.io.text import read_xml
from mbpolinsar.signal.orbits import Orbit
from mbpolinsar.stack.channels import channel_labels
from mbpolinsar.stack.values import decoded, from_parts

_MAX_HEADER_BYTES = 256 * 2**20
_UNKNOWN = 99999.0
_TYPES = {"float32": "f4", "float64": "f8", "int8": "i1", "int16": "i2", "int32": "i4"}
_BAND = re.compile(
    r"(?i)i_(?P<label>.*?)_?(?P<role>mst|ref|slv|sec)(?P<number>\d*)(_(?P<date>\d\d[a-z]{3}\d{4}))?"
)
_SECOND = np.timedelta64(1, "s")


class ProductMetadata:
    """SNAP's abstracted metadata of one acquisition, or any element within them."""

    def __init__(self, path: Path, element: Element) -> None:
        self.path, self.element, self.name = path, element, element.get("name", "")

    def text(self, key: str) -> str:
        return (self.element.findtext(f"MDATTR[@name='{key}']") or "").strip()

    def optional(self, key: str) -> float | None:
        try:
            value = float(self.text(key))
        except ValueError:
            return None
        return value if abs(value) < 1e12 and value != _UNKNOWN else None

    def number(self, key: str, positive: bool = False) -> float:
        value = self.optional(key)
        if value is None or (positive and value < 1e-9):
            raise InputError(f"{self.path}: {self.name} has no usable {key}.")
        return value

    def time(self, key: str) -> np.datetime64:
        text = self.text(key)
        time = parsed_time(text, "%d-%b-%Y %H:%M:%S" + ".%f" * ("." in text))
        if time is None:
            raise InputError(f"{self.path}: {key} of {self.name} is not a time: '{text[:40]}'.")
        return time

    def children(self) -> list["ProductMetadata"]:
        return [ProductMetadata(self.path, child) for child in self.element.findall("MDElem")]

    def child(self, pattern: str) -> "ProductMetadata | None":
        return next((c for c in self.children() if re.fullmatch(pattern, c.name, re.I)), None)

    def orbit(self) -> Orbit:
        """With times counted from the first line's."""
        listed, start = self.child("Orbit_State_Vectors"), self.time("first_line_time")
        vectors = (
            {(v.time("time") - start) / _SECOND: v for v in listed.children()} if listed else {}
        )
        times = sorted(vectors)
        positions, velocities = (
            np.array([[vectors[t].number(f"{axis}_{kind}") for axis in "xyz"] for t in times])
            for kind in ("pos", "vel")
        )
        try:
            return Orbit(np.array(times), positions, velocities)
        except InputError as error:
            raise InputError(f"{self.path}: {self.name}: {error}") from None

    def duration(self) -> float | None:
        """Seconds from the first line to the last, negative if the latest comes first."""
        if not self.text("last_line_time"):
            return None
        return float((self.time("last_line_time") - self.time("first_line_time")) / _SECOND)

    def grid(self, shape: tuple[int, int]) -> RadarGrid:
        """As stated here, with the near range in column 0."""
        side = self.text("antenna_pointing").lower()
        if side not in ("right", "left"):
            raise InputError(f"{self.path}: antenna_pointing is neither right nor left.")
        near, spacing = (
            self.number(key, True) for key in ("slant_range_to_first_pixel", "range_spacing")
        )
        if abs(interval := self.number("line_time_interval")) < 1e-9:
            raise InputError(f"{self.path}: {self.name} has no usable line_time_interval.")
        if (duration := self.duration()) is not None:
            # Bursts overlap in time, so they have more lines than their times allow.
            lines = abs(duration / interval)
            if self.text("ACQUISITION_MODE") in ("IW", "EW") and lines + 2 < 0.98 * shape[0]:
                raise InputError(f"{self.path} is still in bursts. Apply TOPSAR-Deburst first.")
            interval = math.copysign(interval, duration or interval)
        return RadarGrid(self.orbit(), shape, 0.0, interval, near, spacing, side == "right")


class Dimap:
    """A .dim file: its metadata and its bands."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, read_xml(path, _MAX_HEADER_BYTES)
        self.used = [path]
        top = self.root.find("Dataset_Sources/MDElem")
        metadata = ProductMetadata(path, Element("none") if top is None else top)
        if (primary := metadata.child("Abstracted_Metadata")) is None:
            raise InputError(f"{path} has no Abstracted_Metadata: it is not a SNAP radar product.")
        others = metadata.child("(Slave|Secondary)[ _]Metadata")
        self.metadata, self.primary = metadata, primary
        self.secondaries = [
            c for c in (others.children() if others else []) if c.child("Orbit_State_Vectors")
        ]
        self.bands = {
            (band.findtext("BAND_NAME") or "").strip(): band
            for band in self.root.iter("Spectral_Band_Info")
        }

    def shape(self) -> tuple[int, int]:
        sizes = [
            self.root.findtext(f"Raster_Dimensions/{k}", "").strip() for k in ("NROWS", "NCOLS")
        ]
        if not all(re.fullmatch("[0-9]{1,9}", size) for size in sizes):
            raise InputError(f"{self.path} must give NROWS and NCOLS as whole numbers.")
        return int(sizes[0]), int(sizes[1])

    def complex_band(self, name: str) -> xr.Variable:
        """The band i_... with its partner q_...."""
        if (partner := f"q{name[1:]}") not in self.bands:
            raise InputError(f"{self.path} has the band {name} but not {partner}.")
        return from_parts(self._band(name), self._band(partner))

    def _band(self, name: str) -> xr.Variable:
        band, file = self.bands[name], self._file(name)
        if (kind := band.findtext("DATA_TYPE", "float32").strip().lower()) not in _TYPES:
            raise InputError(f"{self.path}: {name} has the data type '{kind[:20]}'.")
        image = self._raster(file, self.shape(), _TYPES[kind])
        try:
            if band.findtext("NO_DATA_VALUE_USED", "").strip().lower() == "true":
                image.attrs["_FillValue"] = float(band.findtext("NO_DATA_VALUE", "0"))
            return decoded(name, image, float(band.findtext("SCALING_FACTOR", "1")))
        except ValueError:
            raise InputError(f"{self.path}: the scale or no-data of {name} is no number.") from None

    def tie_points(self, product: Product) -> dict[str, TiePoints]:
        """Those of the `TIE_POINT_GRIDS` that the header lists."""
        found = {}
        for grid in self.root.iter("Tie_Point_Grid_Info"):
            if (name := grid.findtext("TIE_POINT_GRID_NAME", "").strip()) not in TIE_POINT_GRIDS:
                continue
            try:
                shape = [int(grid.findtext(key, "")) for key in ("NROWS", "NCOLS")]
                values = self._raster(self._file(name, "tie_point_grids"), shape, "f4").values
                # SNAP counts from the corner of the first sample, not from its centre.
                rows, columns = (
                    float(grid.findtext(f"OFFSET_{axis}", ""))
                    + float(grid.findtext(f"STEP_{axis}", "")) * np.arange(size)
                    - 0.5
                    for axis, size in zip("YX", shape, strict=True)
                )
                if not (np.isfinite(values + rows[:, None] + columns).all() and np.ptp(columns)):
                    raise ValueError("It has gaps, or only one column.")
                found[name] = TiePoints(rows, columns, values.astype(float))
            except ValueError as error:
                product.warn(f"the tie-point grid {name} cannot check the geometry: {error}")
        return found

    def _raster(self, file: Path, shape: Sequence[int], kind: str) -> xr.Variable:
        order = "<" if envi_header(file).get("byte order") == "0" else ">"
        self.used.append(file)
        return raw_image(file, shape, order + kind)

    def _file(self, name: str, subfolder: str = "") -> Path:
        """In the folder of the header's own name or, if that was renamed, the one it lists."""
        listed = (PureWindowsPath(e.get("href", "")) for e in self.root.iter("DATA_FILE_PATH"))
        names = dict.fromkeys([f"{self.path.stem}.data", *(file.parent.name for file in listed)])
        files = [located(self.path.parent, Path(n, subfolder, f"{name}.img")) for n in names]
        return next(filter(Path.exists, files), files[0])


@reads("snap")
def read_snap(
    path: str | PathLike[str],
    *,
    dem: str | PathLike[str] | None = None,
    height: float | None = None,
    geoid_height: float | None = None,
    transmitters: int | None = None,
    flatten: bool = True,
) -> xr.Dataset:
    """Read a stack that SNAP has coregistered, lazily, with the geometry of its orbits.

    Args:
        path: The .dim file, or its .data folder.
        dem: Heights to flatten to: a georeferenced raster, or one on the images' grid.
        height: Without a DEM, the terrain's height above the ellipsoid in metres. By default the
            product's `avg_scene_height`.
        geoid_height: Metres to add to heights that are above the geoid.
        transmitters: 1 if the tracks of one pass share a transmitter, 2 if each has its own. By
            default 1 for tracks acquired at the same moment.
        flatten: False for images that are flattened already, to that same surface.
    """
    (path,) = existing_paths([path])
    dimap = Dimap(_header(path))
    primary = dimap.primary
    if any(primary.optional(flag) for flag in ("is_terrain_corrected", "srgr_flag")):
        raise InputError(
            f"{dimap.path} is geocoded or in ground range. Give the coregistered stack in slant "
            "range, with its i_ and q_ bands, from before the interferogram and Terrain-Correction."
        )
    product = Product(dimap.path, [f"Read the SNAP stack {dimap.path.name}."], dimap.used)
    passes = _passes(dimap)
    if primary.optional("coregistered_stack") == 0:
        product.warn(
            "SNAP does not mark the stack as coregistered: CreateStack alone is not enough."
        )
    if (bandwidth := primary.optional("range_bandwidth") or 0) > 0:
        product.set_bandwidth(1e6 * bandwidth)
    steps = dimap.metadata.child("Processing_Graph")
    if steps and any(step.text("operator") == "RangeFilter" for step in steps.children()):
        product.attrs["range_filtered"] = 1
    if dem is None and height is None and geoid_height is None:
        height = primary.optional("avg_scene_height")
    surface = FlatteningSurface(open_dem(dem, product), height, geoid_height)
    transmitters = _stated_transmitters(dimap) if transmitters is None else transmitters
    stated, points = primary.grid(dimap.shape()), dimap.tie_points(product)
    grid = corrected_grid(stated, primary.duration(), points, primary.text("MISSION"), product)
    return orbit_stack(product, grid, passes, surface, transmitters, flatten)


def _header(path: Path) -> Path:
    if not path.is_dir():
        return path
    if path.suffix.lower() == ".data":
        return path.with_suffix(".dim")
    found = [file for name, file in files_in(path).items() if name.endswith(".dim")]
    if len(found) != 1:
        raise InputError(f"{path} holds {len(found)} .dim files. Give the one of the stack.")
    return found[0]


def _stated_transmitters(dimap: Dimap) -> int | None:
    """SNAP flags every TanDEM-X pair as bistatic, but the product's own mode may say otherwise."""
    mode = dimap.root.findtext(".//MDATTR[@name='cooperativeMode']", "").strip().lower()
    if mode:
        return 1 if mode == "bistatic" else 2 if "mono" in mode else None
    starts = [notes.time("first_line_time") for notes in (dimap.primary, *dimap.secondaries)]
    together = any(abs(start - starts[0]) < _SECOND for start in starts[1:])
    return 1 if dimap.primary.optional("bistatic_stack") and together else None


def _passes(dimap: Dimap) -> list[Overpass]:
    bands = [match for name in dimap.bands if (match := _BAND.fullmatch(name))]
    bands = [band for band in bands if not band["label"].lower().startswith("ifg")]
    if not bands or not dimap.secondaries:
        held = ", ".join(list(dimap.bands)[:4]) or "no band"
        raise InputError(
            f"{dimap.path} is not a coregistered stack of complex images: it holds {held}. It "
            "needs bands like i_HH_mst_DATE and i_HH_slv1_DATE (or _ref, _sec1), and each orbit."
        )
    channels: dict[ProductMetadata, dict[str, xr.Variable]] = {dimap.primary: {}}
    for band in sorted(bands, key=lambda band: int(band["number"] or 0)):
        named = re.search(r"(?<![A-Z])[HV]{2}(?![A-Z])", band["label"].upper())
        (pol,) = channel_labels([named[0] if named else dimap.primary.text("mds1_tx_rx_polar")])
        owners = [dimap.primary] if band["role"].lower() in ("mst", "ref") else _owners(dimap, band)
        # SNAP numbers bands, not acquisitions, so those of one date are taken in their order.
        owner = next((notes for notes in owners if pol not in channels.get(notes, {})), None)
        if owner is None:
            raise InputError(
                f"{dimap.path}: the band {band[0]} has no acquisition of its own in the metadata. "
                "Stack one swath, with each product once."
            )
        channels.setdefault(owner, {})[pol] = dimap.complex_band(band[0])
    if not channels[dimap.primary]:
        raise InputError(f"{dimap.path} lacks the primary's bands, i_*_mst_* or i_*_ref_*.")
    return [
        Overpass(
            notes.text("PRODUCT") or notes.name,
            images,
            notes.orbit(),
            notes.time("first_line_time"),
            SPEED_OF_LIGHT / (1e6 * notes.number("radar_frequency", True)),
        )
        for notes, images in channels.items()
    ]


def _owners(dimap: Dimap, band: re.Match[str]) -> list[ProductMetadata]:
    """The secondaries that a band may belong to: by its date, and then by their lists of bands."""
    day = parsed_time(band["date"] or "", "%d%b%Y")
    dated = [
        notes
        for notes in dimap.secondaries
        if day is None or notes.time("first_line_time").astype("M8[D]") == day
    ]
    listing = [
        notes
        for notes in dated or dimap.secondaries
        if band[0] in f"{notes.text('Slave_bands')} {notes.text('Secondary_bands')}".split()
    ]
    return listing or dated
