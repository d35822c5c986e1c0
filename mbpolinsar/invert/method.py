"""What a method receives and what it returns."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Int8, Shaped

from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.models import Geometry
from mbpolinsar.numerics.batches import is_traced, namespace
from mbpolinsar.numerics.matrices import diagonal, identity_like
from mbpolinsar.numerics.split import select
from mbpolinsar.recipe import Recipe

# Groups of a recipe's keys, for `Method.reads`. The first take effect whatever the method.
PIPELINE_KEYS = (
    *("method", "window", "stride", "averaging", "tile", "looks", "flip_kz", "calibrate"),
    *("per_track", "lidar", "lidar_column", "lidar_crs", "keep_layover"),
)
MODEL_KEYS = ("model", "profile", "profile_table", "ground_profile", "decorrelation")
CANOPY_KEYS = (*MODEL_KEYS, "parameters", "extinction")
FOREST_KEYS = (*CANOPY_KEYS, "terrain_std")
TERRAIN_KEYS = ("parameters.ground_height", "terrain_std")
SUBLOOK_KEYS = ("sublook_overlap", "azimuth_bandwidth", "doppler_centroid")
PAIR_KEYS = ("pair", "volume_channel", "ground_channel", "sublooks", *SUBLOOK_KEYS)


def fewest_looks(channels: int) -> int:
    """Independent looks below which a track's polarimetric matrix is too close to singular."""
    return 2 * channels


def exceeds_noise(squares: Any, looks: Any, channels: int, pairs: int) -> Any:
    """Whether the sum of all squared coherences is well above that of noise, 1 / looks each."""
    return squares * looks >= channels * (3 * pairs + channels)


class Cells(NamedTuple):
    """Observations with the cell axis last, as NumPy arrays on the host or JAX arrays in a kernel.

    `covariance` is `numerics.matrices.fold`ed. Its index is track * channels + channel, in the
    Pauli basis for quad-pol and in the stack's own channels otherwise. `looks` are independent
    looks; angles are radians. A cell without data has NaN covariance.
    """

    covariance: Float[Array, "track*pol track*pol cell"]
    kz: Float[Array, "track cell"]
    incidence: Float[Array, " cell"]
    slope: Float[Array, " cell"]
    looks: Float[Array, " cell"]

    @property
    def tracks(self) -> int:
        return len(self.kz)

    @property
    def channels(self) -> int:
        return len(self.covariance) // self.tracks

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.incidence, self.slope)

    def input_status(self) -> Int8[Array, " cell"]:
        """NO_DATA or TOO_FEW_LOOKS where no method can give an estimate, else GOOD."""
        power = diagonal(self.covariance).reshape(self.tracks, self.channels, -1).sum(1)
        local_incidence, xp = self.incidence - self.slope, namespace(self)
        usable = (
            xp.isfinite(self.covariance.sum(0).sum(0) + self.kz.sum(0))
            & (power > 0).all(0)
            & (self.kz.max(0) > self.kz.min(0))
            & (local_incidence > 0)
            & (local_incidence < np.pi / 2)
        )
        enough = self.looks >= fewest_looks(self.channels)
        return first_status({Status.NO_DATA: ~usable, Status.TOO_FEW_LOOKS: ~enough})

    def coheres(self) -> Bool[np.ndarray, " cell"]:
        """Whether the channels are more coherent between the tracks than noise would be."""
        folded = np.asarray(self.covariance).reshape(
            self.tracks, self.channels, self.tracks, self.channels, -1
        )
        own = np.einsum("ipjpc->ijpc", folded)
        power = np.einsum("iipc->ipc", own)
        with np.errstate(all="ignore"):
            squares = (
                np.nan_to_num(own**2 / (power[:, None] * power)).sum((0, 1, 2)) - power[..., 0].size
            ) / 2
        return exceeds_noise(
            squares, self.looks, self.channels, self.tracks * (self.tracks - 1) // 2
        )

    def with_stand_ins(self, usable: Bool[Array, " cell"]) -> "Cells":
        """Harmless data in the other cells, so that no NaN reaches a gradient."""
        if not is_traced(self):
            return self
        track = jnp.arange(self.tracks, dtype=self.kz.dtype)[:, None]
        stand_in = Cells(identity_like(self.covariance), 0.1 * track, *jnp.array([0.7, 0, 100]))
        return select(usable, self, stand_in)


@dataclass(frozen=True)
class Tile:
    """A rectangle of output cells, halo included, flattened azimuth first.

    `origin` is the index of its first cell in the whole output grid (negative where the halo hangs
    over the edge; cells there have no data). `maps` holds, per cell, the stack's `ground_height`
    and every variable that the recipe's parameters name. `slc` is given only to a method that
    asks for it: the samples, in the covariance's basis, under all the tile's windows, such that
    cell (i, j) averages the window whose corner is (i * stride[0], j * stride[1]); no-data is 0.
    `ground_spacing` is the flat-earth ground range (m) from one cell to the next, given only where
    the stack tells it and does not give the slope itself (`slope_given`). `dem_rise` is the `dem`'s
    mean rise (m) per sample within the window, in azimuth and range. `facts` is the scene model
    that the method's calibration found. `times` are seconds from the first track, if the stack has
    a `time`. A method with a `lattice` gets no halo but `nodes`: the lattice's cells in and around
    the tile, with their origin and shape counted in nodes. Where tracks cohere only within
    `groups`, each has its group's label, and the covariance between groups is zero.
    """

    cells: Cells
    shape: tuple[int, int]
    pol: tuple[str, ...]
    origin: tuple[int, int] = (0, 0)
    maps: Mapping[str, Float[np.ndarray, " cell"]] = field(default_factory=dict)
    slc: Complex[np.ndarray, "track pol azimuth range"] | None = None
    ground_spacing: Float[np.ndarray, " cell"] | None = None
    times: Float[np.ndarray, " track"] | None = None
    dem: Float[np.ndarray, " cell"] | None = None
    dem_rise: Float[np.ndarray, "2 cell"] | None = None
    slope_given: bool = False
    facts: Any = None
    nodes: "Tile | None" = None
    groups: tuple[int, ...] | None = None

    def taken(self, cells: Int[np.ndarray, "rows columns"], origin: tuple[int, int]) -> "Tile":
        """The rectangle of these cells."""
        if cells.shape == self.shape:
            return replace(self, origin=origin)
        per_cell = jax.tree.map(lambda part: np.take(part, cells.ravel(), -1), self._per_cell())
        return replace(self, shape=cells.shape, origin=origin, slc=None, **per_cell)

    def _per_cell(self) -> dict[str, Any]:
        return {n: getattr(self, n) for n in ("cells", "maps", "ground_spacing", "dem", "dem_rise")}

    @staticmethod
    def joined(tiles: "Sequence[Tile]", origin: tuple[int, int], shape: tuple[int, int]) -> "Tile":
        """A rectangle out of tiles that lie at their own `origin`; other cells have no data."""
        source = np.full(shape, -1)
        first = 0
        for tile in tiles:
            top, left = np.subtract(tile.origin, origin)
            part = source[top : top + tile.shape[0], left : left + tile.shape[1]]
            rows, columns = np.indices(part.shape)
            part[:] = first + rows * tile.shape[1] + columns
            first += tile.shape[0] * tile.shape[1]

        def join(*parts: np.ndarray) -> np.ndarray:
            blank = np.full_like(parts[0][..., :1], np.nan)
            return np.concatenate([*parts, blank], -1)[..., source.ravel()]

        per_cell = jax.tree.map(join, *(tile._per_cell() for tile in tiles))
        per_cell["cells"] = per_cell["cells"]._replace(looks=np.nan_to_num(per_cell["cells"].looks))
        return replace(tiles[0], shape=shape, origin=origin, slc=None, **per_cell)

    def linked(self) -> Bool[np.ndarray, "track track"]:
        """Which tracks can cohere."""
        labels = np.array(self.groups or [0] * self.cells.tracks)
        return labels == labels[:, None]

    def has_data(self) -> Bool[np.ndarray, " cell"]:
        """Cells whose window holds any valid sample."""
        return np.asarray(self.cells.looks > 0)

    def interior(self, halo: tuple[int, int]) -> Bool[np.ndarray, " cell"]:
        """Cells outside the halo: those whose results are kept."""
        inside = np.zeros(self.shape, bool)
        inside[halo[0] : self.shape[0] - halo[0], halo[1] : self.shape[1] - halo[1]] = True
        return inside.ravel()


class Variable(NamedTuple):
    """One output: a value per cell, or a polarimetric matrix per cell, or per track and cell."""

    values: Shaped[np.ndarray, " cell"] | Complex[np.ndarray, "*track row col cell"]
    units: str
    description: str


class Estimate(NamedTuple):
    """A tile's outputs, `status` among them, and notes for the result's attributes."""

    variables: dict[str, Variable]
    notes: dict[str, str]


class Sampler(NamedTuple):
    """A scene as a calibration sees it.

    `read(stride, (top, left, rows, columns))` gives those cells of a grid with that stride on the
    `image`, less the `phase_errors` found so far. `shift` is its `scene.range_shift.RangeShift`.
    `kept` is the coherence that the registration of a single baseline's images leaves.
    """

    image: tuple[int, int]
    read: Callable[[tuple[int, int], tuple[int, int, int, int]], Tile]
    shift: Any
    phase_errors: Any
    tracks: int
    channels: int
    kept: float = 1.0


class Findings(NamedTuple):
    """What a calibration found: the scene model, as `facts`, and what the result says of it.

    `variables` are scalars, or shaped (track,) or (track, track).
    """

    facts: Any = None
    phase_errors: Any = None
    notes: Mapping[str, str] = {}
    warnings: tuple[str, ...] = ()
    variables: Mapping[str, Variable] = {}


@dataclass(frozen=True)
class Method:
    """A way from a tile to an estimate.

    `run` raises `InputError` if the stack or recipe does not suit it. The names and types of its
    outputs must not depend on the data: a tile without data serves as their template. A cell's
    result may depend on others up to `halo(recipe)` cells away, and on nothing else; results
    within the halo are discarded. `slc_margin(recipe)` is None, or asks for `Tile.slc` with that
    many further (azimuth, range) samples on every side.

    `reads` lists the recipe's keys that it uses, or "parameters.NAME" for one entry of that table.
    Any other draws a warning, and reaches neither `run` nor the result. None stands for all.
    `survey` is the calibration: it runs once, before the tiles, to estimate the scene model. If the
    halo matters only at cells whose indices are multiples of `lattice(recipe)`, no others are read.
    """

    summary: str
    run: Callable[[Tile, Recipe], Estimate]
    halo: Callable[[Recipe], tuple[int, int]] = lambda recipe: (0, 0)
    slc_margin: Callable[[Recipe], tuple[int, int] | None] = lambda recipe: None
    reads: Collection[str] | None = None
    survey: Callable[[Sampler, Recipe], Findings] | None = None
    lattice: Callable[[Recipe], tuple[int, int]] = lambda recipe: (1, 1)
