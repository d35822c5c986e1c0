"""The coherence of any model as seen from a mast, where phase is not linear in height.

In the far field kz is a constant. From a mast it falls with range: it grows towards the top of the
plants, and varies across a wide footprint, as does the incidence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.mast import Mast
from mbpolinsar.numerics.split import Real, Split, phasor
from mbpolinsar.numerics.sums import materialise

# What is left of exp(i phase) after its chord across the layer is interpolated by a few harmonics,
# and the integral of each of those is the layer's own coherence at a shifted kz.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2
_HARMONICS = 2.5 * np.arange(-3, 4)
_TO_HARMONICS = np.linalg.inv(np.exp(1j * np.outer(_NODES, _HARMONICS)))
_THINNEST = 0.01  # m
_SPREAD_ERROR = 0.05  # relative, of the measured variance of the ranges
_PROBES = np.array([0.05, 1.0])  # kz times depth; a user's model may be 0 / 0 at zero

# From kz (..., pair, band, cell) to each layer's coherences (..., pair, channel, band, cell).
Layers = Callable[[Array, Geometry], list[Split]]


class Canopy(NamedTuple):
    """`layers` and each one's share of the power, from `soil` to `depth` metres above it."""

    layers: Layers
    shares: list[Float[Array, "#channel #band #cell"]]
    soil: Real
    depth: Real

    def mixed(self, coherences: list[Split]) -> Split:
        """The coherences of all layers together."""
        first, *others = (own * share for own, share in zip(coherences, self.shares, strict=True))
        return sum(others, first)

    def thickened(self) -> "Canopy":
        """Deep enough that a kz of a few radians per depth keeps the soil's phase in float32."""
        return self._replace(depth=jnp.maximum(self.depth, _THINNEST + jnp.abs(self.soil) / 20))


class Footprint(NamedTuple):
    """Where the echoes come from: `squares` (m^2) are the squared ranges of equal shares of them.

    They were measured in a mix of `channels`. A plot has upright sides, so that a scatterer's
    ground range is independent of its height. Where the `beam` (1, else 0) ends the footprint, its
    angle is.
    """

    squares: Float[Any, " slice *cell"]
    channels: Float[Any, " channel *cell"]
    beam: Float[Any, "*cell"]

    def depth_share(self, mean: Real, variance: Real) -> Float[Array, " cell"]:
        """The share of the variance of the `squares` that comes from the canopy's own depth.

        `mean` (m) and `variance` are those of the echoes' vertical distance under the antenna.
        """
        gain = 1 + self.beam * (self.squares.mean(0) / (mean**2 + variance) - 1)
        return 4 * (gain * mean) ** 2 * variance / (self.squares.var(0) + 1e-12)

    def ground_ranges(
        self, below: Real, mean: Real, variance: Real
    ) -> Float[Array, "slice ... cell"]:
        """Those (m) of the scatterers `below` metres under the antenna, shaped (1, ..., cell).

        They have the spread that the canopy's `depth_share` leaves.
        """
        squares = self.squares.reshape(len(self.squares), *[1] * (jnp.ndim(below) - 2), -1)
        centre, drop, drop_variance = squares.mean(0), mean**2 + variance, 4 * mean**2 * variance
        gain = 1 + self.beam * (centre / drop - 1)
        width = jnp.sqrt(jnp.maximum(1 - self.depth_share(mean, variance), 1e-6))
        width = width * (1 + self.beam * (below**2 / jnp.sqrt(drop**2 + drop_variance) - 1))
        slant = centre + gain * (below**2 - drop) + (squares - centre) * width
        return jnp.sqrt(jnp.maximum(slant - below**2, 1e-4 * centre))


def _height_moments(
    canopy: Canopy, channels: Float[Array, "channel cell"], geometry: Geometry
) -> tuple[Float[Array, " cell"], Float[Array, " cell"]]:
    """The echoes' mean height (m) and its variance: ln gamma = i kz mean - kz^2 variance / 2."""
    depth = canopy.depth * jnp.ones((1, 1, 1))
    kz = _PROBES.reshape(-1, 1, 1, 1) / depth
    coherence = (canopy.mixed(canopy.layers(kz, geometry)) * channels[:, None]).sum(2)
    coherence = coherence * phasor(-kz * canopy.soil)
    ratio = coherence[1] / coherence[0]
    mean = canopy.soil + depth * jnp.arctan2(ratio.im, ratio.re) / np.ptp(_PROBES)
    variance = depth**2 * jnp.maximum(-jnp.log(ratio.power()), 0.0) / np.ptp(_PROBES**2)
    return mean.mean((0, 1)), variance.mean((0, 1))


def pair_phases(mast: Mast, wavenumber: Any, z: Any) -> Float[Array, "... pair band cell"]:
    """The phase (rad) between the positions i < j of a scatterer `z` metres up, at exact ranges."""
    first, second = (i.reshape(-1, 1) for i in np.triu_indices(len(mast.elevation), 1))
    return wavenumber * (mast.excess_range(z, second) - mast.excess_range(z, first))


def near_field_coherences(
    canopy: Canopy,
    mast: Mast,
    wavenumber: Float[Array, "point band cell"],
    geometry: Geometry,
    footprint: Footprint | None = None,
) -> tuple[list[Split], Real]:
    """Each layer's coherences (pair, channel, band, cell) at exact ranges, and a penalty.

    They are averaged over the two-way wavenumbers (rad/m) of each band's points, and over the
    `footprint`, whose mean secant gives the incidence. Without one, all scatterers stand above the
    reference point and are seen in `geometry`. The mast's fields have a cell axis, last.

    In a beam, a canopy that nears the antenna can mimic any coherence, but it would spread the
    echoes over more ranges than were measured. The penalty is that excess, in standard deviations.
    """
    canopy, penalty = canopy.thickened(), jnp.zeros(())
    # The axes are slice, point, node, pair, band and cell.
    nodes, harmonics = (jnp.asarray(a.reshape(-1, 1, 1, 1)) for a in (_NODES, _HARMONICS))
    z = (canopy.soil + nodes * canopy.depth)[None, None]
    if footprint is not None:
        elevation = mast.elevation.mean(0)
        mean, variance = _height_moments(canopy, footprint.channels, geometry)
        moments = materialise((elevation - mean, variance))
        penalty = (
            footprint.beam * jnp.maximum(footprint.depth_share(*moments) - 1, 0) / _SPREAD_ERROR
        )
        across = footprint.ground_ranges(elevation[None], *moments)
        geometry = Geometry(jnp.arccos(1 / jnp.hypot(1, across / elevation).mean(0)))
        mast = mast._replace(ground_range=footprint.ground_ranges(elevation - z, *moments))  # type: ignore[arg-type]
    phase = materialise(pair_phases(mast, 1.0, z)) * wavenumber[:, None, None]
    chord = materialise((phase[:, :, -1] - phase[:, :, 0]).mean((0, 1)))
    rest = phasor(phase - chord * nodes).sum(0).sum(0) / (phase.shape[0] * phase.shape[1])
    kz = (chord + harmonics) / canopy.depth
    weights = (Split.of(_TO_HARMONICS[..., None, None, None]) * rest[None]).sum(1)
    weights = materialise(weights * phasor(-kz * canopy.soil))
    return [(weights[:, :, None] * layer).sum(0) for layer in canopy.layers(kz, geometry)], penalty
