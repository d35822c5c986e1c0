"""Statistics of the sample coherence and covariance of circular Gaussian signals.

`coherence` is the true magnitude, and `looks` the number of independent samples, whole or not.
Equations are Cloude's (2005). Their hypergeometric series need thousands of terms at high
coherence, so equivalent integrals are evaluated in their place.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jax.scipy.special import betainc, gammaln
from jaxtyping import Array, ArrayLike, Complex, Float

from mbpolinsar.numerics.split import Real

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_LAPLACE_NODES = 32
_TABLE_LOOKS = np.geomspace(1.25, 1e4, 96)
_TABLE_STEPS = np.linspace(0, 1, 257)


def _floats(*values: Real) -> list[Array]:
    dtype = jnp.result_type(*values, float)
    return jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values))


def _rapidity(coherence: Array) -> Array:
    """atanh, on which scale the sample coherence is close to normal at any coherence."""
    return jnp.arctanh(jnp.minimum(coherence, 1 - jnp.finfo(coherence.dtype).eps))


def _rapidity_density(sample: Array, true: Array, looks: Array) -> Array:
    """Eq. 3 for the `_rapidity` of both coherences, without its factor 2 (L - 1).

    2F1(L, L; 1; r^2) is (1 - r^2)^(1 - 2L) times the mean of |1 + r exp(i t)|^(2L - 2) over t.
    """
    ratio = jnp.tanh(sample) * jnp.tanh(true)
    depth = 4 * ratio / (1 + ratio) ** 2
    share = jnp.minimum(1.0, 3 * jax.lax.rsqrt(depth * (looks - 1) + 1e-9))

    def add_node(node: Array, total: Array) -> Array:
        sine = jnp.sin((node + 0.5) * (jnp.pi / 2 / _LAPLACE_NODES) * share)
        return total + jnp.exp((looks - 1) * jnp.log1p(-depth * sine * sine))

    mean = jax.lax.fori_loop(0, _LAPLACE_NODES, add_node, jnp.zeros_like(share))
    peak = jnp.exp((0.5 - looks) * jnp.log1p(jnp.sinh(sample - true) ** 2))
    tail = jnp.sinh(sample) * jnp.cosh(sample) / jnp.cosh(sample + true)
    return peak * tail * mean * share / _LAPLACE_NODES


@jax.jit
def coherence_density(sample: Real, coherence: Real, looks: Real) -> Float[Array, "..."]:
    """Probability density of the sample magnitude (eq. 3), for more than one look."""
    sample, coherence, looks = _floats(sample, coherence, looks)
    at = _rapidity(sample)
    density = 2 * (looks - 1) * _rapidity_density(at, _rapidity(coherence), looks)
    return jnp.where((sample < 0) | (sample > 1), 0.0, density * jnp.cosh(at) ** 2)


@jax.jit
def coherence_moments(
    coherence: Real, looks: Real
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Mean and variance of the sample magnitude (eq. 4 to 6). The bias is mean - coherence."""
    coherence, looks = _floats(coherence, looks)
    true, several = _rapidity(coherence), jnp.maximum(looks, 1.01)
    reach = jnp.minimum(jnp.arcsinh(jnp.sqrt(jnp.expm1(18 / (several - 1)))), 12.0)
    below = jnp.minimum(reach, true)

    def add_node(sums: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        offset = (node[0] + 1) / 2 * (reach + below) - below
        mass = node[1] * _rapidity_density(true + offset, true, several) * (reach + below)
        mass = mass * (several - 1)
        # tanh(true + offset) - tanh(true), without the cancellation at high coherence.
        error = jnp.sinh(offset) / (jnp.cosh(true + offset) * jnp.cosh(true))
        return sums + mass * jnp.stack([jnp.ones_like(error), error, error * error]), None

    nodes = jnp.asarray(_NODES, true.dtype), jnp.asarray(_WEIGHTS, true.dtype)
    mass, first, second = jax.lax.scan(add_node, jnp.zeros((3, *true.shape), true.dtype), nodes)[0]
    # Close to one look, some of the probability lies past the last node, at a sample of one.
    rest = jnp.where(reach < 12.0, 0.0, 1 - mass)
    bias = (first + rest * (1 - coherence)) / (mass + rest)
    variance = (second + rest * (1 - coherence) ** 2) / (mass + rest) - bias * bias
    return jnp.where(looks <= 1, 1.0, coherence + bias), jnp.where(looks <= 1, 0.0, variance)


def _gamma_ratio(looks: Array) -> Array:
    """Gamma(L + 1/2) / Gamma(L), by its series where the logarithms would cancel."""
    series = jnp.sqrt(looks) * (1 - 1 / (8 * looks) + 1 / (128 * looks**2) + 5 / (1024 * looks**3))
    return jnp.where(looks > 30, series, jnp.exp(gammaln(looks + 0.5) - gammaln(looks)))


def _excess(mean: Real, looks: Array) -> Array:
    """A mean sample magnitude on a scale from 0, for no coherence at all, to 1."""
    floor = jnp.pi / 4 / _gamma_ratio(looks) ** 2
    return jnp.sqrt(jnp.clip((jnp.square(mean) - floor) / (1 - floor), 0.0, 1.0))


@cache
def _unbiased_table() -> Float[np.ndarray, "looks excess"]:
    with jax.ensure_compile_time_eval():
        looks = jnp.asarray(_TABLE_LOOKS[:, None])
        excess = np.array(_excess(coherence_moments(_TABLE_STEPS, looks)[0], looks))
    excess[:, 0] = 0.0
    return np.array([np.interp(_TABLE_STEPS, row, _TABLE_STEPS) for row in excess])


def correct_bias(sample: Complex[ArrayLike, "..."] | Real, looks: Real) -> Array:
    """The coherence whose mean sample magnitude (eq. 4) is |sample|, with the sample's phase.

    It is zero below the mean of pure noise, and NaN under 1.25 looks.
    """
    magnitude, looks = _floats(jnp.abs(jnp.asarray(sample)), looks)
    rows = jnp.arange(len(_TABLE_LOOKS), dtype=looks.dtype)
    row = jnp.interp(jnp.log(looks), jnp.log(jnp.asarray(_TABLE_LOOKS, looks.dtype)), rows)
    column = _excess(magnitude, looks) * (len(_TABLE_STEPS) - 1)
    table = jnp.asarray(_unbiased_table(), looks.dtype)
    corrected = map_coordinates(table, [row, column], order=1, mode="nearest")
    return jnp.sign(sample) * jnp.where(looks >= _TABLE_LOOKS[0], corrected, jnp.nan)


@jax.jit
def phase_density(offset: Real, coherence: Real, looks: Real) -> Float[Array, "..."]:
    """Probability density (1/rad) of the sample phase, `offset` radians from the true one (eq. 7).

    Its 2F1(L, 1; 1/2; beta^2) is written as an incomplete beta function.
    """
    offset, coherence, looks = _floats(offset, coherence, looks)
    beta = coherence * jnp.cos(offset)
    loss, across = (1 - coherence) * (1 + coherence), (coherence * jnp.sin(offset)) ** 2
    flat = loss**looks / (2 * jnp.pi * (loss + across))
    peak = jnp.exp(-looks * jnp.log1p(across / loss)) * jax.lax.rsqrt(loss + across)
    tail = betainc(looks - 0.5, 0.5, jnp.minimum(loss + across, 1.0))
    side = jnp.where(beta > 0, 2 - tail, tail)
    return flat + _gamma_ratio(looks) / (2 * jnp.sqrt(jnp.pi)) * beta * peak * side


@jax.jit
def phase_variance(coherence: Real, looks: Real) -> Float[Array, "..."]:
    """Variance (rad^2) of the sample phase (eq. 8); pi^2 / 3 without coherence."""
    coherence, looks = _floats(coherence, looks)
    # Nodes crowd within the peak's width of zero, and spread out geometrically beyond it.
    width = jnp.sqrt(jnp.minimum(cramer_rao_bounds(coherence, looks)[1], 1.0))
    reach = jnp.arcsinh(jnp.pi / width)

    def add_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        position = (node[0] + 1) / 2 * reach
        offset, step = width * jnp.sinh(position), node[1] * reach * width * jnp.cosh(position)
        return total + step * offset**2 * phase_density(offset, coherence, looks), None

    nodes = jnp.asarray(_NODES, width.dtype), jnp.asarray(_WEIGHTS, width.dtype)
    return jnp.where(coherence >= 1, 0.0, jax.lax.scan(add_node, jnp.zeros_like(width), nodes)[0])


def cramer_rao_bounds(
    coherence: Real, looks: Real
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Least variances of an unbiased magnitude and of an unbiased phase (rad^2) (eq. 9)."""
    power = jnp.square(jnp.asarray(coherence))
    return (1 - power) ** 2 / (2 * looks), (1 - power) / (2 * looks * power)


@jax.jit
def wishart_log_density(
    sample: Complex[ArrayLike, "*cells q q"],
    covariance: Complex[ArrayLike, "*#cells q q"],
    looks: Real,
) -> Float[Array, "*cells"]:
    """Log of the complex Wishart density of a mean of `looks` outer products (eq. 15).

    The leading factor is L^(qL). The density exists for more than q - 1 looks; else it is NaN.
    """
    sample, covariance = jnp.broadcast_arrays(sample, covariance)
    size, looks = sample.shape[-1], _floats(looks)[0]
    normaliser = size * (size - 1) / 2 * jnp.log(jnp.pi) - size * looks * jnp.log(looks)
    normaliser += sum(gammaln(looks - k) for k in range(size))
    misfit = jnp.trace(jnp.linalg.solve(covariance, sample), axis1=-2, axis2=-1).real
    own, true = jnp.linalg.slogdet(sample)[1], jnp.linalg.slogdet(covariance)[1]
    density = (looks - size) * own - looks * (true + misfit) - normaliser
    return jnp.where(looks > size - 1, density, jnp.nan)
