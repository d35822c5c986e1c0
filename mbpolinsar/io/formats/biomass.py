"""ESA BIOMASS L1c stacks (STA): amplitude and phase GeoTIFFs, with geometry in look-up tables."""

import math
from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path

import h5py
import numpy as np
import xarray as xr
from scipy import ndimage

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.assemble import (
    SPEED_OF_LIGHT,
    ZERO,
    Product,
    Track,
    negated,
    parsed_time,
    positions_between,
    time_in_name,
    with_units,
)
from mbpolinsar.io.gdal import gdal_image, open_raster
from mbpolinsar.io.identify import reads
from mbpolinsar.io.images import hdf5_variable, lazy_image, open_hdf5, upsampled, upsampled_angle
from mbpolinsar.io.paths import existing_paths, files_in
from mbpolinsar.io.text import read_xml
from mbpolinsar.stack.channels import channel_labels
from mbpolinsar.stack.lazy import IMAGE, lazy_apply, lazy_stack, sample
from mbpolinsar.stack.nodata import without_fills
from mbpolinsar.stack.normalise import check_track_count
from mbpolinsar.stack.values import decoded

_FLATTENING = "coregistration/flatteningPhaseScreen"
_SKP = "skpPhaseCalibration/skpCalibrationPhaseScreen"
_HELD = {"skp": "flattening and SKP", "geometry": "flattening", "none": "no screen"}
_RUN = 32  # samples of a line, over which fringes would cancel the coherence
_CLEARLY = 1.5  # times more coherent
_NOISE_WINDOW, _MOST_NOISE = 15, 0.5  # those of a fit: its default window, and its bound
_DEEPEST_NESTING = 3
# Each layer's names, the newest processor's first, and what its absence costs.
_GEOMETRY = {
    "incidence": (["incidenceAngle"], "there is no incidence"),
    "range_slope": (["rangeTerrainSlope", "terrainSlope"], "heights on slopes may be biased"),
    "latitude": (["latitude"], "results cannot be geocoded"),
    "longitude": (["longitude"], "results cannot be geocoded"),
    "dem": (["height"], "ground heights are relative to an unknown surface"),
}


class ProductAnnotation:
    """The main XML annotation of one acquisition."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = read_xml(path)

    def text(self, name: str) -> str:
        """The text of the element at the path `name`, which must be present."""
        text = (self.root.findtext(name) or "").strip()
        if not text:
            raise InputError(f"{self.path} lacks {name}. Check that it is an L1c annotation.")
        return text

    def number(self, name: str) -> float:
        """The element `name` as a positive number."""
        text = self.text(name)
        try:
            if 0 < float(text) < math.inf:
                return float(text)
        except ValueError:
            pass
        raise InputError(f"{self.path}: {name} must be a positive number, not '{text[:40]}'.")

    def optional(self, name: str) -> float | None:
        """The element `name` as a number that is not negative, or None if it is absent."""
        text = (self.root.findtext(name) or "").strip()
        return None if not text else 0.0 if not text.strip("0.eE+-") else self.number(name)

    def flag(self, name: str, default: bool | None = None) -> bool:
        """The processing flag `name`, which must be present unless it has a `default`."""
        if default is not None and self.root.find(f"staProcessingParameters/{name}") is None:
            return default
        text = self.text(f"staProcessingParameters/{name}").lower()
        if text not in ("true", "false"):
            raise InputError(f"{self.path}: {name} must be true or false, not '{text[:40]}'.")
        return text == "true"


class _Acquisition:
    def __init__(self, folder: Path) -> None:
        self.folder, self.name = folder, folder.resolve().name
        self.files: list[Path] = []
        self.annotation = notes = ProductAnnotation(
            self._file("annotation_coregistered", "_annot.xml")
        )
        self.lut = self._file("annotation_coregistered", "_lut.nc")
        self.shape = tuple(int(notes.number(f"sarImage/numberOf{k}")) for k in ("Lines", "Samples"))
        self.primary = notes.text("staCoregistrationParameters/primaryImage")
        self.secondary = notes.text("staCoregistrationParameters/secondaryImage")
        self.is_primary = self.primary == self.secondary
        self.channels = self._channels()

    def _file(self, subfolder: str, ending: str) -> Path:
        entries = files_in(files_in(self.folder).get(subfolder, self.folder / subfolder))
        found = [file for name, file in entries.items() if name.endswith(ending)]
        if len(found) != 1:
            raise InputError(
                f"{self.folder} must hold one {subfolder}/*{ending}, not {len(found)}. Only L1c "
                "standard stack products (STA__1S) have coregistered complex images: monitoring "
                "(1M), L1a (SCS) and L1b (DGM) products are not interferometric stacks."
            )
        self.files.append(found[0])
        return found[0]

    def _channels(self) -> dict[str, xr.Variable]:
        listed = self.annotation.root.iterfind("acquisitionInformation/polarisationList/*")
        try:
            labels = channel_labels((element.text or "").strip() for element in listed)
        except InputError as error:
            raise InputError(f"{self.annotation.path}: {error}") from None
        files = [self._file("measurement", f"_i_{part}.tiff") for part in ("abs", "phase")]
        for file in files:
            with open_raster(file) as raster:
                held = (raster.count, *raster.shape)
            if held != (len(labels), *self.shape):
                raise InputError(
                    f"{file}: mismatched shapes: its bands, lines and samples are {held}, but the "
                    f"annotation gives {(len(labels), *self.shape)}."
                )
        return {
            label: lazy_apply(
                _from_polar, *(gdal_image(f, band) for f in files), dtype=np.complex64
            )
            for band, label in enumerate(labels, start=1)
        }

    def coarse(self, name: str) -> xr.Variable | None:
        """A layer of the look-up table, with NaN for its fill; None if it is absent or all fill."""
        with open_hdf5(self.lut) as file:
            if name not in file:
                return None
            layer = hdf5_variable(file, name, IMAGE)
            fill = file[name].attrs.get("_FillValue", file.attrs.get("noDataValue", np.nan))
        layer.attrs = {"_FillValue": fill}
        layer = decoded(f"{self.lut}: {name}", layer)
        return layer if np.isfinite(sample(layer, 64, layer.shape[1])).any() else None

    def slant_times(self) -> np.ndarray:
        """The two-way time (s) of each column."""
        number = self.annotation.number
        steps = np.arange(self.shape[1]) * number("sarImage/rangeTimeInterval")
        return number("sarImage/firstSampleSlantRangeTime") + steps

    def nodes(self, coarse: xr.Variable) -> tuple[np.ndarray, np.ndarray]:
        """The images' rows and columns as fractional indices into a layer of the look-up table."""
        azimuth = np.arange(self.shape[0]) * self.annotation.number("sarImage/azimuthTimeInterval")
        with open_hdf5(self.lut) as file:
            return (
                _node_positions(file, "relativeAzimuthTime", azimuth, coarse.shape[0]),
                _node_positions(file, "slantRangeTime", self.slant_times(), coarse.shape[1]),
            )

    def layer(self, name: str) -> xr.Variable | None:
        """A layer of the look-up table on the images' grid."""
        coarse = self.coarse(name)
        return None if coarse is None else upsampled(coarse, *self.nodes(coarse))

    def required(self, name: str) -> xr.Variable:
        """A layer that is measured from the primary, whose own may be left empty."""
        layer = self.layer(name)
        if layer is None and not self.is_primary:
            cause = "kz is missing: " if name.endswith("waveNumbers") else ""
            raise InputError(f"{self.lut}: {cause}{name} is absent or empty. Leave this track out.")
        return ZERO if layer is None else layer


def _node_positions(file: h5py.File, name: str, times: np.ndarray, count: int) -> np.ndarray:
    """Each of `times` as a fractional index into the table's axis `name`."""
    axis = hdf5_variable(file, name, ["node"])
    nodes = axis.values if axis.size == count and count <= 10**7 else np.zeros(0)
    if (
        len(nodes) < 2
        or not (np.diff(nodes) > 0).all()
        or nodes[0] > times[-1]
        or nodes[-1] < times[0]
    ):
        raise InputError(f"{file.filename}: the axis {name} does not fit the layers or the images.")
    # The last node can fall short of the image's edge, where np.interp would not extrapolate.
    before = np.clip(np.searchsorted(nodes, times) - 1, 0, count - 2)
    return before + (times - nodes[before]) / np.diff(nodes)[before]


def _from_polar(amplitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    # A negative amplitude, or a phase far outside one turn, is a fill left undeclared.
    valid = (amplitude >= 0) & (np.abs(phase) < 100)
    return np.where(valid, amplitude * np.exp(1j * np.where(valid, phase, 0)), np.nan)


def _in_forest(screen: np.ndarray, forest: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    return np.where(np.nan_to_num(forest) >= threshold, np.nan_to_num(screen), 0)


@reads("biomass")
def read_biomass(
    *paths: str | PathLike[str], screens: str = "skp", held: str | None = None
) -> xr.Dataset:
    """Read a BIOMASS L1c stack lazily.

    Args:
        paths: One STA product folder per acquisition, or a folder that holds them, however nested.
        screens: The phase screens to apply where the processor has not: "skp" (flattening and the
            ground phase calibration), "geometry" (flattening alone) or "none".
        held: The screens that the pixels hold already, likewise. By default what the products'
            flags say, unless the pixels clearly show otherwise.
    """
    screens, held = screens.lower(), held and held.lower()
    for choice in (screens, held or "none"):
        if choice not in _HELD:
            raise unknown_name("choice of screens", choice, _HELD)
    given = existing_paths(paths)
    folders = existing_paths(folder for path in given for folder in _product_folders(path))
    acquisitions = sorted(map(_Acquisition, folders), key=lambda a: (not a.is_primary, a.name))
    check_track_count(len(acquisitions), f"{given[0]}: ")
    first = acquisitions[0]
    for index, other in enumerate(acquisitions):
        if other.primary != first.primary:
            raise InputError(
                f"{other.folder} and {first.folder} are coregistered to different primaries. "
                "Give the products of one stack."
            )
        if other.secondary in (earlier.secondary for earlier in acquisitions[:index]):
            raise InputError(
                f"{other.folder}: the track {other.secondary} is duplicated. Keep one."
            )
    history = ["Read a BIOMASS L1c stack, and negated its waveNumbers to give kz."]
    product = Product(given[0], history, [file for a in acquisitions for file in a.files])
    frequency = first.annotation.number("instrumentParameters/radarCarrierFrequency")
    product.attrs["wavelength"] = SPEED_OF_LIGHT / frequency
    _add_geometry(first, product)
    _add_sampling(acquisitions, product)
    noise = _noise_power(acquisitions, product)
    holding = [held] * len(acquisitions) if held else _held_screens(acquisitions, product)
    tracks = [
        Track(
            a.name,
            a.channels,
            negated(a.required("coregistration/waveNumbers")),
            _phase(a, screens, own, product),
            time,
        )
        for a, own, time in zip(acquisitions, holding, _times(acquisitions), strict=True)
    ]
    stack = product.slc_stack(tracks, "")
    if noise is not None:
        read = partial(_read_noise_share, noise, stack.variables["slc"][0])
        stack["noise_share"] = lazy_image(noise.shape, np.float32, read)
        stack["noise_share"].attrs = {
            "units": "1",
            "long_name": "noise share of the received power",
        }
    return stack


def _product_folders(path: Path) -> list[Path]:
    if _is_product(path):
        return [path]
    if found := list(_nested_products(path, _DEEPEST_NESTING)):
        return found
    raise InputError(f"{path} holds no BIO_*_STA__1S_* product folder. Unpack the products.")


def _is_product(path: Path) -> bool:
    return bool(files_in(path).keys() & {"annotation", "annotation_coregistered", "measurement"})


def _nested_products(folder: Path, depth: int) -> Iterator[Path]:
    """Downloads come wrapped in further folders, such as <id>_product/<id>."""
    for name, entry in files_in(folder).items():
        if _is_product(entry):
            is_standard = files_in(entry).keys() >= {"annotation_coregistered", "measurement"}
            yield from [entry] if is_standard or "_sta__1s_" in name else []
        elif depth and name != "__macosx":
            yield from _nested_products(entry, depth - 1)


def _held_screens(acquisitions: list[_Acquisition], product: Product) -> list[str]:
    """The screens in each product's pixels.

    The processor applies both within its SKP step. The two correction flags only repeat its
    configuration: that step may be switched off, or give up and leave no SKP screen.
    """
    ran = any(a.coarse(_SKP) is not None for a in acquisitions)
    held, unrun = [], False
    for flag in (a.annotation.flag for a in acquisitions):
        asked = flag("skpPhaseCorrectionFlag")
        applied = asked and flag("skpPhaseCalibrationFlag", True) and ran
        only_flat = applied and flag("skpPhaseCorrectionFlatteningOnlyFlag")
        held.append("geometry" if only_flat else "skp" if applied else "none")
        unrun |= asked and not applied
    seen = _look_flattened(acquisitions) if len(set(held)) == 1 else None
    if seen is not None and seen == (held[0] == "none"):
        product.warn(
            f"the images are clearly {'flattened' if seen else 'not flattened'}, whatever the "
            "products' flags say, and are treated so. --held overrules that."
        )
        return ["geometry" if seen else "none"] * len(held)
    if unrun:
        text = "skpPhaseCorrectionFlag is set, but the SKP step that applies the screens never ran."
        if seen is None:
            product.warn(f"{text} If `mbpolinsar info` finds a ramp, give --held geometry.")
        else:
            product.history.append(text)
    return held


def _look_flattened(acquisitions: list[_Acquisition]) -> bool | None:
    """Whether the flattening screens add fringes, not remove them; None if that is unclear."""
    run, lines = min(_RUN, acquisitions[0].shape[1]), []
    for a in acquisitions:
        screen, image = a.layer(_FLATTENING), next(iter(a.channels.values()))
        if image.shape != acquisitions[0].shape or (screen is None and not a.is_primary):
            return None
        values = sample(image, 8, a.shape[1])
        stored = np.where(values == 0, np.nan, np.angle(values))
        lines.append([stored, stored + (0 if screen is None else sample(screen, 8, a.shape[1]))])
    phasors = np.nan_to_num(np.exp(1j * (np.array(lines[1:]) - lines[0])))
    runs = phasors[..., : phasors.shape[-1] // run * run].reshape(len(phasors), 2, -1, run)
    as_stored, screened = (np.abs(runs.mean(-1)) ** 2).mean(axis=(0, 2))
    clear = max(as_stored, screened) > _CLEARLY**2 * max(min(as_stored, screened), 1 / run)
    return bool(as_stored > screened) if clear else None


def _phase(acquisition: _Acquisition, screens: str, held: str, product: Product) -> xr.Variable:
    """The sum of the wanted screens that are not `held` by the pixels yet."""
    phase, applied, name = ZERO, [], acquisition.name
    if screens != "none" and held == "none":
        phase = acquisition.required(_FLATTENING)
        applied.append("flattening")
    if screens == "skp" and held != "skp":
        if (skp := acquisition.coarse(_SKP)) is not None:
            phase = lazy_apply(np.add, phase, _skp_phase(acquisition, skp, product), dtype="f4")
            applied.append("SKP")
        elif not acquisition.is_primary:
            product.warn(f"{name} has no SKP screen, so phase errors remain: use --calibrate ramp.")
    product.history.append(f"{name} held {_HELD[held]}; applied {' and '.join(applied) or 'none'}.")
    return phase


def _skp_phase(acquisition: _Acquisition, screen: xr.Variable, product: Product) -> xr.Variable:
    """The SKP screen, which the stack processor confines to forest if it is given a threshold.

    The layer that it calls the screen's quality is a forest mask.
    """
    forest = acquisition.coarse(f"{_SKP}Quality")
    threshold = acquisition.annotation.optional(".//skpCalibrationPhaseScreenQualityThreshold") or 0
    if forest is None or forest.shape != screen.shape:
        forest = xr.Variable((), np.inf)
        if sample(screen).any():
            product.warn(f"{acquisition.name} lacks {_SKP}Quality, so all of the screen is used.")
    elif (bare := np.mean(np.nan_to_num(sample(forest, 64, 256)) < threshold)) > 0:
        product.history.append(
            f"Left out the SKP screen on the {bare:.0%} of {acquisition.name} that its forest mask "
            f"puts under the annotation's threshold, {threshold:g}."
        )
    kept = lazy_apply(_in_forest, screen, forest, xr.Variable((), threshold), dtype="f4")
    return upsampled_angle(kept, *acquisition.nodes(screen), 2 * np.pi)


def _noise_power(acquisitions: list[_Acquisition], product: Product) -> xr.Variable | None:
    """The noise power per element of the scattering vector, as a mean over those and the tracks."""
    layers, weights = [], []
    for a in acquisitions:
        # The tables are in beta nought, and so are the images unless they say otherwise.
        quantity = (a.annotation.root.findtext("sarImage/pixelQuantity") or "").lower()
        other = next((name for name in ("sigma", "gamma") if name in quantity), None)
        gain = a.layer(f"radiometry/{other}Nought") if other else xr.Variable((), np.float32(1))
        cross = a.channels.keys() & {"HV", "VH"}
        size = len(a.channels) - (len(cross) == 2)
        for pol in a.channels:
            names = ("XX", "HV", "VH") if {pol} == cross else (pol,)
            tables = (a.layer(f"denoising/denoising{name}") for name in names)
            table = next((table for table in tables if table is not None), None)
            if table is None or gain is None or a.shape != acquisitions[0].shape:
                product.history.append(f"{a.name} gives no noise power for {pol}, so none is kept.")
                return None
            layers.append(lazy_apply(np.multiply, table, gain, dtype="f4"))
            # HV and VH are averaged, and the Pauli vector holds that times sqrt 2.
            weight = (2 if size == 3 else 1) / len(cross) ** 2 if pol in cross else 1
            weights.append(weight / size / len(acquisitions))
    product.history.append("Kept the products' noise: fit with --parameter noise=noise_share.")
    mean = partial(np.tensordot, b=weights, axes=1)
    return lazy_apply(mean, lazy_stack(layers, "table"), dtype="f4", consumes=["table"])


def _read_noise_share(
    noise: xr.Variable, images: xr.Variable, rows: slice, columns: slice
) -> np.ndarray:
    """`ThermalNoise.noise`: the noise over the mean power of one track's `images` round about."""
    reach = _NOISE_WINDOW // 2
    wider = [slice(max(span.start - reach, 0), span.stop + reach) for span in (rows, columns)]
    powers = np.abs(images[:, *wider].values).astype(float) ** 2
    power = np.tensordot([1, 2, 1] if len(powers) == 3 else np.ones(len(powers)), powers, 1)
    total, count = (
        ndimage.uniform_filter(values, _NOISE_WINDOW, mode="constant")
        for values in (np.nan_to_num(power), (power > 0) * float(len(powers)))
    )
    inner = tuple(
        slice(span.start - wide.start, span.stop - wide.start)
        for span, wide in zip((rows, columns), wider, strict=True)
    )
    with np.errstate(all="ignore"):
        share = np.minimum(noise[rows, columns].values * (count / total)[inner], _MOST_NOISE)
    return np.where(power[inner] > 0, share, np.nan)


def _add_geometry(acquisition: _Acquisition, product: Product) -> None:
    coarse = {}
    for role, (names, loss) in _GEOMETRY.items():
        layers = (acquisition.coarse(f"geometry/{name}") for name in names)
        if (layer := next((layer for layer in layers if layer is not None), None)) is not None:
            coarse[role] = layer
        else:
            product.warn(f"{acquisition.lut.name} lacks geometry/{' or '.join(names)}, so {loss}.")
    coarse |= without_fills(coarse)
    for role, units in (("incidence", "degrees"), ("range_slope", "degrees"), ("dem", "m")):
        if role in coarse:
            fine = upsampled(coarse[role], *acquisition.nodes(coarse[role]))
            product.layers[role] = with_units(fine, units)
    if coarse.keys() >= {"latitude", "longitude"}:
        at = acquisition.nodes(coarse["latitude"])
        product.layers |= positions_between(coarse["latitude"], coarse["longitude"], *at)


def _add_sampling(acquisitions: list[_Acquisition], product: Product) -> None:
    first, notes = acquisitions[0], acquisitions[0].annotation
    product.set_axis("range", SPEED_OF_LIGHT / 2 * first.slant_times())
    if spacing := notes.optional("sarImage/azimuthPixelSpacing"):
        product.set_axis("azimuth", spacing * np.arange(first.shape[0]))
    if bandwidth := notes.optional(".//rangeProcessingParameters/processingBandwidth"):
        product.set_bandwidth(bandwidth)
    else:
        product.warn(
            f"{notes.path.name} lacks the range processingBandwidth. Unless --range-resolution "
            "stands in, the decorrelation of the range spectra will read as height."
        )
    flags = {
        (a.annotation.root.findtext(".//rangeSpectralFilteringFlag") or "").strip().lower()
        for a in acquisitions
        if not a.is_primary
    }
    if flags <= {"true", "false"}:
        product.attrs["range_filtered"] = int(flags == {"true"})
    if len(flags) > 1:
        product.warn("only some tracks are filtered in range. The fit takes none to be.")
    product.attrs["kz_includes_slope"] = 0


def _times(acquisitions: list[_Acquisition]) -> list[np.datetime64 | None]:
    """From the annotations or, unless each has its own there, from the products' names."""
    texts = (a.annotation.root.findtext("acquisitionInformation/startTime") for a in acquisitions)
    times = [parsed_time(text or "") for text in texts]
    if None in times or len(set(times)) < len(times):
        return [time_in_name(a.annotation.path.name) for a in acquisitions]
    return times
