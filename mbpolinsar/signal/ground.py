"""The ground phase: where the line through a pair's coherences meets the unit circle.

Under the two-layer model gamma = gamma_g + (gamma_v - gamma_g) / (1 + mu) (Cloude 2005, eq. 24).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mbpolinsar.errors import InputError
from mbpolinsar.numerics.matrices import eigh
from mbpolinsar.numerics.split import Real, Split, select, stack
from mbpolinsar.signal.coherence import axes_first, bilinear
from mbpolinsar.signal.optimisation import hermitian_part
from mbpolinsar.signal.statistics import cramer_rao_bounds

AMBIGUOUS_MARGIN = 1.5  # log odds; under about 4 to 1 the choice of ground is flagged
_STRONGEST_ORDER = 7.0  # log odds; even a clear order of the channels can mislead
_MOST_COHERENT = 0.9995  # keeps weights finite, and no radar is better


def angle(value: Split) -> Float[Array, "..."]:
    return jnp.arctan2(value.im, value.re)


def unit(value: Split) -> Split:
    """value / |value|, and 1 for zero."""
    power = value.power()
    return select(power < 1e-30, Split.of(1.0), value * jax.lax.rsqrt(jnp.maximum(power, 1e-30)))


def speckle_variances(coherence: Split, looks: Real) -> tuple[Array, Array]:
    """Variances of a sample coherence along its radius and across it (eq. 9)."""
    magnitude = jnp.clip(jnp.sqrt(coherence.power()), 1e-3, _MOST_COHERENT)
    radial, phase = cramer_rao_bounds(magnitude, looks)
    return radial, phase * magnitude * magnitude


def variance_along(coherence: Split, gradient: Split, looks: Real) -> Array:
    """Variance of `gradient`.dot(sample coherence): to first order, of any function of it."""
    radial, tangential = speckle_variances(coherence, looks)
    turned = gradient * unit(coherence).conj()
    return radial * turned.re**2 + tangential * turned.im**2


class Line(NamedTuple):
    """A point on a line in the complex plane, and a unit vector along it."""

    centre: Split
    direction: Split

    @staticmethod
    def through(start: Split, end: Split) -> "Line":
        return Line(start, unit(end - start))

    @staticmethod
    def fit(points: Split) -> "Line":
        """The total-least-squares line through `points`, shaped (point, *cells)."""
        centre = points.sum(0) / points.shape[0]
        offsets = points - centre
        return Line(centre, _principal_axis((offsets * offsets).sum(0)))

    def normal(self) -> Split:
        return Split(-self.direction.im, self.direction.re)

    def crossings(self) -> Split:
        """The two points on the unit circle, shaped (2, *cells): the one ahead, then behind."""
        foot = self.centre - self.direction * self.centre.dot(self.direction)
        half_chord = self.direction * jnp.sqrt(jnp.maximum(1 - foot.power(), 1e-12))
        return unit(stack([foot + half_chord, foot - half_chord]))


def _principal_axis(square: Split) -> Split:
    """A square root of the sum of squared complex offsets lies along their greatest spread."""
    turn = unit(square)
    return unit(select(turn.re >= 0, turn + 1.0, Split(turn.im, 1 - turn.re)))


def region_line(whitened: Split, identity: Split) -> tuple[Line, Split, Float[Array, "*cells"]]:
    """The line closest to the whole coherence region of a whitened Omega, (pol, pol, *cells).

    Also the coherences of the uncorrelated channels that span the region along it, two of them
    its ends, and the squared Frobenius distance of the matrix from the line.
    """
    centre = Split(jnp.trace(whitened.re), jnp.trace(whitened.im)) / jnp.trace(identity.re)
    offsets = whitened - identity * centre
    line = Line(centre, _principal_axis((offsets * offsets.adjoint().conj()).sum(1).sum(0)))
    along = offsets * line.direction.conj()
    channels = eigh(hermitian_part(along))[1]
    points = centre[None] + bilinear(channels, offsets[:, :, None], channels)
    return line, points, (along - hermitian_part(along)).power().sum(1).sum(0)


def furthest(points: Split, ground: Split) -> tuple[Split, Bool[Array, "point ..."]]:
    """The point that is furthest from `ground`, and a mask that marks it alone."""
    distances = (points - ground).power()
    best, reach, index = points[0] + 0 * distances[0], distances[0], jnp.zeros_like(distances[0])
    for rank in range(1, len(distances)):
        rival = points[rank], distances[rank], rank
        best, reach, index = select(distances[rank] > reach, rival, (best, reach, index))
    return best, jnp.arange(len(distances)).reshape(-1, *[1] * index.ndim) == index


def ground_penalty(
    ground: Split, volume: Split, centre: Split, leaning: Split, kz: Real, looks: Real
) -> Float[Array, "..."]:
    """Negative log odds, up to a constant, that `ground` lies under the coherence `volume`.

    Two things speak. The volume stands above the ground, and a phase centre is the less likely
    the higher it is, the more so if highly coherent. And the channel that is expected to hold
    the most volume, `leaning` from the `centre` of the coherences, leans away from the ground.
    """
    lift = angle(volume * ground.conj()) * jnp.sign(kz)
    power = jnp.clip(volume.power(), 1e-6, _MOST_COHERENT**2)
    rate = 1 + 0.15 * jax.lax.rsqrt(1 - power)
    speckle = lift * lift * power / (2 * speckle_variances(volume, looks)[1])
    height = jnp.where(lift >= 0, lift * rate, jnp.minimum((lift + 2 * jnp.pi) * rate, speckle))
    upward = unit(centre - ground)
    order = leaning.dot(upward) * jax.lax.rsqrt(variance_along(centre, upward, looks))
    return height - _STRONGEST_ORDER / 2 * jnp.tanh(2 * order / _STRONGEST_ORDER)


def ground_gradients(volume: Split, surface: Split) -> Split:
    """How `ground_phase` changes with each of its two coherences, shaped (2, *cells)."""
    line = Line.through(volume, surface)
    ground = line.crossings()[0]
    levers = stack([surface - ground, ground - volume]).dot(line.direction)
    scale = jnp.sqrt((surface - volume).power()) * ground.dot(line.direction)
    return line.normal() * (levers / jnp.maximum(scale, 1e-9))


@jax.jit
def ground_phase(
    volume: Complex[ArrayLike, "..."], surface: Complex[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """The ground phase (rad) from a volume-dominated and a surface-dominated coherence (eq. 30).

    It is where the line from `volume` through `surface` leaves the unit circle; exchange them for
    the other intersection. The course prints the equation with the two exchanged.
    """
    start, end = (Split.of(value) for value in jnp.broadcast_arrays(volume, surface))
    return angle(Line.through(start, end).crossings()[0])


class GroundPhases(NamedTuple):
    """The likelier intersection (rad), the other, and whether the odds between them are poor.

    `volume` is the given coherence that is furthest from the ground.
    """

    phase: Float[Array, "*cells"]
    alternative: Float[Array, "*cells"]
    ambiguous: Bool[Array, "*cells"]
    volume: Complex[Array, "*cells"]


@jax.jit
def line_fit_ground(
    coherences: Complex[ArrayLike, "*cells channel"],
    kz: Real,
    looks: Real,
    volume: Complex[ArrayLike, "*cells"] | None = None,
) -> GroundPhases:
    """Both ground phases of the total-least-squares line through two or more coherences.

    The choice between them weighs the height at which each puts the canopy, given the sign of
    `kz`, against the side on which `volume`, such as the HV coherence, falls (section 7).
    """
    shape = jnp.shape(coherences)
    if not shape or shape[-1] < 2:
        raise InputError(f"A line needs two or more coherences on the last axis; got {shape}.")
    others = (jnp.shape(value) for value in (kz, looks, 0 if volume is None else volume))
    points = axes_first(coherences, 1, jnp.broadcast_shapes(shape[:-1], *others))
    line = Line.fit(points)
    leaning = (line.centre if volume is None else Split.of(volume)) - line.centre
    grounds = line.crossings()
    tops = furthest(points[:, None], grounds)[0]
    penalty = ground_penalty(grounds, tops, line.centre, leaning, kz, looks)
    margin = penalty[1] - penalty[0]
    grounds, tops = select(margin >= 0, (grounds, tops), (grounds[::-1], tops[::-1]))
    phase, alternative = angle(grounds)
    return GroundPhases(phase, alternative, jnp.abs(margin) < AMBIGUOUS_MARGIN, tops[0].complex())
