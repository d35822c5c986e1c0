"""The profiles once more, in float64 NumPy, integrated by SciPy."""

from itertools import pairwise

import numpy as np
from scipy.integrate import quad
from scipy.special import eval_legendre

from mbpolinsar import models

INCIDENCE = 0.7
TABLE = (0.1, 0.0, 0.6, 1.0, 0.7, 0.2)


def _attenuation(values):
    return 2 * values["extinction"] / (20 * np.log10(np.e)) / np.cos(INCIDENCE)


def _exponential(u, v):
    return np.exp(_attenuation(v) * v["height"] * (u - 1))


# Each profile with its density at u = z / height.
SHAPES = {
    "uniform": (models.Uniform(), lambda u, v: 1.0),
    "exponential": (models.Exponential(), _exponential),
    "offset": (models.OffsetCanopy(), _exponential),
    "gaussian": (
        models.Gaussian(),
        lambda u, v: np.exp(-((u - v["centre"]) ** 2) / (2 * v["width"] ** 2)),
    ),
    "tapered": (
        models.TaperedCrown(taper=2.0),
        lambda u, v: (1 - u) ** v["taper"] * _exponential(u, v),
    ),
    "legendre": (
        models.Legendre(legendre=(0.6, -0.3, 0.2, 0.1)),
        lambda u, v: 1 + sum(v[f"legendre_{n}"] * eval_legendre(n, 2 * u - 1) for n in range(1, 5)),
    ),
    "tabulated": (
        models.Tabulated(power=TABLE),
        lambda u, v: np.interp(u, np.linspace(0, 1, len(TABLE)), TABLE),
    ),
}


def coherence(name, kz, damping=0.0, **values):
    profile, density = SHAPES[name]
    values = profile.values() | values
    base, phase = 1 - values.get("crown_fraction", 1.0), kz * values["height"]
    edges = base + (1 - base) * np.array([0, 0.2, 0.4, 0.6, 0.8, 0.99, 1])

    def integral(function, **oscillation):
        pieces = pairwise(edges)
        return sum(quad(function, a, b, epsabs=1e-13, **oscillation)[0] for a, b in pieces)

    def damped(u):
        return density(u, values) * np.exp(-damping * u)

    real, imaginary = (integral(damped, weight=part, wvar=phase) for part in ("cos", "sin"))
    return (real + 1j * imaginary) / integral(lambda u: density(u, values))


def derivative(name, by, kz, **values):
    """Central difference of `coherence` with respect to a parameter or kz."""
    point = SHAPES[name][0].values() | values | {"kz": kz}
    step = 1e-5 * max(abs(point[by]), 0.1)
    above, below = (coherence(name, **point | {by: point[by] + s}) for s in (step, -step))
    return (above - below) / (2 * step)
