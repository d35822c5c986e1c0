"""How the radar sees a canopy on sloping terrain."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.numerics.split import Real

DB_PER_NEPER = 20 / math.log(10)
STEEPEST_SIGHT = 1.5  # rad of local incidence; a slope that is estimated stops short of shadow


class Geometry(NamedTuple):
    """Incidence on flat terrain and range slope (positive facing the radar), in radians."""

    incidence: Real
    slope: Real = 0.0

    def local_incidence(self) -> Float[Array, "..."]:
        """The angle (rad) between the line of sight and the terrain's normal."""
        return jnp.subtract(self.incidence, self.slope)

    def attenuation(self, extinction: Real) -> Float[Array, "..."]:
        """Two-way power loss per metre of canopy depth (1/m), for `extinction` in dB/m.

        p = 2 sigma cos(slope) / cos(incidence - slope), with sigma = extinction / 8.686.
        """
        path = jnp.cos(self.slope) / jnp.cos(self.local_incidence())
        return path * extinction * (2 / DB_PER_NEPER)

    def stretch(self) -> Float[Array, "..."]:
        """Factor on kz for heights measured from the local ground.

        Within a range cell a higher scatterer stands further out, over higher terrain:
        sin(incidence) cos(slope) / sin(incidence - slope).
        """
        xp: Any = np if all(isinstance(angle, np.ndarray) for angle in self) else jnp
        local = xp.where(self.slope == 0, 1.0, xp.sin(xp.subtract(self.incidence, self.slope)))
        return 1 + xp.cos(self.incidence) * xp.sin(self.slope) / local


def slope_from_terrain(
    rise: Float[np.ndarray, "..."], incidence: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """Range slope (rad) from the terrain's rise per metre of flat-earth ground range.

    Higher ground is imaged nearer than it lies, so tan(slope) = rise / (1 + rise / tan(incidence)).
    """
    return np.arctan2(rise, 1 + rise / np.tan(incidence))
