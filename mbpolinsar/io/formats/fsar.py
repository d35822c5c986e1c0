"""F-SAR products: RAT images with their phases, masks, parameters and geocoding tables."""

from collections.abc import Sequence
from functools import partial, reduce
from os import PathLike

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.io.assemble import SPEED_OF_LIGHT, Product, Track, with_units
from mbpolinsar.io.formats.fsar_catalogue import Catalogue
from mbpolinsar.io.formats.fsar_geocoding import table_positions
from mbpolinsar.io.formats.rat import rat_image
from mbpolinsar.io.identify import reads
from mbpolinsar.io.layers import usable
from mbpolinsar.io.paths import existing_paths
from mbpolinsar.io.text import read_xml
from mbpolinsar.stack.lazy import lazy_apply, sample
from mbpolinsar.stack.values import in_unit

_FILL = -9999


@reads("rat")
def read_fsar(
    *paths: str | PathLike[str],
    phase: str | None = None,
    band: str | None = None,
    incidence_deg: float | None = None,
    antennas: Sequence[str] = (),
) -> xr.Dataset:
    """Read RAT files with F-SAR names as a lazy stack.

    Args:
        paths: Folders, searched with their subfolders, or the files themselves.
        phase: Flatten to the "dem", to the "flat" earth, or with "none". The default is "dem"
            where those files exist, otherwise "flat".
        band: The frequency band's letter, where there are several.
        incidence_deg: Constant incidence in degrees, in place of the incidence file.
        antennas: The IDs between band and polarisation in the names, where there are several.
    """
    given = existing_paths(paths)
    files = {f for path in given for f in (path.rglob("*") if path.is_dir() else [path])}
    catalogue = Catalogue(given[0], sorted(files))
    product = Product(given[0], ["Read F-SAR RAT files; kz sign unchanged."], catalogue.used)
    catalogue.choose_antennas([antennas] if isinstance(antennas, str) else antennas)
    names = _select_tracks(catalogue, band)
    phase = _choose_phase(catalogue, phase)
    tracks = []
    for name, screen in zip(names, _screens(catalogue, names, phase, product), strict=True):
        pols = catalogue.values("pol", kind="slc", track=name)
        images = {pol.upper(): catalogue.image(kind="slc", track=name, pol=pol) for pol in pols}
        channels = {pol: image for pol, image in images.items() if image is not None}
        tracks.append(Track(name, channels, _layer(catalogue, "rad/m", "kz", name), screen))
    incidence = _layer(catalogue, "rad", "incidence", names[0]) if incidence_deg is None else None
    if incidence is None:
        product.set_incidence(incidence_deg)
    else:
        product.layers["incidence"] = incidence
    shape = next(iter(tracks[0].channels.values())).shape
    dem = catalogue.files(kind="slantdem_full") if phase == "dem" else []
    if len(dem) == 1 and rat_image(dem[0]).shape == shape:
        product.layers["dem"] = with_units(rat_image(dem[0]), "m")
        product.inputs += dem
        product.history.append(f"Took dem from {dem[0].name}, and kz as that of flat terrain.")
    _add_masks(catalogue, tracks, product)
    _add_parameters(catalogue, shape, product)
    _add_positions(catalogue, names[0], shape, product)
    return product.slc_stack(tracks, "Add the kz_*.rat file of each secondary.")


def _layer(catalogue: Catalogue, units: str, kind: str, track: str) -> xr.Variable | None:
    if (image := catalogue.image(kind=kind, track=track)) is None:
        return None
    # An unwrapped phase may pass through any value, but hardly lands on this one.
    image.attrs["_FillValue"] = _FILL
    return in_unit(f"{catalogue.source}: {kind} of {track}", image, units)


def _screens(
    catalogue: Catalogue, names: list[str], phase: str, product: Product
) -> list[xr.Variable | None]:
    """The phase to add to each track. Older campaigns keep the flat earth out of pha_dem."""
    held = catalogue.values("kind")
    kinds = {
        "none": [],
        "flat": ["flat" if "flat" in held or "fe" not in held else "fe"],
        "dem": ["dem", "fe"] if "fe" in held else ["dem"],
    }[phase]
    layers = {kind: [_layer(catalogue, "rad", kind, name) for name in names] for kind in kinds}
    if not any(np.nan_to_num(sample(v)).any() for v in layers.get("fe", []) if v is not None):
        if kinds == ["fe"]:
            raise InputError(
                f"{catalogue.source}: the pha_fe files are zero, as in the campaigns whose pha_dem "
                "holds the flat-earth phase too. Use the pha_dem files, with --phase dem."
            )
        layers.pop("fe", None)
    for kind, screens in layers.items():
        for name in (name for name, v in zip(names[1:], screens[1:], strict=True) if v is None):
            raise InputError(
                f"{catalogue.source}: there is no pha_{kind} file for {name}. Add it, or give "
                "--phase none if the images are already flattened."
            )
    if kinds == ["dem"] and catalogue.values("pol", kind="dem"):
        product.warn(
            "there are no pha_fe files, though campaigns that name pha_dem by polarisation keep "
            "the flat-earth phase in them. `mbpolinsar info` shows any leftover ramp."
        )
    terms = " + ".join(f"pha_{kind}" for kind in layers)
    product.history.append(f"Multiplied by exp(+1j ({terms}))." if terms else "Applied no phase.")
    add = partial(lazy_apply, np.add, dtype=float)
    parts = [[v for vs in layers.values() if (v := vs[i]) is not None] for i in range(len(names))]
    if len({part.shape for own in parts for part in own}) > 1:
        raise InputError(f"{catalogue.source}: mismatched shapes: the phase files differ in size.")
    return [reduce(add, own) if own else None for own in parts]


def _add_masks(catalogue: Catalogue, tracks: list[Track], product: Product) -> None:
    masks = []
    for track in tracks:
        slc = next(iter(track.channels.values()))
        for file in catalogue.files(kind="mask", track=track.name):
            if (mask := rat_image(file)).shape != slc.shape:
                product.warn(f"{file.name} is not on the images' grid, and is not used.")
                continue
            keeps_zero, is_sure = _keeps_zero(sample(mask, 64, 256), sample(slc, 64, 256))
            step = f"Kept the samples where {file.name} is {'zero' if keeps_zero else 'not zero'}."
            doubt = f"it is unclear which value of {file.name} marks valid samples. {step}"
            product.history.append(step) if is_sure else product.warn(doubt)
            product.inputs.append(file)
            masks.append(usable(mask, invert=keeps_zero))
    if masks and len({mask.shape for mask in masks}) == 1:
        product.layers["mask"] = reduce(partial(lazy_apply, np.logical_and, dtype=bool), masks)


def _keeps_zero(mask: np.ndarray, slc: np.ndarray) -> tuple[bool, bool]:
    """Whether zero marks the valid samples, and whether that is clear.

    DLR's readers do not say. Empty samples are invalid; failing that, most samples are valid.
    """
    zero, empty = mask == 0, np.nan_to_num(slc) == 0
    if zero.any() and not zero.all() and abs(empty[zero].mean() - empty[~zero].mean()) > 0.5:
        return bool(empty[zero].mean() < empty[~zero].mean()), True
    return bool(zero.mean() > 0.5), bool(abs(zero.mean() - 0.5) > 0.2)


def _add_parameters(catalogue: Catalogue, shape: tuple[int, ...], product: Product) -> None:
    """The wavelength, bandwidth and spacing in the primary's pp_*.xml."""
    if not (files := catalogue.files(kind="pp")):
        return
    product.inputs.append(files[0])
    values = {}
    for entry in read_xml(files[0]).iter("parameter"):
        try:
            if 0 < (value := float(entry.findtext("value", ""))) < np.inf:
                values[entry.get("name", "").lower()] = value
        except ValueError:  # text, or an array
            continue
    if lacking := [name for name in ("lambda", "cbw", "ps_az", "ps_rg") if name not in values]:
        product.warn(f"{files[0].name} lacks {', '.join(lacking)}.")
    if "lambda" in values:
        product.attrs["wavelength"] = values["lambda"]
    if "cbw" in values:
        # No chirp is narrower than 10 kHz, so a smaller number is in MHz.
        product.set_bandwidth(values["cbw"] * (1e6 if values["cbw"] < 1e4 else 1))
    if "ps_az" in values:
        product.set_axis("azimuth", values["ps_az"] * np.arange(shape[0]))
    if "ps_rg" in values:
        near = values.get("rd", 0) * values.get("c0", SPEED_OF_LIGHT) / 2
        product.set_axis("range", near + values["ps_rg"] * np.arange(shape[1]))


def _add_positions(catalogue: Catalogue, primary: str, shape: tuple, product: Product) -> None:
    for table in ("sr2geo", "sr2ell"):
        named = catalogue.values("named", kind=f"{table}_az")
        if not (owner := primary if primary in named else named[0] if len(named) == 1 else None):
            continue
        found = [catalogue.files(kind=f"{table}_{axis}", named=owner) for axis in ("az", "rg")]
        try:
            if not all(found):
                raise InputError(f"{found[0][0].name} has no {table}_rg file beside it.")
            product.layers |= table_positions([files[0] for files in found], shape)
        except InputError as error:  # the images themselves need no map
            product.warn(f"left out latitude and longitude. {error}")
            return
        product.inputs += [files[0] for files in found]
        product.history.append(f"Took latitude and longitude from the {table} tables of {owner}.")
        if owner != primary:
            product.warn(f"the positions are right only if {owner} is on the grid of {primary}.")
        return
    if catalogue.values("named"):
        product.warn(f"no geocoding table is that of {primary}, so there are no positions.")


def _select_tracks(catalogue: Catalogue, band: str | None) -> list[str]:
    """Narrow the catalogue to one band and one primary, and list the tracks, primary first."""
    if not catalogue.values("track", kind="slc"):
        raise InputError(
            f"{catalogue.source} has no SLC with an F-SAR name, such as slc_ID_Lhh_t01.rat, "
            "slc_coreg_ID_ID_Lhh_t01.rat or slc_00_HH.rat. Rename the files to these patterns."
        )
    bands = catalogue.values("band", kind="slc")
    if band is not None and band.lower() not in bands:
        raise unknown_name("band", band.upper(), map(str.upper, bands))
    if band is None and len(bands) > 1:
        raise InputError(
            f"{catalogue.source} holds the bands {', '.join(bands).upper()}. Choose with --band."
        )
    catalogue.keep(band=band.lower() if band else "".join(bands))
    # A secondary's own, unregistered image is named like a primary's.
    slcs = [entry for entry in catalogue.entries.values() if entry["kind"] == "slc"]
    primaries = sorted({e["primary"] for e in slcs if e.get("primary", e["track"]) != e["track"]})
    if len(primaries) > 1:
        raise InputError(
            f"{catalogue.source} holds images coregistered to {', '.join(primaries)}. "
            "Give the files of one primary."
        )
    if not primaries and catalogue.values("primary", kind="slc"):
        raise InputError(
            f"{catalogue.source} has no slc_coreg_* file, so there is only one track. "
            "Give the INF folder as well."
        )
    catalogue.keep(primary="".join(primaries))
    names = catalogue.values("track", kind="slc")
    if primaries and primaries[0] not in names:
        raise InputError(
            f"{catalogue.source} lacks the primary's slc_{primaries[0]}_* files. "
            "Give its RGI folder as well."
        )
    return sorted(names, key=lambda name: (name not in primaries, len(name), name))


def _choose_phase(catalogue: Catalogue, phase: str | None) -> str:
    if phase is None:
        return "dem" if "dem" in catalogue.values("kind") else "flat"
    if phase.lower() not in ("dem", "flat", "none"):
        raise unknown_name("phase", phase, ("dem", "flat", "none"))
    return phase.lower()
