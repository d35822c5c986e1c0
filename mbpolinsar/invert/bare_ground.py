"""Recognise cells without a canopy, where the two-layer model has nothing to separate.

There every channel has the terrain's phase, and what coherence it lacks is noise: the same on all
baselines. Equation 25 would explain that noise by a faint canopy of arbitrary height.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mbpolinsar.invert import constants
from mbpolinsar.invert.bounds import Search
from mbpolinsar.invert.estimate import Flag, PerCell
from mbpolinsar.invert.misfits.canonical import Predicted, channel_rows
from mbpolinsar.invert.misfits.least_squares import LeastSquares, speckle_residual
from mbpolinsar.numerics.split import Split, phasor
from mbpolinsar.numerics.sums import materialise, total
from mbpolinsar.solve.levenberg import Point


class BareGround(NamedTuple):
    """The best surface without a canopy, its cost by eq. 25, and its best channel's coherence.

    It `explains` a cell if a canopy fits no better to speak of.
    """

    terrain: PerCell
    cost: PerCell
    coherence: PerCell
    explains: Flag
    poor: Flag


def surface_spreads(
    coherence: PerCell, kz: Float[Array, "track cell"], looks: PerCell
) -> tuple[PerCell, PerCell]:
    """Standard deviations (m) of height and terrain, given the best channel's coherence.

    Terrain: the Cramer-Rao bound for equal coherence between all tracks. Height: that of the
    uniform layer whose loss of coherence, (kz h)^2 / 24, equals the coherence's own scatter.
    """
    tracks, rho = len(kz), coherence.clip(0.1, 1 - 1e-6)
    lever = ((kz - kz.mean(0)) ** 2).sum(0)
    terrain = (1 - rho) * (1 + (tracks - 1) * rho) / (2 * looks * tracks * rho**2 * lever)
    height = 24 * (1 - rho**2) / (2 * looks) ** 0.5 / (kz.max(0) - kz.min(0)) ** 2
    return height**0.5, terrain**0.5


def may_be_bare(search: Search) -> Flag:
    """Whether a height of zero is allowed."""
    return (search.range_of("height")[0] <= 0) & ("height" in search.names)


def fit_bare_ground(
    data: LeastSquares,
    predicted: Predicted,
    x: Point,
    kz: Float[Array, "pair cell"],
    terrain: Float[Array, "4 cell"],
    canopy_cost: PerCell,
) -> BareGround:
    """Fit Pi_ij = gamma_g(z) R, with any Hermitian R, by Newton's method.

    `terrain` holds the height (m) at which the ground was `predicted`, a start, and the bounds.
    Against noise, the comparison with the canopy is an F-test. On a thick surface, speckle also
    moves each channel's phase centre up or down, and a thin canopy absorbs the cost that this
    leaves. On sloping terrain that is twice as much as for Gaussian data.
    """
    surface, rows = predicted[0].ground, channel_rows(len(data.identity))
    size, channels, (level, *search) = total(surface.power()), data.pairs[rows], terrain

    def lifted(height: PerCell) -> Split:
        return materialise(phasor(kz * (height - level)) * surface)

    def refine(_: Array, height: Array) -> Array:
        aligned = channels * lifted(height).conj()
        coherence = jnp.clip(total(aligned.re, 1) / size, 0.0, 1.0)
        weight = coherence / (1.001 - coherence**2)
        slope = total(weight * total(aligned.im * kz, 1))
        curvature = total(weight * coherence) * total(kz**2) + 1e-12
        return jnp.clip(height + slope / curvature, *search[1:])

    height = jax.lax.fori_loop(0, 3, refine, search[0])
    ground = lifted(height)
    blur = _blur(materialise(channels.dot(ground)), kz) if channels.shape[0] > 1 else 1.0
    ground = materialise(ground * blur)
    power = total(data.pairs.dot(ground), 1) / total(ground.power())
    cost = total(total((data.pairs - ground * power[:, None]).power(), 1)) / 2
    # A surface of rank one fills only part of each channel, and a third of one at least.
    coherence = (power[rows] / jnp.maximum(data.identity[rows], 1 / 3)).max(0)
    margin = canopy_cost * constants.CANOPY_SIGNIFICANCE / data.freedom + 1e-8
    margin += 1.6 * speckle_residual(jnp.broadcast_to(blur**2, channels.shape)) / data.looks
    explains = (cost <= canopy_cost + margin) & (coherence > constants.BARE_COHERENCE)
    return BareGround(height, cost, coherence, explains, data.is_poor(cost))


def _blur(
    coherences: Float[Array, "channel pair cell"], kz: Float[Array, "pair cell"]
) -> Float[Array, "pair cell"]:
    """The loss of coherence with baseline that a surface shows in all channels alike.

    It is exp(-a |kz|) for a rectangular range spectrum, and exp(-b kz^2) for a tapered one or for
    rough terrain. The better of the two is found by regression, beside a constant for noise.
    """
    weight = jnp.clip(total(coherences, 1) / len(kz), 0.0, 1.0) ** 8
    loss = materialise(-jnp.log(jnp.maximum(total(coherences * weight[:, None]), 1e-6)))
    shapes = materialise(jnp.stack([jnp.abs(kz), kz**2], 1))
    lever = materialise(shapes - total(shapes) / len(kz))
    along, size = total(loss[:, None] * lever), total(lever**2) + 1e-12
    rates = jnp.clip(along / size, 0.0, jnp.array(constants.MOST_BLUR, kz.dtype)[:, None])
    explained = rates * (2 * along - rates * size)
    exponents = rates * shapes
    return materialise(
        jnp.exp(-jnp.where(explained[0] > explained[1], exponents[:, 0], exponents[:, 1]))
    )
