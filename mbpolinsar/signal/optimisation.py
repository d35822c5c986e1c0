"""Mechanisms chosen from the data: coherence optima and the coherence region (Cloude 2005).

Every function takes a pair's covariance, 6x6 in the Pauli basis or 4x4 for dual-pol. Mechanisms
are unit vectors on the last axis. As in eq. 20, the functions that use one mechanism in both tracks
normalise by the mean T of T_11 and T_22.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mbpolinsar.errors import InputError
from mbpolinsar.numerics.matrices import eigh, from_spectrum
from mbpolinsar.numerics.split import Real, Split, phasor, select
from mbpolinsar.signal.coherence import (
    PairBlocks,
    PairCovariance,
    axes_first,
    axes_last,
    bilinear,
    pair_channels,
)
from mbpolinsar.solve import Quadratic, minimise

_TRIAL_ANGLES = 32


class Optima(NamedTuple):
    """Coherences, and the mechanisms that give them in the first and in the second track."""

    coherence: Complex[Array, "*cells optimum"]
    w1: Complex[Array, "*cells optimum pol"]
    w2: Complex[Array, "*cells optimum pol"]


def take_along(options: Split, index: Array, axis: int) -> Split:
    """`jnp.take_along_axis`, with `index` shaped like the axes of `options` from `axis` on."""
    return jax.tree.map(lambda a: jnp.take_along_axis(a, index[(None,) * axis], axis), options)


def hermitian_part(matrix: Split) -> Split:
    """(A + A^H) / 2."""
    return (matrix + matrix.adjoint()) * 0.5


def _descending(hermitian: Split) -> tuple[Float[Array, "n *cells"], Split]:
    values, vectors = eigh(hermitian)
    order = jnp.argsort(-values, 0)
    return jnp.take_along_axis(values, order, 0), take_along(vectors, order, 1)


def _inverse_root(matrix: Split) -> Split:
    power = jnp.trace(matrix.re)
    values, vectors = eigh(matrix / power)
    return from_spectrum(jax.lax.rsqrt(values) * jax.lax.rsqrt(power), vectors)


def _optima(coherence: Split, w1: Split, w2: Split) -> Optima:
    """From kernel layout: coherences (optimum, *cells) and mechanisms (pol, optimum, *cells)."""
    units = (axes_last(w / jnp.sqrt(w.power().sum(0)), 2).swapaxes(-1, -2) for w in (w1, w2))
    return Optima(axes_last(coherence, 1), *units)


class _Region(NamedTuple):
    """The coherence region is the numerical range of `matrix` = T^-1/2 Omega T^-1/2."""

    matrix: Split
    whitener: Split

    @staticmethod
    def of(blocks: PairBlocks) -> "_Region":
        whitener = _inverse_root((blocks.first + blocks.second) * 0.5)
        return _Region(whitener @ blocks.cross @ whitener, whitener)

    def optima(self, vectors: Split) -> Optima:
        mechanisms = self.whitener @ vectors
        return _optima(_quotients(self.matrix, vectors), mechanisms, mechanisms)


def _quotients(matrix: Split, vectors: Split) -> Split:
    return bilinear(vectors, matrix[:, :, None], vectors) / vectors.power().sum(0)


def _facing(matrix: Split, angle: Real) -> tuple[Float[Array, "n *cells"], Split]:
    """The eigenproblem of eq. 20; its first vector reaches furthest in the direction `angle`."""
    return _descending(hermitian_part(matrix * phasor(angle).conj()))


def _best_angle(matrix: Split, weights: tuple[float, float]) -> Float[Array, "*cells"]:
    """The angle that maximises a weighted sum of the first and last eigenvalue of `_facing`."""
    cells, size = matrix.shape[2:], matrix.shape[0]

    def objective(angle: Array, matrix: Split) -> Quadratic:
        turned = _quotients(matrix, _facing(matrix, angle[0])[1]) * phasor(-angle[0])
        reach = turned[0] * weights[0] + turned[-1] * weights[1]
        return Quadratic(-reach.re, -reach.im[None], jnp.sqrt(reach.power())[None, None])

    flat = matrix.reshape(size, size, -1)
    trials = jnp.arange(_TRIAL_ANGLES, dtype=flat.re.dtype) * (2 * jnp.pi / _TRIAL_ANGLES)
    costs = jax.lax.map(lambda angle: objective(angle[None, None], flat).cost, trials)
    start = trials[costs.argmin(0)][None]
    best = minimise(objective, flat, start, start - 1, start + 1, relative_tolerance=1e-8)
    return best.x.reshape(cells)


@jax.jit
def optimum_coherences(covariance: PairCovariance) -> Optima:
    """The unconstrained optima of eq. 16, greatest first: the singular values of whitened Omega.

    Their phases are those for which w1^H w2 is real and positive.
    """
    blocks = PairBlocks.of_array(covariance)
    first, second = _inverse_root(blocks.first), _inverse_root(blocks.second)
    whitened = first @ blocks.cross @ second
    left = _descending(whitened @ whitened.adjoint())[1]
    w1, w2 = first @ left, second @ whitened.adjoint() @ left
    overlap = (w2.conj() * w1).sum(0)
    w2 = w2 * phasor(jnp.arctan2(overlap.im, overlap.re))
    return _optima(blocks.widened().coherence(w1, w2), w1, w2)


@jax.jit
def equal_mechanism_optima(covariance: PairCovariance, phase: Real = 0.0) -> Optima:
    """The stationary points of Re(gamma exp(-i phase)) with w1 = w2, greatest first.

    With `phase` zero this is eq. 19, and otherwise eq. 20.
    """
    region = _Region.of(PairBlocks.of_array(covariance, jnp.shape(phase)))
    return region.optima(_facing(region.matrix, phase)[1])


@partial(jax.jit, static_argnames="points")
def coherence_region(
    covariance: PairCovariance, points: int = 90
) -> Complex[Array, "*cells points"]:
    """The boundary of all coherences with w1 = w2, anticlockwise (eq. 40)."""
    angles = jnp.arange(points) * (2 * jnp.pi / points)
    return equal_mechanism_optima(jnp.asarray(covariance)[..., None, :, :], angles)[0][..., 0]


@jax.jit
def numerical_radius(covariance: PairCovariance) -> Optima:
    """The one coherence of greatest magnitude with w1 = w2 (eq. 20, searched over its phase)."""
    region = _Region.of(PairBlocks.of_array(covariance))
    return region.optima(_facing(region.matrix, _best_angle(region.matrix, (1, 0)))[1][:, :1])


@jax.jit
def phase_diversity(covariance: PairCovariance) -> Optima:
    """The two coherences with w1 = w2 that lie furthest apart, the lesser phase first (eq. 20)."""
    region = _Region.of(PairBlocks.of_array(covariance))
    ends = _facing(region.matrix, _best_angle(region.matrix, (1, -1)))[1][:, np.array([0, -1])]
    coherences = _quotients(region.matrix, ends)
    ordered = (coherences[1] * coherences[0].conj()).im >= 0
    return region.optima(select(ordered, ends, ends[:, ::-1]))


@jax.jit
def extreme_phases(covariance: PairCovariance) -> Optima:
    """The coherences of least and greatest phase with w1 = w2 (Tabb et al. 2002).

    They are NaN where the region holds the origin, since every phase then occurs.
    """
    region = _Region.of(PairBlocks.of_array(covariance))
    turned = region.matrix * phasor(-_best_angle(region.matrix, (0, 1)))
    # tan(phase) is the Rayleigh quotient of the imaginary part over the real part.
    root = _inverse_root(hermitian_part(turned))
    vectors = _facing(root @ turned @ root, jnp.pi / 2)[1]
    return region.optima(root @ vectors[:, np.array([-1, 0])])


@partial(jax.jit, static_argnames="steps")
def subspace_optima(covariance: PairCovariance, steps: int = 18) -> Optima:
    """The most coherent co-polar and cross-polar state, in that order (Sagues et al. 2000).

    The states are a grid on the Poincare sphere, 90 / `steps` degrees apart in both angles.
    """
    if pair_channels(covariance) != 3:
        raise InputError("The polarisation subspace method needs a quad-pol pair, 6x6.")
    blocks = PairBlocks.of_array(covariance).widened()
    cells = blocks.cross.shape[3:]

    def keep_better(best: tuple, states: Array) -> tuple[tuple, None]:
        mechanisms = axes_first(states, 2, cells)
        found = blocks.coherence(mechanisms, mechanisms)
        return select(best[0].power() >= found.power(), best, (found, mechanisms)), None

    states = jnp.asarray(_sphere_states(steps), blocks.cross.complex().dtype)
    start = axes_first(states[0], 2, cells)
    coherence, best = jax.lax.scan(keep_better, (blocks.coherence(start, start), start), states)[0]
    return _optima(coherence, best, best)


def _sphere_states(steps: int) -> Complex[np.ndarray, "state 3 2"]:
    """Pauli mechanisms of the images p^T S p and p^T S q, for orthogonal Jones vectors p and q."""
    tilt, ellipticity = np.meshgrid(
        np.linspace(0, np.pi, 2 * steps, endpoint=False), np.linspace(-1, 1, steps + 1) * np.pi / 4
    )
    major, minor = np.cos(ellipticity).ravel(), 1j * np.sin(ellipticity).ravel()
    cosine, sine = np.cos(tilt).ravel(), np.sin(tilt).ravel()
    h, v = cosine * major - sine * minor, sine * major + cosine * minor
    images = [
        np.stack([h * qh + v * qv, h * qh - v * qv, h * qv + v * qh], -1)
        for qh, qv in [(h, v), (-v.conj(), h.conj())]
    ]
    return np.stack(images, -1).conj()


@partial(jax.jit, static_argnames="centres")
def esprit_phases(covariance: PairCovariance, centres: int = 2) -> Float[Array, "*cells centres"]:
    """Phases (rad) of the dominant scattering centres, by TLS-ESPRIT (Yamada et al. 2001).

    They are in ascending order about their mean. Each centre is taken as fully coherent.
    """
    size = pair_channels(covariance)
    if not 1 <= centres <= size:
        raise InputError(f"{size} channels resolve 1 to {size} phase centres, not {centres}.")
    signal = jnp.linalg.eigh(jnp.asarray(covariance))[1][..., -centres:]
    both = jnp.concatenate([signal[..., :size, :], signal[..., size:, :]], -1)
    null = jnp.linalg.eigh(both.conj().swapaxes(-1, -2) @ both)[1][..., :centres]
    # The first track's signal space is the second's, turned by each centre's phase.
    turns = jnp.linalg.eigvals(
        -jnp.linalg.solve(null[..., :centres, :].mT, null[..., centres:, :].mT)
    )
    order = jnp.argsort(jnp.angle(turns * jnp.sign(turns).sum(-1, keepdims=True).conj()))
    return jnp.take_along_axis(jnp.angle(turns), order, -1)


@jax.jit
def ground_to_volume_spectrum(
    t_ground: Complex[ArrayLike, "*cells pol pol"], t_volume: Complex[ArrayLike, "*cells pol pol"]
) -> tuple[Float[Array, "*cells pol"], Complex[Array, "*cells pol pol"]]:
    """The stationary power ratios mu, greatest first, and their mechanisms (eq. 25 and 26).

    They are the eigenvalues and eigenvectors of T_v^-1 T_g.
    """
    cells = jnp.broadcast_shapes(jnp.shape(t_ground), jnp.shape(t_volume))[:-2]
    root = _inverse_root(axes_first(t_volume, 2, cells))
    ratios, vectors = _descending(root @ axes_first(t_ground, 2, cells) @ root)
    spectrum = _optima(Split.of(ratios), root @ vectors, root @ vectors)
    return spectrum.coherence.real, spectrum.w1
