"""Plain arrays over any grid, brought to the layout that the fits read."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.invert.bounds import Constraints
from mbpolinsar.invert.method import Cells
from mbpolinsar.models.acquisition import QUAD_POL
from mbpolinsar.numerics.batches import namespace


class Gridded(NamedTuple):
    """Cells and constraints, flattened from `grid`."""

    cells: Cells
    constraints: Constraints
    grid: tuple[int, ...]


def channel_names(pol: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """The names of `count` channels: `pol`, or by default HH, HV, VV, or HH, HV, or HV."""
    names = tuple(pol or {1: ("HV",), 2: ("HH", "HV"), 3: QUAD_POL}[count])
    if len(names) != count:
        raise InputError(f"There are {count} channel(s) per track: `pol` must name as many.")
    return names


def warn_unused(reason: str, **arguments: Any) -> None:
    """Warn of each of `arguments` that was given."""
    for name in (name for name, value in arguments.items() if value is not None):
        warnings.warn(f"The argument `{name}` is ignored: {reason}.", DataWarning, stacklevel=3)


def flatten_grid(
    covariance: ArrayLike,
    kz: ArrayLike,
    incidence: ArrayLike,
    slope: ArrayLike,
    looks: ArrayLike,
    constraints: Constraints,
) -> Gridded:
    """Flatten complex covariances (*grid, n, n); kz (..., track) and the rest broadcast to them."""
    xp = namespace(covariance, kz, incidence, slope, looks, constraints)
    matrix, kz, dtype = (
        xp.asarray(covariance),
        xp.atleast_1d(xp.asarray(kz)),
        jnp.result_type(float),
    )
    grid, tracks = matrix.shape[:-2], kz.shape[-1]
    if tracks < 2 or matrix.shape[-2:] not in [(tracks * pol,) * 2 for pol in (1, 2, 3)]:
        raise InputError(
            f"The covariances are shaped {matrix.shape} and kz {kz.shape}. They must end in "
            "(track * pol, track * pol) and (track,), for two or more tracks and 1 to 3 channels."
        )

    def flat(values: ArrayLike, *own: int) -> Any:
        try:
            spread = xp.broadcast_to(xp.asarray(values, dtype), (*grid, *own))
        except ValueError:
            raise InputError(
                f"Mismatched shapes: {np.shape(values)} does not fit the grid of cells, {grid}."
            ) from None
        return xp.moveaxis(spread.reshape(math.prod(grid), *own), 0, -1)

    folded = flat(matrix.real + matrix.imag, *matrix.shape[-2:])
    cells = Cells(folded, flat(kz, tracks), flat(incidence), flat(slope), flat(looks))
    return Gridded(cells, jax.tree.map(flat, dict(constraints)), grid)
