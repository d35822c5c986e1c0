"""The phase corrections of a fit, as its result stores them."""

import numpy as np
import xarray as xr

from mbpolinsar.invert.scene.phases import PhaseErrors
from mbpolinsar.signal.covariance import Size
from mbpolinsar.stack.lazy import IMAGE

_NODES = tuple(f"screen_{dim}" for dim in IMAGE)


def stored_corrections(errors: PhaseErrors, image: Size) -> xr.Dataset:
    """The planes and, if there is one, the screen on its own grid of sample indices."""
    described = {
        "phase_offset": (errors.offsets, "phase error removed, at the image's centre"),
        "phase_ramp_azimuth": (errors.ramps[:, 0], "its change across the image in azimuth"),
        "phase_ramp_range": (errors.ramps[:, 1], "its change across the image in range"),
    }
    variables = {
        name: xr.Variable("track", np.asarray(values), {"long_name": text, "units": "rad"})
        for name, (values, text) in described.items()
    }
    if errors.screen is not None and errors.screen_axes is not None:
        attrs = {"long_name": "smooth phase error removed, besides the plane", "units": "rad"}
        variables["phase_screen"] = xr.Variable(("track", *_NODES), errors.screen, attrs)
        for dim, axis, size in zip(_NODES, errors.screen_axes, image, strict=True):
            labels = {"long_name": "sample index", "samples": size}
            variables[dim] = xr.Variable(dim, (axis + 0.5) * size - 0.5, labels)
    return xr.Dataset(variables)


def phase_errors_of(result: xr.Dataset) -> PhaseErrors | None:
    """What was removed from each track before the fit, for a `TileReader`; None if nothing was."""
    if "phase_offset" not in result:
        return None
    ramps = np.stack([result[f"phase_ramp_{dim}"].values for dim in IMAGE], -1)
    if "phase_screen" not in result:
        return PhaseErrors(result["phase_offset"].values, ramps)
    azimuth, range_ = ((result[dim].values + 0.5) / result[dim].samples - 0.5 for dim in _NODES)
    screen = result["phase_screen"].values
    return PhaseErrors(result["phase_offset"].values, ramps, screen, (azimuth, range_))
