"""The vertical profiles that ship with the package."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mbpolinsar.errors import InputError
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.layer import Profile
from mbpolinsar.models.parameters import parameter
from mbpolinsar.numerics.batches import is_traced
from mbpolinsar.numerics.split import Real, Split, phasor, polynomial, select
from mbpolinsar.numerics.sums import materialise


@jax.custom_jvp
def exponential_coherence(phase: Real, depth: Real) -> Split:
    """Coherence of F(u) = exp(depth u) on (0, 1), with phase = kz h and depth = attenuation h.

    The RVoG integral (Alonso-Gonzalez eq. 24) about the layer's middle, where nothing overflows:
    exp(i x/2) (a cos(x/2) + i a coth(a/2) sin(x/2)) / (a + i x), for x = phase and a = depth.
    """
    x, a = jnp.asarray(phase), jnp.asarray(depth)
    thin = jnp.abs(a) < 0.3
    thin_a, thick_a = jnp.where(thin, a, 0.0), jnp.where(thin, 1.0, a)
    a_coth = jnp.where(
        thin,
        polynomial(thin_a * thin_a, [2, 1 / 6, -1 / 360, 1 / 15120]),
        thick_a * jnp.tanh(thick_a / 2) ** -1,
    )
    half = phasor(x / 2)
    size = a * a + x * x
    near_zero = size < 1e-3
    # With a reciprocal no derivative divides; XLA would compile each division as a loop of its own.
    inverse = jnp.where(near_zero, 1.0, size) ** -1
    ratio = Split(a * half.re, a_coth * half.im) * Split(a, -x) * inverse
    return half * select(near_zero, Split(1 - x * x / 24, a * x / 12), ratio)


@exponential_coherence.defjvp
def _exponential_slopes(primals: tuple, tangents: tuple) -> tuple[Split, Split]:
    """The two partial derivatives are stored, or XLA would work them out for each parameter."""
    value, linear = jax.linearize(exponential_coherence.fun, *primals)
    (x_one, a_one), (x_zero, a_zero) = (
        map(fill, primals) for fill in (jnp.ones_like, jnp.zeros_like)
    )
    along_x, along_a = materialise((linear(x_one, a_zero), linear(x_zero, a_one)))
    return value, along_x * tangents[0] + along_a * tangents[1]


def mean_transmission(depth: Real) -> Float[Array, "..."]:
    """The mean of exp(-depth u) over 0 < u < 1."""
    thin = jnp.abs(depth) < 0.03
    safe = jnp.where(thin, 1.0, depth)
    return jnp.where(thin, 1 - depth / 2 + depth * depth / 6, (1 - jnp.exp(-safe)) * safe**-1)


class Uniform(Profile):
    """F(z) = 1, whose coherence is exp(i kz h / 2) sinc(kz h / 2)."""

    def density(self, z: Float[Array, "..."], geometry: Geometry) -> Float[Array, "..."]:
        return jnp.ones_like(z)

    def coherence(self, kz: Real, geometry: Geometry) -> Complex[Array, "..."]:
        return exponential_coherence(kz * self.height, 0.0).complex()


class Exponential(Profile):
    """RVoG's volume: F(z) = exp(-2 sigma (h - z) / cos theta) (Alonso-Gonzalez eq. 23)."""

    extinction: Real = parameter(0.3, 0.0, 1.0, "dB/m", "mean extinction")

    def density(self, z: Float[Array, "..."], geometry: Geometry) -> Float[Array, "..."]:
        return jnp.exp(self._attenuation(geometry) * (z - self.height))

    def coherence(self, kz: Real, geometry: Geometry) -> Complex[Array, "..."]:
        depth = self._attenuation(geometry) * self.height
        return exponential_coherence(kz * self.height, depth).complex()

    def damped_coherence(
        self, kz: Real, geometry: Geometry, damping: Real
    ) -> Complex[Array, "..."]:
        """A loss that is exponential in height only lowers the crown's attenuation."""
        if type(self).coherence not in (Exponential.coherence, OffsetCanopy.coherence):
            return super().damped_coherence(kz, geometry, damping)
        share = self.crown_fraction if isinstance(self, OffsetCanopy) else 1.0
        crown = self._top() * share
        depth = self._attenuation(geometry) * crown
        damped = depth - damping * share
        kept = (
            jnp.exp(jnp.negative(damping))
            * mean_transmission(damped)
            * mean_transmission(depth) ** -1
        )
        coherence = exponential_coherence(kz * crown, damped) * kept
        offset = isinstance(self, OffsetCanopy)
        return (coherence * phasor(kz * self.base()) if offset else coherence).complex()

    def _top(self) -> Real:
        """Height (m) above which the density is zero."""
        return self.height

    def _attenuation(self, geometry: Geometry) -> Float[Array, "..."]:
        """The rate (1/m) at which the density grows towards the top."""
        return geometry.attenuation(self.extinction)


class OffsetCanopy(Exponential):
    """An exponential canopy in the top `crown_fraction` of the height, over bare trunks.

    Cloude's course, eq. 35, with the canopy depth d = crown_fraction * height.
    """

    crown_fraction: Real = parameter(0.6, 0.05, 1.0, "1", "canopy depth over height")

    density = Exponential.density

    def base(self) -> Real:
        return self._top() * (1 - self.crown_fraction)

    def coherence(self, kz: Real, geometry: Geometry) -> Complex[Array, "..."]:
        crown = self._top() * self.crown_fraction
        canopy = exponential_coherence(kz * crown, self._attenuation(geometry) * crown)
        return (canopy * phasor(kz * self.base())).complex()


class Crowns(OffsetCanopy):
    """`auto`'s volume: an offset canopy whose density may also fall towards the top.

    It falls by `crown_taper` nepers from the base of the crowns to their tips, which take up the
    top `crown_tip` of the `height` and return nothing. A taper and an extinction cancel in the
    data, so a fit has one unknown for both: an `extinction` below zero stands for a taper. That
    ends at 1.5 nepers, since the radar could not place a fainter top.
    """

    extinction: Real = parameter(0.3, -0.6, 1.0, "dB/m", "mean extinction")
    # Without a gap under the crowns, a fit takes their base for the ground.
    crown_fraction: Real = parameter(0.8, 0.3, 1.0, "1", "canopy depth over height", starts=1)
    crown_taper: Real = parameter(
        0.0,
        0.0,
        1.5,
        "1",
        "nepers by which the crowns thin towards their top",
        starts=1,
        free=False,
    )
    crown_tip: Real = parameter(
        0.0, 0.0, 0.5, "1", "share of the height in tips without an echo", starts=1, free=False
    )
    TAPER_PER_EXTINCTION: ClassVar[float] = -2.5

    coherence = OffsetCanopy.coherence

    def density(self, z: Float[Array, "..."], geometry: Geometry) -> Float[Array, "..."]:
        return super().density(z, geometry) * (z <= self._top())

    def _top(self) -> Real:
        return self.height * (1 - self.crown_tip)

    def _attenuation(self, geometry: Geometry) -> Float[Array, "..."]:
        extinction = jnp.where(jnp.less(self.extinction, 0), 0.0, self.extinction)
        taper = self.crown_taper + self.TAPER_PER_EXTINCTION * (self.extinction - extinction)
        depth = self._top() * self.crown_fraction + 1e-6
        return geometry.attenuation(extinction) - taper * depth**-1


class Gaussian(Profile):
    """F(z) = exp(-(z / h - centre)^2 / (2 width^2)), cut at the ground and at the height h."""

    centre: Real = parameter(0.65, 0.0, 1.0, "1", "height of the peak over height")
    width: Real = parameter(0.2, 0.05, 1.0, "1", "standard deviation over height")

    def density(self, z: Float[Array, "..."], geometry: Geometry) -> Float[Array, "..."]:
        return jnp.exp(-0.5 * ((z / self.height - self.centre) / self.width) ** 2)


class TaperedCrown(Profile):
    """An attenuating crown that narrows towards the top: F = (1 - z / h)^taper exp(-p (h - z)).

    The first factor is the crown's cross-section: `taper` is 0 for a cylinder (the exponential
    profile), 1 for a paraboloid and 2 for a cone. p = 2 sigma / cos theta.
    """

    extinction: Real = parameter(0.3, 0.0, 1.0, "dB/m", "mean extinction")
    taper: Real = parameter(1.0, 0.0, 3.0, "1", "exponent of the crown's taper", starts=1)

    def density(self, z: Float[Array, "..."], geometry: Geometry) -> Float[Array, "..."]:
        loss = geometry.attenuation(self.extinction) * (self.height - z)
        return jnp.exp(self.taper * jnp.log1p(-z / self.height) - loss)


class Legendre(Profile):
    """F = 1 + sum_n a_n P_n(2 z / h - 1), as in polarisation coherence tomography.

    `legendre` holds a_1, a_2, ...; its length is the order. Nothing keeps the sum positive.
    """

    legendre: tuple[Real, ...] = parameter(
        (0.5, 0.0), -3.0, 3.0, "1", "Legendre coefficient", starts=1
    )

    def density(self, z: Float[Array, "..."], geometry: Geometry) -> Float[Array, "..."]:
        x = 2 * z / self.height - 1
        previous, current, total = jnp.ones_like(x), x, jnp.ones_like(x)
        for n, coefficient in enumerate(self.legendre, 1):
            total = total + coefficient * current
            previous, current = current, ((2 * n + 1) * x * current - n * previous) / (n + 1)
        return total


def _as_table(power: Any) -> Any:
    if is_traced(power):  # its values cannot be seen
        return jnp.asarray(power)
    table = np.asarray(power, float)
    if table.ndim != 1 or table.size < 2 or not (np.isfinite(table) & (table >= 0)).all():
        raise InputError(
            "A tabulated profile is a list of two or more linear, non-negative powers."
        )
    if not table.any():
        raise InputError("A tabulated profile needs some power: all its values are zero.")
    return tuple((table / table.max()).tolist())


class Tabulated(Profile):
    """A measured shape (lidar, tomography), stretched to the height and interpolated linearly.

    `power` holds linear powers at equal steps from the ground to the top, both included.
    It may be traced, so that a fit can be differentiated with respect to it.
    """

    power: tuple[float, ...] = eqx.field(converter=_as_table, kw_only=True)

    def panels(self) -> int:
        return len(self.power) - 1

    def density(self, z: Float[Array, "..."], geometry: Geometry) -> Float[Array, "..."]:
        levels = jnp.linspace(0, 1, len(self.power))
        return jnp.interp(z / self.height, levels, jnp.asarray(self.power))
