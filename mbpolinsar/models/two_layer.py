"""A volume over a ground: their coherences and the multibaseline covariance."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mbpolinsar.errors import InputError
from mbpolinsar.models.decorrelation import Decorrelation, ThermalNoise, TrackPair
from mbpolinsar.models.geometry import Geometry
from mbpolinsar.models.layer import Layer, Profile, Surface
from mbpolinsar.models.parameters import Model, parameter
from mbpolinsar.models.profiles import Exponential
from mbpolinsar.numerics.split import Real, Split, phasor


class TwoLayer(Model):
    """Two layers standing at `ground_height`; with the defaults, random volume over ground (RVoG).

    Parameters of the `ground` layer are named with the prefix `ground_layer_`. `times` (s, one
    per track) and the `pair` of tracks that a single baseline stands for serve terms that write
    `pair_factors`; `fit` sets both.
    """

    volume: Profile = eqx.field(default_factory=Exponential)
    ground: Layer = eqx.field(default_factory=Surface, metadata={"prefix": "ground_layer_"})
    decorrelation: tuple[Decorrelation, ...] = eqx.field(default=(), converter=tuple)
    ground_height: Real = parameter(0.0, -50.0, 50.0, "m", "terrain height", starts=16)
    times: tuple[float, ...] | None = eqx.field(default=None, static=True, kw_only=True)
    pair: tuple[int, int] | None = eqx.field(default=None, static=True, kw_only=True)

    def layer_coherences(
        self, kz: Real, geometry: Geometry, tracks: tuple | None = None
    ) -> tuple[Complex[Array, "..."], Complex[Array, "..."]]:
        """gamma_g and gamma_v of a baseline of `kz` rad/m (Alonso-Gonzalez eq. 22 and 24).

        They include every decorrelation term but thermal noise, which depends on the channel.
        `tracks` holds the fields of each baseline's `TrackPair`.
        """
        local_kz = kz * geometry.stretch()
        ground = Split.of(self.ground.coherence(local_kz, geometry))
        dampings = [loss for term in self.decorrelation if (loss := term.damping()) is not None]
        volume = Split.of(
            self.volume.damped_coherence(local_kz, geometry, sum(dampings[1:], dampings[0]))
            if dampings and isinstance(self.volume, Profile)
            else self.volume.coherence(local_kz, geometry)
        )
        for term in self.decorrelation:
            on_ground, on_volume = (
                term.pair_factors(kz, geometry, self._track_pair(tracks))
                if term.needs_tracks()
                else term.factors(kz, geometry)
            )
            ground, volume = ground * on_ground, volume * on_volume
        terrain = phasor(kz * self.ground_height)
        return (ground * terrain).complex(), (volume * terrain).complex()

    def _track_pair(self, tracks: tuple | None) -> TrackPair:
        if (known := tracks or self.pair) is None:
            raise InputError(
                "A decorrelation term of this model needs to know its tracks. Fit all tracks "
                "together, or name a fixed `pair`."
            )
        first, second, times = TrackPair(*known)
        return TrackPair(
            np.asarray(first), np.asarray(second), self.times if times is None else times
        )

    def needs_tracks(self) -> bool:
        """Whether a decorrelation term depends on the tracks or their times."""
        return any(term.needs_tracks() for term in self.decorrelation)

    def noise_share(self) -> Real:
        """Thermal noise over the mean received power per channel; 0 without `ThermalNoise`."""
        return thermal_noise(self)

    def is_noise(self, name: str) -> bool:
        """Whether a parameter is the thermal noise, and not another part's of that name."""
        return name == "noise" and any(isinstance(t, ThermalNoise) for t in self.decorrelation)

    def coherence(
        self, kz: Real, geometry: Geometry, ground_to_volume: Real
    ) -> Complex[Array, "..."]:
        """(gamma_v + mu gamma_g) / (1 + mu), mu a linear power ratio (Alonso-Gonzalez eq. 4).

        Thermal noise is applied as for a channel of average power.
        """
        ground, volume = map(Split.of, self.layer_coherences(kz, geometry))
        mixed = ground + (volume - ground) / (1 + ground_to_volume)
        return (mixed * (1 - self.noise_share())).complex()

    def covariance(
        self,
        kz: Float[ArrayLike, "*cells track"],
        geometry: Geometry,
        t_ground: Complex[ArrayLike, "*cells pol pol"],
        t_volume: Complex[ArrayLike, "*cells pol pol"],
        times: Float[ArrayLike, " track"] | None = None,
    ) -> Complex[Array, "*cells track*pol track*pol"]:
        """R_g (x) T_g + R_v (x) T_v, plus noise (Alonso-Gonzalez eq. 9), for kz per track in rad/m.

        Parameters and geometry broadcast against the leading cell axes. `times` are in seconds.
        """
        values, geometry = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[..., None, None], (self.values(), geometry)
        )
        model = self.replace(**values)
        kz, t_ground, t_volume = jnp.asarray(kz), jnp.asarray(t_ground), jnp.asarray(t_volume)
        same_track = jnp.eye(kz.shape[-1], dtype=bool)
        ground, volume = model.layer_coherences(
            kz[..., None, :] - kz[..., :, None], geometry, (*np.indices(same_track.shape), times)
        )
        signal = _kronecker(jnp.where(same_track, 1, ground), t_ground) + _kronecker(
            jnp.where(same_track, 1, volume), t_volume
        )
        power = jnp.diagonal(t_ground + t_volume, 0, -2, -1).real.mean(-1)[..., None, None]
        share = model.noise_share()
        return signal + power * share / (1 - share) * jnp.eye(signal.shape[-1])


def thermal_noise(model: Model) -> Real:
    """The `noise` of a `ThermalNoise` anywhere in `model`, or 0."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, ThermalNoise))
    return next((term.noise for term in parts if isinstance(term, ThermalNoise)), 0.0)


def _kronecker(
    tracks: Complex[Array, "*cells n n"], channels: Complex[Array, "*cells p p"]
) -> Complex[Array, "*cells n*p n*p"]:
    blocks = tracks[..., :, None, :, None] * channels[..., None, :, None, :]
    size = tracks.shape[-1] * channels.shape[-1]
    return blocks.reshape(*blocks.shape[:-4], size, size)
