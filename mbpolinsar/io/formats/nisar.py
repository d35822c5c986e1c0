"""NISAR's HDF5 products: RSLCs that ISCE3 has coregistered, and GSLCs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.assemble import SPEED_OF_LIGHT, Product, parsed_time
from mbpolinsar.io.gdal import gdal_image, require_rasterio
from mbpolinsar.io.identify import reads
from mbpolinsar.io.images import hdf5_variable, lazy_image, open_hdf5
from mbpolinsar.io.orbit_stack import FlatteningSurface, Overpass, open_dem, orbit_stack
from mbpolinsar.io.paths import existing_paths
from mbpolinsar.io.radar_grid import GeocodedGrid, RadarGrid
from mbpolinsar.signal.orbits import Orbit
from mbpolinsar.stack.lazy import IMAGE, lazy_apply, lazy_stack
from mbpolinsar.stack.normalise import check_track_count

_CHANNELS = ("HH", "HV", "VH", "VV")
_PARAMETERS = "metadata/processingInformation/parameters"
_RESAMPLED = "coregistered_secondary.slc"
_SAME_SAMPLE = 0.01  # of a sample


class Granule:
    """One sub-band of an RSLC or a GSLC. Names that do not start with / are below the product."""

    def __init__(self, path: Path, frequency: str = "A") -> None:
        self.path, self.frequency = path, frequency
        with open_hdf5(path) as file:
            bands = (file.get(f"science/{band}SAR") for band in "LS")
            if not isinstance(band := next(filter(None, bands), None), h5py.Group):
                raise InputError(f"{path} is not a NISAR product: it has no science/LSAR.")
            if (kind := next((k for k in ("RSLC", "SLC", "GSLC") if k in band), None)) is None:
                held = ", ".join(name for name in band if name != "identification")
                raise InputError(
                    f"{path} holds {held[:40] or 'no product'}, not the complex images of one "
                    "pass. Give the RSLC or GSLC products."
                )
            self.geocoded, self._band, self._root = kind == "GSLC", band.name, band[kind].name
            self.group = f"{'grids' if self.geocoded else 'swaths'}/frequency{frequency}"
            held = band[kind].get(self.group, ())
            self.images = {
                pol: hdf5_variable(file, held[pol].name, IMAGE) for pol in _CHANNELS if pol in held
            }
            if not self.images:
                raise InputError(
                    f"{path} has no HH, HV, VH or VV image in {self.group}. Try the other "
                    "--frequency; compact polarimetry is not read."
                )
            self.mask = hdf5_variable(file, held["mask"].name, IMAGE) if "mask" in held else None
        self.shape: tuple[int, int] = next(iter(self.images.values())).shape  # type: ignore[assignment]

    def _dataset(self, name: str) -> tuple[np.ndarray, str] | None:
        with open_hdf5(self.path) as file:
            found = file.get(name if name.startswith("/") else f"{self._root}/{name}")
            if not isinstance(found, h5py.Dataset):
                return None
            try:
                return np.asarray(found[()]), _text(found.attrs.get("units", ""))
            except OSError as error:
                raise InputError(f"{self.path} is damaged ({error}). Copy it again.") from None

    def has(self, name: str) -> bool:
        return self._dataset(name) is not None

    def text(self, name: str) -> str:
        """In lower case; empty if it is absent."""
        return _text(found[0]).lower() if (found := self._dataset(name)) else ""

    def numbers(self, name: str, *shape: int) -> np.ndarray:
        """Finite values of this shape, in which -1 stands for any length."""
        values = found[0] if (found := self._dataset(name)) else np.zeros(0)
        try:
            if values.size and np.isfinite(values := values.astype(float).reshape(shape)).all():
                return values
        except (ValueError, TypeError):
            pass
        raise InputError(f"{self.path}: {name} is missing, or does not fit the images.")

    def epoch(self, name: str) -> np.datetime64:
        """The moment from which the seconds in `name` count."""
        unit, _, text = (found[1] if (found := self._dataset(name)) else "").partition("since")
        if unit.strip().lower() != "seconds" or (epoch := parsed_time(text)) is None:
            raise InputError(f"{self.path}: the units of {name} must be 'seconds since DATE'.")
        return epoch

    def axis(self, name: str, size: int) -> tuple[float, float]:
        """The first value and the step of an evenly spaced axis."""
        values = self.numbers(name, size)
        even, step = np.linspace(values[0], values[-1], size, retstep=True)
        if not np.abs(values - even).max() < _SAME_SAMPLE * abs(step):
            raise InputError(f"{self.path}: {name} is not evenly spaced.")
        return float(values[0]), float(step)

    def hertz(self, name: str) -> float:
        """The CenterFrequency or the RangeBandwidth of the images."""
        name = name[0].lower() + name[1:] if self.geocoded else f"processed{name}"
        if (value := float(self.numbers(f"{self.group}/{name}"))) < 1e5:
            raise InputError(f"{self.path}: {name} is {value:g}, which cannot be hertz.")
        return value

    def overpass(self, images: dict[str, xr.Variable]) -> Overpass:
        times = self.numbers("metadata/orbit/time", -1)
        positions, velocities = (
            self.numbers(f"metadata/orbit/{kind}", len(times), 3)
            for kind in ("position", "velocity")
        )
        try:
            orbit = Orbit(times, positions, velocities)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        wavelength = SPEED_OF_LIGHT / self.hertz("CenterFrequency")
        return Overpass(
            self.path.stem, images, orbit, self.epoch("metadata/orbit/time"), wavelength
        )

    def radar_grid(self) -> RadarGrid:
        """With times counted as the orbit's are."""
        if (side := self.text(f"{self._band}/identification/lookDirection")) not in (
            "left",
            "right",
        ):
            raise InputError(f"{self.path}: lookDirection is neither Left nor Right.")
        own = self.overpass({})
        start, interval = self.axis("swaths/zeroDopplerTime", self.shape[0])
        start += (self.epoch("swaths/zeroDopplerTime") - own.epoch) / np.timedelta64(1, "s")
        near, spacing = self.axis(f"{self.group}/slantRange", self.shape[1])
        return RadarGrid(own.orbit, self.shape, start, interval, near, spacing, side == "right")

    def map_grid(self) -> GeocodedGrid:
        code, rasterio = int(self.numbers(f"{self.group}/projection")), require_rasterio()
        try:
            crs = rasterio.CRS.from_epsg(code).to_wkt()
        except ValueError:
            raise InputError(f"{self.path}: the projection {code} is no EPSG code.") from None
        (y, dy), (x, dx) = (
            self.axis(f"{self.group}/{name}Coordinates", size)
            for name, size in zip("yx", self.shape, strict=True)
        )
        return GeocodedGrid(self.overpass({}).orbit, self.shape, crs, (y, x), (dy, dx))

    def valid_samples(self) -> xr.Variable | None:
        """True within an RSLC's sub-swaths; between and beside them it is only partly focused."""
        names = (f"{self.group}/validSamplesSubSwath{number}" for number in range(1, 6))
        spans = [self.numbers(name, self.shape[0], 2) for name in names if self.has(name)]
        return lazy_image(self.shape, bool, partial(_within, np.array(spans))) if spans else None


def _text(value: object) -> str:
    parts = np.ravel(np.asarray(value))
    return "".join(p.decode("latin-1") if isinstance(p, bytes) else str(p) for p in parts).strip()


def _within(spans: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    first, stop = np.moveaxis(spans[:, rows, None], -1, 0)
    return np.asarray(((first <= np.r_[columns]) & (np.r_[columns] < stop)).any(axis=0))


def _in_a_subswath(masks: np.ndarray) -> np.ndarray:
    """A GSLC's mask numbers the sub-swaths; 0 is partly focused, and 255 outside the image."""
    return np.asarray(((masks > 0) & (masks < 255)).all(axis=-1))


@reads("nisar")
def read_nisar(
    *paths: str | PathLike[str],
    resampled: Sequence[str | PathLike[str]] = (),
    frequency: str = "A",
    dem: str | PathLike[str] | None = None,
    height: float | None = None,
    geoid_height: float | None = None,
    flatten: bool = True,
) -> xr.Dataset:
    """Read NISAR's RSLC or GSLC products as a lazy stack, with the geometry of their orbits.

    Args:
        paths: One HDF5 file per pass, the primary's first.
        resampled: For each secondary RSLC, its images on the primary's grid: the scratch folder
            of ISCE3's InSAR workflow, or an RSLC file. By default its own, if on that grid.
        frequency: The sub-band, "A" or "B".
        dem: Heights to flatten to, or those that GSLCs were made with: a georeferenced raster, or
            one on the images' grid.
        height: Without a DEM, the terrain's height above the ellipsoid in metres. By default the
            product's `referenceTerrainHeight`.
        geoid_height: Metres to add to heights that are above the geoid.
        flatten: False for images that are flattened already. GSLCs say so themselves.
    """
    if frequency.upper() not in ("A", "B"):
        raise unknown_name("frequency", frequency, "AB")
    given = existing_paths(paths)
    granules = [Granule(path, frequency.upper()) for path in given]
    check_track_count(len(granules), f"{given[0]}: ")
    first = granules[0]
    if any(granule.geocoded != first.geocoded for granule in granules):
        raise InputError("RSLC and GSLC products cannot be stacked together. Give one kind.")
    kind = "GSLC" if first.geocoded else "RSLC"
    product = Product(given[0], [f"Read frequency {first.frequency} of NISAR {kind}s."], given[:])
    grid: RadarGrid | GeocodedGrid
    if first.geocoded:
        if resampled:
            product.warn("--resampled has no effect: GSLCs share a map grid already.")
        grid, images = _on_common_map(granules, product)
        flatten = flatten and not _are_flattened(granules, product)
    else:
        grid, images = first.radar_grid(), _on_primary_grid(granules, resampled, product)
        if (valid := first.valid_samples()) is not None:
            product.layers["mask"] = valid
    passes = [g.overpass(own) for g, own in zip(granules, _shared(images, product), strict=True)]
    bands = np.array([[g.hertz("CenterFrequency"), g.hertz("RangeBandwidth")] for g in granules])
    product.set_bandwidth(float(bands[0, 1]))
    if np.ptp(bands, axis=0).max() > 0.01 * bands[0, 1]:
        product.warn(
            "the passes differ in their range band, which lowers the coherence and reads as taller "
            "trees. Stack passes of one mode."
        )
    if dem is None and height is None and geoid_height is None:
        name = f"{_PARAMETERS}/referenceTerrainHeight"
        with suppress(InputError):
            height = round(float(first.numbers(name, -1).mean()), 1)
    surface = FlatteningSurface(open_dem(dem, product), height, geoid_height)
    return orbit_stack(product, grid, passes, surface, 2, flatten)


def _shared(images: list[dict[str, xr.Variable]], product: Product) -> list[dict[str, xr.Variable]]:
    """The channels that all passes have: modes vary, and ISCE3 resamples only those asked for."""
    held = [{*own, *(pol[::-1] for pol in own)} for own in images]
    if not (common := set.intersection(*held)):
        raise InputError("The passes have no polarisation in common. Give passes of one mode.")
    if dropped := sorted({pol for own in images for pol in own} - common):
        product.warn(f"left out {', '.join(dropped)}, which not every pass has.")
    return [{pol: image for pol, image in own.items() if pol in common} for own in images]


def _on_primary_grid(
    granules: list[Granule], resampled: Sequence[str | PathLike[str]], product: Product
) -> list[dict[str, xr.Variable]]:
    first, *others = granules
    if not resampled:
        name = f"{first.group}/slantRange"
        near, spacing = first.axis(name, first.shape[1])
        for other in others:
            offset = other.axis(name, other.shape[1])[0] - near
            if other.shape != first.shape or abs(offset) > _SAME_SAMPLE * abs(spacing):
                raise InputError(
                    f"{other.path} is not coregistered: it is on another grid than "
                    f"{first.path.name}. Run ISCE3's InSAR workflow for each secondary and give "
                    "its scratch folder as --resampled, or use the GSLC products."
                )
        product.history.append(
            "Took the secondaries as coregistered, since they have the primary's grid. RSLCs as "
            "delivered are not: `mbpolinsar info` then shows no coherence."
        )
        return [granule.images for granule in granules]
    sources = existing_paths([resampled] if isinstance(resampled, str | PathLike) else resampled)
    if len(sources) != len(others):
        raise InputError(f"Give --resampled once for each of the {len(others)} secondaries.")
    images = [first.images]
    for other, source in zip(others, sources, strict=True):
        if source.is_dir():
            files = _resampled_files(source, first.frequency)
            images.append({pol: gdal_image(file) for pol, file in files.items()})
            product.inputs += files.values()
            source = next(iter(files.values())).parents[1]
        else:
            images.append(Granule(source, first.frequency).images)
            product.inputs.append(source)
        product.history.append(f"Took the images of {other.path.name} from {source}.")
    return images


def _resampled_files(folder: Path, frequency: str) -> dict[str, Path]:
    """By channel, from the fine resampling if that was run and else from the coarse."""
    found: dict[Path, dict[str, Path]] = {}
    for file in sorted(folder.absolute().rglob(_RESAMPLED)):
        band, pol = file.parents[1], file.parent.name.upper()
        if pol in _CHANNELS and band.name.lower() == f"freq{frequency}".lower():
            found.setdefault(band, {})[pol] = file
    bands = [band for band in found if band.parent.name.startswith("fine")] or list(found)
    if len(bands) != 1:
        raise InputError(
            f"{folder} must hold one set of freq{frequency}/POL/{_RESAMPLED}, not {len(bands)}. "
            "Give the scratch folder of one pair, from a run that kept its intermediate files."
        )
    return found[bands[0]]


def _on_common_map(
    granules: list[Granule], product: Product
) -> tuple[GeocodedGrid, list[dict[str, xr.Variable]]]:
    """The part of the map that every pass covers, whose masks go into `product`."""
    grids = [granule.map_grid() for granule in granules]
    first, sizes = grids[0], np.array([grid.shape for grid in grids])
    corners = np.array([np.subtract(grid.origin, first.origin) / first.steps for grid in grids])
    drifts = np.array([np.divide(grid.steps, first.steps) - 1 for grid in grids]) * sizes
    misses = np.maximum(abs(corners - corners.round()), abs(drifts)).max(axis=1)
    for granule, grid, miss in zip(granules, grids, misses, strict=True):
        if grid.crs != first.crs or miss > _SAME_SAMPLE:
            raise InputError(
                f"{granule.path} lies on another map grid than {granules[0].path.name}. Give "
                "GSLCs of one frame and mode."
            )
    corners = corners.round().astype(int)
    start, stop = corners.max(axis=0), (corners + sizes).min(axis=0)
    if (stop - start < 2).any():
        raise InputError("The GSLCs do not overlap. Give those of one frame.")
    if (sizes != stop - start).any():
        product.history.append("Kept the part of the map that every pass covers.")
    windows = [tuple(map(slice, start - corner, stop - corner)) for corner in corners]
    parts = list(zip(granules, windows, strict=True))
    if masks := [granule.mask[window] for granule, window in parts if granule.mask is not None]:
        if any(g.mask is not None and g.mask.shape != g.shape for g in granules):
            raise InputError(f"{product.source}: a GSLC's mask does not fit its images.")
        product.layers["mask"] = lazy_apply(
            _in_a_subswath, lazy_stack(masks, "pass"), dtype=bool, consumes=["pass"]
        )
    (rows, columns), (y, x) = (stop - start).tolist(), first.origin + start * first.steps
    images = [{pol: image[window] for pol, image in g.images.items()} for g, window in parts]
    return replace(first, shape=(rows, columns), origin=(y, x)), images


def _are_flattened(granules: list[Granule], product: Product) -> bool:
    stated = [g.text(f"{_PARAMETERS}/topographicFlatteningApplied") for g in granules]
    if not all(stated):
        product.history.append("Took GSLCs that do not say as flattened, which is the default.")
    if len(flags := {text not in ("false", "0") for text in stated}) > 1:
        raise InputError("Only some of the GSLCs are flattened. Make them all the same way.")
    return flags.pop()
