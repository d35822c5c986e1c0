"""The mixture of a cell's modes, against quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mbpolinsar.invert.mixture import Mixture, evidence
from mbpolinsar.solve import Solution


def mixture_of(odds, centres, widths):
    columns = (np.array(values, float)[:, None] for values in (centres, widths))
    return Mixture.of(np.array(odds, float)[:, None], *({"h": column} for column in columns))


@given(st.integers(0, 999), st.sampled_from([0.05, 0.5, 0.95]))
def test_quantiles_and_distance_are_those_of_the_density(seed, level):
    rng = np.random.default_rng(seed)
    centres, widths, weights = rng.uniform(0, 50, 3), rng.uniform(0.5, 6, 3), rng.dirichlet([2] * 3)
    mixture = Mixture(weights[:, None], {"h": centres[:, None]}, {"h": widths[:, None]})
    found = mixture.quantile("h", level)
    assert weights @ stats.norm.cdf(found, centres, widths) == pytest.approx(level, abs=0.01)
    grid = np.linspace(-40, 90, 4001)
    density = stats.norm.pdf(grid[:, None], centres, widths) @ weights
    squares = np.average((grid - found) ** 2, weights=density)
    assert mixture.distance("h", found) == pytest.approx(squares**0.5, rel=1e-3)


def test_starts_that_met_count_once_and_skipped_ones_not_at_all():
    mixture, whole = mixture_of([-2, -2, -2, -np.inf], [10, 10, 40, np.nan], [1, 1, 1, np.nan])
    assert mixture.weights[:, 0] == pytest.approx([0.25, 0.25, 0.5, 0])
    assert whole == pytest.approx(np.log(2) - 2)


def test_the_spread_of_one_mode_is_its_width_and_a_far_rival_widens_it():
    value = np.array([10.0])
    assert mixture_of([0], [10], [2])[0].spread("h", value) == pytest.approx(2)
    assert mixture_of([0, -2.5], [10, 50], [2, 2])[0].spread("h", value) > 7


@pytest.mark.parametrize("prior_std", [np.inf, 3.0])
def test_evidence_is_the_integral_of_likelihood_and_prior(prior_std):
    """The first of two unknowns has a normal prior or a uniform one, and the second a uniform."""
    information, centre, span = np.array([[4.0, 3.0], [3.0, 9.0]]), np.array([1.0, 2.0]), 100.0
    precision = np.array([prior_std**-2, 0])
    curvature = information + np.diag(precision)
    x = np.linalg.solve(curvature, information @ centre)
    cost = ((x - centre) @ information @ (x - centre) + precision @ x**2) / 2
    parts = x, cost, 0 * x, curvature, True, 1
    found = Solution(*(np.array(part, float)[..., None, None] for part in parts))
    bound = np.full((2, 1), span / 2)
    odds, std = evidence(found, -bound, bound, precision[:, None], 2)

    grid = np.stack(np.meshgrid(*[np.linspace(-6, 8, 701)] * 2, indexing="ij"), -1)
    prior = stats.norm.pdf(grid[..., 0], 0, prior_std) if precision[0] else 1 / span
    joint = (
        np.exp(-np.einsum("...i,ij,...j", grid - centre, information, grid - centre) / 2) * prior
    )
    assert odds.item() == pytest.approx(np.log(joint.sum() * 0.02**2 / span), abs=0.01)
    variance = np.average((grid[..., 0] - x[0]) ** 2, weights=joint)
    assert std[0].item() == pytest.approx(variance**0.5, rel=0.01)
