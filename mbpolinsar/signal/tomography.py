"""Power against height, from the covariance of several tracks.

A scatterer at height z has the steering vector a_i = exp(-i kz_i z), so that the phase of Omega_ij
is (kz_j - kz_i) z. With B = a (x) I over the channels and N tracks, the polarimetric matrix at z is

    beamforming:  T(z) = B^H R B / N^2          Capon:  T(z) = (B^H R^-1 B)^-1,

which for one channel are the powers a^H R a / N^2 and 1 / (a^H R^-1 a) (Capon 1969).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.numerics.batches import lanes_of, map_cells
from mbpolinsar.numerics.matrices import diagonal, fold, identity_like, invert_positive, unfold
from mbpolinsar.numerics.split import Split, phasor
from mbpolinsar.numerics.sums import materialise, total
from mbpolinsar.signal.whitening import blocks, track_pairs

ESTIMATORS = ("capon", "beamforming")
LEAST_LOADING = 1e-4  # float32 cannot invert a matrix with less

_LOADING_OF_ONE_LOOK = 0.2
_SAME_TRACK = 1e-3  # a baseline below this share of the longest tells no heights apart
_STRONG_LOBE = 0.5  # of the main lobe's power


def capon_loading(looks: ArrayLike) -> Float[np.ndarray, "..."]:
    """The share of the mean power to add to the diagonal of a covariance of so many looks.

    Speckle pushes the small eigenvalues, on which Capon's filter rests, towards zero; loading holds
    them up, at a cost in resolution. benchmarks/tomography.py compares the rule with the best.
    """
    return np.maximum(_LOADING_OF_ONE_LOOK / np.maximum(looks, 1), LEAST_LOADING)


def vertical_resolution(kz: Float[ArrayLike, "*cells track"]) -> Float[np.ndarray, "*cells"]:
    """The Rayleigh resolution 2 pi / (kz_max - kz_min), in metres."""
    with np.errstate(divide="ignore"):
        return 2 * np.pi / np.ptp(kz, axis=-1)


def vertical_ambiguity(kz: Float[ArrayLike, " track"]) -> float:
    """The distance (m) at which a scatterer appears again.

    It is 2 pi over the shortest baseline, or for uneven tracks the first lobe of the beam pattern
    with half the main lobe's power, if that is nearer.
    """
    kz = np.sort(np.asarray(kz, float))
    gaps = np.diff(kz)
    period = 2 * np.pi / gaps[gaps > _SAME_TRACK * gaps.sum()].min()
    z = np.arange(0, 0.95 * period, vertical_resolution(kz) / 64)
    pattern = np.abs(np.exp(1j * np.outer(z, kz)).mean(1)) ** 2
    inner = pattern[1:-1]
    lobes = (inner > pattern[:-2]) & (inner >= pattern[2:]) & (inner >= _STRONG_LOBE)
    return float(z[1:-1][lobes][0] if lobes.any() else period)


def check_estimator(method: str, loading: ArrayLike | None) -> str:
    """The estimator's name in lower case, once it and its loading are known to make sense."""
    method = method.strip().lower()
    if method not in ESTIMATORS:
        raise unknown_name("tomographic method", method, ESTIMATORS)
    if loading is not None and method != "capon":
        raise InputError("Only Capon's method has a loading. Leave it out.")
    if loading is not None and not np.all(
        np.isfinite(loading) & (np.asarray(loading) >= LEAST_LOADING)
    ):
        raise InputError(
            f"The loading is a share of the mean power, at least {LEAST_LOADING:g}, not {loading}."
        )
    return method


def vertical_spectrum(
    covariance: Complex[ArrayLike, "*cells n n"],
    kz: Float[ArrayLike, "*cells track"],
    heights: Float[ArrayLike, " z"],
    method: str = "capon",
    loading: Float[ArrayLike, "*cells"] | None = None,
) -> Float[np.ndarray, "*cells z"] | Complex[np.ndarray, "*cells z pol pol"]:
    """The power at each height (m) of one channel, or the polarimetric matrix of several.

    `kz` is in rad/m, and it and `loading` broadcast over the cells. `loading` is a share of the
    mean power: see `capon_loading`; by default 0.01. Not for use under jit.
    """
    method = check_estimator(method, loading)
    covariance, kz = np.asarray(covariance), np.atleast_1d(kz)
    cells, size, tracks = covariance.shape[:-2], covariance.shape[-1], kz.shape[-1]
    if covariance.shape[-2:] != (size, size) or size % tracks or tracks < 2:
        raise InputError(
            f"Mismatched shapes: covariances {covariance.shape} for {tracks} values of kz."
        )
    folded = (covariance.real + covariance.imag).reshape(-1, size, size).transpose(1, 2, 0)
    shared = kz.ndim == 1 and size == tracks
    found = spectrum_of_cells(
        folded,
        kz if shared else np.broadcast_to(kz, (*cells, tracks)).reshape(-1, tracks).T,
        np.broadcast_to(0.01 if loading is None else loading, cells).ravel(),
        np.asarray(heights),
        method,
    )
    if size == tracks:
        return found.T.reshape(*cells, len(found))
    return found.transpose(3, 2, 0, 1).reshape(*cells, -1, *found.shape[:2])


def spectrum_of_cells(
    covariance: Float[np.ndarray, "n n cell"],
    kz: Float[np.ndarray, "track cell"] | Float[np.ndarray, " track"],
    loading: Float[np.ndarray, " cell"],
    heights: Float[np.ndarray, " z"],
    method: str,
) -> Float[np.ndarray, "z cell"] | Complex[np.ndarray, "pol pol z cell"]:
    """`vertical_spectrum` of folded covariances, cell axis last. One channel may share its kz."""
    dtype = jnp.result_type(float)
    covariance, kz, loading, heights = (
        np.asarray(values, dtype) for values in (covariance, kz, loading, heights)
    )
    own, common = (None, kz) if kz.ndim == 1 else (kz, None)
    size = lanes_of(len(covariance), unknowns=1 if own is None else 6)
    per_cell = covariance, own, loading
    return map_cells(_spectrum, per_cell, heights, common, size=size, capon=method == "capon")


def in_channel(
    covariance: Float[np.ndarray, "track*pol track*pol cell"], w: Complex[np.ndarray, " pol"]
) -> Float[np.ndarray, "track track cell"]:
    """The folded covariance of the images w^H k."""
    tracks = len(covariance) // len(w)
    parts = covariance.reshape(tracks, len(w), tracks, len(w), -1)
    weights = np.outer(w.conj(), w).astype(np.result_type(covariance, np.complex64))
    folded = np.zeros_like(parts[:, 0, :, 0])
    for (p, q), weight in np.ndenumerate(weights):
        # Multiplying C by c turns its folded form F into F Re(c) + F^T Im(c).
        if weight.real:
            folded += weight.real * parts[:, p, :, q]
        if weight.imag:
            folded += weight.imag * parts[:, q, :, p].swapaxes(0, 1)
    return folded


def _spectrum(
    per_cell: tuple, z: Float[Array, " z"], common_kz: Float[Array, " track"] | None, capon: bool
) -> Array:
    """A kernel. With `common_kz`, for one channel, a single matrix product steers all cells."""
    covariance, kz, loading = per_cell
    tracks = len(covariance if kz is None else kz)
    matrix, amplitude = _equalised(covariance, tracks)
    if capon:
        inverse, _ = invert_positive(unfold(matrix + identity_like(matrix) * loading))
        matrix = materialise(fold(inverse))
    if len(amplitude) > 1:
        steered = _steered(matrix, kz, z)
        found = invert_positive(steered)[0] if capon else steered / tracks**2
        return (found * (amplitude[:, None] * amplitude[None])[:, :, None]).complex()
    if common_kz is None:
        form = _steered(matrix, kz, z).re[0, 0]
    else:
        turns = phasor((common_kz[None] - common_kz[:, None]) * z[:, None, None])
        table = materialise(fold(turns).reshape(len(z), -1))
        form = jnp.matmul(table, matrix.reshape(tracks**2, -1), precision="highest")
    return (1 / form if capon else jnp.maximum(form, 0) / tracks**2) * amplitude**2


def _equalised(
    covariance: Float[Array, "n n cell"], tracks: int
) -> tuple[Float[Array, "n n cell"], Float[Array, "pol cell"]]:
    """The covariance with tracks and channels of equal power, and each channel's amplitude.

    Capon's filter would take a track's wrong gain for interference, and suppress the signal.
    """
    power = diagonal(covariance).reshape(tracks, -1, covariance.shape[-1])
    by_track, by_channel = total(power, 1), total(power, 0) / tracks
    expected = by_track[:, None] * (by_channel / total(by_channel))[None]
    scale = materialise(jnp.where(expected > 0, jax.lax.rsqrt(expected), 0.0))
    scale = scale.reshape(len(covariance), -1)
    return materialise(covariance * scale[:, None] * scale[None]), jnp.sqrt(by_channel)


def _steered(
    matrix: Float[Array, "n n cell"], kz: Float[Array, "track cell"], z: Float[Array, " z"]
) -> Split:
    """B^H X B for a folded X, shaped (pol, pol, z, cell)."""
    tracks = len(kz)
    first, second = track_pairs(tracks)
    own = blocks(matrix, tracks, np.arange(tracks), np.arange(tracks)).sum(2)
    between = blocks(matrix, tracks, first, second)
    steering = [phasor((kz[0] - kz[track]) * z[:, None]) for track in range(1, tracks)]
    half = (own * 0.5)[:, :, None]
    for i in range(tracks - 1):
        terms = [
            between[:, :, pair, None] * steering[second[pair] - 1]
            for pair in np.flatnonzero(first == i)
        ]
        row = sum(terms[1:], terms[0])
        half = half + (row * steering[i - 1].conj() if i else row)
    half = materialise(half) if half.shape[0] > 1 else half
    return half + half.adjoint()
