"""The geometry of a ground-based radar whose antenna moves up and down a mast."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

SPEED_OF_LIGHT = 299_792_458.0  # m/s

# The formulas below serve floats, NumPy arrays and JAX arrays alike.
Values = TypeVar("Values", bound=Any)


def two_way_wavenumber(frequency: Values) -> Values:
    """Phase per metre of range (rad/m) at `frequency` Hz: 4 pi f / c."""
    return frequency * (4 * math.pi / SPEED_OF_LIGHT)


class Mast(NamedTuple):
    """Antenna positions, in metres, relative to the reference point at the turntable's centre.

    `elevation` is each position's height above the reference level. The common geometry to which
    all positions are brought is that of an antenna at their mean elevation.
    """

    elevation: Float[np.ndarray, " position"]
    ground_range: float

    def ranges(self) -> Float[np.ndarray, " position"]:
        """Distance from each position to the reference point."""
        return (self.ground_range**2 + self.elevation**2) ** 0.5

    def mean_range(self, z: Any = 0.0) -> Any:
        """Distance from the mean position to the point `z` metres above the reference point."""
        return (self.ground_range**2 + (self.elevation.mean(0) - z) ** 2) ** 0.5

    def incidence(self) -> float:
        """Incidence (rad) at the reference point, seen from the mean position."""
        return math.atan2(self.ground_range, self.elevation.mean(0))

    def common_range(
        self, distance: Float[np.ndarray, "position *rest"]
    ) -> Float[np.ndarray, "position *rest"]:
        """Range from the mean position of the reference-level point at `distance` from each one.

        `distance` has the position axis first. The slope of this map, sin(mean incidence) /
        sin(incidence), is the spectral shift of Zhou and Cloude's eq. 7.
        """
        lift = self.elevation**2 - self.elevation.mean(0) ** 2
        squared = np.square(distance) - lift.reshape(-1, *[1] * (np.ndim(distance) - 1))
        return np.sqrt(np.maximum(squared, 0.0))

    def excess_range(self, z: Values, position: Int[np.ndarray, "..."]) -> Values:
        """`common_range` of a scatterer `z` above the reference point, less its `mean_range`.

        With b the baseline from the mean position and R the mean range, this is
        sqrt(R^2 - 2 b z) - R, or -b z / R in the far field.
        """
        lever = -2 * (self.elevation[position] - self.elevation.mean(0)) * z
        distance = self.mean_range(z)
        return lever / ((distance**2 + lever) ** 0.5 + distance)

    def kz(
        self, frequency: float | Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, "*frequency position"]:
        """Vertical wavenumber (rad/m) at the reference level; it falls as the antenna rises."""
        baseline = self.elevation - self.elevation.mean(0)
        return np.multiply.outer(two_way_wavenumber(frequency), -baseline / self.mean_range())
