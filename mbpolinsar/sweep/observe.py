"""From a calibrated sweep dataset to the sub-band covariances that are fitted."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from mbpolinsar.errors import InputError
from mbpolinsar.models.mast import Mast
from mbpolinsar.models.near_field import Footprint
from mbpolinsar.recipe.sweep import SweepRecipe
from mbpolinsar.signal.sweep.bands import Bands, angle_looks, average_bands
from mbpolinsar.signal.sweep.scatterers import (
    FEWEST_VIEWS,
    is_discrete,
    point_echo,
    sparsity,
    squared_ranges,
    static_echo,
)
from mbpolinsar.signal.sweep.wideband import (
    RangeProfile,
    Samples,
    common_band,
    locate_echoes,
    remove_reference_range,
)

_FEWEST_FREQUENCIES = 8
_FEW_LOOKS = 30  # per antenna position; below this the standard deviations are rough
_WIDE = 0.2  # the spread of the squared ranges over their mean; a potted plant's is under 0.15


class Observation(NamedTuple):
    """The bands of the channels `pol`, how they were gated, and `warnings` about the data.

    `sparsity` is one over the effective number of scatterers in each of the independent `views`.
    """

    bands: Bands
    mast: Mast
    pol: list[str]
    centre_frequency: float
    profile: RangeProfile
    gate: tuple[float, float]
    warnings: list[str]
    footprint: Footprint
    sparsity: float
    views: float


def observe(sweep: xr.Dataset, recipe: SweepRecipe) -> Observation:
    """Gate, shift to the common band (eq. 7) and average (eq. 8)."""
    if recipe.band_ghz is not None:
        sweep = sweep.sel(frequency=slice(recipe.band_ghz[0] * 1e9, recipe.band_ghz[1] * 1e9))
    mast = Mast(sweep["antenna_height"].values - recipe.reference_height, recipe.ground_range)
    _check(sweep, mast)
    frequency = sweep["frequency"].values
    samples, pol = _merge_cross_channels(sweep["scattering"].values, list(sweep["pol"].values))
    samples = remove_reference_range(samples, frequency, mast)
    azimuth, distance = np.radians(sweep["azimuth_deg"].values), float(mast.mean_range())
    profile, gate = locate_echoes(samples, frequency, distance, recipe.gate)
    static = static_echo(samples, frequency, azimuth, gate)
    if removed := static is not None and is_discrete(samples):
        samples = samples - samples.mean(1, keepdims=True)
        profile, gate = locate_echoes(samples, frequency, distance, recipe.gate)
    # Amplitude falls as 1 / R^2; but the area that a beam lights grows as R^2, and power with it.
    beam = recipe.footprint == "beam"
    gain = 1.0 if beam else 2.0 * recipe.spreading
    signal = common_band(samples, frequency, mast, profile, gate, gain)
    bands = average_bands(signal, azimuth, recipe.sub_bands)

    # The volume's footprint is the one that matters, and the cross-polar channel has least ground.
    crossed = np.isin(pol, ("HV", "VH"))
    read = crossed | ~crossed.any()
    squares = squared_ranges(samples[:, :, read], frequency, gate, distance, gain)
    footprint = Footprint(squares, read / read.sum(), np.array(float(beam)))

    looks, positions = bands.joint_looks.sum(), len(mast.elevation)
    views = angle_looks(signal.samples, azimuth)
    point = point_echo(samples, frequency, gate) if views < FEWEST_VIEWS else None
    clutter = (
        f"An echo {point or 0:+.2f} m from the reference point stands far above the rest. If it is "
        "a wall or the antennas' coupling, leave it out with --gate or subtract a --background."
    )
    if bands.looks.min() < positions:
        remedy = (
            "Add turntable angles or lateral positions, or use fewer --sub-bands. If a static "
            "echo hides the plants, give a --gate or a --background."
        )
        raise InputError(
            f"{_name(sweep)} gives {bands.looks.min():.1f} looks in a sub-band, too few "
            f"for {positions} antenna positions. {remedy if point is None else clutter}"
        )
    doubts = {
        f"A static echo {static or 0:+.2f} m from the reference point, such as a wall's or the "
        "antennas' coupling, was removed as by --remove-static.": removed,
        "Many echoes are the same in every view. Unless they are the plants', remove them with "
        "--remove-static or a --background.": static is not None and not removed,
        clutter: point is not None,
        "The footprint is wide, and is taken as a plot that the antenna lights evenly. Confirm "
        "that with --footprint plot (and --spreading); if the beam ends it, as over a forest, give "
        "--footprint beam.": recipe.footprint is None and squares.std() > _WIDE * squares.mean(),
        f"Only {looks:.0f} independent looks: the standard deviations are rough. "
        "Add turntable angles, lateral positions or bandwidth, or leave out any static echo "
        "with --gate.": looks < _FEW_LOOKS * positions,
        "No echo stands out near the reference point. Check the ground range; or else the "
        "frequency step is too coarse for the plant's depth.": gate[1] - gate[0]
        >= np.ptp(profile.offset) - profile.step,
        f"The echoes lie {gate[0]:+.2f} to {gate[1]:+.2f} m from the reference point. Check the "
        "ground range, or remove the cable delay with a reference target.": gate[0] * gate[1] > 0,
    }
    warnings = [text for text, holds in doubts.items() if holds]
    centre = float(frequency[0] + frequency[-1]) / 2
    radius = float(squares.std()) / distance  # twice the spread of the ranges, as on a disc
    scatterers = footprint, sparsity(signal, azimuth, radius), views
    return Observation(bands, mast, pol, centre, profile, gate, warnings, *scatterers)


def _name(sweep: xr.Dataset) -> str:
    return sweep.encoding.get("source", "The sweep dataset")


def _check(sweep: xr.Dataset, mast: Mast) -> None:
    heights, samples = sweep["antenna_height"].values, sweep["scattering"].values
    if len(heights) < 2:
        raise InputError(f"{_name(sweep)} has one antenna height. Heights need two or more.")
    if mast.elevation.min() <= 0:
        raise InputError(
            f"{_name(sweep)}: the antenna at {heights[0]:g} m is not above the reference height. "
            "Give both in metres above the same floor."
        )
    if sweep.sizes["frequency"] < _FEWEST_FREQUENCIES:
        raise InputError(
            f"{_name(sweep)} has {sweep.sizes['frequency']} frequencies in the chosen band. "
            f"A sweep needs {_FEWEST_FREQUENCIES} or more."
        )
    for position, channel in np.argwhere(~samples.any((1, 3))):
        raise InputError(
            f"{_name(sweep)}: {sweep['pol'].values[channel]} is zero at {heights[position]:g} m. "
            "Name the measured channels with --ports, such as HH=S11,VV=S22."
        )
    if len({position.tobytes() for position in samples}) < len(samples):
        raise InputError(
            f"{_name(sweep)} has the same sweeps at two heights. Check the file names."
        )


def _merge_cross_channels(samples: Samples, pol: list[str]) -> tuple[Samples, list[str]]:
    """HV and VH as one channel, once any constant phase between them is taken out."""
    if "HV" in pol and "VH" in pol:
        hv, vh = (samples[:, :, pol.index(name)] for name in ("HV", "VH"))
        samples = np.delete(samples, pol.index("VH"), 2)
        samples[:, :, pol.index("HV")] = (hv + vh * np.exp(1j * np.angle(np.vdot(vh, hv)))) / 2
        return samples, [str(name) for name in pol if name != "VH"]
    return samples, [str(name) for name in pol]
