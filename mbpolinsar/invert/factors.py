"""A positive semi-definite matrix as bounded real unknowns: T = B L D L^H B^H.

B holds the eigenvectors of the start, L is unit lower triangular and D >= 0 is diagonal. Unlike a
Cholesky factor, D enters linearly, so the solver can stop on a matrix of lower rank.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.models.acquisition import Acquisition, transformed
from mbpolinsar.models.polarimetry import Matrix, Polarimetry

_LARGEST = 20.0  # of D in mean powers of a channel, and of L
_FAINTEST_START = 0.01  # of the largest eigenvalue; at zero, a column of L would feel no slope

Unknowns = Float[Array, " unknown"]


class Factors(eqx.Module):
    """The unknowns of one matrix in one cell: D, then the real and imaginary parts of L."""

    polarimetry: Polarimetry = eqx.field(static=True)
    basis: Matrix

    @staticmethod
    def around(start: Matrix, polarimetry: Polarimetry, acquisition: Acquisition) -> "Factors":
        """The factors whose basis suits `start`."""
        if polarimetry.shape is not None:
            return Factors(polarimetry, polarimetry.unit_shape(acquisition))
        return Factors(polarimetry, polarimetry.spectrum(start, acquisition)[1])

    def nearest(self, matrix: Matrix) -> Unknowns:
        """The unknowns with L = I that come closest to `matrix`."""
        if self.polarimetry.shape is not None:
            return jnp.maximum(jnp.trace(matrix).real, _FAINTEST_START)[None]
        rank, below, _ = _layout(self.polarimetry, len(matrix))
        values = jnp.diagonal(transformed(self.basis.conj().T, matrix)).real
        powers = jnp.maximum(values, _FAINTEST_START * jnp.maximum(values[0], _FAINTEST_START))
        return jnp.pad(powers[:rank], (0, 2 * len(below)))

    def bounds(self) -> Float[np.ndarray, "2 unknown"]:
        rank, below, _ = _layout(self.polarimetry, len(self.basis))
        lower = np.repeat([0.0, -_LARGEST], [rank, 2 * len(below)])
        return np.stack([lower, np.full_like(lower, _LARGEST)])

    def matrix(self, x: Unknowns, acquisition: Acquisition) -> Matrix:
        if self.polarimetry.shape is not None:
            return x[0] * self.basis
        rank, below, columns = _layout(self.polarimetry, len(self.basis))
        real, imaginary = x[rank:].reshape(2, -1)
        places = np.zeros((len(below), len(self.basis), rank))
        places[np.arange(len(below)), below, columns] = 1
        entries = ((real + 1j * imaginary)[:, None, None] * places).sum(0)
        triangle = np.eye(len(self.basis), rank) + entries
        inner = ((triangle * x[:rank])[:, None] * triangle.conj()[None]).sum(2)
        return transformed(self.basis, inner) * self.polarimetry.allowed(acquisition)


def _layout(polarimetry: Polarimetry, channels: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The length of D, and the rows and columns of L's free elements."""
    if polarimetry.shape is not None:
        return 1, np.zeros(0, int), np.zeros(0, int)
    rank = min(polarimetry.rank, channels)
    return rank, *np.tril_indices(channels, -1, rank)
