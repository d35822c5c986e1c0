"""The oriented volume over ground as a full covariance."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.models.acquisition import FROM_PAULI, Acquisition, transformed
from mbpolinsar.models.covariance import Covariance, CovarianceModel, Values
from mbpolinsar.models.decorrelation import Decorrelation
from mbpolinsar.models.layer import Layer, Surface
from mbpolinsar.models.multilayer import track_coherences, with_noise
from mbpolinsar.models.oriented import HIGHEST_EXTINCTION, OrientedVolume
from mbpolinsar.models.parameters import parameter
from mbpolinsar.models.polarimetry import Matrix, matrix
from mbpolinsar.models.profiles import Exponential, mean_transmission
from mbpolinsar.models.two_layer import TwoLayer
from mbpolinsar.numerics.split import Real


class OrientedTwoLayer(CovarianceModel):
    """`OVoG` with T_g in place of its ground ratios, so that channels correlate too.

    Between channels p and q of HH, HV and VV the volume has the mean of their extinctions (Zhou and
    Cloude's eq. 3 to 5 for p = q). With I_pq = int exp(-a_pq (h - z)) dz, its element is
    T_v[p, q] gamma_v(a_pq) I_pq / sqrt(I_pp I_qq). H and V waves travel at the same speed.
    """

    volume: OrientedVolume = eqx.field(default_factory=OrientedVolume)
    ground: Layer = eqx.field(default_factory=Surface, metadata={"prefix": "ground_layer_"})
    decorrelation: tuple[Decorrelation, ...] = eqx.field(default=(), converter=tuple)
    ground_height: Real = parameter(0.0, -50.0, 50.0, "m", "soil level", starts=16)
    t_ground: Matrix = matrix()
    t_volume: Matrix = matrix()

    def covariance(self, acquisition: Acquisition) -> Covariance:
        own = jnp.stack([self.volume.profile(name).extinction for name in acquisition.pol])
        extinction = (own[:, None] + own[None]) / 2
        profile = Exponential(self.volume.height, extinction[:, :, None, None])
        layers = TwoLayer(profile, self.ground, self.decorrelation, self.ground_height)
        ground, volume = track_coherences(layers, acquisition)

        power = mean_transmission(acquisition.geometry.attenuation(extinction) * self.volume.height)
        overlap = power / jnp.sqrt(jnp.outer(jnp.diagonal(power), jnp.diagonal(power)))
        rows, t_volume = channel_rows(len(own)), acquisition.in_channels(self.t_volume)
        elements = volume * (transformed(rows, t_volume) * overlap)[:, :, None, None]
        back = np.linalg.inv(rows)
        blocks = jnp.einsum("ap,pqij,bq->iajb", back, elements, back, precision="highest")
        ground = jnp.kron(ground, acquisition.in_channels(self.t_ground))
        return with_noise([ground, blocks.reshape(ground.shape)], self)

    def starts(self, two_layer: Values) -> list[Values]:
        """The random volume's fit, and a dense one, whose extinction that fit cannot reach."""
        both = ("extinction_h", "extinction_v")
        dense = jnp.minimum(10 / jnp.maximum(two_layer["height"], 0.1), HIGHEST_EXTINCTION)
        return [
            two_layer | dict.fromkeys(both, value) for value in (two_layer["extinction"], dense)
        ]


def ground_with_ratios(t_ground: Matrix, t_volume: Matrix, ratios: Float[Array, " pol"]) -> Matrix:
    """`t_ground` scaled so that each of HH, HV and VV has this ratio of ground to volume."""
    rows = channel_rows(len(ratios))
    ground, volume = transformed(rows, t_ground), transformed(rows, t_volume)
    held, wanted = jnp.diagonal(ground).real, ratios * jnp.diagonal(volume).real
    gains = jnp.sqrt(wanted / jnp.where(held > 0, held, 1.0))
    scaled = jnp.where(np.eye(len(rows)), wanted, ground * jnp.outer(gains, gains))
    return transformed(np.linalg.inv(rows), scaled)


def channel_rows(channels: int) -> Float[np.ndarray, "pol pol"]:
    """From the basis of the matrices to the images."""
    return FROM_PAULI if channels == 3 else np.eye(channels)
