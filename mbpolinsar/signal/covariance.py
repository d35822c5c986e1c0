"""Sample covariances in a moving window.

Every window is summed on its own, in one order, so that a wild sample reaches only the windows
that hold it, and so that the sums are the same bit for bit however the image is cut up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mbpolinsar.numerics.split import Split
from mbpolinsar.signal.fill import LARGEST_AMPLITUDE, holds_echo, is_matrix_fill

Size = tuple[int, int]


def size_text(size: Size) -> str:
    return f"{size[0]}x{size[1]}"


class Averaged(NamedTuple):
    """Folded covariances (NaN without data), and the total weight of each window's samples."""

    covariance: Float[Array, "n n azimuth range"]
    weight: Float[Array, "azimuth range"]


def window_sum(
    values: Float[Array, "*lead azimuth range"], window: Size, stride: Size
) -> Float[Array, "*lead rows columns"]:
    """Sums over the windows whose corners are (i * stride[0], j * stride[1])."""
    for axis, side, step in zip((values.ndim - 2, values.ndim - 1), window, stride, strict=True):
        count = (values.shape[axis] - side) // step + 1
        extent, steps, padding = [1] * values.ndim, [1] * values.ndim, [(0, 0)] * values.ndim
        # XLA would turn a lone window into a plain sum, which it adds up in another order.
        extent[axis], steps[axis], padding[axis] = side, step, (0, step if count == 1 else 0)
        values = jax.lax.reduce_window(values, 0.0, jax.lax.add, extent, steps, padding)
        values = jax.lax.slice_in_dim(values, 0, count, axis=axis)
    return values


def _to_pauli(values: Float[Array, "track 3 ..."]) -> Float[Array, "track 3 ..."]:
    """(HH, HV, VV) to (HH + VV, HH - VV, 2 HV) / sqrt 2.

    The sums come first: a fused multiply-add would round differently from one shape to another.
    """
    hh, hv, vv = (values[:, channel] for channel in range(3))
    return jnp.stack([hh + vv, hh - vv, 2 * hv], 1) * 0.5**0.5


def scattering_vectors(
    slc: Complex[Array, "track pol azimuth range"], mask: Bool[Array, "azimuth range"], pauli: bool
) -> tuple[Split, Bool[Array, "azimuth range"]]:
    """The samples with 0 for no-data, in the Pauli basis if asked, and which of them are valid.

    A sample is valid where `mask` holds and it `holds_echo`.
    """
    valid = mask & holds_echo(slc)
    parts = (jnp.where(valid, part, 0).astype(float) for part in (slc.real, slc.imag))
    return Split(*(_to_pauli(part) if pauli else part for part in parts)), valid


def sample_covariance(
    vectors: Split,
    valid: Bool[Array, "azimuth range"],
    wanted: Bool[Array, "rows columns"],
    window: Size,
    stride: Size,
) -> Averaged:
    """<k k^H> over the valid samples of each `wanted` window, from `scattering_vectors`."""
    k = vectors.reshape(-1, *valid.shape)
    count = window_sum(valid.astype(k.re.dtype), window, stride)
    scale = jnp.where(wanted, 1 / count, jnp.nan)

    def row(own: Split) -> Float[Array, "n rows columns"]:
        # Re + Im of own * conj(k). A row at a time keeps the products in the processor's cache.
        return (
            window_sum((own.re + own.im) * k.re + (own.im - own.re) * k.im, window, stride) * scale
        )

    return Averaged(jax.lax.map(row, k), count)


def weighted_matrices(
    covariance: Complex[Array, "azimuth range n n"],
    looks: Float[Array, "azimuth range"],
    tracks: int,
    pauli: bool,
) -> tuple[Float[Array, "n n azimuth range"], Float[Array, "azimuth range"]]:
    """Stored covariances, folded, in the Pauli basis if asked, and their looks; 0 for no-data."""
    folded = jnp.moveaxis(covariance.real + covariance.imag, (0, 1), (2, 3)).astype(float)
    shape = folded.shape
    power = folded[np.arange(len(folded)), np.arange(len(folded))]
    valid = (
        (jnp.abs(folded).sum(0).sum(0) < LARGEST_AMPLITUDE**2)
        & ~is_matrix_fill(covariance.real, tracks)
        & (power.reshape(tracks, -1, *looks.shape).sum(1) > 0).all(0)
        & (looks > 0)
        & jnp.isfinite(looks)
    )
    if pauli:
        folded = _to_pauli(folded.reshape(tracks, 3, -1))
        folded = _to_pauli(folded.reshape(3 * tracks * tracks, 3, -1)).reshape(shape)
    return jnp.where(valid, folded, 0), jnp.where(valid, looks, 0).astype(float)


def average_covariance(
    folded: Float[Array, "n n azimuth range"],
    looks: Float[Array, "azimuth range"],
    wanted: Bool[Array, "rows columns"],
    window: Size,
    stride: Size,
) -> Averaged:
    """The mean of `weighted_matrices` over each `wanted` window, weighted by their looks."""
    total = window_sum(looks, window, stride)
    scale = jnp.where(wanted, 1 / total, jnp.nan)
    return Averaged(window_sum(folded * looks, window, stride) * scale, total)
