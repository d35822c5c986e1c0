"""The oriented volume, whose extinction depends on polarisation, alone and over ground (OVoG)."""

import dataclasses
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Complex

from mbpolinsar.errors import unknown_name
from mbpolinsar.models.decorrelation import Decorrelation
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.layer import Layer, Profile, Surface
from mbpolinsar.models.parameters import Model, parameter
from mbpolinsar.models.profiles import Exponential
from mbpolinsar.models.two_layer import TwoLayer
from mbpolinsar.numerics.split import Real

HIGHEST_EXTINCTION = 30.0  # dB/m; dense crops at X band
HIGHEST_RATIO = 100.0

# How much of a channel's two-way path is vertically polarised.
_VERTICAL = {"HH": 0.0, "HV": 0.5, "VH": 0.5, "VV": 1.0}


def _vertical(channel: str) -> float:
    if channel not in _VERTICAL:
        raise unknown_name("channel of an oriented volume", channel, _VERTICAL)
    return _VERTICAL[channel]


class OrientedVolume(Model):
    """A uniform layer whose eigenpolarisations are H and V (Zhou and Cloude's eq. 3 to 5).

    HH sees the random volume with sigma_h, VV with sigma_v, and HV with their mean.
    """

    height: Real = parameter(1.0, 0.0, 70.0, "m", "height of the plants above the ground")
    extinction_h: Real = parameter(1.0, 0.0, HIGHEST_EXTINCTION, "dB/m", "extinction of H waves")
    extinction_v: Real = parameter(2.0, 0.0, HIGHEST_EXTINCTION, "dB/m", "extinction of V waves")

    def profile(self, channel: str) -> Exponential:
        """The vertical profile in `channel`: HH, HV, VH or VV."""
        share = _vertical(channel)
        return Exponential(self.height, (1 - share) * self.extinction_h + share * self.extinction_v)

    def coherence(self, kz: Real, geometry: Geometry, channel: str) -> Complex[Array, "..."]:
        """The volume coherence of `channel`, for kz in rad/m and the ground at z = 0."""
        return self.profile(channel).coherence(kz, geometry)


class OVoG(Model):
    """An oriented volume over ground, with one ground-to-volume power ratio for each channel.

    Any `Profile` may stand in for the volume; every channel then sees that same profile.
    """

    volume: OrientedVolume | Profile = eqx.field(default_factory=OrientedVolume)
    ground: Layer = eqx.field(default_factory=Surface, metadata={"prefix": "ground_layer_"})
    decorrelation: tuple[Decorrelation, ...] = eqx.field(default=(), converter=tuple)
    ground_height: Real = parameter(0.0, -50.0, 50.0, "m", "soil level")
    ground_ratio_hh: Real = parameter(1.0, 0.0, HIGHEST_RATIO, "1", "ground over volume in HH")
    ground_ratio_hv: Real = parameter(0.0, 0.0, HIGHEST_RATIO, "1", "ground over volume in HV")
    ground_ratio_vv: Real = parameter(1.0, 0.0, HIGHEST_RATIO, "1", "ground over volume in VV")

    @classmethod
    def around(cls, layers: TwoLayer) -> Self:
        """The layers and decorrelation of a `TwoLayer`, with a ground ratio for each channel."""
        return cls(layers.volume, layers.ground, layers.decorrelation, layers.ground_height)

    def layers(self, channel: str) -> TwoLayer:
        """The two-layer model that `channel` sees."""
        volume = self.volume
        profile = volume.profile(channel) if isinstance(volume, OrientedVolume) else volume
        return TwoLayer(profile, self.ground, self.decorrelation, self.ground_height)

    def ground_ratio(self, channel: str) -> Real:
        """The received power of the ground over that of the volume, linear."""
        return getattr(self, ratio_name(channel))

    def coherence(self, kz: Real, geometry: Geometry, channel: str) -> Complex[Array, "..."]:
        """exp(i kz z0) (gamma_v + mu) / (1 + mu) of `channel`, for any array of kz in rad/m."""
        return self.layers(channel).coherence(kz, geometry, self.ground_ratio(channel))


def ratio_name(channel: str) -> str:
    """The name of the parameter that holds a channel's ground ratio."""
    return "ground_ratio_" + ("hh", "hv", "vv")[round(2 * _vertical(channel))]


class Dispersive(Model):
    """A model whose extinctions and ground ratios follow p(f) = p (f / f0)^exponent.

    If the model has a parameter with the name of one of these exponents, that law is left to it.
    """

    at_centre: Any = eqx.field(default_factory=OVoG)
    extinction_exponent: Real = parameter(
        0.0, -3.0, 3.0, "1", "power of frequency in the extinctions", free=False
    )
    ground_ratio_exponent: Real = parameter(
        0.0, -6.0, 6.0, "1", "power of frequency in the ground ratios", free=False
    )

    def at(self, relative_frequency: Real) -> Any:
        """The model at f / f0."""
        laws = {"extinction": self.extinction_exponent, "ground_ratio": self.ground_ratio_exponent}
        scaled = {
            name: value * relative_frequency**exponent
            for name, value in self.at_centre.values().items()
            for prefix, exponent in laws.items()
            if name.startswith(prefix) and not name.endswith("_exponent")
        }
        return self.at_centre.replace(**scaled)

    def _role(self, field: dataclasses.Field) -> tuple[str, str, Any]:
        taken = field.name in Model.parameters(self.at_centre)
        return field.name, "", None if taken else field.metadata.get("parameter")
