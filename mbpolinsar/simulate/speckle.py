"""Circular Gaussian samples with a forward model's covariance, on plain arrays."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from mbpolinsar.errors import InputError
from mbpolinsar.invert.bounds import without_values
from mbpolinsar.invert.gridded import channel_names
from mbpolinsar.models import Acquisition, CovarianceModel, Geometry, OVoG, TwoLayer
from mbpolinsar.models.acquisition import QUAD_POL
from mbpolinsar.models.conversion import as_covariance_model, with_matrices
from mbpolinsar.models.parameters import Model
from mbpolinsar.models.staleness import recompile_if_changed
from mbpolinsar.numerics.angles import refuses_degrees
from mbpolinsar.simulate.scatterers import T_GROUND, T_VOLUME, in_channels

_BLOCK = 512  # cells evaluated at once
_ROUNDING = 30  # a model's rounding error, in machine epsilons of each channel's power

Matrices = Complex[np.ndarray, "cell size size"]


class TwoLayerLike(Protocol):
    """Anything with the `covariance` of `TwoLayer`. Maps of parameters need it to be a pytree."""

    def covariance(self, kz: Any, geometry: Geometry, t_ground: Any, t_volume: Any) -> Array: ...


ForwardModel = TwoLayerLike | CovarianceModel | OVoG


class ModelMaps:
    """A model and its inputs, each broadcast over a grid of cells and evaluated block by block.

    `matrices` are those that the model is given, by name.
    """

    def __init__(
        self,
        model: ForwardModel,
        kz: Float[np.ndarray, "*cells track"],
        geometry: Geometry,
        t_ground: ArrayLike,
        t_volume: ArrayLike,
        shape: tuple[int, ...] = (),
        pol: Sequence[str] | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        given = {"t_ground": t_ground, "t_volume": t_volume}
        if kz.ndim == 0:
            raise InputError("Give one kz per track.")
        if times is not None and np.shape(times) != kz.shape[-1:]:
            raise InputError(f"Give one time, in seconds, for each of the {kz.shape[-1]} tracks.")
        elapsed = None if times is None else np.asarray(times, float) - np.asarray(times)[0]
        numbers: Any
        rest: Any
        if isinstance(model, CovarianceModel | OVoG):
            matrices = _chosen_matrices(as_covariance_model(model), given)
            sizes = [np.shape(t)[-1] for t in matrices.values() if np.ndim(t)]
            pol = tuple(pol or channel_names(None, min([3, *sizes])))
            recompile_if_changed(model, kz.shape[-1], pol)
            general = with_matrices(model, matrices, Acquisition(jnp.zeros(1), geometry, None, pol))
            self.matrices = {name: np.asarray(t) for name, t in general.matrices().items()}
            numbers, channels = general.values(), len(pol)
            rest = without_values(general).value
            self._evaluate = partial(_cell_by_cell, rest, elapsed, pol)
        elif hasattr(model, "covariance"):
            self.matrices = {
                name: np.asarray(t) if pol is None else in_channels(t, pol)
                for name, t in given.items()
            }
            ground, volume = (t.shape[-2:] for t in self.matrices.values())
            if len(ground) < 2 or ground != volume:
                raise InputError("Give t_ground and t_volume as matrices of the same size.")
            if isinstance(model, TwoLayer) and model.needs_tracks() and elapsed is not None:
                model = dataclasses.replace(model, times=tuple(elapsed.tolist()))
            channels = ground[0]
            recompile_if_changed(model, kz.shape[-1], QUAD_POL[:channels])
            if isinstance(model, Model):  # only its parameters may be maps
                numbers, rest = model.values(), without_values(model).value
            else:
                numbers, rest = eqx.partition(model, eqx.is_array_like)
            self._evaluate = partial(_all_at_once, rest)
        else:
            raise InputError(
                f"{type(model).__name__} has no `covariance` method. "
                "Put a profile in a model: TwoLayer(volume=profile)."
            )
        inputs = (numbers, geometry, kz, {name: t + 0j for name, t in self.matrices.items()})
        leaves, self._structure = jax.tree.flatten(inputs)
        own_axes = [0] * (len(leaves) - 1 - len(self.matrices)) + [1] + [2] * len(self.matrices)
        arrays = [np.asarray(leaf) * 1.0 for leaf in leaves]
        grids = [a.shape[: a.ndim - own] for a, own in zip(arrays, own_axes, strict=True)]
        try:
            self.shape = np.broadcast_shapes(shape, *grids)
        except ValueError:
            raise InputError(
                f"Mismatched shapes: {sorted({shape, *grids} - {()})} do not fit one grid. "
                "Give each parameter as a scalar or as a map of the scene."
            ) from None
        self.size = kz.shape[-1] * channels
        self._uniform = not any(grids)
        self._arrays = [
            np.broadcast_to(array, (self.shape or (1,)) + array.shape[len(grid) :])
            for array, grid in zip(arrays, grids, strict=True)
        ]

    def blocks(self) -> Iterator[tuple[slice, Matrices]]:
        """Runs of flattened cells with their covariances; just one matrix where all are alike."""
        count = math.prod(self.shape)
        shared = self._covariance(np.zeros(_BLOCK, int))[:1] if self._uniform else None
        for first in range(0, count, _BLOCK):
            run = slice(first, min(first + _BLOCK, count))
            padded = np.minimum(first + np.arange(_BLOCK), count - 1)
            yield run, self._covariance(padded)[: run.stop - first] if shared is None else shared

    def _covariance(self, cells: np.ndarray) -> Matrices:
        index = np.unravel_index(cells, self.shape or (1,))
        leaves = [array[index] for array in self._arrays]
        return np.asarray(self._evaluate(*jax.tree.unflatten(self._structure, leaves)))


def _chosen_matrices(model: CovarianceModel, given: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
    """The caller's matrices, else the model's own, else `T_GROUND` for t_ground and `T_VOLUME`."""
    typical = {"t_ground": T_GROUND, "t_volume": T_VOLUME}
    own = {n: typical.get(n, T_VOLUME) if t is None else t for n, t in model.matrices().items()}
    return own | {name: t for name, t in given.items() if t is not typical[name]}


@eqx.filter_jit
def _all_at_once(rest: Any, numbers: Any, geometry: Geometry, kz: Array, matrices: dict) -> Array:
    model: Any = rest.replace(**numbers) if isinstance(rest, Model) else eqx.combine(numbers, rest)
    return model.covariance(kz, geometry, matrices["t_ground"], matrices["t_volume"])


@eqx.filter_jit
def _cell_by_cell(
    model: CovarianceModel, times: Array | None, pol: tuple[str, ...], *per_cell: Any
) -> Array:
    def covariance(values: dict, geometry: Geometry, kz: Array, matrices: dict) -> Array:
        acquisition = Acquisition(kz, geometry, times, pol)
        return model.replace(**values, **matrices).checked_covariance(acquisition)

    return jax.vmap(covariance)(*per_cell)


def square_root(covariance: Matrices) -> Matrices:
    """L with L L^H = covariance up to rounding, singular or not; NaN for a cell with NaN."""
    known = np.isfinite(covariance.sum((-2, -1)))
    index, precision = np.arange(covariance.shape[-1]), np.finfo(covariance.dtype)
    matrix = covariance.astype(complex)
    matrix[~known] = 0
    power = matrix[:, index, index].real
    # Large phases round more coarsely, and then need more loading than most models.
    for loading in _ROUNDING * float(precision.eps) * np.array([1, 10, 100]):
        matrix[:, index, index] = power * (1 + loading) + float(precision.tiny) ** 0.9
        try:
            root = np.linalg.cholesky(matrix).astype(covariance.dtype)
        except np.linalg.LinAlgError:
            continue
        root[~known] = np.nan
        return root
    raise InputError(
        "The model's covariance is not positive semi-definite, so nothing can be drawn from it. "
        "Check t_ground and t_volume, and that the profile's density is nowhere negative."
    )


def white_noise(rng: np.random.Generator, *shape: int) -> Complex[np.ndarray, "..."]:
    """Independent circular Gaussian samples of unit power."""
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(math.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]


@refuses_degrees
def simulate_covariance(
    model: ForwardModel,
    kz: ArrayLike,
    incidence: ArrayLike,
    looks: int | None = None,
    t_ground: ArrayLike = T_GROUND,
    t_volume: ArrayLike = T_VOLUME,
    seed: int = 0,
    *,
    slope: ArrayLike = 0.0,
    shape: tuple[int, ...] = (),
    pol: Sequence[str] | None = None,
    times: ArrayLike | None = None,
) -> Complex[np.ndarray, "*cells track*pol track*pol"]:
    """Independent Wishart covariances of `looks` looks, or without `looks` the noise-free ones.

    The cells are the broadcast of `shape`, the model's parameters, `incidence` and `slope` (rad),
    and the leading axes of `kz` (..., track) in rad/m and of the layers' matrices (..., pol, pol).
    `pol`, `times` and a `CovarianceModel`'s matrices are as for `simulate`.
    """
    if looks is not None and (looks < 1 or looks != int(looks)):
        raise InputError(f"looks must be a whole number of at least 1, not {looks}.")
    geometry = Geometry(np.asarray(incidence), np.asarray(slope))
    scene = ModelMaps(model, np.asarray(kz), geometry, t_ground, t_volume, shape, pol, times)
    rng = np.random.default_rng(seed)
    dtype = jax.dtypes.canonicalize_dtype(complex)
    result = np.empty((math.prod(scene.shape), scene.size, scene.size), dtype)
    for run, covariance in scene.blocks():
        if looks is not None:
            factor = _wishart_factor(rng, run.stop - run.start, scene.size, int(looks))
            samples = square_root(covariance) @ factor
            covariance = samples @ samples.conj().swapaxes(-2, -1) / looks
        result[run] = covariance
    return result.reshape(*scene.shape, scene.size, scene.size)


def _wishart_factor(rng: np.random.Generator, cells: int, size: int, looks: int) -> Matrices:
    """A with A A^H distributed as the sum of `looks` white outer products (Bartlett's triangle)."""
    rank = np.arange(min(size, looks))
    factor = np.tril(white_noise(rng, cells, size, len(rank)), -1)
    factor[:, rank, rank] = np.sqrt(rng.gamma(looks - rank, size=(cells, len(rank))))
    return factor
