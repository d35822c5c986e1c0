"""Forward models: pure JAX, usable under jit, vmap and grad."""

from mbpolinsar.models.decorrelation import (
    CanopyMotion,
    Decorrelation,
    RangeDecorrelation,
    TemporalDecorrelation,
    ThermalNoise,
)
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.layer import Profile, Surface
from mbpolinsar.models.oriented import OrientedVolume, OVoG
from mbpolinsar.models.parameters import parameter
from mbpolinsar.models.profiles import (
    Exponential,
    Gaussian,
    Legendre,
    OffsetCanopy,
    Tabulated,
    TaperedCrown,
    Uniform,
)
from mbpolinsar.models.two_layer import TwoLayer

__all__ = [
    "CanopyMotion",
    "Decorrelation",
    "Exponential",
    "Gaussian",
    "Geometry",
    "Legendre",
    "OVoG",
    "OffsetCanopy",
    "OrientedVolume",
    "Profile",
    "RangeDecorrelation",
    "Surface",
    "Tabulated",
    "TaperedCrown",
    "TemporalDecorrelation",
    "ThermalNoise",
    "TwoLayer",
    "Uniform",
    "parameter",
]
