"""Why the cells of a result are not good, and what would help.

One status has several causes. A cell may lie on a bound because that bound is too tight, because
the baselines are too short to see its canopy, or because its terrain is far from the flattening
surface. Each has its own remedy, so the cause is read from the cells that have the status.
"""

import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mbpolinsar.diagnosis.findings import SHORT_FOREST
from mbpolinsar.invert.status import Status
from mbpolinsar.models import Uniform

USUAL_ADVICE = {
    Status.GOOD: "",
    Status.NO_DATA: "no valid samples, kz or local incidence here: check footprints and the mask",
    Status.TOO_FEW_LOOKS: "too few independent samples: use a larger --window",
    Status.NOT_CONVERGED: "the data barely constrain the model: fix a parameter, e.g. --extinction",
    Status.AT_BOUND: "the height or the terrain is at the end of its search range",
    Status.POOR_FIT: "the model does not explain the data: check the stack's kz and phases",
    Status.AMBIGUOUS: "another solution fits as well: add a track or a known ground_height",
    Status.LAYOVER: "the slope faces the radar too steeply: only another look direction can help",
    Status.UNCONSTRAINED: "too little coherence or too few looks: try a larger --window",
}
_NEED_BASELINES = Status.NOT_CONVERGED, Status.AT_BOUND, Status.AMBIGUOUS, Status.UNCONSTRAINED
_TALLEST = Uniform().parameters()["height"].upper

Cells = Mapping[str, np.ndarray]


def advice(status: Status, sample: Cells, attrs: Mapping[Any, Any]) -> str:
    """The likeliest cause of a status and its remedy, from a `sample` of a result's variables."""
    cells = {name: values[sample["status"] == status] for name, values in sample.items()}
    lowest = attrs.get("lowest_resolved_height", 0.0)
    if "height" not in cells or not cells["height"].size:
        return USUAL_ADVICE[status]
    height, own = np.median(cells["height"]), _own_bound(cells, attrs)
    if status == Status.AT_BOUND and own and lowest <= max(SHORT_FOREST, height / 2):
        return f"at the bound that you gave for {own}: widen it"
    if status in _NEED_BASELINES and lowest > min(SHORT_FOREST, height or np.inf):
        return f"the baselines are too short for a canopy under {lowest:.3g} m: add a longer one"
    if status == Status.AT_BOUND:
        return _default_bound(cells)
    if status == Status.POOR_FIT and height == 0:
        return "no canopy, but too incoherent for bare ground, as on water: leave these out"
    if status == Status.POOR_FIT and attrs["method"] != "auto":
        return "water, or errors that this method does not model: try --method auto"
    return USUAL_ADVICE[status]


def _own_bound(cells: Cells, attrs: Mapping[Any, Any]) -> str | None:
    """The parameter on whose bounds, as given by the user, most of these cells lie."""
    recipe = tomllib.loads(str(attrs.get("recipe", "")))
    for name in ("height", "ground_height"):
        bounds = recipe.get("parameters", {}).get(name)
        # A bound that is a map is not in the result.
        if (
            isinstance(bounds, list)
            and name in cells
            and any(
                isinstance(bound, str) or np.isclose(cells[name], bound, 0.02, 0.1).mean() > 0.25
                for bound in bounds
            )
        ):
            return name
    return "the terrain (--terrain-std)" if "terrain_std" in recipe else None


def _default_bound(cells: Cells) -> str:
    """By default the height runs to one unambiguous span, and the terrain to half of it."""
    height, terrain = cells["height"], cells.get("ground_height", 0.0)
    if np.mean(height < 0.98 * np.minimum(2 * np.abs(terrain), _TALLEST)) > 0.5:
        return "the terrain is far from the flattening surface: flatten to a DEM"
    return (
        f"the height reaches {np.median(height):.0f} m, the most that is searched: either "
        "coherence is lost, as on water, or trees this tall need a shorter baseline"
    )
