"""A covariance model as each channel alone sees it: its matrices become ratios of power."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mbpolinsar.models.acquisition import Acquisition, transformed
from mbpolinsar.models.covariance import CovarianceModel
from mbpolinsar.models.oriented import HIGHEST_RATIO, ratio_name
from mbpolinsar.models.oriented_covariance import channel_rows
from mbpolinsar.models.parameters import Model, parameter, seen_at
from mbpolinsar.numerics.split import Real


class _Ratios(Model):
    """The matrix `t_NAME` as the parameters `NAME_ratio_hh` and so on."""

    matrix: str = eqx.field(static=True)
    hh: Real = parameter(0.5, 0.0, HIGHEST_RATIO, "1", "power over the volume's in HH", starts=1)
    hv: Real = parameter(0.5, 0.0, HIGHEST_RATIO, "1", "power over the volume's in HV", starts=1)
    vv: Real = parameter(0.5, 0.0, HIGHEST_RATIO, "1", "power over the volume's in VV", starts=1)

    def _role(self, field: dataclasses.Field) -> tuple[str, str, Any]:
        layer = self.matrix.removeprefix("t_")
        return f"{layer}_ratio_{field.name}", "", field.metadata.get("parameter")


class ChannelRatios(Model):
    """`model` with each matrix's power in HH, HV and VV relative to that of the volume.

    The volume is the matrix `t_volume`, or else the last one. A channel's coherences depend on no
    other element of the matrices.
    """

    model: CovarianceModel
    ratios: tuple[_Ratios, ...]

    @classmethod
    def of(cls, model: CovarianceModel) -> Self:
        names = sorted(model.polarimetry(), key=lambda name: name == "t_volume")
        return cls(model.replace(**dict.fromkeys(names)), tuple(map(_Ratios, names[:-1])))

    def coherence(
        self, pair: Acquisition, frequency: Real, power: Float[Array, " pol"]
    ) -> Complex[Array, " pol"]:
        """Each channel's coherence between two tracks at `frequency` Hz, given its `power`."""
        rows, size = channel_rows(len(power)), len(power)
        ratios = dict.fromkeys(self.model.polarimetry(), jnp.ones(size)) | {
            own.matrix: jnp.stack([getattr(own, ratio_name(name)[-2:]) for name in pair.pol])
            for own in self.ratios
        }
        matrices = {
            name: transformed(np.linalg.inv(rows), jnp.diag(power * own / sum(ratios.values())))
            + 0j
            for name, own in ratios.items()
        }
        covariance = seen_at(self.model.replace(**matrices), frequency).checked_covariance(pair)
        first, across, second = (
            jnp.diagonal(transformed(rows, covariance.reshape(2, size, 2, size)[i, :, j]))
            for i, j in ((0, 0), (0, 1), (1, 1))
        )
        return across / jnp.sqrt(first.real * second.real)
