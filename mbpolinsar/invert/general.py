"""Any covariance model, fitted by maximum likelihood (`general`).

For a sample covariance S of n rows and L looks, it minimises the complex Wishart deviance
L [tr(C^-1 S) - ln det(C^-1 S) - n] of the model's covariance C, by Fisher scoring within bounds.
The unknowns are the model's free parameters, its matrices under their constraints, and a gain for
each track. It assumes circular Gaussian speckle, and nothing else that the model does not state.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.invert.bare_ground import may_be_bare
from mbpolinsar.invert.bounds import Constraints, Search, free_names, search_period
from mbpolinsar.invert.estimate import (
    Bare,
    Fit,
    Given,
    Problem,
    Starts,
    conclude,
    estimate,
    fit_cells,
    minima,
    weigh,
)
from mbpolinsar.invert.factors import Factors, Unknowns
from mbpolinsar.invert.layer_errors import LayerErrors, propagated
from mbpolinsar.invert.misfits.canonical import track_matrix
from mbpolinsar.invert.misfits.dense import Dense, Predicted, Scalar, Slopes, dense_lanes, scaled
from mbpolinsar.invert.posterior import fit_posterior
from mbpolinsar.invert.prior import Prior
from mbpolinsar.invert.starts import Table, best_starts, candidates, terrain_nodes
from mbpolinsar.invert.status import Status
from mbpolinsar.invert.two_layer import fit_two_layer
from mbpolinsar.models import Acquisition, CovarianceModel, TwoLayer
from mbpolinsar.models.conversion import terms_of, with_term
from mbpolinsar.models.covariance import Covariance, Values
from mbpolinsar.models.decorrelation import KnownLosses
from mbpolinsar.models.polarimetry import Matrix
from mbpolinsar.numerics.batches import (
    Shared,
    constant,
    each_cell,
    is_traced,
    map_cells,
    namespace,
)
from mbpolinsar.numerics.matrices import fold, unfold
from mbpolinsar.numerics.split import Split, stack
from mbpolinsar.numerics.sums import materialise
from mbpolinsar.solve.levenberg import Point
from mbpolinsar.solve.starts import Grid, search_grid

_MOST_POINTS, _MOST_CANOPIES = 512, 48  # of a grid without a terrain to search, and with one
_ROUNDING = 1e-4


class Covariances(NamedTuple):
    """A `CovarianceModel` in units of each cell's `power`, with the scene's losses: a `Forward`.

    Its unknowns are the free parameters, the `Factors` of each matrix, and then the logarithm of
    each track's gain relative to the first. The methods see one cell, but for `predict`.
    """

    search: Search[CovarianceModel]
    acquisition: Acquisition
    losses: Float[Array, "4 pair"] | None
    power: Scalar
    factors: dict[str, Factors]

    @property
    def unknowns(self) -> int:
        return len(self.search.names) + self.bounds().shape[1] + len(self.acquisition.kz) - 1

    def bounds(self) -> Float[np.ndarray, "2 unknown"]:
        """Those of the matrices' unknowns."""
        return np.hstack([np.zeros((2, 0)), *(f.bounds() for _, f in sorted(self.factors.items()))])

    def predict(self, x: Point) -> Predicted:
        return each_cell(Covariances._linearised, 0)(self, x)

    def matrices(self, x: Unknowns) -> dict[str, Matrix]:
        """The model's matrices, in the units of the data."""
        return self._matrices(self._parts(x))

    def covariance(self, model: CovarianceModel) -> Covariance:
        """A model without a place for each layer's losses gets those that all layers share."""
        if self.losses is None:
            return model.checked_covariance(self.acquisition) / self.power
        losses = KnownLosses(*(track_matrix(Split.of(row), 1.0).re for row in self.losses))
        if terms_of(model) is not None:
            return with_term(model, losses).checked_covariance(self.acquisition) / self.power
        kept = jnp.kron(losses.ground, np.ones((len(self.acquisition.pol),) * 2))
        return model.checked_covariance(self.acquisition) * kept / self.power

    def _parts(self, x: Unknowns) -> list[Unknowns]:
        sizes = [factors.bounds().shape[1] for _, factors in sorted(self.factors.items())]
        return jnp.split(x, np.cumsum([len(self.search.names), *sizes]))

    def _matrices(self, parts: list[Unknowns]) -> dict[str, Matrix]:
        return {
            name: materialise(factors.matrix(own, self.acquisition) * self.power)
            for (name, factors), own in zip(sorted(self.factors.items()), parts[1:-1], strict=True)
        }

    def _linearised(self, x: Unknowns) -> tuple[Covariance, Slopes]:
        """C, and dC along each unknown; part by part, so that no term is multiplied by zero."""

        def at(parts: list[Unknowns]) -> Covariance:
            model = self.search.at(parts[0]).replace(**self._matrices(parts))
            return scaled(self.covariance(model), materialise(jnp.exp(jnp.pad(parts[-1], (1, 0)))))

        def slopes(moved: int) -> Slopes:
            def folded(own: Unknowns) -> Float[Array, "size size"]:
                return fold(Split.of(at([*parts[:moved], own, *parts[moved + 1 :]])))

            return jax.jacfwd(folded)(parts[moved])

        parts = self._parts(x)
        each = materialise([slopes(moved) for moved in range(len(parts))])
        return materialise(at(parts)), jnp.concatenate(each, -1)


def inspect(model: Covariances) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether C gives all tracks one power, and is Hermitian, at values of no special meaning."""
    search, acquisition = model.search, model.acquisition
    fractions = (np.arange(1, len(search.names) + 1) * 0.618) % 1
    own = search.at(search.lower + (search.upper - search.lower) * fractions)
    eye = jnp.eye(len(acquisition.pol)) + 0j
    matrices = {name: eye * rank for rank, name in enumerate(own.polarimetry(), 1)}
    covariance = own.replace(**matrices).checked_covariance(acquisition)
    powers = jnp.diagonal(covariance).real.reshape(len(acquisition.kz), -1).mean(1)
    skew = jnp.abs(covariance - covariance.conj().T).max()
    return jnp.ptp(powers) < _ROUNDING * powers.max(), ~(skew > 10 * _ROUNDING * powers.max())


def _each(per_cell: tuple, function: Any) -> Any:
    return each_cell(function)(*per_cell)


def _sample(
    folded: Float[Array, "size size"], kz: Array, looks: Array, weight: Array, free: Array
) -> Dense:
    return Dense.of(unfold(folded).complex(), looks, weight, free, len(kz))


def _equal_shares(model: Covariances, sample: Dense) -> dict[str, Matrix]:
    names = model.search.shared.value.polarimetry()
    return {name: sample.received / len(names) for name in names}


def _search(per_cell: tuple[Covariances, Dense, Table, tuple]) -> Grid:
    """By the distance between the sample and the model, its matrices equal shares of the data's."""
    model, sample, table, nodes = per_cell

    def distance(model: Covariances, sample: Dense, values: Values) -> Scalar:
        own = model.search.at()
        matrices = {name: t * model.power for name, t in _equal_shares(model, sample).items()}
        values = {name: values[name] for name in values.keys() & own.parameters()}
        gap = model.covariance(own.replace(**values, **matrices)) - sample.covariance
        return (gap * gap.conj()).real.sum()

    def costs(terrain: Array) -> Array:
        def one(row: Values) -> Array:
            return each_cell(distance)(model, sample, row | {"ground_height": terrain})

        return jax.lax.map(one, table) if table else one({})[None]

    return search_grid(costs, *nodes)


def _asked(model: Covariances, two_layer: Values) -> list[Values]:
    """The `starts` of one cell's model, with its matrices in units of the cell's power."""
    own = model.search.at()
    starts, known = own.starts(dict(two_layer)), [*own.parameters(), *own.polarimetry()]
    if not (isinstance(starts, list | tuple) and starts and isinstance(starts[0], dict)):
        raise InputError(f"{type(own).__name__}.starts must return a list of one or more dicts.")
    for name in {name for start in starts for name in start} - {*known, *two_layer}:
        raise unknown_name("parameter in `starts`", name, known)
    return [
        start
        | {
            name: model.acquisition.in_channels(start[name]) / model.power
            for name in start.keys() & own.polarimetry()
        }
        for start in starts
    ]


def _unknowns(
    model: Covariances, sample: Dense, two_layer: Values | None, points: Array
) -> tuple[dict[str, Factors], Float[Array, "unknown start"]]:
    """The factors that suit the first start, and the unknowns of those asked for and `points`."""
    search, shares = model.search, _equal_shares(model, sample)
    asked = [] if two_layer is None else [shares | start for start in _asked(model, two_layer)]
    first = asked[0] if asked else shares
    asked += [first | dict(zip(search.names, point, strict=True)) for point in points.T]
    declared = sorted(search.shared.value.polarimetry().items())
    factors = {n: Factors.around(first[n], kind, model.acquisition) for n, kind in declared}
    gains = jnp.zeros_like(model.acquisition.kz[1:])
    return factors, stack(
        [
            jnp.concatenate(
                [search.point(s), *(f.nearest(s[n]) for n, f in factors.items()), gains]
            )
            for s in asked
        ],
        1,
    )


def _layer_errors(model: Covariances, x: Unknowns, covariance: Array) -> LayerErrors:
    return propagated(model.matrices, x, covariance)


def _fit(given: Given, guide: Search[TwoLayer] | None, times: Shared, pol: tuple[str, ...]) -> Fit:
    xp, search, scene = namespace(given), given.search, given.scene
    status = given.cells.input_status()
    usable, count = status == Status.GOOD, len(search.names)
    cells = given.cells.with_stand_ins(usable)
    elapsed = times.value
    if elapsed is not None:
        elapsed = xp.broadcast_to(xp.asarray(elapsed, cells.kz.dtype)[:, None], cells.kz.shape)
    acquisition = Acquisition(cells.kz, cells.geometry, elapsed, pol)
    model = Covariances(search, acquisition, scene and scene.losses, cells.looks, {})
    lanes = dense_lanes(len(cells.covariance))
    each = partial(map_cells, _each, size=lanes)
    equal_powers, hermitian = each((model,), function=inspect)
    if not is_traced(hermitian) and not hermitian[usable].all():
        raise InputError(
            f"The covariance of {type(search.shared.value).__name__} is not Hermitian. Swapping "
            "two tracks must conjugate their block: check signs, and use `acquisition.baselines`."
        )
    weight = cells.looks if scene is None else cells.looks / scene.dispersion
    observed = cells.covariance, cells.kz, cells.looks, weight, equal_powers
    sample = each(observed, function=_sample)
    model = model._replace(power=sample.power)

    points: Starts = xp.zeros((count, 0, len(usable)), search.lower.dtype)
    guided, two_layer = None, None
    if guide is not None:
        priors = {name: given.priors[name] for name in given.priors.keys() & guide.names}
        guiding = fit_two_layer if scene is None else fit_posterior
        guided = guiding(constant(given._replace(search=guide, priors=priors, guess=None)))
        values, _, t_ground, t_volume = guided.cells[:4]
        two_layer = values | {"t_ground": t_ground, "t_volume": t_volume}
    if not search.shared.value.has_starts():
        longest = xp.ptp(cells.kz, 0)
        table = candidates(
            search, _MOST_CANOPIES if "ground_height" in search.names else _MOST_POINTS
        )
        inputs = constant((model, sample, table, terrain_nodes(search, longest)))
        grid = map_cells(_search, inputs, where=usable, size=lanes)
        points = best_starts(search, table, grid, longest)[0]
        if two_layer is not None:
            points = xp.concatenate([points, search.point(two_layer)[:, None]], 1)
        two_layer = None
    if given.guess is not None:
        points = xp.concatenate([points, given.guess[:, None]], 1)
    factors, starts = each(constant((model, sample, two_layer, points)), function=_unknowns)
    model = model._replace(factors=jax.tree.map(xp.nan_to_num, factors))

    gains = xp.ones_like(cells.kz[1:]) * sample.free_gains
    lower, upper = (
        xp.concatenate([own, xp.zeros_like(gains[0]) + factor[:, None], sign * gains])
        for own, factor, sign in zip(
            (search.lower, search.upper), model.bounds().astype(gains.dtype), (-1, 1), strict=True
        )
    )
    problem = Problem(model, sample, lower, upper, Prior.stacked(given.priors, search.names, lower))
    found, mixture = minima(problem, xp.where(usable, starts, np.nan)), None
    if scene is not None:
        found, mixture, _ = weigh(problem, found, usable)
    posterior = estimate(problem, found)
    details, canopy, bare = posterior.speckle.details, xp.ones_like(weight), None
    if guided is not None and guided.mixture is not None and mixture is not None:
        canopy, (values, spreads) = (
            xp.where(may_be_bare(search), guided.canopy, 1),
            guided.cells[:2],
        )
        errors = spreads["height"], spreads["ground_height"]
        bare = Bare(canopy < 0.5, values["ground_height"], errors)
        mixture = mixture.beside(canopy, guided.mixture.last(mixture.centres))
    fit = conclude(search, posterior, details["residual"], details["poor"], status, bare)
    matrices = each((model, posterior.x), function=Covariances.matrices)
    freedom = count + sum(f.polarimetry.freedom(acquisition) for f in factors.values())
    penalty = (freedom + gains.sum(0)) * xp.log(cells.looks)
    fit = fit._replace(
        values=fit.values | matrices,
        t_ground=matrices.get("t_ground"),
        t_volume=matrices.get("t_volume"),
        information_criterion=2 * cells.looks * details["deviance"] + penalty,
    )
    layers = partial(each, (model, posterior.x, posterior.covariance), function=_layer_errors)
    return Fit(fit, posterior, canopy, problem, mixture, layers)


def fit_general(
    given: Given,
    constraints: Constraints,
    guide: TwoLayer | None,
    times: Any,
    pol: tuple[str, ...],
    **options: Any,
) -> Fit:
    """Fit a `CovarianceModel` to any number of cells; the `options` are those of `fit_cells`.

    `guide` is fitted first, under those `constraints` that it knows. It gives starts and, in a
    scene, tells where the ground is bare. `times` are in seconds.
    """
    search = None
    if guide is not None:
        known = {name: constraints[name] for name in constraints.keys() & guide.parameters()}
        known = known if free_names(guide, known) else {}
        search = Search.of(guide, known, search_period(given.cells.kz))
    if times is not None:
        if np.shape(times) != (given.cells.tracks,):
            count = given.cells.tracks
            raise InputError(f"Give one time, in seconds, for each of the {count} tracks.")
        times = namespace(times).asarray(times)
        times = times - times[0]
    return fit_cells(_fit, given, search, Shared.of(times), pol=pol, **options)
