"""The posterior of a cell under two layers, as a mixture of canopies and a bare surface.

A local fit of the likelihood and the priors starts from each mode of the coarse search in `bank`.
One more fit takes the cell for a surface whose channels may each have lost some coherence. Each
minimum is weighted by its evidence (`mixture`). The likelihood reads only coherences, so the prior
odds of a canopy come from the backscatter: crowns are bright in every polarisation.
"""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from mbpolinsar.invert import constants
from mbpolinsar.invert.bank import bank_starts
from mbpolinsar.invert.bare_ground import may_be_bare
from mbpolinsar.invert.estimate import (
    Fit,
    Given,
    PerCell,
    Problem,
    Surroundings,
    estimate,
    minima,
    weigh,
)
from mbpolinsar.invert.misfits.canonical import channel_rows
from mbpolinsar.invert.misfits.wishart import Wishart
from mbpolinsar.invert.status import Status, first_status
from mbpolinsar.invert.two_layer import (
    UNCHECKED,
    Posed,
    describe,
    layer_errors,
    pose_likelihood,
    with_shares,
)
from mbpolinsar.numerics.batches import constant, namespace
from mbpolinsar.numerics.split import select
from mbpolinsar.solve.levenberg import Point

# The tolerance leaves a parameter 0.08 standard deviations from the minimum. A start that still
# trails after 12 steps seldom wins.
_TOLERANCE, _SOLVER = 0.03, {"patience": 12, "unchecked": UNCHECKED}

Shares = Float[Array, "channel start cell"]


def fit_posterior(given: Given) -> Fit:
    """The modes of every cell's posterior, and the weightiest in full; for `fit_cells`."""
    xp, search, scene = namespace(given), given.search, given.scene
    assert scene is not None
    posed, canopy = pose_likelihood(given)
    usable, count = posed.status == Status.GOOD, len(search.names)
    guess = search.lower * np.nan if given.guess is None else given.guess
    searched = usable & ~xp.isfinite(guess[0])
    odds = xp.where(may_be_bare(search), _odds_by_backscatter(posed, scene), np.inf)
    points, level = bank_starts(*constant((posed, canopy, odds, searched)))
    guided = (np.arange(points.shape[1]) == 0)[:, None] & usable & ~searched
    points = xp.where(guided, guess.clip(search.lower, search.upper)[:, None], points)

    options = _SOLVER | {"absolute_tolerance": _TOLERANCE * posed.rounding}
    found = minima(canopy, with_shares(*constant((canopy, points))), **options)
    shares = xp.nan_to_num(found.x[count:])
    against = _emptiness(canopy.misfit, shares) - _leaning(posed, scene, shares)
    found, modes, for_canopy = weigh(canopy, found._replace(cost=found.cost + against), searched)

    surface = _as_surface(canopy, level)
    flat = minima(surface, with_shares(*constant((surface, level[:, None]))), **options)
    against = xp.log1p((flat.x[count:].min(0) / constants.SURFACE_CHANGE) ** 2)
    flat, no_canopy, for_surface = weigh(surface, flat._replace(cost=flat.cost + against), searched)
    probability = (1 + xp.tanh(xp.nan_to_num(odds + for_canopy - for_surface, nan=99) / 2)) / 2

    bare = probability < 0.5
    problem = select(bare, surface, canopy)
    flat = flat._replace(cost=xp.where(np.arange(len(found.cost))[:, None], np.inf, flat.cost))
    posterior = estimate(problem, select(bare, flat, found))
    if "height" in no_canopy.centres:
        no_canopy.centres["height"] = 0 * no_canopy.weights
    widths = dict(zip(search.names, posterior.width, strict=False))
    mixture = modes.or_widths(widths).beside(probability, no_canopy)

    terrain, coherence = search.named(posterior.x)["ground_height"], 1 - posterior.x[count:].min(0)
    posed = posed._replace(model=problem.model)
    fit = describe(posed, posterior, posed.bare(bare, terrain, coherence))
    changed = {Status.POOR_FIT: bare & (coherence < constants.BARE_COHERENCE)}
    fit = fit._replace(status=first_status(changed, fit.status))
    layers = partial(layer_errors, posed, posterior, bare, problem.prior)
    return Fit(fit, posterior, probability, problem, mixture, layers)


def _odds_by_backscatter(posed: Posed, scene: Surroundings) -> PerCell:
    """The log odds of a canopy before any coherence is seen.

    Crowns return much the same power in every polarisation, so that even their weakest is strong.
    That is measured by the harmonic mean of T's eigenvalues, against their mean in the cell or, if
    it is larger, in the scene. One channel can speak against a canopy, but not for one.
    """
    xp, white_noise = namespace(posed), posed.data.white_noise
    weakness = white_noise[channel_rows(len(white_noise))].mean(0) * xp.maximum(scene.weakness, 1)
    level, rate = constants.FAINTEST_CANOPY
    odds = (-10 * xp.log10(weakness) - level) * rate
    return xp.clip(odds, -6 * rate, rate * (posed.cells.channels - 1))


def _emptiness(misfit: Any, shares: Shares) -> Float[Array, "start cell"]:
    """The log odds against a layer of so little power; a channel is as strong as noise is weak."""
    strength = (misfit.identity / (misfit.white_noise + 1e-6))[:, None]
    power = (shares * strength).sum(0) / strength.sum(0)
    return (constants.EMPTY_LAYER / (power + 0.01)) ** 4


def _leaning(posed: Posed, scene: Surroundings, shares: Shares) -> Float[Array, "start cell"]:
    """The log odds of these shares of volume, which should be highest in the volume channel."""
    along = posed.weights * scene.volume_channel[:, None].conj()
    content = (along.re.sum(0) ** 2 + along.im.sum(0) ** 2) / (posed.weights.power().sum(0) + 1e-30)
    return constants.LEANING * ((content - content.mean(0))[:, None] * shares).sum(0)


def _as_surface(canopy: Problem, level: Point) -> Problem:
    """No canopy: each channel is the smooth ground, but for a free share that does not cohere.

    The terrain's prior is widened to `CLEARING_TERRAIN`, which spares that of a `terrain_std`.
    """
    model, misfit, prior, xp = canopy.model, canopy.misfit, canopy.prior, namespace(canopy)
    assert isinstance(misfit, Wishart) and prior is not None
    held = ~model.search.rows(["ground_height"]) & xp.isfinite(level)
    lower, upper = (
        xp.concatenate([xp.where(held, level, bound[: len(level)]), bound[len(level) :]])
        for bound in (canopy.lower, canopy.upper)
    )
    ground = np.array([1, 0, 0, 0], level.dtype)[:, None, None]
    weight = xp.minimum(prior.weight, (constants.CLEARING_TERRAIN * (upper - lower) + 1e-6) ** -2)
    return Problem(
        model._replace(losses=model.losses * ground + ground[::-1]),  # type: ignore[attr-defined]
        misfit._replace(purity=misfit.purity._replace(weight=0 * misfit.purity.weight)),
        lower,
        upper,
        prior._replace(weight=weight * (upper > lower)),
    )
