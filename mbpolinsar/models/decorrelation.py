"""Losses of coherence that do not come from the vertical profile."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from mbpolinsar.errors import InputError
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.parameters import Model, parameter
from mbpolinsar.numerics.split import Real


class TrackPair(NamedTuple):
    """The positions of two tracks in the stack, from 0, in arrays that broadcast against kz.

    `times` holds every track's, in seconds, or is None.
    """

    first: Int[np.ndarray, "..."]
    second: Int[np.ndarray, "..."]
    times: Any = None

    def seconds(self) -> tuple[Real, Real]:
        """When the first and the second track were acquired, from the stack's first."""
        if self.times is None:
            raise InputError("This model needs the tracks' times: give the stack a `time`.")
        times = jnp.asarray(self.times, float)
        return times[self.first], times[self.second]

    def days_apart(self) -> Real:
        first, second = self.seconds()
        return jnp.abs(jnp.subtract(second, first)) / 86400


class Decorrelation(Model):
    """A term of `TwoLayer.decorrelation`. Subclass it and write `factors` or `pair_factors`."""

    def factors(self, kz: Real, geometry: Geometry) -> tuple[Real, Real]:
        """Real factors on the ground and the volume coherence between two different tracks."""
        return 1.0, 1.0

    def pair_factors(self, kz: Real, geometry: Geometry, pair: TrackPair) -> tuple[Real, Real]:
        """`factors`, for a term that depends on which tracks it acts on, or on their times."""
        return self.factors(kz, geometry)

    def needs_tracks(self) -> bool:
        return type(self).pair_factors is not Decorrelation.pair_factors

    def damping(self) -> Real | None:
        """A loss that grows with height: scatterers at z keep exp(-damping z / height)."""
        return None


class ThermalNoise(Decorrelation):
    """White noise of equal power in every channel and track.

    `noise` is its share of the mean received power per channel: 1 / (1 + SNR).
    """

    noise: Real = parameter(0.01, 0.0, 0.5, "1", "noise share of the received power", starts=1)


class RangeDecorrelation(Decorrelation):
    """The shift between two tracks' range spectra, where no common-band filter removed it.

    gamma = 1 - |kz| resolution sin(theta) / (2 pi tan(theta - slope)), for a rectangular spectrum.
    """

    range_resolution: Real = parameter(
        1.0, 0.0, 30.0, "m", "slant-range resolution", starts=1, free=False
    )

    def factors(self, kz: Real, geometry: Geometry) -> tuple[Real, Real]:
        lever = jnp.sin(geometry.incidence) / jnp.tan(geometry.local_incidence())
        overlap = jnp.maximum(1 - jnp.abs(kz * lever) * self.range_resolution / (2 * jnp.pi), 0.0)
        return overlap, overlap


class TemporalDecorrelation(Decorrelation):
    """One factor on the volume coherence of every pair of tracks; the ground stays still."""

    temporal_coherence: Real = parameter(
        0.95, 0.2, 1.0, "1", "temporal coherence of the volume", starts=1
    )

    def factors(self, kz: Real, geometry: Geometry) -> tuple[Real, Real]:
        return 1.0, self.temporal_coherence


class CanopyMotion(Decorrelation):
    """Gaussian motion between passes, its variance growing linearly from the ground to the top.

    Scatterers at z keep exp(-motion_variance z / (2 height)) of their coherence. A line-of-sight
    displacement of s metres RMS at the top gives motion_variance = (4 pi s / wavelength)^2.
    """

    motion_variance: Real = parameter(
        0.2, 0.0, 6.0, "rad2", "phase variance from motion at the canopy top", starts=1
    )

    def damping(self) -> Real:
        return self.motion_variance / 2


class KnownLosses(Decorrelation):
    """What a scene model says of each pair of tracks, in arrays that broadcast against kz.

    These are a factor on each layer's coherence, the volume's further loss (nepers) at its `top`,
    and a further factor on the ground for its `roughness` under the trees.
    """

    ground: Real
    volume: Real
    top: Real
    roughness: Real

    def factors(self, kz: Real, geometry: Geometry) -> tuple[Real, Real]:
        return self.ground * self.roughness, self.volume

    def damping(self) -> Real:
        return self.top
