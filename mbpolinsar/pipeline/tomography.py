"""The tomogram of a whole stack, and its estimate for one tile."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from mbpolinsar import __version__
from mbpolinsar.errors import InputError
from mbpolinsar.invert.method import Cells, Estimate, Tile, Variable, fewest_looks
from mbpolinsar.io.native import FORMAT_VERSION, sources
from mbpolinsar.pipeline.calibration import checked, warned
from mbpolinsar.pipeline.execution.devices import release_freed_memory
from mbpolinsar.pipeline.execution.job import Job, looks_variable
from mbpolinsar.pipeline.execution.plan import Workload
from mbpolinsar.pipeline.execution.progress import Report
from mbpolinsar.pipeline.execution.run import Resources, execute
from mbpolinsar.pipeline.execution.schedule import Schedule
from mbpolinsar.pipeline.layout import Layout, carried_names, inherited, placeholder
from mbpolinsar.pipeline.reopen import ResultLike, open_result, scene_of
from mbpolinsar.pipeline.scene import Scene, StackLike, open_scene
from mbpolinsar.signal import tomography
from mbpolinsar.signal.channels import channel_vector
from mbpolinsar.signal.covariance import Size
from mbpolinsar.signal.kronecker import hermitian, kronecker_separation
from mbpolinsar.stack.channels import PAULI
from mbpolinsar.stack.lazy import IMAGE, sample
from mbpolinsar.stack.normalise import about

Heights = str | ArrayLike | None

MOST_HEIGHTS = 2000
Z_ATTRIBUTES = {"units": "m", "long_name": "height above the flattening surface"}
LIMITS = ("inner", "outer")
# The dimensions of each variable, after azimuth and range.
DIMENSIONS = {
    "power": ("channel", "z"),
    "kz": ("track",),
    "coherency": ("z", "row", "col"),
    **dict.fromkeys(("ground_power", "volume_power"), ("limit", "z")),
    **dict.fromkeys(("r_ground", "r_volume"), ("limit", "track_row", "track_col")),
    **dict.fromkeys(("t_ground", "t_volume"), ("limit", "row", "col")),
}

_FOREST_SPAN = 120.0  # m; holds the tallest forest, whether flattened to its ground or its top
_SAMPLED_CELLS = 64
_SEPARATED_AT_ONCE = 512


@dataclass(frozen=True)
class Tomography:
    """Checked settings of a tomogram. `resolution` and `ambiguity` (m) span the scene's values."""

    heights: Float[np.ndarray, " z"]
    channels: tuple[str, ...]
    method: str
    loading: float | None
    polarimetric: bool
    separate: bool
    resolution: tuple[float, float]
    ambiguity: tuple[float, float]

    @staticmethod
    def of(
        scene: Scene,
        heights: Heights = None,
        channels: str | Sequence[str] | None = None,
        method: str = "capon",
        loading: float | None = None,
        polarimetric: bool = False,
        separate: bool = False,
    ) -> "Tomography":
        """Check these arguments of `tomogram` against a scene, and fill in their defaults."""
        method, pol = tomography.check_estimator(method, loading), scene.tiler.pol
        names = channels.replace(",", " ").split() if isinstance(channels, str) else channels
        names = tuple(dict.fromkeys(name.upper() for name in names or pol))
        for name in names:
            channel_vector(name, pol)
        if polarimetric and len(pol) == 1:
            raise InputError(f"A polarimetric tomogram needs more channels than {pol[0]}.")
        kz = _sampled_kz(scene)
        resolution = tomography.vertical_resolution(kz)
        ambiguity = np.array([tomography.vertical_ambiguity(cell) for cell in kz])
        spans = [(float(values.min()), float(values.max())) for values in (resolution, ambiguity)]
        z = default_heights(spans[0][0], spans[1][0]) if heights is None else parse_heights(heights)
        return Tomography(z, names, method, loading, polarimetric, separate, *spans)

    def concerns(self, scene: Scene) -> Iterator[str]:
        """What makes a tomogram of this scene misleading, beyond the faults of its stack."""
        if (span := np.ptp(self.heights)) > 1.001 * self.ambiguity[0]:
            yield (
                f"The heights span {span:.3g} m, but these tracks repeat a scatterer every "
                f"{self.ambiguity[0]:.3g} m: the tomogram may show it twice."
            )
        if scene.tiler.tracks == 2:
            yield (
                "Two tracks resolve no layers: their tomogram shows only the phase centre and "
                "the coherence."
            )
        if scene.looks < fewest_looks(len(scene.tiler.pol)):
            yield (
                f"A window holds only {scene.looks:.1f} independent looks, so the tomogram shows "
                "mostly speckle. Use a larger --window."
            )

    def estimate(self, tile: Tile) -> Estimate:
        """The variables of a tomogram, with the axes of `DIMENSIONS`."""
        cells: Any = tile.cells
        resolution = tomography.vertical_resolution(cells.kz.T)
        # Without a baseline a spectrum would be flat, and look like an answer.
        usable = np.isfinite(resolution)
        cells = cells._replace(kz=np.where(usable, cells.kz, np.nan))
        weights = np.array([_image_weights(name, tile.pol) for name in self.channels])
        variables = {}
        if self.polarimetric:
            matrices = self._spectrum(cells.covariance, cells)
            power = np.einsum("kp,pqzc,kq->kzc", weights.conj(), matrices, weights).real
            variables["coherency"] = (np.moveaxis(matrices, 2, 0), "polarimetric matrix")
        else:
            images = (tomography.in_channel(cells.covariance, w) for w in weights)
            power = np.stack([self._spectrum(image, cells) for image in images])
        variables = {"power": (power, f"backscattered power by {self.method}")} | variables
        if self.separate:
            variables |= self._layers(cells)
        found = {name: Variable(_single(v), "1", text) for name, (v, text) in variables.items()}
        resolution = _single(np.where(usable, resolution, np.nan))
        found["vertical_resolution"] = Variable(resolution, "m", "Rayleigh resolution in height")
        found["kz"] = Variable(_single(cells.kz), "rad/m", "vertical wavenumber")
        found["incidence"] = Variable(_single(cells.incidence), "rad", "incidence angle")
        found["range_slope"] = Variable(_single(cells.slope), "rad", "the stack's range slope")
        return Estimate(found | {"looks": looks_variable(tile)}, {})

    def attributes(self, looks: float) -> dict[str, Any]:
        """The estimator, and the least and greatest resolution and ambiguity (m)."""
        attrs = {
            "method": self.method,
            "polarimetric": int(self.polarimetric),
            "vertical_resolution": np.array(self.resolution),
            "vertical_ambiguity": np.array(self.ambiguity),
        }
        if self.method == "capon":
            attrs["loading"] = self.loading or float(tomography.capon_loading(looks))
        return attrs

    def _spectrum(self, covariance: np.ndarray, cells: Cells) -> np.ndarray:
        looks, kz = np.asarray(cells.looks), np.asarray(cells.kz)
        loading = np.broadcast_to(self.loading or tomography.capon_loading(looks), looks.shape)
        return tomography.spectrum_of_cells(covariance, kz, loading, self.heights, self.method)

    def _layers(self, cells: Cells) -> dict[str, tuple[np.ndarray, str]]:
        *matrices, explained, admissible = _separated(cells)
        variables: dict[str, tuple[np.ndarray, str]] = {}
        for layer, structure, signature in zip(
            ("ground", "volume"), matrices[:2], matrices[2:], strict=True
        ):
            power = [self._spectrum(end.real + end.imag, cells) for end in structure]
            variables |= {
                f"{layer}_power": (np.stack(power), f"profile of the {layer}, of unit power"),
                f"r_{layer}": (structure, f"structure matrix of the {layer}"),
                f"t_{layer}": (signature, f"polarimetric matrix of the {layer}"),
            }
        return variables | {
            "explained": (explained, "share of the squared covariance in two Kronecker products"),
            "admissible": (admissible.astype(np.int8), "1 where both layers can be physical"),
        }


def tomogram(
    stack: StackLike,
    window: Size | int | str | None = None,
    stride: Size | int | str | None = None,
    *,
    method: str = "capon",
    heights: Heights = None,
    channels: str | Sequence[str] | None = None,
    polarimetric: bool = False,
    separate: bool = False,
    loading: float | None = None,
    result: ResultLike | None = None,
    looks: float | None = None,
    flip_kz: bool | None = None,
    output: str | PathLike[str] | None = None,
    overwrite: bool = False,
    tile: Size | int | str | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    device: str | None = None,
    scheduler: Any = None,
    progress: bool | Report = False,
) -> xr.Dataset:
    """`power(azimuth, range, channel, z)`, linear, at heights above the flattening surface.

    Args:
        stack: A stack, or the path of one.
        method: "capon" or "beamforming".
        heights: Metres: a list, or "LOW:HIGH:STEP". By default from kz, within one ambiguity.
        channels: Names such as "HV" or "HH-VV"; by default the stack's images.
        polarimetric: Focus all channels together, and add their matrix `coherency` at each height.
        separate: Add the Kronecker separation into ground and volume.
        loading: Capon's diagonal loading, a share of the mean power; by default from the looks.
        result: A fit of this stack. Its phase corrections and sign of kz are applied, and its
            window and stride are the defaults.

    The other arguments, and the forms that the output takes, are those of `fit`.
    """
    resources = Resources.of(workers, memory, device, scheduler)
    cells: dict[str, Any] = {"window": window, "stride": stride, "looks": looks, "tile": tile}
    if result is None:
        scene = open_scene(stack, flip_kz=flip_kz, **cells)
        inputs = sources(scene.stack)
    else:
        fitted = open_result(result)
        with nullcontext() if fitted is result else fitted:
            scene = scene_of(stack, fitted, flip_kz=flip_kz, **cells)
        inputs = [*sources(scene.stack), *sources(fitted)]
    with about(scene.stack):
        settings = Tomography.of(scene, heights, channels, method, loading, polarimetric, separate)
    return execute(
        scene,
        partial(_prepare, settings),
        resources,
        output=output,
        overwrite=overwrite,
        inputs=inputs,
        progress=progress,
        close=isinstance(stack, str | PathLike),
    )


def _prepare(settings: Tomography, scene: Scene, resources: Resources) -> Schedule:
    warnings = checked(scene)[1] + warned(tuple(settings.concerns(scene)))
    template = settings.estimate(scene.tiler.blank())
    release_freed_memory()
    size = sum(variable.values.nbytes for variable in template.variables.values())
    load = Workload(scene.tiler, "slc" not in scene.stack, size)
    plan, used = resources.plan(load, scene.recipe.tile)
    layout = _layout(scene, settings, template)
    layout.dataset.attrs |= {"device": used, "warnings": "\n".join(warnings)}
    carried = tuple(name for name in layout.tiled if name not in template.variables)
    precision = jax.enable_x64.value
    job = Job(scene.tiler, settings.estimate, template, carried, resources.device, precision)
    return Schedule(scene, job, layout, plan)


def _layout(scene: Scene, settings: Tomography, template: Estimate) -> Layout:
    names, tiler = carried_names(scene.stack), scene.tiler
    carried = inherited(scene.stack, tiler.grid, names)
    variables = {}
    for name, (values, units, description) in template.variables.items():
        dims = (*IMAGE, *DIMENSIONS.get(name, ()))
        attrs = {"long_name": description, "units": units}
        if "row" in dims:
            attrs["channels"] = " ".join(PAULI if tiler.pauli else tiler.pol)
        if "spatial_ref" in names:
            attrs["grid_mapping"] = "spatial_ref"
        sizes = dict(zip(dims, scene.shape + values.shape[:-1], strict=True))
        variables[name] = placeholder(sizes, values.dtype, attrs)
    dataset = carried.dataset.assign(variables).assign_coords(
        z=("z", settings.heights, Z_ATTRIBUTES), channel=list(settings.channels)
    )
    if settings.separate:
        dataset = dataset.assign_coords(limit=list(LIMITS))
    dataset.attrs |= {
        "Conventions": "CF-1.11",
        "format_version": FORMAT_VERSION,
        "mbpolinsar_version": __version__,
        "pol": " ".join(tiler.pol),
        "looks": scene.looks,
        "flip_kz": int(scene.recipe.flip_kz),
        "phase_corrections": _corrections_note(tiler.phase_errors),
        **settings.attributes(scene.looks),
    }
    return Layout(dataset, (*variables, *carried.tiled))


def _corrections_note(errors: Any) -> str:
    """With a digest, so that a run is not resumed under other corrections."""
    if errors is None:
        return "none"
    values = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(errors))
    return f"those of a fit (sha256 {hashlib.sha256(values).hexdigest()[:16]})"


def _separated(cells: Cells) -> list[np.ndarray]:
    """R_g, R_v, T_g and T_v at both limits, the share explained and admissibility, cells last."""
    folded, batches = np.moveaxis(np.asarray(cells.covariance), -1, 0), []
    for first in range(0, len(folded), _SEPARATED_AT_ONCE):
        batch = slice(first, first + _SEPARATED_AT_ONCE)
        layers = kronecker_separation(hermitian(folded[batch]), np.asarray(cells.kz).T[batch])
        ends = [np.stack(both, 1) for both in zip(layers.at(0, 0), layers.at(1, 1), strict=True)]
        batches.append([*map(_single, ends), layers.explained, layers.admissible])
    return [np.moveaxis(np.concatenate(parts), 0, -1) for parts in zip(*batches, strict=True)]


def _single(values: np.ndarray) -> np.ndarray:
    dtype = {"f": np.float32, "c": np.complex64}.get(values.dtype.kind, values.dtype)
    return values.astype(dtype, copy=False)


def _image_weights(name: str, pol: Sequence[str]) -> Complex[np.ndarray, " pol"]:
    """`channel_vector`, but such that HV has the power of the image HV, not of sqrt 2 times it."""
    scale = 0.5**0.5 if name in ("HV", "VH") and len(pol) == 3 else 1.0
    return (channel_vector(name, pol) * scale).astype(np.complex64)


def _sampled_kz(scene: Scene) -> Float[np.ndarray, "cell track"]:
    """Sets of kz from across the scene, from its shortest baselines to its longest."""
    variable = scene.stack.variables["kz"]
    for density in ((), (256, 256)):
        values = sample(variable, *density)
        kz = np.moveaxis(values, variable.get_axis_num("track"), -1).reshape(-1, scene.tiler.tracks)
        kz = kz[np.ptp(kz, axis=1) > 0]
        if len(kz):
            chosen = np.unique(np.linspace(0, len(kz) - 1, _SAMPLED_CELLS).astype(int))
            return kz[np.argsort(np.ptp(kz, axis=1))[chosen]].astype(float)
    raise InputError("kz does not differ between the tracks, so they tell no heights apart.")


def default_heights(resolution: float, ambiguity: float) -> Float[np.ndarray, " z"]:
    """About 100 round heights (m) within one ambiguity, a third of them below zero."""
    span = min(ambiguity, max(_FOREST_SPAN, 2 * resolution))
    wanted = max(min(span / 80, resolution / 8), span / MOST_HEIGHTS * 4)
    decade = 10.0 ** math.floor(math.log10(wanted))
    step = max(size * decade for size in (1, 2, 2.5, 5) if size * decade <= wanted * 1.0001)
    return step * np.arange(math.ceil(-span / 3 / step), math.floor(2 * span / 3 / step) + 1)


def parse_heights(heights: str | ArrayLike) -> Float[np.ndarray, " z"]:
    """Heights (m) from a list of them, or from "LOW:HIGH:STEP", which includes both ends."""
    try:
        if isinstance(heights, str):
            low, high, step = map(float, heights.replace("\N{MINUS SIGN}", "-").split(":"))
            count = math.floor((high - low) / step + 1e-3) + 1
            z = low + step * np.arange(min(count, MOST_HEIGHTS + 1))
        else:
            z = np.array(heights, float)
    except (ValueError, TypeError, ArithmeticError):
        z = np.empty(0)
    if z.ndim != 1 or len(z) < 2 or not np.isfinite(z).all() or (np.diff(z) <= 0).any():
        given = f" '{heights}'" if isinstance(heights, str) else ""
        raise InputError(
            f"The heights{given} are not two or more rising numbers. "
            "Write them as LOW:HIGH:STEP in metres, such as --heights=-10:40:0.5."
        )
    if len(z) > MOST_HEIGHTS:
        raise InputError(f"A tomogram has at most {MOST_HEIGHTS} heights. Take a larger step.")
    return z


def resolution_text(attrs: Mapping[str, Any]) -> str:
    """The vertical resolution and ambiguity in a tomogram's attributes, in words."""
    spans = (
        " to ".join(
            dict.fromkeys(
                f"{value:.3g}" if value < 100 else f"{value:.0f}" for value in attrs[name]
            )
        )
        for name in ("vertical_resolution", "vertical_ambiguity")
    )
    return "resolution {} m, ambiguity {} m".format(*spans)
