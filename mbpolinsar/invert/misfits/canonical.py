"""A cell's whitened matrices in the polarimetric basis that separates ground from volume.

Under the two-layer model every Pi_ij is gamma_g I + (gamma_v - gamma_g) T_vn, so one unitary basis
makes them all diagonal. Its vectors are the canonical channels: each has its own share of volume,
and their speckle is independent.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.numerics.matrices import eigh, fold, unfold
from mbpolinsar.numerics.split import Split
from mbpolinsar.numerics.sums import materialise, total
from mbpolinsar.signal.whitening import Whitening, track_pairs, tracks_of


class Layers(NamedTuple):
    """What two layers predict: gamma_g and gamma_v - gamma_g (pair, cell), and the noise's share.

    Their slopes have the parameters on a further axis, before the cells.
    """

    ground: Split
    separation: Split
    noise: Float[Array, "... cell"]


Predicted = tuple[Layers, Layers]  # values and slopes


class Canonical(NamedTuple):
    """The whitened data in the canonical basis.

    A matrix is a list of pol^2 real components (`fold`ed and flattened). `pairs` holds them for the
    Hermitian and the anti-Hermitian part of each Pi_ij, as its real and imaginary part, shaped
    (component, pair, cell): Pi = gamma T then reads pairs = gamma * components(T).
    `weights` (pol, channel, cell) project any track onto the channels, and `restoring` takes a
    matrix from this basis back to that of the first track.
    """

    pairs: Split
    identity: Float[Array, "component cell"]
    white_noise: Float[Array, "component cell"]
    weights: Split
    restoring: Split


def channel_rows(components: int) -> slice:
    """Which components are the canonical channels; the others hold only speckle."""
    return slice(None, None, round(components**0.5) + 1)


def canonical(covariance: Float[Array, "track*pol track*pol cell"], tracks: int) -> Canonical:
    """A kernel for `map_cells`, independent of any model."""
    whitening = Whitening.of(covariance, tracks)
    pairs, identity = whitening.pairs(covariance), whitening.identity()
    basis = _basis(_hermitian_parts(pairs), _components(identity))

    def rotated(matrix: Split, basis: Split) -> Split:
        return basis.adjoint() @ matrix @ basis

    return Canonical(
        _hermitian_parts(rotated(pairs, basis[:, :, None])),
        _components(rotated(identity, basis)),
        _components(rotated(whitening.white_noise(), basis)),
        whitening.filters().sum(2) @ basis,
        whitening.root(0) @ basis,
    )


def matrix_of(components: Float[Array, "component cell"]) -> Split:
    """The Hermitian matrix (pol, pol, cell) with these components."""
    size = round(len(components) ** 0.5)
    return unfold(components.reshape(size, size, -1))


def track_matrix(pairs: Split, own: Float[Array, "*batch"] | float) -> Split:
    """The Hermitian (track, track, ...) matrix with `pairs` above a diagonal of `own`."""
    tracks = tracks_of(pairs.shape[0])
    first, second = track_pairs(tracks)
    index = np.zeros((tracks, tracks), int)
    index[first, second] = index[second, first] = np.arange(len(first))
    side = np.sign(np.arange(tracks) - np.arange(tracks)[:, None])
    side = side.reshape(tracks, tracks, *[1] * (len(pairs.shape) - 1))
    spread = pairs[index]
    return Split(jnp.where(side == 0, own, spread.re), spread.im * side.astype(spread.im.dtype))


def _components(hermitian: Split) -> Float[Array, "component ..."]:
    return fold(hermitian).reshape(-1, *hermitian.shape[2:])


def _hermitian_parts(matrix: Split) -> Split:
    """Components of H1 and H2, where matrix = H1 + i H2."""
    difference = (matrix - matrix.adjoint()) * 0.5
    anti_hermitian = Split(difference.im, -difference.re)
    return materialise(Split(_components(matrix - difference), _components(anti_hermitian)))


def _basis(pairs: Split, identity: Float[Array, "component cell"]) -> Split:
    """Eigenvectors of the matrix that best explains how the pairs depart from multiples of I."""
    along = (pairs * identity[:, None]).sum(0) / (identity * identity).sum(0)
    spread = materialise(pairs - along[None] * identity[:, None])
    strength = Split(total(spread.re**2), total(spread.im**2))
    strongest = jnp.maximum(strength.re, strength.im).max(0)

    def direction(weights: Split) -> Float[Array, "component cell"]:
        combined = total(spread.dot(materialise(weights)[None]), 1)
        return materialise(combined / jnp.sqrt(total(combined * combined) + 1e-30))

    # Power iteration, from the strongest single part.
    weights = Split(
        jnp.where(strength.re == strongest, 1.0, 0.0), jnp.where(strength.im == strongest, 0.7, 0.0)
    )
    for _ in range(2):
        weights = (spread * direction(weights)[:, None]).sum(0)
    return eigh(matrix_of(direction(weights)))[1]
