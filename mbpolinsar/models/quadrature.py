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
from mbpolinsar.numerics.sums import materialise, total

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
    return total((samples * _column(_WEIGHTS / 2, samples)[:, None]).sum(0)) / samples.shape[1]


def fourier_mean(
    samples: Float[Array, "node panel *cells"], phase: Real, decay: Real | None = None
) -> Split:
    """int_0^1 F(u) exp(i phase u - decay u) du from F at `nodes`.

    Each sample's weight is a factor for its node times one for its panel, so that the phase and
    the decay, which differ from baseline to baseline, meet the samples only in the last sums.
    """
    panels, (w0, w1, w2, w3) = samples.shape[1], (_column(w, samples) for w in _TO_LEGENDRE.T)
    j0, j1, j2, j3 = _spherical_bessel(jnp.asarray(phase) * (0.5 / panels))
    centres = _column(_centres(panels), samples)
    on_nodes, on_panels = Split(w0 * j0 - w2 * j2, w1 * j1 - w3 * j3), phasor(centres * phase)
    if decay is not None:
        on_nodes = on_nodes * jnp.exp(_column(_NODES / (-2 * panels), samples) * decay)
        on_panels = on_panels * jnp.exp(-centres * decay)
    on_nodes, on_panels, samples = materialise((on_nodes, on_panels, samples))
    return (on_panels * (on_nodes[:, None] * samples).sum(0)).sum(0) / panels


def _column(values: Float[np.ndarray, " row"], samples: Array) -> Float[Array, "row *ones"]:
    return jnp.asarray(values.reshape(-1, *[1] * (samples.ndim - 2)), samples.dtype)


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
