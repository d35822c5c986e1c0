"""Ground and volume matrices from known coherences (Alonso-Gonzalez eq. 10 and 14 to 20).

The public functions take whitened matrices on the last two axes and broadcast over the others.
"""

import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from mbpolinsar.errors import DataWarning
from mbpolinsar.invert.method import Cells, Tile, Variable
from mbpolinsar.numerics.batches import map_cells
from mbpolinsar.numerics.matrices import eigh, fold, from_spectrum
from mbpolinsar.numerics.split import Split, stack
from mbpolinsar.signal.whitening import Whitening

Matrix = Complex[Array, "*cells pol pol"]
Coherence = Complex[ArrayLike, "*cells"]


def separate_by_coherences(
    pi: Matrix, ground: Coherence, volume: Coherence
) -> tuple[Matrix, Matrix]:
    """(T_gn, T_vn) of one baseline: T_vn = (Pi - gamma_g I) / (gamma_v - gamma_g) (eq. 17, 18)."""
    eye = jnp.eye(pi.shape[-1])
    ground, volume = jnp.asarray(ground)[..., None, None], jnp.asarray(volume)[..., None, None]
    t_volume = (pi - ground * eye) / (volume - ground)
    return eye - t_volume, t_volume


def ground_to_volume_matrix(pi: Matrix, ground: Coherence, volume: Coherence) -> Matrix:
    """M = T_vn^-1 T_gn, whose eigenvalues are the extreme ground-to-volume ratios (eq. 10)."""
    t_ground, t_volume = separate_by_coherences(pi, ground, volume)
    return jnp.linalg.solve(t_volume, t_ground)


def separate_by_ratio(ratio: Matrix) -> tuple[Matrix, Matrix]:
    """(T_gn, T_vn) from M: T_vn = (M + I)^-1 (eq. 19), T_gn the rest (eq. 20 for any M)."""
    eye = jnp.eye(ratio.shape[-1])
    t_volume = jnp.linalg.inv(ratio + eye)
    return eye - t_volume, t_volume


def layers_of_tracks(per_cell: tuple[Cells, dict[str, Array]]) -> dict[str, Array]:
    """A kernel for `map_cells`: each layer's (pol, pol, cell) matrix on every track, track first.

    Whitened by their sum, the layers add up to I (eq. 15); each T_ii^1/2 restores them (eq. 14).
    """
    cells, matrices = per_cell
    layers = stack([Split.of(matrix) for matrix in matrices.values()], 2)
    filters = Whitening.of(fold(layers.sum(2)), 1).filters()
    whitened, whitening = filters @ layers @ filters, Whitening.of(cells.covariance, cells.tracks)
    roots = jax.vmap(whitening.root)(jnp.arange(cells.tracks))[:, :, :, None]  # type: ignore[arg-type]
    restored = jax.vmap(lambda root: root @ whitened @ root)(roots)
    return {name: restored.complex()[:, :, :, index] for index, name in enumerate(matrices)}


def every_track(tile: Tile, variables: dict[str, Variable]) -> dict[str, Variable]:
    """For each layer's matrix `t_NAME` among `variables`, a variable `t_NAME_per_track`."""
    layers = {n: v.values for n, v in variables.items() if n[:2] == "t_" and v.values.ndim == 3}
    layers = {name: values for name, values in layers.items() if not name.endswith("_std")}
    if not layers:
        message = "The setting `per_track` is ignored: this method separates no layers."
        warnings.warn(message, DataWarning, stacklevel=2)
        return {}
    found = map_cells(layers_of_tracks, (tile.cells, layers))
    return {
        f"{name}_per_track": Variable(values, "1", f"{name} on each track")
        for name, values in found.items()
    }


def restored_layers(volume: Split, restoring: Split) -> tuple[Array, Array]:
    """T_g and T_v from T_vn, all shaped (pol, pol, cell); `restoring` is T_ii^1/2 (eq. 14).

    T_vn's eigenvalues are limited to [0, 1], so both are positive semi-definite; they sum to T_ii.
    """
    shares, vectors = eigh(volume)
    shares = jnp.clip(shares, 0.0, 1.0)
    both = from_spectrum(jnp.stack([1 - shares, shares], 1), (restoring @ vectors)[:, :, None])
    hermitian = ((both + both.adjoint()) * 0.5).complex()
    return hermitian[:, :, 0], hermitian[:, :, 1]
