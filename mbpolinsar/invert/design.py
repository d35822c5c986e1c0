"""How well a planned acquisition can determine a model's parameters."""

from collections.abc import Collection, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Complex, Float

from mbpolinsar.errors import InputError, unknown_name
from mbpolinsar.invert.gridded import channel_names
from mbpolinsar.models import Acquisition, CovarianceModel, Geometry, OVoG, TwoLayer
from mbpolinsar.models.conversion import as_covariance_model, with_matrices
from mbpolinsar.models.parameters import Model
from mbpolinsar.models.polarimetry import Matrix
from mbpolinsar.models.staleness import recompile_if_changed
from mbpolinsar.numerics.angles import refuses_degrees
from mbpolinsar.numerics.matrices import fold, unfold
from mbpolinsar.numerics.split import Real, Split

_RIDGE = 1e-4  # a prior 10,000 ranges wide, which keeps a singular problem from spreading NaN
_UNDETERMINED = 30.0  # ranges; a bound wider than this is reported as infinite


@refuses_degrees
def cramer_rao(
    model: TwoLayer | CovarianceModel | OVoG,
    kz: Float[ArrayLike, " track"],
    geometry: Geometry,
    t_ground: Complex[ArrayLike, "pol pol"] | None = None,
    t_volume: Complex[ArrayLike, "pol pol"] | None = None,
    looks: Real | None = None,
    *,
    known: Collection[str] = (),
    pol: Sequence[str] | None = None,
    times: Float[ArrayLike, " track"] | None = None,
) -> dict[str, Float[Array, ""]]:
    """The least standard deviation of any unbiased estimate of each free parameter, in its units.

    From the complex Wishart Fisher information, looks * tr(C^-1 dC/da C^-1 dC/db), at the model's
    own values, with its matrices unknown too, within their constraints, and the parameters or
    matrices in `known` given. A parameter that the tracks (kz in rad/m) cannot determine gets
    infinity. C must be invertible: add `ThermalNoise` for bare ground or very short baselines.
    Differentiable; `vmap` it over cases.

    A `CovarianceModel` may hold its own matrices, and sees the `times` in seconds and the channels
    `pol`: by default HH, HV, VV, or HH, HV, or HV, going by the matrices' size.
    """
    if looks is None:
        raise InputError("cramer_rao needs the number of independent `looks`.")
    given = {"t_ground": t_ground, "t_volume": t_volume}
    general = as_covariance_model(model).replace(
        **{n: t for n, t in given.items() if t is not None}
    )
    declared, matrices = general.parameters(), general.matrices()
    for name in set(known) - {*declared, *matrices}:
        raise unknown_name("parameter", name, [*declared, *matrices])
    kz, sizes = jnp.asarray(kz), [jnp.shape(t) for t in matrices.values() if t is not None]
    scalars = jax.tree.leaves((general.values(), geometry, looks))
    if kz.ndim != 1 or any(len(size) != 2 for size in sizes) or any(map(jnp.ndim, scalars)):
        raise InputError("cramer_rao takes one case at a time. Use jax.vmap for several.")
    pol = pol or channel_names(None, min((size[0] for size in sizes), default=3))
    recompile_if_changed(model, len(kz), pol)
    elapsed = None if times is None else jnp.asarray(times)
    acquisition = Acquisition(kz, jax.tree.map(jnp.asarray, geometry), elapsed, tuple(pol))
    names = tuple(name for name, entry in declared.items() if entry.free and name not in known)
    values, matrices = jax.tree.map(jnp.asarray, (model.values(), matrices))
    model = model.replace(**values)
    return _bounds(model, matrices, acquisition, jnp.asarray(looks), names, frozenset(known))


@eqx.filter_jit
def _bounds(
    given: Model,
    matrices: dict[str, Matrix],
    acquisition: Acquisition,
    looks: Float[Array, ""],
    names: tuple[str, ...],
    known: frozenset[str],
) -> dict[str, Float[Array, ""]]:
    model, channels = with_matrices(given, matrices, acquisition), len(acquisition.pol)
    declared, values, matrices = model.parameters(), model.values(), model.matrices()
    spans = [declared[name].upper - declared[name].lower for name in names]
    power = sum(jnp.trace(t).real for t in matrices.values()) if matrices else 1.0
    kinds = {name: kind for name, kind in model.polarimetry().items() if name not in known}
    nuisances = len(kinds) * channels**2

    def covariance(change: Float[Array, " unknown"]) -> Complex[Array, "size size"]:
        steps = zip(names, spans, change[nuisances:], strict=True)
        moved = {name: values[name] + span * step for name, span, step in steps}
        folded = change[:nuisances].reshape(len(kinds), channels, channels) * power
        for (name, kind), step in zip(kinds.items(), folded, strict=True):
            own = matrices[name]
            moved[name] = own + kind.tangent(own, unfold(step).complex(), acquisition)
        return model.replace(**moved).checked_covariance(acquisition) / power

    unknowns = jnp.eye(nuisances + len(names))
    centre, linear = jax.linearize(covariance, jnp.zeros(len(unknowns)))
    whitener = solve_triangular(jnp.linalg.cholesky(centre), jnp.eye(len(centre)), lower=True)
    whitened = whitener @ jax.vmap(linear)(unknowns) @ whitener.conj().T
    jacobian = fold(Split.of(whitened)).reshape(len(unknowns), -1).T * jnp.sqrt(looks)
    # The information is J^T J = R^T R. Forming it would square a condition number that is large.
    triangle = jnp.linalg.qr(jnp.concatenate([jacobian, _RIDGE * unknowns]))[1]
    spreads = jnp.linalg.norm(solve_triangular(triangle, unknowns)[nuisances:], axis=1)
    spreads = jnp.where(spreads > _UNDETERMINED, jnp.inf, spreads)
    return {name: span * spread for name, span, spread in zip(names, spans, spreads, strict=True)}
