"""The outcome of a fit in each cell, and its translation into a result's variables."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int8

from mbpolinsar.invert import constants
from mbpolinsar.invert.method import Variable
from mbpolinsar.invert.status import Status
from mbpolinsar.models.parameters import Model
from mbpolinsar.numerics.batches import namespace


class CellFit(NamedTuple):
    """Every parameter's value and standard deviation (0 if fixed), and the separated layers.

    `residual` is the RMS difference between the elements of the measured and modelled Pi_ij.
    The general fit lists every matrix in `values` too, and gives None for a layer that it lacks.
    """

    values: dict[str, Float[Array, "*cells"]]
    std: dict[str, Float[Array, "*cells"]]
    t_ground: Complex[Array, "..."]
    t_volume: Complex[Array, "..."]
    residual: Float[Array, "*cells"]
    status: Int8[Array, "*cells"]
    information_criterion: Float[Array, "*cells"] | None = None

    def without_unusable(self) -> "CellFit":
        """NaN wherever the status says that there is no estimate."""
        unusable = (self.status == Status.NO_DATA) | (self.status == Status.TOO_FEW_LOOKS)
        xp = namespace(self)
        masked = jax.tree.map(
            lambda a: a if a is self.status else xp.where(unusable, np.nan, a), self
        )
        return masked

    def layers(self) -> dict[str, Any]:
        """Every polarimetric matrix, by name, among the `values`."""
        return {"t_ground": self.t_ground, "t_volume": self.t_volume} | self.values

    def clear_canopy(self, names: tuple[str, ...], shape: tuple[int, int]) -> dict[str, np.ndarray]:
        """Maps of these parameters, NaN unless the fit is good and too tall to be bare ground."""
        clear = (self.status == Status.GOOD) & (self.values["height"] > constants.CANOPY_DEPTH)
        return {name: np.where(clear, self.values[name], np.nan).reshape(shape) for name in names}

    def variables(self, model: Model) -> dict[str, Variable]:
        """The variables of a result, with the units that `model` declares."""
        found = {}
        for name, parameter in model.parameters().items():
            description = parameter.description or name.replace("_", " ")
            found[name] = Variable(np.asarray(self.values[name]), parameter.units, description)
            found[f"{name}_std"] = Variable(
                np.asarray(self.std[name]), parameter.units, f"standard deviation of {name}"
            )
        for name in sorted(self.values.keys() - model.parameters().keys()):
            description = f"polarimetric matrix {name}, reference track"
            found[name] = Variable(np.asarray(self.values[name]), "1", description)
        others = {
            "t_ground": "polarimetric matrix of the ground, reference track",
            "t_volume": "polarimetric matrix of the volume, reference track",
            "residual": "RMS misfit of the whitened interferometric matrices",
            "status": "quality of the estimate",
            "information_criterion": "Bayesian information criterion, lower is better",
        }
        for name, description in others.items():
            if (values := getattr(self, name)) is not None and name not in found:
                found[name] = Variable(np.asarray(values), "1", description)
        return found
