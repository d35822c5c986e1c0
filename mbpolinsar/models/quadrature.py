"""Fourier integrals of a vertical density, accurate at any kz times height.

Filon's idea: on each panel the density is replaced by its Legendre series, and the oscillating
factor is integrated exactly, int P_n(u) exp(i x u) du = 2 i^n j_n(x). The error then depends on
the density's smoothness alone.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.numerics.split import Real, Split, phasor, polynomial

_ORDER = 4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_TO_LEGENDRE = (np.polynomial.legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None]) * (
    np.arange(_ORDER) + 0.5
)
_BESSEL_SERIES = [
    [(-0.5) ** k / (math.factorial(k) * math.prod(range(1, 2 * (n + k) + 2, 2))) for k in range(7)]
    for n in range(_ORDER)
]


def _centres(panels: int) -> Float[np.ndarray, " panel"]:
    return (np.arange(panels) + 0.5) / panels


def nodes(panels: int, rank: int) -> Float[Array, "node panel *ones"]:
    """Where on (0, 1) `fourier_mean` needs samples, followed by `rank` axes of length one."""
    positions = _centres(panels) + _NODES[:, None] / (2 * panels)
    return jnp.asarray(positions.reshape(_ORDER, panels, *[1] * rank))


def mean(samples: Float[Array, "node panel *cells"]) -> Float[Array, "*cells"]:
    """int_0^1 F(u) du from F at `nodes`."""
    return _legendre_coefficient(samples, 0).mean(0)


def fourier_mean(samples: Float[Array, "node panel *cells"], phase: Real) -> Split:
    """int_0^1 F(u) exp(i phase u) du from F at `nodes`."""
    panels = samples.shape[1]
    centres = jnp.asarray(_centres(panels).reshape(panels, *[1] * (samples.ndim - 2)))
    carrier = phasor(centres * phase)
    j0, j1, j2, j3 = _spherical_bessel(jnp.asarray(phase) * (0.5 / panels))
    a0, a1, a2, a3 = (_legendre_coefficient(samples, n) for n in range(_ORDER))
    return (carrier * Split(a0 * j0 - a2 * j2, a1 * j1 - a3 * j3)).sum(0) / panels


def _legendre_coefficient(
    samples: Float[Array, "node panel *cells"], degree: int
) -> Float[Array, "panel *cells"]:
    weights = _TO_LEGENDRE[:, degree].reshape(_ORDER, *[1] * (samples.ndim - 1))
    return (samples * jnp.asarray(weights, samples.dtype)).sum(0)


def _spherical_bessel(x: Float[Array, "..."]) -> list[Float[Array, "..."]]:
    """j_0 to j_3: the series near zero, where the upward recurrence cancels."""
    near = jnp.abs(x) < 1.5
    small, inverse = jnp.where(near, x, 0.0), 1 / jnp.where(near, 1.0, x)
    wave = phasor(x)
    far = [wave.im * inverse]
    far.append((far[0] - wave.re) * inverse)
    for n in range(1, _ORDER - 1):
        far.append((2 * n + 1) * inverse * far[n] - far[n - 1])
    return [
        jnp.where(near, small**n * polynomial(small * small, series), far[n])
        for n, series in enumerate(_BESSEL_SERIES)
    ]
