"""Small matrices on the first two axes, any number of cells behind them.

Batched LAPACK calls cost far more than the arithmetic at these sizes.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.numerics.batches import namespace
from mbpolinsar.numerics.split import Split, select, stack
from mbpolinsar.numerics.sums import materialise

Square = TypeVar("Square", Split, Array)  # Hermitian, or real and symmetric

_JACOBI_SWEEPS = {jnp.dtype("float32"): 4, jnp.dtype("float64"): 6}


def fold(matrix: Split) -> Float[Array, "n n *cells"]:
    """Store a Hermitian matrix as Re + Im: half the memory, and the same Frobenius products."""
    return matrix.re + matrix.im


def unfold(folded: Float[Array, "n n *cells"]) -> Split:
    """Undo `fold`: the real part is the symmetric half, the imaginary part the rest."""
    transposed = folded.swapaxes(0, 1)
    return Split((folded + transposed) * 0.5, (folded - transposed) * 0.5)


def identity_like(matrix: Float[Array, "n n *cells"]) -> Float[Any, "n n *ones"]:
    size = len(matrix)
    eye = namespace(matrix).eye(size, dtype=matrix.dtype)
    return eye.reshape(size, size, *[1] * (matrix.ndim - 2))


def diagonal(matrix: Float[Array, "n n *cells"]) -> Float[Array, "n *cells"]:
    index = np.arange(len(matrix))
    return matrix[index, index]


def solve_positive(
    matrix: Float[Array, "n n *cells"], right: Float[Array, "n k *cells"]
) -> Float[Array, "n k *cells"]:
    """Solve with a real positive definite matrix, by Gauss-Jordan elimination."""
    size = len(matrix)
    rows = jnp.arange(size).reshape(size, *[1] * (matrix.ndim - 1))

    def eliminate(pivot: Array, table: Array) -> Array:
        row = materialise(table[pivot] / table[pivot, pivot])
        column = materialise(table[:, pivot, None])
        return jnp.where(rows == pivot, row, table - column * row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], 1))[:, size:]


def invert_positive(matrix: Square) -> tuple[Square, Float[Array, "*cells"]]:
    """Inverse and log-determinant of a positive definite matrix (sweep operator)."""
    size = matrix.shape[0]
    index = jnp.arange(size).reshape(size, *[1] * (len(matrix.shape) - 2))
    is_split = isinstance(matrix, Split)

    def real(table: Any) -> Array:
        return table.re if is_split else table

    def sweep(pivot: Array, state: tuple[Square, Array]) -> tuple[Square, Array]:
        table, log_determinant = state
        value = materialise(real(table)[pivot, pivot])
        here = index == pivot
        # With the pivot's entry replaced by -1, one rank-one update fills its row and column too.
        row = materialise(select(here, Split.of(-1.0) if is_split else -1.0, table[pivot]))
        column = materialise(row.conj() / value)
        kept = materialise((~(here[:, None] | here[None])).astype(value.dtype))
        return table * kept - column[:, None] * row[None], log_determinant + jnp.log(value)

    table, log_determinant = jax.lax.fori_loop(
        0, size, sweep, (matrix, jnp.zeros_like(real(matrix)[0, 0]))
    )
    return table * -1.0, log_determinant


def eigh(matrix: Split) -> tuple[Float[Array, "n *cells"], Split]:
    """Eigenvalues (in no particular order) and eigenvector columns of a Hermitian matrix, n <= 3.

    Jacobi rotations, which keep the small eigenvalues of a near-singular matrix accurate.
    """
    size = matrix.shape[0]
    values = [matrix.re[k, k] for k in range(size)]
    eye = Split.of(jnp.broadcast_to(identity_like(matrix.re), matrix.shape))
    vectors = [eye[:, k] for k in range(size)]
    if size == 2:
        values, vectors = _rotate(values, vectors, matrix[0, 1])[:2]
    elif size == 3:

        def rotate_and_cycle(_: Array, state: tuple) -> tuple:
            values, vectors, a01, a02, a12 = state
            (d0, d1), (v0, v1), cosine, sine = _rotate(values, vectors, a01)
            a02, a12 = a02 * cosine - sine * a12, sine.conj() * a02 + a12 * cosine
            # Relabel (0, 1, 2) as (2, 0, 1), so that the next turn meets the next pair.
            return [d1, values[2], d0], [v1, vectors[2], v0], a12, a01 * 0.0, a02.conj()

        state = (values, vectors, matrix[0, 1], matrix[0, 2], matrix[1, 2])
        turns = 3 * _JACOBI_SWEEPS[matrix.re.dtype]
        values, vectors = jax.lax.fori_loop(0, turns, rotate_and_cycle, state)[:2]
    return jnp.stack(values), stack(vectors, axis=1)


def _rotate(
    values: list[Array], vectors: list[Split], coupling: Split
) -> tuple[list[Array], list[Split], Array, Split]:
    """The rotation that zeroes `coupling`, the element between the first two axes."""
    gap = (values[1] - values[0]) * 0.5
    square = gap * gap + coupling.power()
    radius = jnp.sqrt(jnp.where(square > 1e-30, square, 1.0))
    tangent = coupling / (gap + jnp.where(gap < 0, -radius, radius))
    cosine = jax.lax.rsqrt(1 + tangent.power())
    sine, shift = tangent * cosine, tangent.dot(coupling)
    rotated = [
        vectors[0] * cosine - vectors[1] * sine.conj(),
        vectors[0] * sine + vectors[1] * cosine,
    ]
    return [values[0] - shift, values[1] + shift], rotated, cosine, sine


def from_spectrum(values: Float[Array, "n *cells"], vectors: Split) -> Split:
    """U diag(values) U^H."""
    return (vectors * values[None]) @ vectors.adjoint()
