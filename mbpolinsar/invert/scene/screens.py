"""Smooth phase errors of each track over a block of cells, by Gaussian-process regression.

The observations are the gradient and curvature of each cell's cost in the tracks' phases (its
`Response`). The screens' correlation length and strength are those of the highest marginal
likelihood. A phase common to all tracks is not observable, and neither is one proportional to kz
unless the terrain is known.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import cho_factor, cho_solve

from mbpolinsar.invert import constants
from mbpolinsar.invert.scene.response import Response

_MOST_UNKNOWNS = 700

Phases = Float[np.ndarray, "track cell"]
Modes = Float[np.ndarray, "cell mode"]


class Screen(NamedTuple):
    """Phases (rad) on a whole block, and the log of their evidence against having none."""

    phases: Phases
    evidence: float


def observable(
    kz: Float[np.ndarray, " track"], terrain_known: bool
) -> Float[np.ndarray, "track m"]:
    """An orthonormal basis of the phases that are neither common to all tracks nor a height."""
    hidden = np.stack([np.ones_like(kz)] + ([] if terrain_known else [kz]), 1)
    return np.linalg.svd(hidden.astype(float))[0][:, hidden.shape[1] :]


def fit_screen(
    responses: Response,
    at: Int[np.ndarray, " cell"],
    current: Phases,
    families: Iterable[Modes],
    basis: Float[np.ndarray, "track m"],
) -> Screen:
    """`responses` are those of the cells `at`, from which the phases `current` were removed.

    The screen is a sum of the modes of one of the `families`.
    """
    # Single precision can leave a direction that a cell does not see slightly negative.
    values, vectors = np.linalg.eigh(basis.T @ responses.curvature @ basis)
    curvature = vectors * np.maximum(values, 0)[:, None] @ vectors.mT
    right = ((responses.curvature @ current.T[at, :, None])[..., 0] - responses.gradient) @ basis
    size, best = basis.shape[1], Screen(np.zeros_like(current), -np.inf)
    for modes in families:
        seen, count = modes[at], modes.shape[1]
        weighted = (seen[:, :, None] * curvature.reshape(len(at), 1, -1)).reshape(len(at), -1)
        normal = (seen.T @ weighted).reshape(count, count, size, size).swapaxes(1, 2)
        normal, wanted = normal.reshape(count * size, -1), (seen.T @ right).ravel()
        for strength in constants.SCREEN_STRENGTHS:
            factor = cho_factor(normal * strength**2 + np.eye(len(normal)))
            weights = cho_solve(factor, wanted * strength**2)
            evidence = wanted @ weights / 2 - np.log(np.diag(factor[0])).sum()
            if evidence > best.evidence:
                best = Screen(basis @ (modes @ weights.reshape(count, size)).T, float(evidence))
    return best


def smooth_modes(
    shape: tuple[int, int], windows_per_cell: tuple[float, float], screens: int
) -> list[Modes]:
    """A family of modes for each correlation length, on a block that has this many `screens`."""
    most = max(_MOST_UNKNOWNS // screens, 12)
    steps = (tuple(np.divide(windows_per_cell, own)) for own in constants.SCREEN_LENGTHS)
    return [_modes(shape, own, most) for own in steps]


@cache
def _modes(shape: tuple[int, int], steps: tuple[float, float], most: int) -> Modes:
    """The strongest eigenfunctions of a squared-exponential covariance with a free offset."""
    axes = []
    for size, step in zip(shape, steps, strict=True):
        position = np.arange(size) * step
        values, vectors = np.linalg.eigh(np.exp(-((position[:, None] - position) ** 2) / 2))
        axes.append((np.maximum(values, 0), vectors))
    power = np.outer(axes[0][0], axes[1][0])
    order = np.argsort(-power, axis=None)[:most]
    rows, columns = np.unravel_index(order[power.flat[order] > 1e-4 * power.max()], shape)
    modes = axes[0][1][:, None, rows] * axes[1][1][None, :, columns] * np.sqrt(power[rows, columns])
    return np.c_[np.full(power.size, 3.0), modes.reshape(power.size, -1)]
