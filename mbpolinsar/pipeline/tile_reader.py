"""Turn the samples under a rectangle of cells into the tile that a method receives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from mbpolinsar.invert.method import Cells, Tile
from mbpolinsar.models.geometry import STEEPEST_SIGHT, slope_from_terrain
from mbpolinsar.numerics.compiling import compiled, on_accelerator
from mbpolinsar.pipeline.grid import Box, Grid, at_centre, middle
from mbpolinsar.pipeline.spacing import RangeSpacing, plausible_heights, window_rise
from mbpolinsar.signal import covariance
from mbpolinsar.signal.covariance import Size
from mbpolinsar.signal.edge_aware import Likeness, alike_covariance
from mbpolinsar.stack.lazy import IMAGE

# The stack's variables, cut to `TileReader.footprint`.
Piece = Mapping[str, xr.Variable]
# Covariances, which of the `Grid.samples` are valid, and the SLCs if asked for.
_Average = tuple[covariance.Averaged, Bool[np.ndarray, "azimuth range"], np.ndarray | None]

_BAND_VALUES = 21 * 2**15  # of all tracks and channels


@dataclass(frozen=True)
class TileReader:
    """What is known of a whole scene, less its samples: small enough to send to any worker.

    `looks_per_weight` turns a window's count of samples, or its sum of stored looks, into
    independent looks. With a `spacing`, pieces hold its `range_step`.
    `margin`, `halo` and `lattice` are those that the `Method` asks for; with a lattice wider than
    one cell, only its nodes are read from the halo. `times`, `scene_model` and `groups` go into
    each `Tile`. With a `likeness`, a window averages only the samples that are like its centre.
    """

    grid: Grid
    tracks: int
    pol: tuple[str, ...]
    pauli: bool
    maps: tuple[str, ...] = ()
    looks_per_weight: float = 1.0
    spacing: RangeSpacing | None = None
    margin: Size | None = None
    phase_errors: Any = None
    times: Float[np.ndarray, " track"] | None = None
    has_dem: bool = False
    slope_given: bool = False
    scene_model: Any = None
    halo: Size = (0, 0)
    lattice: Size = (1, 1)
    likeness: Likeness | None = None
    groups: tuple[int, ...] | None = None

    @property
    def surfaces(self) -> tuple[str, ...]:
        """The layers whose sum is the best terrain known beforehand."""
        return ("dem",) * self.has_dem + ("ground_height",) * ("ground_height" in self.maps)

    @property
    def padding(self) -> Size:
        """The cells to read around a tile: its halo, and a node's spacing to spare."""
        return self.halo[0] + self.lattice[0] - 1, self.halo[1] + self.lattice[1] - 1

    def given(self, cells: Box) -> Box:
        """The cells that a method is given to fit `cells`; nodes come apart from them."""
        return cells.grown(self.halo) if self.lattice == (1, 1) else cells

    def reach(self, cells: Box) -> Box:
        """The samples that `cells` need, some of which may lie beyond the image."""
        return self.grid.samples(cells).grown(self.margin or (0, 0))

    def footprint(self, cells: Box) -> Box:
        """The samples to read. The surfaces' slopes need one more on every side."""
        return self.reach(cells).grown((bool(self.surfaces),) * 2).clipped(self.grid.image)

    def cores(self, piece: Piece, name: str, cells: Box) -> np.ndarray:
        """`Grid.cores` of a real variable, with NaN beyond the image."""
        variable = piece[name].astype(np.result_type(piece[name].dtype, np.float32), copy=False)
        return self.grid.cores(self._spread(variable, cells, self.grid.samples(cells), np.nan))

    def tile(self, piece: Piece, cells: Box) -> Tile:
        """The tile of `cells`, less the scene's phase errors. All is NaN where `looks` is 0."""
        averaged, valid, slc = self._average_in_bands(piece, cells)
        dtype, count, shape = averaged.weight.dtype, averaged.weight.size, averaged.weight.shape
        matrices: Any = np.asarray(averaged.covariance)
        usable = self.grid.cores(valid)
        has_data = ~np.isnan(matrices[0, 0])

        def per_cell(name: str) -> Any:
            values = _at_cells(self.cores(piece, name, cells), usable)
            return np.where(has_data, values, np.nan).astype(dtype).reshape(*values.shape[:-2], -1)

        looks = np.maximum(np.asarray(averaged.weight) * self.looks_per_weight, 1) * has_data
        slope: Any = (
            per_cell("range_slope") if "range_slope" in piece else np.zeros_like(looks.ravel())
        )
        folded = matrices.reshape(*matrices.shape[:2], count)
        if self.groups is not None:
            labels = np.repeat(self.groups, len(self.pol))
            folded = folded * (labels == labels[:, None])[..., None]
        observed = Cells(folded, per_cell("kz"), per_cell("incidence"), slope, looks.ravel())
        if self.phase_errors is not None:
            observed = self.phase_errors.remove(observed, self.grid.cell_position(cells))
            if slc is not None:
                position = self.grid.position(*(np.r_[span] for span in self.reach(cells).slices))
                slc = self.phase_errors.remove_from_slc(slc, position)
        maps = {name: per_cell(name) for name in self.maps}
        rises = {name: self._rise(piece, name, cells).astype(dtype) for name in self.surfaces}
        spacing = None
        if self.spacing is not None and not self.slope_given:
            incidence = np.asarray(observed.incidence)
            step = per_cell("range_step") / (np.sin(incidence) if self.spacing.slant else 1)
            spacing = step * self.grid.stride[1]
            if rises and "range_slope" not in piece:
                slope = slope_from_terrain(
                    sum(rise[1] for rise in rises.values()) / step, incidence
                )
                observed = observed._replace(slope=np.maximum(slope, incidence - STEEPEST_SIGHT))
        origin = cells.top // self.grid.step[0], cells.left // self.grid.step[1]
        tile = Tile(observed, (shape[0], shape[1]), self.pol, origin, maps, slc, spacing)
        dem = plausible_heights(per_cell("dem")) if self.has_dem else None
        return self._completed(tile, dem, rises.get("dem"))

    def for_method(self, piece: Piece, cells: Box) -> Tile:
        """The tile that is `given` for `cells`; `piece` covers their `padding`."""
        if self.lattice == (1, 1):
            return self.tile(piece, self.given(cells))
        held = self.footprint(cells.grown(self.padding))

        def part(reader: TileReader, box: Box) -> Tile:
            own = self.footprint(box)
            return reader.tile(
                Box(own.top - held.top, own.left - held.left, *own.shape).cut(piece), box
            )

        sparse = replace(self, grid=replace(self.grid, step=self.lattice))
        nodes = part(sparse, cells.grown(self.halo).on_lattice(self.lattice))
        return replace(part(self, cells), nodes=nodes)

    def _completed(self, tile: Tile, dem: Any, dem_rise: Any) -> Tile:
        shared = {"times": self.times, "slope_given": self.slope_given, "facts": self.scene_model}
        return replace(tile, dem=dem, dem_rise=dem_rise, groups=self.groups, **shared)

    def _rise(self, piece: Piece, name: str, cells: Box) -> Float[np.ndarray, "2 cell"]:
        around = self.grid.samples(cells).grown((1, 1))
        heights = plausible_heights(self._spread(piece[name].astype(float), cells, around, np.nan))
        return window_rise(heights, self.grid.window, self.grid.pitch).reshape(2, -1)

    def blank(self, with_slc: bool = False) -> Tile:
        """The tile that is `given` for one cell, without data."""
        shape = self.given(Box(0, 0, 1, 1)).shape
        count, size = shape[0] * shape[1], self.tracks * len(self.pol)

        def unknown(*lead: int) -> Any:
            return np.full((*lead, count), np.nan, jnp.result_type(float))

        zero = np.zeros_like(unknown())
        cells = Cells(unknown(size, size), unknown(self.tracks), unknown(), zero, zero)
        slc = None
        if with_slc and self.margin is not None:
            samples = self.reach(Box(0, 0, *shape)).shape
            slc = np.zeros((self.tracks, len(self.pol), *samples), jnp.result_type(complex))
        maps = {name: unknown() for name in self.maps}
        spacing = None if self.spacing is None or self.slope_given else unknown()
        dem = (unknown(), unknown(2)) if self.has_dem else (None, None)
        tile = self._completed(Tile(cells, shape, self.pol, (0, 0), maps, slc, spacing), *dem)
        return tile if self.lattice == (1, 1) else replace(tile, nodes=tile)

    def _average_in_bands(self, piece: Piece, cells: Box) -> _Average:
        """On a CPU, the fresh memory for a whole tile's products would cost more than they do."""
        grid, samples, step = self.grid, self.grid.samples(cells), self.grid.step[0]
        lines = _BAND_VALUES // (samples.columns * self.tracks * len(self.pol))
        rows, most = len(grid.inside(cells)), max(lines, 4 * grid.window[0]) // grid.pitch[0]
        if rows <= most or most < 1 or self.margin is not None or on_accelerator():
            return self._average(piece, cells, cells)
        height, whole = -(-rows // -(-rows // most)), None
        valid = np.zeros(samples.shape, bool)
        for first in np.minimum(range(0, rows, height), rows - height).tolist():
            band = Box(cells.top + first * step, cells.left, (height - 1) * step + 1, cells.columns)
            part, valid[grid.samples(band).within(samples)], _ = self._average(piece, cells, band)
            whole = whole or [np.empty((*a.shape[:-2], rows, a.shape[-1]), a.dtype) for a in part]
            for joined, own in zip(whole, part, strict=True):
                joined[..., first : first + height, :] = own
        return covariance.Averaged(*whole), valid, None  # type: ignore[misc]

    def _average(self, piece: Piece, cells: Box, band: Box) -> _Average:
        """A `band` of the `cells` that `piece` covers."""
        reach, samples = self.reach(band), self.grid.samples(band)
        mask = self._spread(piece.get("mask", xr.Variable((), True)), cells, reach, False)
        kernel: Callable[..., covariance.Averaged]
        static: dict[str, Any] = {"window": self.grid.window, "stride": self.grid.pitch}
        crop, slc = (..., *samples.within(reach)), None
        if "slc" in piece:
            vectors, weight = compiled(covariance.scattering_vectors, ("pauli",))(
                self._spread(piece["slc"], cells, reach, 0), mask, pauli=self.pauli
            )
            if self.margin is not None:
                whole, weight = jax.device_get((vectors, weight))
                slc, vectors, weight = whole.re + 1j * whole.im, whole[crop], weight[crop]
            values, kernel = vectors, covariance.sample_covariance
            if self.likeness is not None:
                kernel, static["likeness"] = alike_covariance, self.likeness
        else:
            matrices = self._spread(piece["covariance"], cells, samples, 0)
            values, weight = compiled(covariance.weighted_matrices, ("tracks", "pauli"))(
                np.moveaxis(matrices, (0, 1), (2, 3)),
                self._spread(piece["looks"], cells, samples, 0).astype(np.float32) * mask[crop],
                tracks=self.tracks,
                pauli=self.pauli,
            )
            kernel = covariance.average_covariance
        valid = np.asarray(weight) > 0
        wanted = self.grid.inside(band) & self.grid.cores(valid).any((-2, -1))
        return compiled(kernel, tuple(static))(values, weight, wanted, **static), valid, slc

    def _spread(self, variable: xr.Variable, cells: Box, target: Box, fill: Any) -> np.ndarray:
        """A variable of a piece on the samples of `target`, with the image's axes last."""
        held, shared = self.footprint(cells), target.clipped(self.grid.image)
        lead = {dim: size for dim, size in variable.sizes.items() if dim not in IMAGE}
        variable = variable.set_dims(lead | dict(zip(IMAGE, held.shape, strict=True)))
        values = variable.values[(..., *shared.within(held))]
        if shared == target:
            return values
        padded = np.full_like(
            values, fill, shape=(*lead.values(), *target.shape), order=_order(lead)
        )
        padded[(..., *shared.within(target))] = values
        return padded


def _order(lead: Mapping[Any, int]) -> Any:
    """Stored matrices keep their memory layout, which the kernel transposes faster than NumPy."""
    return "K" if "row" in lead else "C"


def _at_cells(
    cores: Float[np.ndarray, "*lead rows columns high wide"],
    usable: Bool[np.ndarray, "rows columns high wide"],
) -> Float[np.ndarray, "*lead rows columns"]:
    """The value at each cell's centre or, where that is no-data, the mean over its valid core."""
    values = at_centre(cores)
    if cores.shape[-2:] == (1, 1):
        return values
    known = np.isfinite(values).all(tuple(range(values.ndim - 2))) & middle(usable).all((-2, -1))
    rows, columns = np.nonzero(~known & usable.any((-2, -1)))
    samples = cores[..., rows, columns, :, :]
    counted = usable[rows, columns] & np.isfinite(samples)
    values = values.copy()
    with np.errstate(invalid="ignore"):
        total = np.where(counted, samples, 0).sum((-2, -1), dtype=float)
        values[..., rows, columns] = total / counted.sum((-2, -1))
    return values
