"""Any model of the multibaseline covariance, and the two-layer model as one."""

from abc import abstractmethod
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Complex

from mbpolinsar.errors import InputError
from mbpolinsar.models.acquisition import Acquisition
from mbpolinsar.models.parameters import Model
from mbpolinsar.models.polarimetry import Matrix, Polarimetry, as_matrix, matrix
from mbpolinsar.models.two_layer import TwoLayer
from mbpolinsar.numerics.split import Real

Covariance = Complex[Array, "track*pol track*pol"]
Values = dict[str, Any]


class CovarianceModel(Model):
    """Subclass it, declare fields with `parameter` and `matrix`, and write `covariance`.

    Its methods see one cell: every parameter is a scalar, every matrix (pol, pol).
    """

    @abstractmethod
    def covariance(self, acquisition: Acquisition) -> Covariance:
        """The expected `<k k^H>` of all tracks, indexed track * channels + channel."""

    def starts(self, two_layer: Values) -> list[Values]:
        """Write it to start from a two-layer fit; without it, a grid of values is searched.

        `two_layer` holds the values of `guide()` as fitted to this cell, with `t_ground` and
        `t_volume`. Each dict returned is one start. A parameter that it leaves out starts at the
        model's own value, and a matrix at an equal share of the received one.
        """
        return []

    def guide(self) -> TwoLayer:
        """The two layers that stand in for this model: by default random volume over ground.

        `starts` receives their fit, and the calibration of phases and decorrelation uses them.
        """
        return TwoLayer()

    def has_starts(self) -> bool:
        """Whether the model asks for a two-layer fit to start from."""
        return type(self).starts is not CovarianceModel.starts

    def polarimetry(self) -> dict[str, Polarimetry]:
        """The declaration of every matrix, by name."""
        return {name: kind for name, kind, _ in self._entries() if isinstance(kind, Polarimetry)}

    def matrices(self) -> dict[str, Any]:
        """The value of every matrix, by name; None where it has none."""
        return {name: t for name, kind, t in self._entries() if isinstance(kind, Polarimetry)}

    def replace(self, **values: Any) -> Self:
        """A copy with new values for the named parameters and matrices."""
        matrices = {name: as_matrix(values[name]) for name in values.keys() & self.polarimetry()}
        return super().replace(**values | matrices)

    def constrained(self, acquisition: Acquisition) -> Self:
        """A copy whose matrices are in the acquisition's channels, and obey their constraints."""
        imposed = {}
        for (name, value), kind in zip(
            self.matrices().items(), self.polarimetry().values(), strict=True
        ):
            if jnp.ndim(0 if value is None else value) < 2:
                raise InputError(f"Give '{name}' a matrix: model.replace({name}=...).")
            impose = partial(kind.imposed, acquisition=acquisition)
            imposed[name] = jnp.vectorize(impose, signature="(m,n)->(p,p)")(value)
        return self.replace(**imposed)

    def checked_covariance(self, acquisition: Acquisition) -> Covariance:
        """`covariance`, or an error if it has the wrong shape."""
        covariance = jnp.asarray(self.covariance(acquisition)) + 0j
        if covariance.shape != (acquisition.size,) * 2:
            raise InputError(
                f"{type(self).__name__}.covariance gave the shape {covariance.shape}. For "
                f"{len(acquisition.kz)} tracks of {len(acquisition.pol)} channel(s) it must be "
                f"{(acquisition.size,) * 2}."
            )
        return covariance


def lowered(two_layer: Values, drop: Real) -> Values:
    """A two-layer fit with the same canopy top over terrain `drop` metres lower.

    Over weak ground, least squares takes the base of the crowns or an understorey for the ground.
    """
    height, terrain = two_layer["height"] + drop, two_layer["ground_height"] - drop
    return two_layer | {"height": height, "ground_height": terrain}


class FreeTwoLayer(CovarianceModel):
    """A `TwoLayer`, or a model with its `covariance`, with T_g and T_v as parameters."""

    layers: TwoLayer
    t_ground: Matrix = matrix()
    t_volume: Matrix = matrix()

    def covariance(self, acquisition: Acquisition) -> Covariance:
        kz, geometry = acquisition.kz, acquisition.geometry
        timed = isinstance(self.layers, TwoLayer) and self.layers.needs_tracks()
        times = {"times": acquisition.times} if timed else {}
        return self.layers.covariance(kz, geometry, self.t_ground, self.t_volume, **times)

    def guide(self) -> TwoLayer:
        own = self.layers
        return TwoLayer(own.volume, own.ground) if isinstance(own, TwoLayer) else TwoLayer()

    def starts(self, two_layer: Values) -> list[Values]:
        return [two_layer]
