"""Coherences of one baseline: a cell in the unit circle, and maps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from mbpolinsar.diagnosis.advice import USUAL_ADVICE
from mbpolinsar.errors import InputError
from mbpolinsar.invert.catalogue import recipe_model
from mbpolinsar.invert.method import Cells, Tile
from mbpolinsar.invert.pair.baseline import choose_tracks, two_tracks
from mbpolinsar.invert.pair.pair_tile import PairTile
from mbpolinsar.invert.pair.staged import THREE_STAGE
from mbpolinsar.invert.status import Status
from mbpolinsar.models import Geometry
from mbpolinsar.numerics.compiling import compiled
from mbpolinsar.numerics.matrices import unfold
from mbpolinsar.pipeline import open_scene
from mbpolinsar.pipeline.scene import StackLike
from mbpolinsar.plot.panels import PanelGrid
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.channels import available_channels, channel_vector
from mbpolinsar.signal.coherence import channel_coherence
from mbpolinsar.signal.optimisation import coherence_region

_CHANNELS = ("HH", "HV", "VV", "HH+VV", "HH-VV")
_LARGEST_SIDE = 400  # cells of a map
_STRIP_SAMPLES = 2**20
_TICK = 5.0  # m between the dots on a model's locus


def draw_unit_circle(axes: Axes) -> None:
    """Make `axes` the complex plane of coherences."""
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.3", linewidth=0.9))
    for radius in (0.25, 0.5, 0.75):
        axes.add_patch(Circle((0, 0), radius, fill=False, color="0.9", linewidth=0.6, zorder=0))
    for rule in (axes.axhline, axes.axvline):
        rule(0, color="0.9", linewidth=0.6, zorder=0)
    limits = (-1.05, 1.05)
    axes.set(xlabel="real", ylabel="imaginary", aspect="equal", xlim=limits, ylim=limits)


def _matrices(cells: Cells) -> np.ndarray:
    matrix = unfold(cells.covariance)
    return np.moveaxis(np.asarray(matrix.re + 1j * matrix.im), -1, 0)


def _coherences(cells: Cells, pol: Sequence[str], names: Sequence[str]) -> np.ndarray:
    vectors = np.stack([channel_vector(name, pol) for name in names])
    return np.asarray(channel_coherence(_matrices(cells), vectors[:, None]))


def _default_channels(pol: Sequence[str]) -> list[str]:
    return [name for name in _CHANNELS if name in available_channels(pol)]


def _draw(axes: Axes, values: Any, *style: Any, **options: Any) -> None:
    axes.plot(np.real(values), np.imag(values), *style, **options)


def _draw_fit(axes: Axes, tile: Tile, recipe: Recipe, scene: PairTile) -> str:
    """The three-stage solution: its ground, its canopy's locus against height, and a caption."""
    found = {name: v.values[0] for name, v in THREE_STAGE.run(tile, recipe).variables.items()}
    if not np.isfinite(found["height"]):
        return "no fit: " + USUAL_ADVICE[Status(found["status"])]
    kz = float(scene.observed.kz[0])
    geometry = Geometry(scene.cells.incidence[0], scene.cells.slope[0])
    model = recipe_model(recipe)
    model = model.replace(**{name: found[name] for name in model.parameters()})
    step = _TICK / 10
    heights = np.arange(0, min(2 * np.pi / abs(kz), 100.0), step)
    heights = np.append(heights, found["height"])
    locus = compiled(type(model).coherence)(model.replace(height=heights), kz, geometry, 0.0)
    locus = np.asarray(locus)
    _draw(axes, locus[:-1], ".-", color="0.45", markevery=10, label=f"model, every {_TICK:g} m")
    _draw(axes, locus[-1], "k*", markersize=12, label="fitted volume")
    _draw(axes, np.exp(1j * kz * found["ground_height"]), "ks", label="ground")
    caption = f"height {found['height']:.1f} m, terrain {found['ground_height']:.1f} m"
    if "extinction" in found:
        caption += f", extinction {found['extinction']:.2f} dB/m"
    return f"three-stage: {caption} ({Status(found['status']).label})"


def plot_coherence_region(stack: StackLike, azimuth: int, range: int, **settings: Any) -> Figure:
    """The window at one sample in the unit circle: region, channels, line, ground and model.

    `settings` are recipe keys, such as `window`, `pair` or `extinction`.
    """
    alone: dict[str, Any] = {"stride": 1, "median": 1, "sublooks": None}
    whole = open_scene(stack, **settings | alone)
    if not (0 <= azimuth < whole.shape[0] and 0 <= range < whole.shape[1]):
        raise InputError(
            f"Sample ({azimuth}, {range}) is outside the image, whose last sample is "
            f"({whole.shape[0] - 1}, {whole.shape[1] - 1})."
        )
    tile = whole.tile(slice(azimuth, azimuth + 1), slice(range, range + 1))
    if not np.isfinite(tile.cells.covariance).all():
        raise InputError(f"Sample ({azimuth}, {range}) holds no data. Choose another.")
    scene = PairTile.of(tile, whole.recipe)
    figure = Figure((9.0, 6.4), layout="constrained")
    axes = figure.add_subplot()
    draw_unit_circle(axes)
    if len(tile.pol) > 1:
        boundary = np.asarray(coherence_region(_matrices(scene.cells)[0]))
        axes.fill(
            boundary.real, boundary.imag, fc="#cfe3f5", ec="#4a7fb0", label="coherence region"
        )
        crossings = scene.observed.line.crossings().complex()
        _draw(axes, crossings, "k--", linewidth=0.9, label="fitted line")
    caption = "one channel and no known terrain: no fit"
    if scene.sees_ground:
        caption = _draw_fit(axes, tile, whole.recipe, scene)
    names = _default_channels(tile.pol)
    for name, value in zip(names, _coherences(scene.cells, tile.pol, names), strict=True):
        _draw(axes, value, "o", markeredgecolor="w", label=name)
    first, second = choose_tracks(tile.cells, whole.recipe.pair)[:, 0]
    where = f"Sample ({azimuth}, {range}), tracks {first} and {second}"
    axes.set_title(f"{where}, kz {scene.observed.kz[0]:.3g} rad/m\n{caption}", fontsize=11)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def plot_coherence_maps(
    stack: StackLike, channels: Sequence[str] | None = None, **settings: Any
) -> Figure:
    """Magnitude and phase of the named channels' coherences, by default of the usual ones.

    `settings` are recipe keys, such as `window`. The `pair` defaults to the first two tracks.
    """
    scene = open_scene(stack, **settings)
    grid = PanelGrid(scene.stack)
    stride = tuple(math.ceil(size / _LARGEST_SIDE) for size in (grid.rows, grid.columns))
    scene = open_scene(stack, **{**settings, "stride": stride})
    pol, pair = scene.tiler.pol, scene.recipe.pair or (0, 1)
    names = [channels] if isinstance(channels, str) else list(channels or _default_channels(pol))
    rows = max(1, _STRIP_SAMPLES // (stride[0] * grid.columns * scene.tiler.tracks**2))
    strips = []
    for first in range(0, scene.shape[0], rows):
        cells = scene.tile(slice(first, first + rows)).cells
        strips.append(_coherences(two_tracks(cells, choose_tracks(cells, pair)), pol, names))
    maps = np.concatenate(strips, 1).reshape(len(names), *scene.shape)
    magnitudes = [
        grid.map_panel(np.abs(values), f"{name} coherence", "gray", (0, 1))
        for name, values in zip(names, maps, strict=True)
    ]
    phases = [
        grid.map_panel(np.angle(values), f"{name} phase (rad)", "twilight", (-np.pi, np.pi))
        for name, values in zip(names, maps, strict=True)
    ]
    title = "The best pair of each cell" if pair == "best" else f"Tracks {pair[0]} and {pair[1]}"
    return grid.figure(magnitudes + phases, len(names), title)
