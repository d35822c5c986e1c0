"""Complex coherence of two images, or of any two mechanisms of a pair (Cloude 2005)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from mbpolinsar.errors import InputError
from mbpolinsar.numerics.split import Split

PairCovariance = Complex[ArrayLike, "*cells 2*pol 2*pol"]


def axes_first(array: Complex[ArrayLike, "..."], axes: int, cells: tuple[int, ...]) -> Split:
    """Broadcast over `cells`, and move the last `axes` axes in front of them, as kernels expect."""
    array = jnp.asarray(array, jnp.result_type(array, 1j))
    array = jnp.broadcast_to(array, cells + array.shape[array.ndim - axes :])
    return Split.of(jnp.moveaxis(array, tuple(range(-axes, 0)), tuple(range(axes))))


def axes_last(array: Split, axes: int) -> Complex[Array, "..."]:
    """Undo `axes_first`."""
    return jnp.moveaxis(array.complex(), tuple(range(axes)), tuple(range(-axes, 0)))


def pair_channels(covariance: PairCovariance) -> int:
    """The number of channels in each track of a pair's covariance."""
    shape = jnp.shape(covariance)
    if shape[-2:] not in [(2, 2), (4, 4), (6, 6)]:
        raise InputError(
            f"A pair's covariance ends in axes of 6x6, 4x4 or 2x2, but this has shape {shape}. "
            "Move the matrix to the last two axes, and select two tracks of a larger stack."
        )
    return shape[-1] // 2


def bilinear(left: Split, matrix: Split, right: Split) -> Split:
    """left^H matrix right, for vectors on the first axis and a matrix on the first two."""
    return (left.conj() * (matrix * right[None]).sum(1)).sum(0)


class PairBlocks(NamedTuple):
    """T_11, T_22 and Omega_12 of eq. 12, each shaped (pol, pol, *cells)."""

    first: Split
    second: Split
    cross: Split

    @staticmethod
    def of(matrix: Split) -> "PairBlocks":
        size = matrix.shape[0] // 2
        return PairBlocks(matrix[:size, :size], matrix[size:, size:], matrix[:size, size:])

    @staticmethod
    def of_array(covariance: PairCovariance, cells: tuple[int, ...] = ()) -> "PairBlocks":
        pair_channels(covariance)
        cells = jnp.broadcast_shapes(jnp.shape(covariance)[:-2], cells)
        return PairBlocks.of(axes_first(covariance, 2, cells))

    def widened(self) -> "PairBlocks":
        """The same with an axis of length one before the cells, to meet several mechanisms."""
        return PairBlocks(*(block[:, :, None] for block in self))

    def coherence(self, w1: Split, w2: Split) -> Split:
        """Eq. 13, for mechanisms shaped (pol, *cells)."""
        scale = jax.lax.rsqrt(bilinear(w1, self.first, w1).re)
        return bilinear(w1, self.cross, w2) * scale / jnp.sqrt(bilinear(w2, self.second, w2).re)


@jax.jit
def channel_coherence(
    covariance: PairCovariance,
    w1: Complex[ArrayLike, "*#cells pol"],
    w2: Complex[ArrayLike, "*#cells pol"] | None = None,
) -> Complex[Array, "*cells"]:
    """w1^H Omega w2 / sqrt(w1^H T_11 w1 w2^H T_22 w2) (eq. 13); `w2` defaults to `w1`."""
    vectors = jnp.asarray(w1), jnp.asarray(w1 if w2 is None else w2)
    if any(w.shape[-1:] != (pair_channels(covariance),) for w in vectors):
        raise InputError(
            f"This pair has {pair_channels(covariance)} channels, so each mechanism needs as many "
            "elements on its last axis. Give `channel_vector` the pair's `pol`."
        )
    blocks = PairBlocks.of_array(covariance, jnp.broadcast_shapes(*(w.shape[:-1] for w in vectors)))
    return blocks.coherence(*(axes_first(w, 1, blocks.cross.shape[2:]) for w in vectors)).complex()


def sample_coherence(
    first: Complex[ArrayLike, "..."],
    second: Complex[ArrayLike, "..."],
    axis: int | tuple[int, ...] = -1,
) -> Complex[Array, "..."]:
    """sum(s1 conj(s2)) / sqrt(sum |s1|^2 sum |s2|^2) over `axis` (eq. 2)."""
    s1, s2 = (Split.of(image) for image in jnp.broadcast_arrays(first, second))
    norms = jnp.sqrt(s1.power().sum(axis)) * jnp.sqrt(s2.power().sum(axis))
    return ((s1 * s2.conj()).sum(axis) / norms).complex()


def cross_pol_snr(
    hv: Complex[ArrayLike, "..."], vh: Complex[ArrayLike, "..."], axis: int | tuple[int, ...] = -1
) -> Float[Array, "..."]:
    """The linear signal-to-noise ratio of one cross-polar image, from samples along `axis`.

    HV and VH differ by their noise alone, so their coherence is SNR / (1 + SNR) (section 9.1).
    """
    magnitude = jnp.abs(sample_coherence(hv, vh, axis))
    return magnitude / jnp.maximum(1 - magnitude, 0.0)
