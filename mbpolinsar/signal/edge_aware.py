"""Sample covariances over those samples of a window that are statistically like its centre.

A few samples around each one give a 2x2 covariance of two tracks in every channel, which holds
their power, coherence and phase. Two such estimates A and B, of a and b looks, are compared by the
Wishart likelihood ratio (Conradsen et al. 2003),

    -2 ln Q = 2 [(a + b) ln det((a A + b B) / (a + b)) - a ln det A - b ln det B],

summed over the channels. Within one stand it is about chi-square, with four degrees each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from mbpolinsar.numerics.split import Split
from mbpolinsar.signal.covariance import Averaged, Size, window_sum

# The share of one stand's samples that is lost. More would favour the phase of the centre, and so
# raise the coherence.
_FALSE_ALARMS = 0.03
_LOADING = 0.05  # keeps a slight slope from setting the samples of a smooth surface apart
_GUIDE_LOOKS = 8
_LEAST_SHARE = 0.3  # of a window's valid samples; the most alike make it up
_USEFUL_KZ = 0.15  # rad/m: stands differ in phase, and still cohere
_TEXTURE = 2.5  # distant samples of a stand differ that much more by it than neighbours
_BATCH_VALUES = 2**16

Blocks = Float[Array, "4 channel *samples"]  # two powers, and the two parts of their product


class Likeness(NamedTuple):
    """The `pair` of the `tracks` that is compared, and the independent `looks` of a sample."""

    tracks: int
    pair: tuple[int, int]
    looks: float

    @staticmethod
    def of(kz: Float[np.ndarray, " track"], looks: float) -> "Likeness":
        """For tracks of this typical kz (rad/m)."""
        first, second = np.triu_indices(len(kz), 1)
        best = np.argmin(np.abs(np.abs(kz[first] - kz[second]) - _USEFUL_KZ))
        return Likeness(len(kz), (int(first[best]), int(second[best])), looks)


def alike_covariance(
    vectors: Split,
    valid: Bool[Array, "azimuth range"],
    wanted: Bool[Array, "rows columns"],
    window: Size,
    stride: Size,
    likeness: Likeness,
) -> Averaged:
    """`covariance.sample_covariance` over the samples that are `alike`, and their number."""
    k = vectors.reshape(-1, *valid.shape)

    def one(corner: Array) -> Averaged:
        own, present = jax.tree.map(
            lambda whole: jax.lax.dynamic_slice(
                whole, (*[0] * (whole.ndim - 2), *corner), (*whole.shape[:-2], *window)
            ),
            (k, valid),
        )
        kept = alike(own.reshape(likeness.tracks, -1, *window), present, likeness).ravel()
        own = own.reshape(-1, kept.size) * kept
        left = jnp.concatenate([own.re + own.im, own.im - own.re], 1)
        folded = jnp.matmul(left, jnp.concatenate([own.re, own.im], 1).T, precision="highest")
        return Averaged(folded / kept.sum(), kept.sum(dtype=folded.dtype))

    corners = np.indices(wanted.shape).reshape(2, -1).T * stride
    batch = max(_BATCH_VALUES // (k.shape[0] * window[0] * window[1]), 1)
    folded, count = jax.lax.map(one, corners, batch_size=batch)
    folded = jnp.moveaxis(folded, 0, -1).reshape(*folded.shape[1:], *wanted.shape)
    return Averaged(jnp.where(wanted, folded, jnp.nan), count.reshape(wanted.shape))


def alike(
    vectors: Split, valid: Bool[Array, "high wide"], likeness: Likeness
) -> Bool[Array, "high wide"]:
    """Which samples of one window's `vectors` (track, channel, high, wide) are like its centre.

    Nothing beyond the window is read, so that tiles change nothing. The centre's own estimate is
    noisy, so the samples that it admits are pooled, and all are tested again against those.
    """
    first, second = (vectors[track] for track in likeness.pair)
    product = first * second.conj()
    blocks = jnp.stack([first.power(), second.power(), product.re, product.im])
    present = valid.astype(blocks.dtype)
    blocks /= blocks[:2].mean((0, 2, 3))[:, None, None] + 1e-30  # or the determinants underflow
    side = 2 * int(np.ceil((_GUIDE_LOOKS / min(likeness.looks, 1)) ** 0.5 / 2 - 0.5)) + 1
    guide = tuple(min(side, 2 * (length // 4) + 1) for length in valid.shape)

    def around(values: Array) -> Array:
        padding = [(0, 0)] * (values.ndim - 2) + [(length // 2,) * 2 for length in guide]
        return window_sum(jnp.pad(values, padding), (guide[0], guide[1]), (1, 1))

    near = _Pooled(around(blocks), around(present))
    freedom = 4 * blocks.shape[1]
    # Crowns and gaps differ too, but all over the window, whereas an edge parts few neighbours.
    steps = [
        _distance(*(near.cut(axis, part) for part in (np.s_[length:], np.s_[:-length]))).ravel()
        for axis, length in enumerate(guide)
    ]
    steps.append(jnp.full(1, jnp.nan, blocks.dtype))  # a window of one sample has no others
    usual = jnp.nan_to_num(jnp.nanmedian(jnp.concatenate(steps))) / chdtri(freedom, 0.5)
    speckle = 0.5 / likeness.looks
    limit = chdtri(freedom, _FALSE_ALARMS) * (speckle + _TEXTURE * jnp.maximum(usual - speckle, 0))
    middle = np.zeros(valid.shape, blocks.dtype)
    middle[valid.shape[0] // 2, valid.shape[1] // 2] = 1
    weights = around(jnp.asarray(middle)) * present
    for _ in range(2):
        pooled = _Pooled((blocks * weights).sum((2, 3), keepdims=True), weights.sum())
        distance = jnp.where(valid, jnp.nan_to_num(_distance(near, pooled)), jnp.inf)
        least = jnp.sort(distance.ravel())[(_LEAST_SHARE * present.sum()).astype(int)]
        kept = valid & (distance <= jnp.maximum(limit, least))
        weights = kept.astype(blocks.dtype)
    return kept


class _Pooled(NamedTuple):
    """The `sums` of the blocks of so many `samples`."""

    sums: Blocks
    samples: Float[Array, "*samples"]

    def cut(self, axis: int, part: slice) -> "_Pooled":
        index = (..., part, slice(None)) if axis == 0 else (..., part)
        return _Pooled(self.sums[index], self.samples[index])

    def deviance(self) -> Float[Array, "*samples"]:
        """`samples` times the log-determinant of the mean, over all channels; NaN if empty."""
        first, second, real, imaginary = self.sums / self.samples
        determinant = first * second * (1 + _LOADING) - real**2 - imaginary**2
        return self.samples * jnp.log(determinant + 1e-12).sum(0)


def _distance(one: _Pooled, other: _Pooled) -> Float[Array, "*samples"]:
    """-ln Q, if every sample were a look."""
    both = _Pooled(one.sums + other.sums, one.samples + other.samples)
    return both.deviance() - one.deviance() - other.deviance()
