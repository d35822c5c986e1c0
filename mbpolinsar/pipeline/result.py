"""The layout of a fit's result, with its provenance."""

import hashlib
import inspect
from contextlib import suppress
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from mbpolinsar import __version__
from mbpolinsar.diagnosis.findings import LEAST_PHASE_SPAN
from mbpolinsar.invert.ignored import ignored_settings
from mbpolinsar.invert.method import Estimate, Findings
from mbpolinsar.invert.status import flag_attributes
from mbpolinsar.io.maps import has_geolocation
from mbpolinsar.io.native import FORMAT_VERSION
from mbpolinsar.io.recipe import recipe_text
from mbpolinsar.pipeline.corrections import stored_corrections
from mbpolinsar.pipeline.layout import Layout, carried_names, inherited, placeholder
from mbpolinsar.pipeline.scene import Scene, typical_kz
from mbpolinsar.stack.channels import PAULI
from mbpolinsar.stack.lazy import IMAGE


def result_layout(scene: Scene, template: Estimate, device: str, findings: Findings) -> Layout:
    """The method's variables, as in its `template`, among what the result inherits."""
    stack, tiler = scene.stack, scene.tiler
    # Maps need the incidence to correct layover.
    names = carried_names(stack) + ["incidence"] * has_geolocation(stack)
    names = [name for name in dict.fromkeys(names) if name not in template.variables]
    carried = inherited(stack, tiler.grid, names)
    variables = {}
    for name, (values, units, description) in template.variables.items():
        attrs: dict[str, Any] = {"long_name": description} | ({"units": units} if units else {})
        if values.ndim >= 3:
            attrs["basis"] = "pauli" if tiler.pauli else "lexicographic"
            attrs["channels"] = " ".join(PAULI if tiler.pauli else tiler.pol)
        if name == "status":
            attrs.pop("units", None)
            attrs |= flag_attributes(values.dtype)
        if "spatial_ref" in names:
            attrs["grid_mapping"] = "spatial_ref"
        dims = (*IMAGE, *["track"] * (values.ndim == 4), "row", "col")
        sizes = zip(dims, scene.shape + values.shape[:-1], strict=False)
        variables[name] = placeholder(dict(sizes), values.dtype, attrs)
    result = carried.dataset.assign(variables)
    result = result[[*variables, *carried.dataset.data_vars]]
    notes = _slope_note(scene) | template.notes | dict(findings.notes)
    for name, (values, units, description) in findings.variables.items():
        attrs = {"long_name": description, "units": units}
        result[name] = xr.Variable(("track", "other_track")[: values.ndim], values, attrs)
    if tiler.phase_errors is not None:
        notes["calibration"] = _calibration_note(scene)
        result = result.assign(stored_corrections(tiler.phase_errors, tiler.grid.image).variables)
    labels = stack["track"].values
    result = result.assign_coords(
        {dim: labels for dim in ("track", "other_track") if dim in result.dims}
    )
    result.attrs = carried.dataset.attrs | notes | _provenance(scene)
    result.attrs |= {"device": device, "notes": " ".join(notes)}
    result.attrs["warnings"] = "\n".join(findings.warnings)
    return Layout(result, (*variables, *carried.tiled))


def _provenance(scene: Scene) -> dict[str, Any]:
    ignored = ignored_settings(scene.method, scene.recipe) if scene.method else {}
    attrs = {
        "Conventions": "CF-1.11",
        "format_version": FORMAT_VERSION,
        "mbpolinsar_version": __version__,
        "method": scene.recipe.method,
        "recipe": recipe_text(scene.recipe, ignored),
        "pol": " ".join(scene.tiler.pol),
        "looks": scene.looks,
    }
    kz, pair = typical_kz(scene.stack), scene.recipe.pair
    if span := np.ptp(kz[list(pair)] if isinstance(pair, tuple) and max(pair) < len(kz) else kz):
        attrs["lowest_resolved_height"] = float(LEAST_PHASE_SPAN / span)
    if scene.recipe.model is not None:
        attrs["model_object"] = describe_model(scene.recipe.model)
    if scene.method and scene.recipe.method.startswith("python:"):
        digest = hashlib.sha256(_source(scene.method.run)).hexdigest()[:16]
        attrs["method_object"] = f"{scene.method.summary}\nsha256 {digest}"
    return attrs


def _slope_note(scene: Scene) -> dict[str, str]:
    tiler = scene.tiler
    if tiler.slope_given:
        return {}
    if tiler.spacing is None:
        return {"slope": "taken as zero: the stack gives neither a slope nor a spacing"}
    source = " plus ".join(f"`{name}`" for name in tiler.surfaces)
    slope = f"that of {source} within each window" if source else "taken as zero"
    slope = "the stack's, which is that of `dem`" if "range_slope" in scene.stack else slope
    return {"slope": slope, "range_spacing": f"from {tiler.spacing.source}"}


def _calibration_note(scene: Scene) -> str:
    kind = scene.recipe.calibrate
    kind = "offset" if scene.tiler.groups and kind == "auto" else kind
    removed, hidden = {
        "offset": ("a phase offset", "an offset"),
        "ramp": ("a phase offset and ramp", "an offset and a tilt"),
    }.get(kind, ("a smooth phase screen", "a smooth surface"))
    note = f"{removed} was removed from each track"
    entry = scene.recipe.parameters.get("ground_height")
    if isinstance(entry, float | str) or (entry is None and "ground_height" in scene.tiler.maps):
        return note
    return f"{note}; ground_height is known only up to {hidden}"


def _source(code: Any) -> bytes:
    with suppress(OSError, TypeError):  # what was typed at a prompt has no source
        return inspect.getsource(code).encode()
    return b""


def describe_model(model: Any) -> str:
    """A model's parts and values, with a digest of those values and of the parts' source code."""
    digest = hashlib.sha256()

    def note_class(node: Any) -> bool:
        if isinstance(node, eqx.Module):
            digest.update(_source(type(node)))
        return False

    for leaf in jax.tree.leaves(model, is_leaf=note_class):
        if eqx.is_array_like(leaf):
            digest.update(np.asarray(leaf).tobytes())
    return f"{eqx.tree_pformat(model, short_arrays=False)}\nsha256 {digest.hexdigest()[:16]}"
