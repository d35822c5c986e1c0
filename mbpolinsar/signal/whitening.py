"""Polarimetric pre-whitening of a multibaseline covariance (Alonso-Gonzalez eq. 11 to 14)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mbpolinsar.numerics.matrices import diagonal, eigh, from_spectrum
from mbpolinsar.numerics.split import Split
from mbpolinsar.numerics.sums import materialise

# Polarisations this far below a track's power hold rounding errors, not signal.
_FLOOR = {jnp.dtype("float32"): 1e-5, jnp.dtype("float64"): 1e-12}


def track_pairs(tracks: int) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"]]:
    """The tracks i < j of every pair, in the order used throughout."""
    first, second = np.triu_indices(tracks, 1)
    return first, second


def tracks_of(pairs: int) -> int:
    """The number of tracks that form this many pairs."""
    return round((1 + (1 + 8 * pairs) ** 0.5) / 2)


def pair_kz(kz: Float[Array, "track *cells"]) -> Float[Array, "pair *cells"]:
    """kz_ij = kz_j - kz_i, rad/m."""
    first, second = track_pairs(len(kz))
    return kz[second] - kz[first]


def blocks(
    covariance: Float[Array, "track*pol track*pol cell"],
    tracks: int,
    first: Int[np.ndarray, " block"],
    second: Int[np.ndarray, " block"],
) -> Split:
    """The blocks <k_first k_second^H> of a folded covariance, shaped (pol, pol, block, cell)."""
    size = len(covariance)
    channel = np.arange(size // tracks)
    row = first * len(channel) + channel[:, None, None]
    column = second * len(channel) + channel[None, :, None]
    flat = covariance.reshape(size * size, -1)
    upper, lower = flat[row * size + column], flat[column * size + row]
    return materialise(Split((upper + lower) * 0.5, (upper - lower) * 0.5))


class Whitening(NamedTuple):
    """The eigen-decomposition of each track's matrix T_ii, scaled to a mean channel power of 1."""

    power: Float[Array, "track cell"]
    values: Float[Array, "pol track cell"]
    vectors: Split

    @staticmethod
    def of(covariance: Float[Array, "track*pol track*pol cell"], tracks: int) -> "Whitening":
        own = blocks(covariance, tracks, np.arange(tracks), np.arange(tracks))
        power = diagonal(own.re).mean(0)
        values, vectors = eigh(own / power)
        return Whitening(power, jnp.maximum(values, 0.0), vectors)

    def gains(self) -> Float[Array, "pol track cell"]:
        """The inverse eigenvalues, kept finite where T_ii is singular."""
        floor = _FLOOR[self.values.dtype]
        return self.values / (self.values * self.values + floor * floor)

    def filters(self) -> Split:
        """T_ii^-1/2, shaped (pol, pol, track, cell)."""
        return from_spectrum(jnp.sqrt(self.gains() + 1e-20) / jnp.sqrt(self.power), self.vectors)

    def pairs(self, covariance: Float[Array, "track*pol track*pol cell"]) -> Split:
        """Pi_ij = T_ii^-1/2 Omega_ij T_jj^-1/2, shaped (pol, pol, pair, cell) (eq. 11)."""
        first, second = track_pairs(len(self.power))
        filters = self.filters()
        omega = blocks(covariance, len(self.power), first, second)
        left, right = materialise((filters[:, :, first], filters[:, :, second]))
        return left @ omega @ right

    def identity(self) -> Split:
        """What whitening makes of T_ii, averaged over tracks: I, less any empty polarisation."""
        return from_spectrum(self.gains() * self.values, self.vectors).sum(2) / len(self.power)

    def white_noise(self) -> Split:
        """What whitening makes of white noise of the mean channel power, averaged over tracks."""
        return from_spectrum(self.gains(), self.vectors).sum(2) / len(self.power)

    def root(self, track: int) -> Split:
        """T_ii^1/2 of one track, which undoes the whitening (eq. 14)."""
        roots = jnp.sqrt(self.values[:, track] + 1e-20) * jnp.sqrt(self.power[track])
        return from_spectrum(roots, self.vectors[:, :, track])
