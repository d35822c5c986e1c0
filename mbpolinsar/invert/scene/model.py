"""What a whole scene shares, and what that tells each of its cells."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from mbpolinsar.invert import constants
from mbpolinsar.invert.estimate import PerCell, Surroundings
from mbpolinsar.invert.method import Cells
from mbpolinsar.invert.pair.observed import ChannelChoice
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.scene.expected import (
    Spread,
    expected_purity,
    expected_spreads,
    least_dispersion,
)
from mbpolinsar.invert.scene.range_shift import RangeShift
from mbpolinsar.invert.scene.temporal import TemporalLosses
from mbpolinsar.invert.task import Task
from mbpolinsar.numerics.split import Split
from mbpolinsar.recipe import Recipe
from mbpolinsar.signal.channels import channel_vector
from mbpolinsar.signal.whitening import pair_kz, track_pairs


def mean_power(cells: Cells) -> PerCell:
    """Of all channels and tracks."""
    return np.trace(np.asarray(cells.covariance)) / len(cells.covariance)


@dataclass(frozen=True)
class SceneModel:
    """`roughness` is the variance (m2) of the ground's height within a window, planes aside.

    `noise_power` is the channel power at which `spreads["noise"]` holds, and `cross_noise` the last
    channel's noise over the others'. `dispersion` is the usual deviance over that of speckle.
    `height_error` (a share of height) and `terrain_error` (m) are common to all cells. If it
    `has_lidar`, that measures the heights' common error, and a method leaves its own guess out.
    `terrain_range` (m) replaces the usual one, where the terrain lies beyond that.
    """

    shift: RangeShift = field(default_factory=RangeShift)
    temporal: TemporalLosses | None = None
    roughness: float = 0.0
    noise_power: float | None = None
    cross_noise: float = 1.0
    spreads: Mapping[str, Spread] = field(default_factory=dict)
    dispersion: float = 1.0
    height_error: float = 0.0
    terrain_error: float = 0.0
    has_lidar: bool = False
    terrain_range: tuple[float, float] | None = None

    def completing(self, recipe: Recipe) -> Recipe:
        """`recipe` with the `terrain_range`."""
        if self.terrain_range is None:
            return recipe
        parameters = {**recipe.parameters, "ground_height": self.terrain_range}
        return recipe.model_copy(update={"parameters": parameters})

    def weakness(self, cells: Cells) -> PerCell:
        """Noise has one power everywhere, so its share grows by this where the echo is weak."""
        power = mean_power(cells)
        with np.errstate(all="ignore"):
            return np.ones_like(power) if self.noise_power is None else self.noise_power / power

    def priors(
        self, task: Task, local: Mapping[str, Float[np.ndarray, "2 cell"]] | None = None
    ) -> dict[str, Prior]:
        """The scene's, except where `local` has a value and a variance that are not NaN."""
        priors, like = {}, np.asarray(task.tile.cells.looks)
        spreads = {**expected_spreads(task), **self.spreads}
        for name in task.names:
            centre: Any
            centre, scale = spreads.get(name, (np.nan, np.nan))
            if name == "noise" and task.has_noise:
                weakness = self.weakness(task.tile.cells)
                centre, scale = np.minimum(centre * weakness, 0.5), scale * weakness
            value, variance = (local or {}).get(name, (np.nan, np.nan))
            near = np.isfinite(value + variance)
            known = np.where(near, value, centre), np.where(near, variance, scale**2)
            priors[name] = Prior.of(*known, constants.FREEDOM, like)
        return priors

    def surroundings(
        self,
        task: Task,
        cells: Cells,
        relief: Float[np.ndarray, "2 cell"],
        dispersion: PerCell | None = None,
    ) -> Surroundings:
        """For cells whose terrain, less the flattening surface, rises by `relief` (m) per window.

        Averaging over such a ramp keeps sinc(kz relief / 2) of the coherence along each axis.
        """
        kz, incidence, slope = map(np.asarray, (pair_kz(cells.kz), cells.incidence, cells.slope))
        temporal = self.temporal or TemporalLosses.none(cells.tracks)
        both, volume, top = temporal.per_pair()[..., None].astype(kz.dtype)
        losses: Any = np.empty((4, *kz.shape), kz.dtype)
        with np.errstate(all="ignore"):
            losses[0] = np.exp(-both) * task.tile.linked()[track_pairs(cells.tracks)][:, None]
            for rise in relief[relief.any(1)]:
                losses[0] *= np.sinc(kz * (rise / (2 * np.pi)))
            if self.shift.resolution:
                losses[0] *= self.shift.overlap(kz, incidence, slope)
        losses[1], losses[2] = losses[0] * np.exp(-volume), top
        losses[3] = np.exp(-self.roughness / 2 * kz**2)
        usual = np.full_like(incidence, self.dispersion) if dispersion is None else dispersion
        usual = np.maximum(usual, least_dispersion(task.tile))
        centre, scale = expected_purity(task) or (np.nan, np.nan)
        recipe, pol = task.recipe, task.tile.pol
        channels = ChannelChoice.of(pol, recipe.volume_channel, recipe.ground_channel)
        columns = np.stack([channel_vector(name, pol) for name in channels.names], 1)
        columns = np.repeat(columns[..., None], len(usual), -1)
        parts: Any = np.array([columns.real, columns.imag], kz.dtype)
        vectors = Split(*parts)
        named = channels.named and len(pol) > 1 and cells.tracks == 2
        return Surroundings(
            losses,
            usual,
            np.full_like(incidence, self.cross_noise),
            self.weakness(cells),
            Prior.of(centre, scale**2, constants.FREEDOM, usual),
            vectors[:, 0] * float(channels.telling),
            vectors if named else None,
        )
