"""The errors of separated layers, and each channel's backscatter with its own.

A layer's matrix is T = R X R^H, where R R^H is the reference track's sample matrix and X the
layer's share of it, which is nearly diagonal in the canonical channels. Three errors move it: the
speckle of that sample, that of the coherences which give X, and the errors of the parameters.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mbpolinsar.invert import constants
from mbpolinsar.invert.method import Variable
from mbpolinsar.invert.misfits.canonical import Predicted, channel_rows
from mbpolinsar.invert.misfits.least_squares import LeastSquares
from mbpolinsar.models.acquisition import FROM_PAULI
from mbpolinsar.numerics.matrices import diagonal, identity_like
from mbpolinsar.numerics.split import Split
from mbpolinsar.numerics.sums import materialise, total
from mbpolinsar.solve.levenberg import Point
from mbpolinsar.solve.uncertainty import Matrix

PerCell = Float[Any, " cell"]

_FAINT = 3.0  # standard deviations; a weaker layer gets a limit that far above its estimate
_UNKNOWN_SHARE = 1 / 6  # the mean squared difference of two uniform shares


class LayerErrors(NamedTuple):
    """The `variance` of every element of each layer's matrix, by the matrix's name.

    `images` holds, for each of the stack's channels, the variance of the ground's power, that of
    the volume's, and their covariance.
    """

    variance: dict[str, Float[Any, "pol pol *cell"]]
    images: Float[Any, "3 pol *cell"] | None


def image_rows(channels: int) -> Float[np.ndarray, "pol pol"]:
    """What turns a scattering vector into the stack's images; quad-pol is in the Pauli basis."""
    return FROM_PAULI if channels == 3 else np.eye(channels)


def two_layer_errors(
    misfit: LeastSquares,
    predicted: Predicted,
    x: Point,
    restoring: Split,
    covariance: Matrix,
    learned: Point,
    dispersion: PerCell,
    bare: Bool[Array, " cell"],
) -> LayerErrors:
    """A kernel for `Problem.evaluate`, from the `covariance` of the parameters `x`.

    A prior that was `learned` from the scene, with this precision, may be off by its own scale in
    all cells alike. On `bare` ground there may lie a layer too faint to count as a canopy.
    """
    size = restoring.shape[0]
    volume, slopes, speckle, with_power = misfit.channels().volume_errors(predicted)
    volume = jnp.where(bare, 0.0, volume)
    speckle = jnp.where(bare, constants.EMPTY_LAYER**2, speckle * jnp.maximum(dispersion, 1.0))
    moved = materialise(total(slopes[:, :, None] * covariance, 1))
    shared = jnp.where(bare, 0.0, total(moved[:, None] * (slopes + moved * learned), 2))
    # A share lies between 0 and 1, however little the data say.
    scale = jax.lax.rsqrt(jnp.maximum((diagonal(shared) + speckle) / _UNKNOWN_SHARE, 1.0))
    shared, speckle = materialise((shared * scale * scale[:, None], speckle * scale**2))

    def mean(shares: Array) -> Array:
        return (shares + shares[:, None]) / 2

    ground, volume = mean(misfit.identity[channel_rows(size**2)] - volume), mean(volume)
    own = jnp.stack([ground**2, volume**2, ground * volume]) / misfit.looks
    own += jnp.stack([-2 * ground, 2 * volume, ground - volume]) * mean(with_power * scale * ~bare)
    sign = np.array([1, 1, -1], own.dtype)[:, None, None]
    own = materialise(own + mean(speckle) * sign[..., None])

    rows = np.vstack([np.eye(size), image_rows(size)]).astype(own.dtype)
    first, second = np.indices((size, size)).reshape(2, -1)
    first, second = (np.r_[index, size : 2 * size] for index in (first, second))
    mapped = materialise((restoring[None] * rows[:, :, None, None]).sum(1))
    left, right = mapped[first], mapped[second]
    along = materialise(left * right.conj())
    by_parameters = total(along.dot((along[:, :, None] * shared).sum(1)), 1)
    by_speckle = total(total(own[:, None] * right.power()[:, None], 3) * left.power(), 2)
    found = by_speckle + by_parameters * sign
    ground, volume = found[:2, :-size].reshape(2, size, size, -1)
    return LayerErrors({"t_ground": ground, "t_volume": volume}, found[:, -size:])


def propagated(
    matrices: Callable[[Float[Array, " unknown"]], dict[str, Complex[Array, "pol pol"]]],
    x: Float[Array, " unknown"],
    covariance: Float[Array, "unknown unknown"],
) -> LayerErrors:
    """The errors of one cell's `matrices`, to first order in those of the unknowns `x`."""

    def between(one: Array, other: Array) -> Array:
        return jnp.einsum("...a,ab,...b", one, covariance, other.conj(), precision="highest").real

    slopes, images = jax.jacfwd(matrices)(x), None
    if {"t_ground", "t_volume"} <= slopes.keys():
        ground, volume = (_powers(slopes[name]) for name in ("t_ground", "t_volume"))
        images = between(jnp.stack([ground, volume, ground]), jnp.stack([ground, volume, volume]))
    return LayerErrors({name: between(own, own) for name, own in slopes.items()}, images)


def with_rivals(errors: LayerErrors, layers: Mapping[str, Any], rivals: PerCell) -> LayerErrors:
    """With the posterior's share of `rivals`, under which the power may be shared in any way."""
    if not errors.variance:  # a covariance model need not have matrices
        return errors
    whole: Any = sum(layers[name] for name in errors.variance)
    doubt = rivals * _UNKNOWN_SHARE
    powers = diagonal(np.real(whole))
    variance = {n: own + doubt * powers * powers[:, None] for n, own in errors.variance.items()}
    if errors.images is None:
        return LayerErrors(variance, None)
    sign = np.array([1, 1, -1], powers.dtype)[:, None, None]
    return LayerErrors(variance, errors.images + sign * doubt * _powers(whole) ** 2)


def layer_variables(
    errors: LayerErrors, layers: Mapping[str, Any], pol: Sequence[str], noise: PerCell | float
) -> dict[str, Variable]:
    """`t_NAME_std`, and each channel's backscatter maps.

    `noise` is a share of the mean power that `t_ground` holds, and that the maps leave out.
    """
    variables = {}
    # This is NaN wherever the layers are.
    noise = noise * sum(diagonal(np.real(layers[name])).mean(0) for name in errors.variance)
    for name, variance in errors.variance.items():
        held = identity_like(variance) * noise * (name == "t_ground")
        std = np.sqrt(np.maximum(variance, 0) + held**2)
        variables[f"{name}_std"] = Variable(std, "1", f"standard deviation of {name}")
    if errors.images is None:
        return variables
    ground, volume = (_powers(np.asarray(layers[name])) for name in ("t_ground", "t_volume"))
    gains = np.square(image_rows(len(pol)), dtype=ground.dtype).sum(1, keepdims=True)
    ground = np.maximum(ground - gains * noise, 0)
    variances, covariance = np.maximum(errors.images[:2], 0) + 0 * ground, errors.images[2]
    powers, std = np.stack([ground, volume]), np.sqrt(variances)
    faint = powers < _FAINT * std
    ground, volume = np.where(faint, powers + _FAINT * std, powers)
    with np.errstate(all="ignore"):
        ratio = ground / volume
        spread = variances[0] + ratio**2 * variances[1] - 2 * ratio * covariance
        spread = np.sqrt(np.maximum(spread, 0)) / volume
    maps = {
        "ground_backscatter": (ground, std[0], faint[0], "power of the ground"),
        "volume_backscatter": (volume, std[1], faint[1], "power of the volume"),
        "ground_to_volume": (ratio, spread, None, "ratio of ground to volume power"),
    }
    for stem, (values, error, limited, description) in maps.items():
        for row, channel in enumerate(pol):
            name = f"{stem}_{channel.lower()}"
            variables[name] = Variable(values[row], "1", f"{description} in {channel}")
            variables[f"{name}_std"] = Variable(error[row], "1", f"standard deviation of {name}")
            if limited is not None:
                meaning = f"1 where {name} is only an upper limit"
                flag = limited[row] + 0 * values[row]
                variables[f"{name}_is_limit"] = Variable(flag, "1", meaning)
    return variables


def _powers(matrix: Complex[Any, "pol pol *other"]) -> Float[Any, "pol *other"]:
    """The power in each of the stack's images."""
    real = matrix.real
    rows = image_rows(len(real)).astype(real.dtype).reshape(*real.shape[:2], *[1] * (real.ndim - 2))
    return (rows[:, :, None] * rows[:, None] * real).sum((1, 2))
