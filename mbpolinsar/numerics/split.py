"""Complex arrays held as two real ones.

XLA vectorises real arithmetic along the cell axis, but not interleaved complex numbers.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from mbpolinsar.numerics.batches import namespace, per_cell_map
from mbpolinsar.numerics.sums import materialise, total, totals

Real = Float[ArrayLike, "..."]

_LARGE_MATRIX = 40  # rows; beyond them, the cache holds one cell's matrices but not a lane's


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Split:
    """The complex array `re + 1j * im`. A real factor goes on the right of an operator."""

    re: Float[Array, "..."]
    im: Float[Array, "..."]

    @staticmethod
    def of(value: Complex[ArrayLike, "..."] | Real) -> "Split":
        return Split(jnp.real(value), jnp.imag(value))

    def complex(self) -> Complex[Array, "..."]:
        dtype = jnp.result_type(self.re, self.im, float)
        return jax.lax.complex(
            *jnp.broadcast_arrays(jnp.asarray(self.re, dtype), jnp.asarray(self.im, dtype))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.re.shape

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.re[index], self.im[index])

    def __add__(self, other: "Split | Real") -> "Split":
        if isinstance(other, Split):
            return Split(self.re + other.re, self.im + other.im)
        re = self.re + other
        return Split(re, jnp.broadcast_to(self.im, re.shape))

    def __sub__(self, other: "Split | Real") -> "Split":
        return self + other * -1.0

    def __mul__(self, other: "Split | Real") -> "Split":
        if isinstance(other, Split):
            return Split(
                self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
            )
        return Split(self.re * other, self.im * other)

    def __truediv__(self, other: "Split | Real") -> "Split":
        if isinstance(other, Split):
            return self * other.conj() / other.power()
        return Split(self.re / other, self.im / other)

    def __matmul__(self, other: "Split") -> "Split":
        """Matrix product over the first two axes."""
        if self.shape[1] > _LARGE_MATRIX:
            parts = self.complex(), other.complex()
            return Split.of(jnp.einsum("ij...,jk...->ik...", *parts, precision="highest"))
        return (self[:, :, None] * other[None]).sum(1)

    def conj(self) -> "Split":
        return Split(self.re, -self.im)

    def adjoint(self) -> "Split":
        """Conjugate transpose over the first two axes."""
        return Split(self.re.swapaxes(0, 1), -self.im.swapaxes(0, 1))

    def power(self) -> Float[Array, "..."]:
        """Squared magnitude."""
        return self.dot(self)

    def dot(self, other: "Split") -> Float[Array, "..."]:
        """Re(conj(self) * other), element by element."""
        return self.re * other.re + self.im * other.im

    def sum(self, axis: int | tuple[int, ...]) -> "Split":
        if isinstance(axis, int) and self.re.shape == self.im.shape:
            return Split(*totals(self.re, self.im, axis))
        return Split(total(self.re, axis), total(self.im, axis))

    def transpose(self, *axes: int) -> "Split":
        return Split(self.re.transpose(axes), self.im.transpose(axes))

    def reshape(self, *shape: int) -> "Split":
        return Split(self.re.reshape(shape), self.im.reshape(shape))


def select(condition: ArrayLike, chosen: Any, otherwise: Any) -> Any:
    """`where` over two pytrees of one structure, such as two `Split`s."""
    xp = jnp if isinstance(condition, jax.Array) else namespace(chosen, otherwise)
    return per_cell_map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def stack(items: list[Any], axis: int = 0) -> Any:
    """`jnp.stack` over pytrees of one structure, broadcasting their leaves."""
    return jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves), axis), *items)


def polynomial(x: Real, coefficients: list[float]) -> Float[Array, "..."]:
    """Sum of coefficients[n] x^n, unrolled so that it fuses with its neighbours."""
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


_COSINE_SERIES = [(-1) ** n / math.factorial(2 * n) for n in range(7)]
_SINE_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in range(7)]
_PI_HEAD = 3.140625  # eight bits, so that its multiples are exact in float32


@jax.custom_jvp
def phasor(angle: Real) -> Split:
    """exp(1j * angle). In float32 a series, which vectorises where XLA's own sine does not."""
    angle = jnp.asarray(angle, jnp.result_type(angle, float))
    if angle.dtype != jnp.float32:
        return Split(jnp.cos(angle), jnp.sin(angle))
    half_turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * _PI_HEAD - half_turns * (math.pi - _PI_HEAD)
    sign = 1 - 2 * half_turns + 4 * jnp.floor(half_turns * 0.5)
    square = rest * rest
    cosine, sine = polynomial(square, _COSINE_SERIES), rest * polynomial(square, _SINE_SERIES)
    return materialise(Split(sign * cosine, sign * sine))


@phasor.defjvp
def _phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Split, Split]:
    value = phasor(primals[0])
    return value, Split(-value.im * tangents[0], value.re * tangents[0])
