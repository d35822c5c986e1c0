"""Zero-Doppler geometry over the WGS 84 ellipsoid, from state vectors.

Positions are Earth-fixed, in metres, with x, y and z on the last axis. It is all NumPy in float64:
a phase needs the difference of two ranges of 800 km to a tenth of a millimetre.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import KroghInterpolator, make_interp_spline

from mbpolinsar.errors import InputError

SEMI_MAJOR = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3
_ITERATIONS = 8
# From this many state vectors on, positions alone give the path to a few millimetres, and
# velocities, which some products round or give in an inertial frame, are not needed.
_ENOUGH_POSITIONS = 6

Vectors = Float[np.ndarray, "*points 3"]
Scalars = Float[np.ndarray, "*points"]


def _dot(a: Vectors, b: Vectors) -> Scalars:
    return np.sum(a * b, axis=-1)


def _unit(vectors: Vectors) -> Vectors:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def geodetic(points: Vectors) -> tuple[Scalars, Scalars, Scalars]:
    """Latitude and longitude (rad) and height (m), by fixed-point iteration on the latitude."""
    x, y, z = np.moveaxis(points, -1, 0)
    radius = np.hypot(x, y)
    latitude = np.arctan2(z, radius * (1 - _ECCENTRICITY_SQUARED))
    for _ in range(5):
        sine = np.sin(latitude)
        root = np.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
        height = radius * np.cos(latitude) + z * sine - SEMI_MAJOR * root
        latitude = np.arctan2(z + _ECCENTRICITY_SQUARED * SEMI_MAJOR / root * sine, radius)
    return latitude, np.arctan2(y, x), height


def earth_fixed(latitude: Scalars, longitude: Scalars, height: Scalars) -> Vectors:
    """The points at these latitudes and longitudes (rad) and heights (m), which broadcast."""
    normal = SEMI_MAJOR / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    radius = (normal + height) * np.cos(latitude)
    z = (normal * (1 - _ECCENTRICITY_SQUARED) + height) * np.sin(latitude)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), z], axis=-1)


def _vertical(points: Vectors) -> tuple[Vectors, Scalars]:
    """The ellipsoid's normal through each point, and the point's height."""
    latitude, longitude, height = geodetic(points)
    cosine = np.cos(latitude)
    up = cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)
    return np.stack(up, axis=-1), height


class Orbit:
    """A sensor's path through its state vectors, at `times` in seconds from any epoch."""

    def __init__(self, times: Scalars, positions: Vectors, velocities: Vectors) -> None:
        finite = all(np.isfinite(values).all() for values in (times, positions, velocities))
        if len(times) < 2 or not finite or not (np.diff(times) > 0).all():
            raise InputError("An orbit needs two or more finite state vectors, in order of time.")
        radii = np.linalg.norm(positions, axis=-1)
        if not ((radii > 6.3e6) & (radii < 5e7)).all():
            raise InputError("The state vectors are not Earth-centred positions in metres.")
        self.times, self._positions = times, positions
        self._middle = times.mean()
        if len(times) >= _ENOUGH_POSITIONS:
            degree = 5 if len(times) < 8 else 7
            self._curve = make_interp_spline(times - self._middle, positions, degree)
        else:
            states = np.stack([positions, velocities], axis=1).reshape(-1, 3)
            self._curve = KroghInterpolator(np.repeat(times - self._middle, 2), states)

    def state(self, time: Scalars, derivative: int = 0) -> Vectors:
        """Position (m), or its first or second derivative in time."""
        if isinstance(self._curve, KroghInterpolator):
            return self._curve.derivative(time - self._middle, derivative)
        return self._curve(time - self._middle, derivative)

    def covers(self, time: Scalars) -> bool:
        """Whether all the times lie within one interval of the state vectors."""
        margin = np.diff(self.times).max()
        return bool(((time > self.times[0] - margin) & (time < self.times[-1] + margin)).all())

    def passing_time(self, points: Vectors) -> Scalars:
        """When the sensor is abeam of each point: (point - position) . velocity = 0."""
        centre = np.nanmean(points.reshape(-1, 3), axis=0)
        nearest = np.linalg.norm(self._positions - centre, axis=-1).argmin()
        time = np.full(points.shape[:-1], self.times[nearest])
        for _ in range(_ITERATIONS):
            look, velocity = points - self.state(time), self.state(time, 1)
            rate = _dot(velocity, velocity) - _dot(look, self.state(time, 2))
            time = time + _dot(look, velocity) / rate
        return time

    def locate(self, time: Scalars, slant: Scalars, height: Scalars, right: bool) -> Vectors:
        """The point abeam at `time`, `slant` metres away and `height` above the ellipsoid.

        It lies on a circle about the sensor, so Newton's method needs only the angle along that.
        NaN where the range does not reach the height.
        """
        position, forward = self.state(time), _unit(self.state(time, 1))
        up, altitude = _vertical(position)
        side = _unit(np.cross(forward, up))
        down, side = np.cross(forward, side), side if right else -side
        radius = np.linalg.norm(position, axis=-1)
        surface = radius - altitude + height
        with np.errstate(invalid="ignore"):
            angle = np.arccos((radius**2 + slant**2 - surface**2) / (2 * radius * slant))
        for _ in range(_ITERATIONS):
            sine, cosine = np.sin(angle)[..., None], np.cos(angle)[..., None]
            points = position + np.asarray(slant)[..., None] * (cosine * down + sine * side)
            up, reached = _vertical(points)
            angle = angle + (height - reached) / (slant * _dot(cosine * side - sine * down, up))
        return points


class View(NamedTuple):
    """How a second orbit sees points that the first has imaged.

    `range_rate` is the change of `slant_range` per metre of height within the first's range cell:
    kz is 4 pi / wavelength times that. The baseline (m) leaves out its along-track part, and is
    positive where the second orbit sees the larger incidence.
    """

    time: Scalars
    slant_range: Scalars
    range_rate: Scalars
    perpendicular_baseline: Scalars


def incidence(orbit: Orbit, time: Scalars, points: Vectors) -> Scalars:
    """The angle (rad) at `points` between the line of sight and the ellipsoid's normal."""
    return np.arccos(_dot(_unit(orbit.state(time) - points), _vertical(points)[0]))


def view_from(second: Orbit, first: Orbit, time: Scalars, points: Vectors) -> View:
    """The `View` from `second` of `points`, which `first` has abeam at `time`."""
    own_time = second.passing_time(points)
    sensor, other = first.state(time), second.state(own_time)
    # The direction in which a scatterer can rise without leaving its range and Doppler cell.
    across = _unit(np.cross(points - sensor, first.state(time, 1)))
    climb = _dot(across, _vertical(points)[0])
    look = points - other
    baseline = _dot(sensor - other, across) * np.sign(climb)
    return View(
        own_time, np.linalg.norm(look, axis=-1), _dot(_unit(look), across) / climb, baseline
    )
