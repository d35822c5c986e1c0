"""Heights from coherences, on plain arrays: all broadcast, and work under jit, vmap and grad.

kz is in rad/m, of either sign; angles are radians, heights metres and extinction dB/m. `volume` is
the coherence of a channel taken to hold no ground. Equations are Cloude's (2005) unless stated.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from mbpolinsar.errors import unknown_name
from mbpolinsar.invert.bounds import Constraints, without_values
from mbpolinsar.invert.pair.canopy import Target, inverse_sinc, match_coherence, match_magnitude
from mbpolinsar.invert.pair.settings import (
    X_BAND_MODEL,
    canopy_constraints,
    x_band_constraints,
)
from mbpolinsar.models import Exponential, Geometry, Profile, TwoLayer
from mbpolinsar.numerics.angles import refuses_degrees
from mbpolinsar.numerics.batches import Shared
from mbpolinsar.numerics.split import Real, Split, phasor
from mbpolinsar.signal.geometry import ambiguity_height
from mbpolinsar.signal.ground import angle
from mbpolinsar.signal.median import wrap

Coherence = Complex[ArrayLike, "..."]

# Two-way attenuation in dB times cos(incidence) is a f^b, with f in MHz (Table II).
_ATTENUATION = {"HH": (0.18, 0.53), "VV": (0.3, 0.47)}


def broadcasting(
    kernel: Callable[[PyTree], PyTree], arguments: PyTree, shape: tuple[int, ...] = ()
) -> Any:
    """Broadcast and flatten real `arguments` for a kernel; give its results their shape back."""
    leaves = jax.tree.leaves(arguments)
    shape = jnp.broadcast_shapes(shape, *map(jnp.shape, leaves))
    dtype = jnp.result_type(*leaves, float)

    def flatten(leaf: Real) -> Array:
        return jnp.broadcast_to(jnp.asarray(leaf, dtype), shape).reshape(math.prod(shape))

    results = kernel(jax.tree.map(flatten, arguments))
    return jax.tree.map(lambda leaf: leaf.reshape(shape), results)


def elevation(volume: Split, kz: Real) -> Float[Array, "..."]:
    """Height of a phase centre over the terrain, whose phase is already taken out.

    It ranges from a quarter of the ambiguity height below the terrain to three quarters above.
    """
    period = ambiguity_height(kz)
    return wrap(angle(volume) / kz - period / 4, period) + period / 4


@jax.jit
def dem_difference_height(volume: Coherence, surface: Coherence, kz: Real) -> Float[Array, "..."]:
    """The height of one phase centre above another, arg(volume conj(surface)) / kz (eq. 31)."""
    return elevation(Split.of(volume) * Split.of(surface).conj(), kz)


@jax.jit
def sinc_height(volume: Coherence, kz: Real) -> Float[Array, "..."]:
    """2 sinc^-1(|volume|) / |kz|: the height of a random volume without extinction (eq. 36)."""
    return 2 * inverse_sinc(jnp.abs(jnp.asarray(volume))) / jnp.abs(kz)


@refuses_degrees
@jax.jit
def amplitude_height(
    volume: Coherence, kz: Real, incidence: Real, extinction: Real
) -> Float[Array, "..."]:
    """The height, up to 2 pi / |kz|, at which a random volume has this magnitude (eq. 36)."""

    def kernel(cell: tuple) -> Array:
        volume, kz, geometry, extinction = cell
        given = {"extinction": extinction, "height": (0.0, ambiguity_height(kz))}
        return match_magnitude(Target.of(volume, TwoLayer(), given, kz, geometry)).x[0]

    return broadcasting(kernel, (Split.of(volume), kz, Geometry(incidence), extinction))


@jax.jit
def phase_amplitude_height(
    volume: Coherence, ground_phase: Real, kz: Real, epsilon: Real = 0.4
) -> Float[Array, "..."]:
    """The phase centre's height plus `epsilon` times the sinc height (eq. 37).

    With `epsilon` 0.5 it is exact without extinction, whatever the canopy's depth.
    """
    centre = elevation(Split.of(volume) * phasor(-jnp.asarray(ground_phase)), kz)
    return centre + epsilon * sinc_height(volume, kz)


@jax.jit
def _invert(shared: Shared[TwoLayer], arguments: tuple) -> dict[str, Array]:
    def kernel(cell: tuple) -> dict[str, Real]:
        own, constraints, volume, kz, geometry = cell
        target = Target.of(volume, shared.value.replace(**own), constraints, kz, geometry)
        x = match_coherence(target).x
        values = {
            name: v for name, v in target.model(x).values().items() if name != "ground_height"
        }
        return values | {"residual": jnp.sqrt((target.modelled(x) - volume).power() + 1e-30)}

    return broadcasting(kernel, arguments)


@refuses_degrees
def invert_volume(
    volume: Coherence,
    ground_phase: Real,
    kz: Real,
    incidence: Real,
    profile: Profile | None = None,
    parameters: Constraints | None = None,
    slope: Real = 0.0,
) -> dict[str, Array]:
    """The parameters of the profile whose coherence is closest to `volume`, and the `residual`.

    By default these are `height` and `extinction` (eq. 33). A value in `parameters` fixes one and a
    (lower, upper) pair bounds it; at most two may be free. `OffsetCanopy` with a fixed extinction
    gives eq. 35, the canopy depth being `crown_fraction` times `height`.
    """
    model = TwoLayer(Exponential() if profile is None else profile)
    relative = Split.of(volume) * phasor(-jnp.asarray(ground_phase))
    constraints = canopy_constraints(model, parameters or {})
    arguments = model.values(), constraints, relative, kz, Geometry(incidence, slope)
    return _invert(without_values(model), arguments)


class XBandHeight(NamedTuple):
    """Height (m), the volume's decorrelation, and the depth (m) of its phase centre."""

    height: Float[Array, "..."]
    alpha: Float[Array, "..."]
    penetration_depth: Float[Array, "..."]


def penetration_depth(profile: Profile, kz: Real, geometry: Geometry) -> Float[Array, "..."]:
    """How far (m) below the top of a profile its phase centre lies."""
    local = kz * geometry.stretch()
    below_top = Split.of(profile.coherence(local, geometry)).conj() * phasor(local * profile.height)
    return elevation(below_top, local)


@refuses_degrees
@jax.jit
def fixed_extinction_height(
    volume: Coherence, ground_phase: Real, kz: Real, incidence: Real, extinction: Real
) -> XBandHeight:
    """Solve volume = alpha gamma_v(height) exp(i ground_phase) (Garestier et al. 2008, eq. 6, 7).

    A real alpha leaves the phase alone, so the phase sets the height. An array of extinctions
    gives the height against the assumed extinction (their figures 8 and 12).
    """
    relative, geometry = Split.of(volume) * phasor(-jnp.asarray(ground_phase)), Geometry(incidence)
    constraints = x_band_constraints(X_BAND_MODEL, {"extinction": extinction})
    arguments = X_BAND_MODEL.values(), constraints, relative, kz, geometry
    found = _invert(without_values(X_BAND_MODEL), arguments)
    depth = penetration_depth(Exponential(found["height"], extinction), kz, geometry)
    return XBandHeight(found["height"], found["temporal_coherence"], depth)


def foliage_extinction(frequency: Real, depth: Real, pol: str | None = None) -> Float[Array, "..."]:
    """Mean extinction (dB/m) of a canopy `depth` metres deep at `frequency` Hz (eq. 34, Table II).

    The law gives the two-way attenuation of a whole canopy, at L band and below. `pol` is "HH",
    "VV", or None for their mean.
    """
    if pol is not None and pol not in _ATTENUATION:
        raise unknown_name("polarisation", pol, _ATTENUATION)
    laws = list(_ATTENUATION.values()) if pol is None else [_ATTENUATION[pol]]
    attenuation = sum(a * (jnp.asarray(frequency) / 1e6) ** b for a, b in laws) / len(laws)
    return attenuation / (2 * jnp.asarray(depth))
