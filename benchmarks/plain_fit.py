"""Equation 25 as one would first write it: one cell in complex arithmetic, optimistix, vmap."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Complex, Float

# Height (m), extinction (dB/m) and terrain (m). A sigmoid bounds them, as optimistix cannot.
LOWER, UPPER = np.array([0.0, 0.0, -15.0]), np.array([50.0, 1.0, 15.0])
STARTS = np.array(list(itertools.product(*[(np.arange(n) + 0.5) / n for n in (7, 1, 9)])))


def _parameters(unbounded: Float[Array, " 3"]) -> Float[Array, " 3"]:
    return LOWER + (UPPER - LOWER) * jax.nn.sigmoid(unbounded)


def _residuals(unbounded: Float[Array, " 3"], cell: tuple) -> Float[Array, " residual"]:
    pi, kz, incidence = cell
    height, extinction, terrain = _parameters(unbounded)
    decay = 2 * extinction / 8.686 / jnp.cos(incidence) + 1e-5
    rate, ground = decay + 1j * kz, jnp.exp(1j * kz * terrain)
    volume = ground * decay / rate * (jnp.exp(rate * height) - 1) / jnp.expm1(decay * height)
    separation = (volume - ground)[:, None, None]
    above = pi - ground[:, None, None] * jnp.eye(3)
    t_volume = (separation.conj() * above).sum(0) / (jnp.abs(separation) ** 2).sum()
    misfit = (above - separation * (t_volume + t_volume.conj().T) / 2).ravel()
    return jnp.concatenate([misfit.real, misfit.imag])


def _fit_cell(
    covariance: Complex[Array, "size size"], kz: Float[Array, " track"], incidence: Float[Array, ""]
) -> Float[Array, " 3"]:
    tracks = len(kz)
    blocks = covariance.reshape(tracks, 3, tracks, 3).swapaxes(1, 2)
    values, vectors = jnp.linalg.eigh(blocks[np.arange(tracks), np.arange(tracks)])
    filters = (vectors / jnp.sqrt(values)[:, None]) @ vectors.conj().swapaxes(1, 2)
    first, second = np.triu_indices(tracks, 1)
    cell = (
        filters[first] @ blocks[first, second] @ filters[second],
        kz[second] - kz[first],
        incidence,
    )
    starts = jax.scipy.special.logit(STARTS)
    costs = jax.vmap(lambda start: (_residuals(start, cell) ** 2).sum())(starts)
    solver = optimistix.LevenbergMarquardt(rtol=1e-3, atol=1e-3)
    found = optimistix.least_squares(
        _residuals, solver, starts[costs.argmin()], cell, max_steps=MAX_STEPS, throw=False
    )
    return _parameters(found.value)


MAX_STEPS = 30
plain_fit = jax.jit(jax.vmap(_fit_cell))
