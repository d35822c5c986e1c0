"""A stack from coregistered images that come with orbits in place of kz, and are not flattened."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Float

from mbpolinsar.errors import InputError
from mbpolinsar.io.assemble import Product, Track, geolocation, with_units
from mbpolinsar.io.gdal import raster_file
from mbpolinsar.io.images import lazy_image
from mbpolinsar.io.maps import continuous
from mbpolinsar.io.placed import PlacedImage
from mbpolinsar.io.radar_dem import HEIGHT_MARGIN, height_limits, in_radar_geometry
from mbpolinsar.io.radar_grid import GeocodedGrid, GroundLattice, ImageGrid, RadarGrid
from mbpolinsar.io.terrain import map_range_slope, range_slope, without_zero_voids
from mbpolinsar.signal.orbits import Orbit, View, earth_fixed, geodetic, incidence, view_from
from mbpolinsar.stack.lazy import IMAGE, lazy_apply, sample
from mbpolinsar.stack.nodata import ELEVATIONS, without_fills
from mbpolinsar.stack.normalise import check_track_count
from mbpolinsar.stack.values import in_unit

# A formation that shares a transmitter passes within a second; one in pursuit takes three or more.
_SAME_PASS = np.timedelta64(1, "s")
_FARTHEST_BASELINE = 50e3  # m: far beyond any critical baseline
_SAME_PLACE, _ALONG_TRACK_SCATTER = 25e3, 50.0  # m


@dataclass(frozen=True)
class Overpass:
    """One acquisition: its images on the primary's grid, and its own orbit, timed from `epoch`."""

    name: str
    channels: dict[str, xr.Variable]
    orbit: Orbit
    epoch: np.datetime64
    wavelength: float


@dataclass(frozen=True)
class FlatteningSurface:
    """What the images are flattened to: a DEM plus `geoid_height`, or else a constant `height`.

    `zero_is_void` is for a DEM whose format marks voids with 0.
    """

    dem: PlacedImage | None = None
    height: float | None = None
    geoid_height: float | None = None
    zero_is_void: bool = False


def open_dem(path: str | PathLike[str] | None, product: Product) -> PlacedImage | None:
    """The GDAL raster at `path`, if one is given."""
    if path is None:
        return None
    product.inputs.append(raster_file(Path(path)))
    return PlacedImage.open(Path(path))


def check_positions(
    grid: RadarGrid,
    rows: np.ndarray,
    columns: np.ndarray,
    latitude: Float[np.ndarray, "row column"],
    longitude: Float[np.ndarray, "row column"],
    source: str,
    remedy: str,
    product: Product,
) -> None:
    """Warn unless the orbit puts these samples where the product's `source` does (degrees).

    Their heights are unknown, which moves them by kilometres across the track but not along it.
    """
    stated = earth_fixed(np.radians(latitude), np.radians(longitude), np.zeros(()))
    apart = stated - grid.locate(rows, columns, np.zeros(1))[:, :, 0]
    forward = grid.orbit.state(grid.time(rows), 1)[:, None]
    along = (apart * forward).sum(-1) / np.linalg.norm(forward, axis=-1)
    length = np.ptp(rows) * grid.ground_steps(0)[0]
    distance = np.linalg.norm(apart, axis=-1).max()
    if distance > _SAME_PLACE or np.ptp(along) > length / 4 + _ALONG_TRACK_SCATTER:
        product.warn(
            f"the orbit and {source} place the scene up to {distance / 1e3:.1f} km apart. {remedy}"
        )


def orbit_stack(
    product: Product,
    grid: RadarGrid | GeocodedGrid,
    passes: Sequence[Overpass],
    surface: FlatteningSurface,
    transmitters: int | None,
    flatten: bool,
) -> xr.Dataset:
    """The stack of `passes`, of which the first has the `grid`.

    An image's phase is -4 pi R / wavelength, R being its range or, where another antenna
    transmitted, the mean of both ranges. Flattening takes out that of the surface, and kz is its
    change with height.
    """
    check_track_count(len(passes), f"{product.source}: ")
    on_map = isinstance(grid, GeocodedGrid)
    if isinstance(grid, RadarGrid) and not grid.orbit.covers(grid.time(np.r_[0, grid.shape[0]])):
        raise InputError(f"The state vectors of {passes[0].name} do not span its lines' times.")
    lattice, heights = _heights(grid, surface, flatten, product)
    views = [_view(overpass, passes[0], lattice, on_map) for overpass in passes]
    times = [
        p.epoch + np.timedelta64(int(1e9 * view.time.mean()), "ns")
        for p, view in zip(passes, views, strict=True)
    ]
    sources = _transmitting(times, transmitters, product)
    reference = 4 * np.pi / passes[0].wavelength * views[0].slant_range
    tracks: list[Track] = []
    for overpass, view, source, time in zip(passes, views, sources, times, strict=True):
        sent, wavenumber = views[source], 2 * np.pi / overpass.wavelength
        track = Track(overpass.name, overpass.channels, time=time)
        if tracks:
            kz = wavenumber * (view.range_rate + sent.range_rate)
            phase = wavenumber * (view.slant_range + sent.slant_range) - reference
            track.kz = lattice.field(kz).on(heights, np.float32)
            track.phase = lattice.field(phase).on(heights, np.float64) if flatten else None
            product.history.append(
                f"{overpass.name}: perpendicular baseline "
                f"{view.perpendicular_baseline.mean():+.1f} m, kz {kz.mean():+.4f} rad/m."
            )
        else:
            track.kz = xr.Variable((), np.float32(0))
        tracks.append(track)
    product.history.append(
        "Flattened the images with the orbits, whose errors remain: fit with --calibrate ramp."
        if flatten
        else "Applied no phase: the images are taken as flattened."
    )
    angle = lattice.field(incidence(grid.orbit, lattice.time, lattice.points)).on(heights, "f4")
    product.layers["incidence"] = with_units(angle, "rad")
    if surface.dem is not None:
        product.layers["dem"] = with_units(heights, "m")
    if isinstance(grid, RadarGrid):
        _add_radar_geometry(grid, lattice, heights, product)
    else:
        _add_map_geometry(grid, lattice, views[0], product)
    product.attrs |= {"wavelength": passes[0].wavelength, "kz_includes_slope": 0}
    return product.slc_stack(tracks, "")


def _heights(
    grid: ImageGrid, surface: FlatteningSurface, flatten: bool, product: Product
) -> tuple[GroundLattice, xr.Variable]:
    """The surface's height above the ellipsoid in each sample, and a lattice that encloses it."""
    for name, value in (("--height", surface.height), ("--geoid-height", surface.geoid_height)):
        if value is not None and not ELEVATIONS[0] < value < ELEVATIONS[1]:
            raise InputError(f"{name} {value:g} is not a height on Earth, in metres.")
    offset = surface.geoid_height or 0.0
    if surface.dem is None:
        level = (surface.height or 0.0) + offset
        loss = (
            "Relief beyond the ambiguity height will wrap, and positions are off by about as much "
            "as the height. Give --dem, or --height for level ground."
            if flatten
            else "Heights on slopes may be biased. Give the --dem that the images are flattened to."
        )
        product.warn(
            f"there is no DEM, so the terrain is taken to lie {level:g} m above the ellipsoid. "
            + loss
        )
        product.attrs |= {"flattening_height": level} if flatten else {}
        flat = lazy_image(grid.shape, float, partial(_level, level))
        return GroundLattice(grid, level, level), flat
    if surface.height is not None:
        raise InputError("Give --dem or --height, not both.")
    image = without_fills({"dem": in_unit("the DEM", surface.dem.image, "m")})["dem"]
    image = without_zero_voids(image, surface.zero_is_void, product.history)
    image = lazy_apply(np.add, image, xr.Variable((), np.float32(offset)), dtype=np.float32)
    dem = surface.dem.with_image(image)
    if dem.crs:
        lattice = GroundLattice(grid, *height_limits(dem, grid))
        heights = in_radar_geometry(dem, grid, lattice)
    elif image.shape != grid.shape:
        raise InputError(
            f"Mismatched shapes: the DEM is {image.shape[0]} x {image.shape[1]} and not "
            f"georeferenced, and the images are {grid.shape[0]} x {grid.shape[1]}."
        )
    else:
        heights, seen = image, np.nan_to_num(sample(image, 64, 256))
        lattice = GroundLattice(grid, seen.min() - HEIGHT_MARGIN, seen.max() + HEIGHT_MARGIN)
    if not (covered := np.isfinite(sample(heights, 16, 64)).mean()):
        raise InputError("The DEM has no height under the images. Check that it covers the scene.")
    if covered < 0.99:
        product.warn(f"the DEM covers about {covered:.0%} of the images; the rest has no data.")
    if surface.geoid_height is None and "VERT" in str(getattr(dem.crs, "wkt", "")):
        product.warn("the DEM's heights are above a geoid, not the ellipsoid. Give --geoid-height.")
    elif surface.geoid_height is None:
        product.history.append(
            "Took the DEM's heights as above the ellipsoid. For SRTM or Copernicus, which are "
            "above the geoid, give --geoid-height."
        )
    return lattice, heights


def _level(height: float, rows: slice, columns: slice) -> np.ndarray:
    return np.full((rows.stop - rows.start, columns.stop - columns.start), height)


def _view(overpass: Overpass, primary: Overpass, lattice: GroundLattice, on_map: bool) -> View:
    with np.errstate(all="ignore"):
        view = view_from(overpass.orbit, primary.orbit, lattice.time, lattice.points)
    # A map's corners lie outside the swath.
    if not overpass.orbit.covers(np.median(view.time, keepdims=True) if on_map else view.time):
        raise InputError(f"The state vectors of {overpass.name} do not reach the scene.")
    if np.abs(view.perpendicular_baseline).max() > _FARTHEST_BASELINE:
        raise InputError(f"{overpass.name} was flown on another track than {primary.name}.")
    if abs(overpass.wavelength / primary.wavelength - 1) > 0.05:
        raise InputError(f"{overpass.name} and {primary.name} differ in their radar frequency.")
    return view


def _transmitting(
    times: Sequence[np.datetime64], transmitters: int | None, product: Product
) -> list[int]:
    """For each track, the one whose antenna transmitted: itself, or the first of its pass."""
    if transmitters not in (None, 1, 2):
        raise InputError(f"--transmitters is 1 (bistatic) or 2 (each its own), not {transmitters}.")
    own = list(range(len(times)))
    leaders = [next(i for i in own if abs(times[i] - time) < _SAME_PASS) for time in times]
    if transmitters == 2 or (transmitters is None and leaders == own):
        return own
    if transmitters is None:
        product.warn(
            "tracks were acquired at the same moment, so they are taken to share one transmitter, "
            "which halves kz. If each had its own, give --transmitters 2: heights depend on it."
        )
    elif leaders == own:
        product.warn("one transmitter was asked for, though no two tracks pass at the same moment.")
        leaders = [0] * len(times)
    product.history.append("Took the first track of each pass as the one that transmitted.")
    return leaders


def _add_radar_geometry(
    grid: RadarGrid, lattice: GroundLattice, heights: xr.Variable, product: Product
) -> None:
    latitude, longitude = np.degrees(geodetic(lattice.points)[:2])
    product.layers |= geolocation(
        {
            "latitude": lattice.field(latitude).on(heights, float),
            "longitude": lattice.field(continuous(longitude)).on(heights, float),
        }
    )
    if "dem" in product.layers:
        angle = product.layers["incidence"]
        product.layers["range_slope"] = range_slope(heights, angle, grid.spacing)
    rows, columns = (np.arange(size) for size in grid.shape)
    product.set_axis("azimuth", rows * grid.ground_steps(lattice.middle)[0])
    product.set_axis("range", grid.slant_range(columns))
    side = "right" if grid.looks_right else "left"
    product.history.append(f"Computed kz, incidence and positions from the orbits, looking {side}.")


def _add_map_geometry(
    grid: GeocodedGrid, lattice: GroundLattice, view: View, product: Product
) -> None:
    product.coords |= {dim: grid.axis(n, np.arange(grid.shape[n])) for n, dim in enumerate(IMAGE)}
    product.coords["spatial_ref"] = xr.Variable((), 0, {"crs_wkt": grid.crs})
    if (dem := product.layers.get("dem")) is not None:
        steps = grid.ground_steps(lattice.middle)
        metres = lattice.rows * steps[0], lattice.columns * steps[1]
        gradient = np.array(np.gradient(view.slant_range, *metres, axis=(0, 1)))
        away = [lattice.field(part).on(dem, "f4") for part in gradient / np.hypot(*gradient)]
        product.layers["range_slope"] = map_range_slope(dem, away, steps)
    product.history.append("Computed kz and incidence from the orbits.")
