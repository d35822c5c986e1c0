"""From the parameters fitted to a pair to a cell's values, standard deviations and status."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int8

from mbpolinsar.invert import constants
from mbpolinsar.invert.bounds import Search
from mbpolinsar.invert.cell_fit import CellFit
from mbpolinsar.invert.estimate import Posterior, conclude
from mbpolinsar.invert.method import Variable
from mbpolinsar.invert.pair.observed import Observed
from mbpolinsar.invert.pair.terrain import PerCell, Terrain
from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics.batches import map_cells
from mbpolinsar.signal.ground import speckle_variances

Flag = Bool[Array, " cell"]


def cell_status(
    observed: Observed, height: PerCell, flags: dict[Status, Flag]
) -> Int8[Array, " cell"]:
    """The input's status, else NO_DATA where `height` is not finite, else the first of `flags`."""
    return first_status({Status.NO_DATA: ~jnp.isfinite(height), **flags}, observed.status)


def _poor_fit(per_cell: tuple[Observed, PerCell]) -> Flag:
    """Whether a distance between coherences is well above what speckle would leave."""
    observed, residual = per_cell
    speckle = speckle_variances(observed.points, observed.looks)[1].max(0)
    return residual > constants.PAIR_MISFIT + 3 * jnp.sqrt(speckle)


def conclude_pair(
    search: Search,
    posterior: Posterior,
    residual: PerCell,
    observed: Observed,
    terrain: Terrain,
) -> CellFit:
    """`conclude`, with the terrain within half an ambiguity height of what is known of it."""
    poor = map_cells(_poor_fit, (observed, residual))
    fit = conclude(search, posterior, residual, poor, observed.status)
    if terrain.slack is None:
        fit.values["ground_height"] = terrain.settle(fit.values["ground_height"], observed.kz)
    return fit


def with_terrain_errors(fit: CellFit, unseen: PerCell, ambiguous: Flag) -> CellFit:
    """`fit` with the errors of a `Ground`. NumPy arrays stay NumPy arrays."""
    std = dict(fit.std)
    for name in ("height", "ground_height"):
        std[name] = (std[name] ** 2 + (std[name] > 0) * unseen**2) ** 0.5
    raised = (ambiguous & (fit.status == Status.GOOD)).astype(fit.status.dtype)
    return fit._replace(std=std, status=fit.status + raised * int(Status.AMBIGUOUS))


def fit_variables(fit: CellFit, model: TwoLayer) -> dict[str, Variable]:
    """The variables of a result."""
    variables = fit.variables(model)
    description = "distance between the measured and the modelled coherence"
    return variables | {"residual": variables["residual"]._replace(description=description)}
