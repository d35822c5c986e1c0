"""Stage three: the canopy whose coherence matches a measured one (Cloude eq. 32 to 36)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.invert.bounds import Constraints, Search
from mbpolinsar.invert.estimate import Posterior, Problem, Starts, estimate, linearised, minima
from mbpolinsar.invert.misfits.volume import Distance, Magnitude
from mbpolinsar.invert.starts import candidates
from mbpolinsar.models import Geometry, TwoLayer
from mbpolinsar.numerics.split import Real, Split, polynomial
from mbpolinsar.numerics.sums import materialise
from mbpolinsar.solve.levenberg import Point

_MOST_CANDIDATES = 64


def pair_search(
    model: TwoLayer, constraints: Constraints, kz: Float[Array, " cell"], geometry: Geometry
) -> Search[TwoLayer]:
    """The free parameters; by default the height ranges up to the canopy's ambiguity height."""
    return Search.of(model, constraints, 2 * np.pi / abs(kz * geometry.stretch()))


class LineEnds(NamedTuple):
    """The coherences of pure ground and pure volume on one baseline: a `Forward`."""

    search: Search[TwoLayer]
    kz: Float[Array, " cell"]
    geometry: Geometry

    @property
    def unknowns(self) -> int:
        return len(self.search.names)

    def predict(self, x: Point) -> tuple[tuple[Split, Split], tuple[Split, Split]]:
        def ends(x: Point) -> list[Split]:
            model = self.search.at(x)
            return [Split.of(model.coherence(self.kz, self.geometry, mu)) for mu in (jnp.inf, 0.0)]

        return materialise(linearised(ends, x))


class Target(NamedTuple):
    """A volume coherence, and the canopies to try on it, which stand on terrain of height zero.

    It is a `Forward`.
    """

    coherence: Split
    search: Search[TwoLayer]
    kz: Float[Array, " cell"]
    geometry: Geometry

    @staticmethod
    def of(
        coherence: Split,
        model: TwoLayer,
        constraints: Constraints,
        kz: Float[Array, " cell"],
        geometry: Geometry,
    ) -> "Target":
        """`coherence` has the terrain's phase taken out."""
        search = pair_search(model, {**constraints, "ground_height": 0.0}, kz, geometry)
        return materialise(Target(coherence, search, kz, geometry))

    def model(self, x: Point) -> TwoLayer:
        # A constant zero, unlike the search's array of them, spares XLA the terrain's phasor.
        return self.search.at(x).replace(ground_height=0.0)

    def modelled(self, x: Point) -> Split:
        return Split.of(self.model(x).coherence(self.kz, self.geometry, 0.0))

    @property
    def unknowns(self) -> int:
        return len(self.search.names)

    def predict(self, x: Point) -> tuple[Split, Split]:
        return materialise(linearised(self.modelled, x))

    def nearest(self) -> dict[str, Array]:
        """The candidate that comes closest to `coherence`, which may have further leading axes."""
        table = candidates(self.search, _MOST_CANDIDATES)
        if not table:
            return {}
        model = self.search.at().replace(**table, ground_height=0.0)
        modelled = materialise(Split.of(model.coherence(self.kz, self.geometry, 0.0)))
        best = jnp.nan_to_num((modelled - self.coherence[..., None, :]).power(), nan=9).argmin(-2)
        cell = np.arange(len(self.kz))
        return {name: values[best, cell] for name, values in table.items()}


def _matched(target: Target, misfit: Distance, starts: Starts) -> Posterior:
    problem = Problem(target, misfit, target.search.lower, target.search.upper)
    found = estimate(problem, minima(problem, starts))
    return found._replace(x=jnp.where(jnp.isfinite(found.cost), found.x, jnp.nan))


def match_coherence(target: Target) -> Posterior:
    """The canopy whose coherence is closest in the complex plane (eq. 33 and 35)."""
    # The tallest clear canopy, whose coherence is zero, has a basin too small for the grid.
    corner = target.search.point({"height": jnp.inf, "extinction": 0.0})
    starts = jnp.stack([target.search.point(target.nearest()), corner], 1)
    gaps = (target.modelled(starts) - target.coherence).power()
    misfit = Distance(target.coherence, jnp.ones_like(target.kz))
    return _matched(target, misfit, jnp.where(gaps > gaps[0], jnp.nan, starts))


def match_magnitude(target: Target, looks: Real = 1.0) -> Posterior:
    """The height whose coherence has the measured magnitude (eq. 36)."""
    uniform = inverse_sinc(jnp.sqrt(target.coherence.power()))
    height = 2 * uniform / jnp.abs(target.kz * target.geometry.stretch())
    misfit = Magnitude(target.coherence, jnp.zeros_like(height) + looks)
    return _matched(target, misfit, height[None, None])


def _inverse_sinc_series() -> list[float]:
    """x / sqrt(1 - sinc x) is smooth: a polynomial in 2 sinc x - 1 follows it to 1e-7."""
    x = np.pi / 2 * (1 - np.cos(np.linspace(0.05, np.pi, 200)))
    sinc = np.sinc(x / np.pi)
    return np.polynomial.polynomial.polyfit(2 * sinc - 1, x / np.sqrt(1 - sinc), 16).tolist()


_INVERSE_SINC = _inverse_sinc_series()


def inverse_sinc(magnitude: Float[Array, "..."]) -> Float[Array, "..."]:
    """The x in [0, pi] at which sin x / x is `magnitude`: kz h / 2 of a uniform layer."""
    return jnp.sqrt(jnp.maximum(1 - magnitude, 1e-16)) * polynomial(
        2 * magnitude - 1, _INVERSE_SINC
    )
