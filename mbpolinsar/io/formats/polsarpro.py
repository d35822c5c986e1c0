"""PolSARpro folders: S2 and dual-pol acquisitions, and T6 or T4 matrices of a pair."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path, PureWindowsPath

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.assemble import ZERO, Product, Track, envi_header, negated, with_units
from mbpolinsar.io.gdal import georeferencing
from mbpolinsar.io.identify import reads
from mbpolinsar.io.images import raw_image
from mbpolinsar.io.paths import existing_paths, files_in, located
from mbpolinsar.io.text import read_text
from mbpolinsar.stack.channels import PAULI, canonical_covariance, channel_labels
from mbpolinsar.stack.lazy import lazy_apply, lazy_stack, sample
from mbpolinsar.stack.normalise import check_track_count
from mbpolinsar.stack.values import in_unit

_S2_FILES = {"s11.bin": "HH", "s12.bin": "HV", "s21.bin": "VH", "s22.bin": "VV"}
_DUAL_POL = {"pp1": ("HH", "VH"), "pp2": ("HV", "VV"), "pp3": ("HH", "VV")}
_DATA_FORMATS = ("S2", "SPP", "T3", "C2", "C3", "T4", "C4", "IPP")
_FLAT_EARTH_FILES = ("flat_earth.bin", "flat_earth_fft.bin")
_FLAT_EARTH_ENCODINGS = ("rad", "deg", "complex", "none")
_KZ_REMEDY = "Put kz.bin in each secondary folder, or give --kz once for each."

Location = str | PathLike[str]


@dataclass(frozen=True)
class _Folder:
    path: Path
    files: Mapping[str, Path]
    shape: tuple[int, int]
    polar_type: str

    @property
    def name(self) -> str:
        return self.path.resolve().name

    def image(self, file: Path, dtype: str = "f4") -> xr.Variable:
        """A raster on this folder's grid, in the byte order of its ENVI header if it has one."""
        header = envi_header(file)
        for key, size in zip(("lines", "samples"), self.shape, strict=True):
            if header.get(key, str(size)) != str(size):
                raise InputError(
                    f"Mismatched shapes: the header of {file} gives {header[key]} {key}, but "
                    f"config.txt gives {size}. Correct the one that is wrong."
                )
        return raw_image(
            file, self.shape, (">" if header.get("byte order") == "1" else "<") + dtype
        )


@reads("polsarpro")
def read_polsarpro(
    *paths: Location,
    flat_earth: str | None = None,
    incidence_deg: float | None = None,
    incidence_file: Location | None = None,
    kz: Sequence[float | Location] = (),
    flat_earth_files: Sequence[Location] = (),
    channels: str | None = None,
    looks: float | None = None,
) -> xr.Dataset:
    """Read PolSARpro folders as a lazy stack.

    Args:
        paths: S2 or dual-pol folders, primary first; a `config_mult.txt`; or one T6 or T4 folder.
        flat_earth: How the flat-earth files are encoded ("rad", "deg" or "complex"), or "none" if
            the data are already flattened. Needed where a real-valued one is found.
        incidence_deg: Constant incidence in degrees.
        incidence_file: A float32 raster of the incidence, in degrees or radians.
        kz: For each secondary, a value in rad/m or a file, in place of its `kz.bin`.
        flat_earth_files: For each secondary, a file in place of its `flat_earth.bin`.
        channels: The two channels of a T4 folder: "pp1", "pp2", "pp3", or a list like "HH,HV".
        looks: Independent looks in each cell of a T6 or T4 folder.
    """
    flat_earth = flat_earth and flat_earth.lower()
    if flat_earth not in (None, *_FLAT_EARTH_ENCODINGS):
        raise unknown_name("flat-earth encoding", str(flat_earth), _FLAT_EARTH_ENCODINGS)
    folders = [_open_folder(path) for path in _folder_paths(existing_paths(paths))]
    first = folders[0]
    product = Product(first.path, [f"Read PolSARpro folders {', '.join(f.name for f in folders)}."])
    product.inputs = [
        *(
            f
            for folder in folders
            for f in folder.files.values()
            if f.suffix in (".bin", ".txt", ".hdr")
        ),
        *(
            Path(f)
            for f in (*kz, *flat_earth_files, incidence_file)
            if isinstance(f, str | PathLike)
        ),
    ]
    is_matrix = "t11.bin" in first.files
    if not is_matrix:
        check_track_count(len(folders), f"{first.path}: ")
    elif len(folders) > 1:
        raise InputError(f"{first.path} holds a whole pair as a matrix. Give it alone.")
    # A matrix folder stands for both of its tracks, and holds the secondary's files.
    owners = [None, first] if is_matrix else [*folders]
    wavenumbers = [_kz(folder, given, product) for folder, given in _paired(owners, kz, "--kz")]
    phases = [
        _flat_earth(folder, given, flat_earth, product)
        for folder, given in _paired(owners, flat_earth_files, "--flat-earth-file")
    ]
    _check_flattening(owners, phases, flat_earth, product)
    _add_layers(folders, incidence_deg, incidence_file, product)
    if is_matrix:
        return _matrix_stack(first, wavenumbers[1], phases[1], channels, looks, product)
    if channels or looks:
        raise InputError(f"{first.path} holds single-look images: drop --channels and --looks.")
    tracks = [
        Track(folder.name, _channels(folder), wavenumber, phase)
        for folder, wavenumber, phase in zip(folders, wavenumbers, phases, strict=True)
    ]
    return product.slc_stack(tracks, _KZ_REMEDY)


def _folder_paths(paths: list[Path]) -> list[Path]:
    listing = paths[0] if paths[0].is_file() else files_in(paths[0]).get("config_mult.txt")
    if len(paths) > 1 or listing is None or listing.suffix.lower() != ".txt":
        return paths
    if listing.name.lower() == "config.txt":
        return [listing.parent]
    count, *names = _config_lines(listing) or [""]
    # PolSARpro names the data format next, unless that is one of the folders.
    if names and names[0].upper() in _DATA_FORMATS and count != str(len(names)):
        data_format, *names = names
        if data_format.upper() not in ("S2", "SPP"):
            raise InputError(
                f"{listing} lists {data_format} matrices of single images, which are not "
                "interferometric. Give the S2 or SPP folders that they were made from."
            )
    if count != str(len(names)):
        raise InputError(
            f"{listing} must give the number of folders and then that many paths, but it starts "
            f"with '{count[:40]}' and lists {len(names)}."
        )
    check_track_count(len(names), f"{listing}: ")
    return existing_paths(_listed_folder(listing, name.strip('"')) for name in names)


def _listed_folder(listing: Path, name: str) -> Path:
    """The listed path; or, as the list is often made on another machine, its tail near the list."""
    parts = PureWindowsPath(name).parts
    near = (listing.absolute().parent, *listing.absolute().parents[1:3])
    tails = (located(base, Path(*parts[start:])) for start in range(len(parts)) for base in near)
    for candidate in (listing.parent / name, *tails):
        if os.path.isdir(candidate):  # noqa: PTH112 (unlike Path.is_dir, takes any name)
            return candidate
    raise InputError(f"{listing} lists the folder {name[:200]}, which does not exist.")


def _config_lines(path: Path) -> list[str]:
    lines = (line.strip() for line in read_text(path, legacy=True).splitlines())
    return [line for line in lines if line.strip("-")]


def _open_folder(path: Path) -> _Folder:
    files = files_in(path)
    if not files.keys() & {*_S2_FILES, "t11.bin", "c11.bin"}:
        inner = [
            entry.name for entry in files.values() if files_in(entry).keys() & _S2_FILES.keys()
        ]
        hint = (
            f"Give the folders inside it: {', '.join(inner)}."
            if inner
            else "Give S2, T6 or T4 folders."
        )
        raise InputError(f"{path} is not a PolSARpro folder: it has no s11.bin or T11.bin. {hint}")
    if not files.keys() & {*_S2_FILES, "t44.bin"}:
        raise InputError(
            f"{path} holds the polarimetric matrix (such as T3 or C3) of a single image, which is "
            "not interferometric. Give the S2 folders of two acquisitions, or their T6 folder."
        )
    config = files.get("config.txt", path / "config.txt")
    words = " ".join(_config_lines(config)).lower().split()
    values = dict(itertools.pairwise(words))
    sizes = [values.get(key, "") for key in ("nrow", "ncol")]
    if not all(re.fullmatch(r"[0-9]{1,12}", size) for size in sizes):
        raise InputError(f"{config} must give Nrow and Ncol, each followed by a whole number.")
    return _Folder(path, files, (int(sizes[0]), int(sizes[1])), values.get("polartype", "full"))


def _channels(folder: _Folder) -> dict[str, xr.Variable]:
    present = {pol: folder.files[name] for name, pol in _S2_FILES.items() if name in folder.files}
    for name, pol in _S2_FILES.items():
        expected = pol in _DUAL_POL.get(folder.polar_type, _S2_FILES.values())
        if expected and not present.keys() & {pol, pol[::-1]}:
            raise InputError(
                f"{folder.path / name} does not exist, though config.txt gives PolarType "
                f"{folder.polar_type[:20]}. Check that the folder is complete."
            )
    return {pol: folder.image(file, "c8") for pol, file in present.items()}


def _paired(owners: Sequence[_Folder | None], given: Sequence, option: str) -> list[tuple]:
    """Each folder with the user's replacement for one of its files, or with None."""
    if not given:
        return [(folder, None) for folder in owners]
    if len(given) != len(owners) - 1:
        raise InputError(f"Give {option} once for each of the {len(owners) - 1} secondary tracks.")
    return [(None, None), *zip(owners[1:], given, strict=True)]


def _kz(
    folder: _Folder | None, given: float | Location | None, product: Product
) -> xr.Variable | None:
    if folder is None:
        return None
    if given is not None and not isinstance(given, str | PathLike):
        product.history.append(f"Set kz of {folder.name} to {given:g} rad/m.")
        return xr.Variable((), np.float32(given))
    # Flat-earth removal writes a new folder, and leaves kz.bin in the old one.
    unflattened = folder.path.resolve().with_name(re.sub(r"(?i)(?<=.)_FER$", "", folder.name))
    file = given or folder.files.get("kz.bin") or files_in(unflattened).get("kz.bin")
    if file is None:
        return None
    file = Path(file)
    product.history.append(f"Took kz of {folder.name} from {_brief(file)}, sign unchanged.")
    return folder.image(file)


def _brief(file: Path) -> str:
    return f"{file.resolve().parent.name}/{file.name}"


def _is_flattened(folder: _Folder) -> bool:
    return "_FER" in folder.name.upper()


def _flat_earth(
    folder: _Folder | None, given: Location | None, encoding: str | None, product: Product
) -> xr.Variable | None:
    """The phase to add to a track: PolSARpro flattens with secondary x exp(-1j phi)."""
    if folder is None or encoding == "none":
        return None
    found = [folder.files[name] for name in _FLAT_EARTH_FILES if name in folder.files]
    if not given and (not found or (encoding is None and _is_flattened(folder))):
        return None
    file = existing_paths([given])[0] if given else found[0]
    is_complex = file.stat().st_size == 8 * folder.shape[0] * folder.shape[1]
    image = folder.image(file, "c8" if is_complex else "f4")
    if encoding is None and (not is_complex or "t11.bin" in folder.files):
        stored = (
            "complex" if is_complex else f"up to {np.abs(np.nan_to_num(sample(image))).max():.3g}"
        )
        raise InputError(
            f"{file} (values {stored}) does not say how it is encoded, nor whether it was applied. "
            "Give --flat-earth rad, deg or complex to remove it, or none for flattened data."
        )
    if encoding and is_complex != (encoding == "complex"):
        kind = "complex" if is_complex else "real"
        raise InputError(f"{file} holds {kind} values, which contradicts --flat-earth {encoding}.")
    product.history.append(
        f"Removed the flat-earth phase {_brief(file)} ({encoding or 'complex'}) from {folder.name}."
    )
    if is_complex:
        return negated(lazy_apply(np.angle, image, dtype=np.float32))
    if encoding == "deg" and 3 < np.abs(np.nan_to_num(sample(image))).max() < 6.3:
        product.history.append(f"Warning: {file.name} stays within 2 pi, as radians would.")
    return negated(in_unit(file.name, with_units(image, str(encoding)), "rad"))


def _check_flattening(
    owners: Sequence[_Folder | None], phases: Sequence, encoding: str | None, product: Product
) -> None:
    untouched = [folder for folder, phase in zip(owners, phases, strict=True) if phase is None]
    if len(untouched) == len(owners) and encoding in (None, "none"):
        product.history.append("Removed no flat-earth phase: the data are taken as flattened.")
    elif len([f for f in untouched if encoding or f is None or not _is_flattened(f)]) > 1:
        lacking = ", ".join(str(folder.path) for folder in untouched if folder)
        raise InputError(
            f"There is no flat_earth.bin in {lacking}. Give --flat-earth-file for each secondary, "
            "or --flat-earth none for flattened data."
        )


def _add_layers(
    folders: Sequence[_Folder], degrees: float | None, file: Location | None, product: Product
) -> None:
    first = folders[0]
    if file is None:
        product.set_incidence(degrees)
    elif degrees is not None:
        raise InputError("Give --incidence-deg or --incidence-file, not both.")
    else:
        image = first.image(Path(file))
        # No radar looks within 1.57 degrees of nadir, so the values tell the unit.
        units = "degrees" if (sample(image) > np.pi / 2).any() else "radians"
        product.layers["incidence"] = with_units(image, units)
        product.history.append(f"Took the incidence from {Path(file).name}, in {units}.")
    masks = [
        folder.image(folder.files["mask_valid_pixels.bin"])
        for folder in folders
        if "mask_valid_pixels.bin" in folder.files and folder.shape == first.shape
    ]
    if masks:
        stacked = lazy_stack(masks, "track")
        product.layers["mask"] = lazy_apply(
            partial(np.min, axis=-1), stacked, dtype=np.float32, consumes=["track"]
        )
    raster = next(first.files[name] for name in (*_S2_FILES, "t11.bin") if name in first.files)
    if "map info" in envi_header(raster):
        try:
            product.coords |= georeferencing(raster)
        except InputError as error:  # the images themselves need no GDAL
            product.history.append(f"Warning: left out the map coordinates. {error}")


def _matrix_stack(
    folder: _Folder,
    kz: xr.Variable | None,
    phase: xr.Variable | None,
    channels: str | None,
    looks: float | None,
    product: Product,
) -> xr.Dataset:
    size = 6 if any(name.startswith(("t55", "t66", "t15", "t16")) for name in folder.files) else 4
    labels = ["HH", "HV", "VV"] if size == 6 else _dual_pol_channels(folder, channels)
    if kz is None:
        raise InputError(f"{folder.path}: kz is missing. Put kz.bin in the folder, or give --kz.")
    if looks is None:
        product.history.append(
            "Warning: the folder does not record its looks, so each cell counts as one, which "
            "overstates the uncertainty of multilooked data. Set them with --looks."
        )
    names = element_files(size)
    files = [folder.files.get(name.lower(), folder.path / name) for name in names]
    elements = lazy_stack([folder.image(file) for file in files], "element")
    matrix = lazy_apply(
        partial(_upper_triangle, size=size),
        elements,
        ZERO if phase is None else phase,
        dtype=np.complex64,
        consumes=["element"],
        produces={"row": size, "col": size},
    )
    # T4 holds the sum and difference of its two channels, whichever they are.
    covariance, _ = canonical_covariance(matrix, PAULI[: size // 2], "pauli", np.arange(2), [])
    product.history.append(f"Converted T{size} to the covariance of {', '.join(labels)}.")
    product.layers |= {
        "kz": lazy_stack([ZERO, kz], "track"),
        "looks": xr.Variable((), 1.0 if looks is None else looks),
    }
    return product.stack("covariance", covariance, labels)


def _dual_pol_channels(folder: _Folder, channels: str | None) -> list[str]:
    if channels is None:
        raise InputError(
            f"{folder.path} holds a T4 matrix, which does not record its channels, and may be of "
            "a single image, which is not interferometric. For a dual-pol pair, give --channels "
            "pp1 (HH, VH), pp2 (HV, VV) or pp3 (HH, VV)."
        )
    labels = channel_labels(_DUAL_POL.get(channels.lower(), channels.split(",")))
    if len(labels) != 2:
        raise InputError(f"A T4 matrix has two channels, not '{channels}'. Write them as HH,HV.")
    return labels


def element_files(size: int) -> dict[str, tuple[int, int, complex]]:
    """The files of a coherency matrix: each one's row, column, and 1 (real) or 1j (imaginary)."""
    files: dict[str, tuple[int, int, complex]] = {}
    for row, column in itertools.combinations_with_replacement(range(size), 2):
        parts = {"": 1 + 0j} if row == column else {"_real": 1 + 0j, "_imag": 1j}
        for suffix, unit in parts.items():
            files[f"T{row + 1}{column + 1}{suffix}.bin"] = (row, column, unit)
    return files


def _upper_triangle(elements: np.ndarray, phase: np.ndarray, size: int) -> np.ndarray:
    matrix = np.zeros((*elements.shape[:-1], size, size), np.complex64)
    for index, (row, column, unit) in enumerate(element_files(size).values()):
        matrix[..., row, column] += unit * elements[..., index]
    # These elements are primary x conj(secondary), so they lose the phase the secondary gains.
    matrix[..., : size // 2, size // 2 :] *= np.exp(-1j * phase)[..., None, None]
    return matrix
