"""Losses of coherence that do not come from the vertical profile."""

import jax.numpy as jnp

from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.parameters import Model, parameter
from mbpolinsar.numerics.split import Real


class Decorrelation(Model):
    """A term of `TwoLayer.decorrelation`. Subclass it and write `factors`."""

    def factors(self, kz: Real, geometry: Geometry) -> tuple[Real, Real]:
        """Real factors on the ground and the volume coherence between two different tracks."""
        return 1.0, 1.0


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
