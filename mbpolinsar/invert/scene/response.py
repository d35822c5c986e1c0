"""The gradient and curvature of each cell's cost in the values that the scene shares.

The likelihood is that of `misfits.wishart`. Along directions a and b of the model's R,
with A = R^-1 dR, the deviance per look has the slope tr(A (I - R^-1 C)) and the Fisher information
tr(A_a A_b). A cell's own unknowns are then eliminated by their Schur complement.

A direction that touches one track t is dR = E_t X + X^H E_t, where E_t keeps row t of a matrix X.
With Y = X R^-1, two such have the information 2 Re(Y_st Y'_ts + (Y X'^H)_st R^-1_ts), so that all
tracks together cost no more than one direction of another kind.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from mbpolinsar.invert.estimate import Fit
from mbpolinsar.invert.misfits.canonical import Predicted
from mbpolinsar.invert.misfits.wishart import LOADING, channel_model, purity_prior
from mbpolinsar.numerics.batches import per_cell_map
from mbpolinsar.signal.whitening import track_pairs, tracks_of

_CHUNK_ELEMENTS = 2**17
_STEP = 0.02  # of the finite differences, in nepers and in shares of the noise

Pairs = Complex[np.ndarray, "cell channel pair"]


class Changes(NamedTuple):
    """Changes of one channel's coherences.

    Each of `per_track` stands for as many directions as there are tracks: its row t is the change
    of track t's row of R. `others` are single directions.
    """

    per_track: list[Complex[np.ndarray, "cell track track"]]
    others: Complex[np.ndarray, "cell direction pair"]


class Response(NamedTuple):
    """The slope and curvature of each cell's negative log-posterior."""

    gradient: Float[np.ndarray, "cell direction"]
    curvature: Float[np.ndarray, "cell direction direction"]

    def eliminated(self, free: Bool[np.ndarray, "cell own"]) -> "Response":
        """Let the first directions follow where they are `free`, and drop them."""
        own = free.shape[-1]
        mask = free[..., :, None] & free[..., None, :]
        block = self.curvature[..., :own, :own] * mask
        block = block + np.eye(own) * (1e-5 * block + 1e-9 + ~free[..., None])
        coupling = self.curvature[..., :own, own:] * free[..., None]
        follow = np.linalg.solve(block, coupling)
        return Response(
            self.gradient[..., own:] - (self.gradient[..., None, :own] @ follow)[..., 0, :],
            self.curvature[..., own:, own:] - coupling.mT @ follow,
        )


class Fitted(NamedTuple):
    """Fitted cells, the cell axis first. `own` holds the directions of their free parameters."""

    ground: Pairs
    volume: Pairs
    top: Pairs
    noise: Pairs
    own: Complex[np.ndarray, "cell channel parameter pair"]
    share: Pairs
    sample: Complex[np.ndarray, "cell channel track track"]
    kz: Float[np.ndarray, "cell pair"]
    share_prior: Float[np.ndarray, "cell channel"]
    free_share: Bool[np.ndarray, "cell channel"]
    free: Bool[np.ndarray, "cell parameter"]
    pull: Float[np.ndarray, "cell parameter"]
    stiffness: Float[np.ndarray, "cell parameter"]
    looks: Float[np.ndarray, " cell"]
    forest: Bool[np.ndarray, " cell"]

    @staticmethod
    def of(fit: Fit, cells: Int[np.ndarray, " cell"]) -> "Fitted":
        """These `cells` of a `fit_posterior` that was kept whole.

        `ground` and `volume` sum to the modelled coherence; `top` and `noise` are its change with
        a loss at the canopy's top, and with the logarithm of the last channel's noise.
        """
        kept = fit.problem, fit.posterior.x, fit.posterior.speckle.details["gains"]
        problem, x, gains = per_cell_map(lambda array: array.take(cells, -1), kept)
        model, misfit, count = problem.model, problem.misfit, problem.model.unknowns
        at, slopes = problem.evaluate(_prediction, x)
        losses = model.losses + np.array([0, 0, _STEP, 0], x.dtype)[:, None, None]
        damped = problem._replace(model=model._replace(losses=losses)).evaluate(_prediction, x)[0]
        no_slopes = jax.tree.map(lambda array: array[..., :0, :], slopes)

        def channels(predicted: Predicted, noise: Any = misfit.white_noise) -> list[np.ndarray]:
            each = zip(x[count:], misfit.identity, noise, strict=True)
            parts = zip(*(channel_model(predicted, *own) for own in each), strict=True)
            return [np.stack([(own.re + 1j * own.im).T for own in part], 1) for part in parts]

        coherence, own, share = channels((at, slopes))
        ground = channels((at._replace(separation=at.ground * -1.0), no_slopes))[0]
        noisier = channels((at, no_slopes), misfit.white_noise + _STEP * misfit.last_noise)[0]
        sample = hermitian(np.moveaxis(misfit.pairs.re + 1j * misfit.pairs.im, -1, 0), 1 + LOADING)
        gains, weight = np.moveaxis(gains, -1, 0), np.maximum(misfit.weight, 1)
        free, (_, pull, stiffness) = (
            ((x > problem.lower) & (x < problem.upper)).T,
            problem.prior.at(x),
        )
        return Fitted(
            ground,
            coherence - ground,
            (channels((damped, no_slopes))[0] - coherence) / _STEP,
            (noisier - coherence) / _STEP,
            own,
            share,
            sample * gains[..., :, None] * gains[..., None, :],
            model.kz.T,
            purity_prior(x[count:], misfit.purity)[2].T / weight[:, None],
            free[:, count:],
            free[:, :count],
            pull[:count].T,
            stiffness[:count].T,
            weight,
            fit.has_canopy[cells],
        )

    def take(self, cells: Int[np.ndarray, " cell"]) -> "Fitted":
        return Fitted(*(field[cells] for field in self))


def response(
    cells: Fitted, changes: Callable[[Int[np.ndarray, " cell"], int], Changes] | None = None
) -> Response:
    """The response to each prior's centre, to each track's phase error, and then to any `changes`.

    Those are asked for a few cells and one channel at a time.
    """

    def no_changes(chunk: Int[np.ndarray, " cell"], channel: int) -> Changes:
        return Changes([], cells.own[chunk, channel, :0])

    changes, count = changes or no_changes, len(cells.sample)
    size = cells.sample[0, 0].size * (2 * changes(np.arange(1), 0).others.shape[1] + 32)
    parts = []
    for chunk in np.array_split(np.arange(count), min(-(-count * size // _CHUNK_ELEMENTS), count)):
        some = cells.take(chunk)
        channels = [_of_channel(some, k, changes(chunk, k)) for k in range(cells.sample.shape[1])]
        together = Response(*(np.sum(part, 0) for part in zip(*channels, strict=True)))
        parts.append(_with_priors(some, together))
    gradient, curvature = map(np.concatenate, zip(*parts, strict=True))
    # A cell whose algebra broke down has no say.
    unsound = ~np.isfinite(gradient.sum(1) + curvature.sum((1, 2)))
    gradient[unsound], curvature[unsound] = 0, 0
    return Response(gradient, curvature)


def deviance_response(
    expected: Complex[np.ndarray, "cell track track"],
    sample: Complex[np.ndarray, "cell track track"],
    changes: Changes,
) -> Response:
    """The slope and information per look: along `changes.per_track`, and then along the others."""
    cells, tracks = expected.shape[:2]
    inverse, kinds = np.linalg.inv(expected), len(changes.per_track)
    left = np.eye(tracks, dtype=expected.real.dtype) - sample @ inverse
    rows = np.concatenate(changes.per_track, 1)
    weighted = rows @ inverse
    blocks = weighted.reshape(cells, kinds, tracks, tracks)
    within = (weighted @ rows.conj().mT).reshape(cells, kinds, tracks, kinds, tracks)
    within *= inverse.mT[:, None, :, None]
    within += blocks[:, :, :, None] * blocks.transpose(0, 3, 1, 2)[:, None]
    within = 2 * within.real.reshape(cells, kinds * tracks, -1)

    # dR R^-1, the adjoint of A, is one tall product.
    others = hermitian(changes.others, 0.0)
    others = (others.reshape(cells, -1, tracks) @ inverse).reshape(others.shape)
    across = 2 * (blocks.swapaxes(1, 2) @ others.transpose(0, 3, 2, 1)).real
    across = across.swapaxes(1, 2).reshape(cells, kinds * tracks, -1)
    flat, adjoint = (
        np.ascontiguousarray(part).view(within.dtype).reshape(*others.shape[:2], -1)
        for part in (others, others.conj().mT)
    )
    slopes = (
        2 * (blocks * left.mT[:, None]).real.sum(-1).reshape(cells, -1),
        (others * left.mT[:, None]).real.sum((2, 3)),
    )
    curvature = np.block([[within, across], [across.mT, flat @ adjoint.mT]])
    return Response(np.concatenate(slopes, 1), curvature)


def _of_channel(cells: Fitted, channel: int, changes: Changes) -> Response:
    """Along the parameters, the phases and `changes`; the gains and the volume's share follow."""
    tracks, own = cells.sample.shape[-1], 1 + cells.own.shape[2]
    coherences = cells.ground[:, channel] + cells.volume[:, channel]
    expected = hermitian(coherences, 1 + LOADING)
    changes = Changes(
        [expected, 1j * hermitian(coherences, 0.0), *changes.per_track],
        np.concatenate([cells.share[:, [channel]], cells.own[:, channel], changes.others], 1),
    )
    gradient, curvature = deviance_response(expected, cells.sample[:, channel], changes)
    single = tracks * len(changes.per_track)
    order = np.r_[:tracks, single : single + own, tracks:single, single + own : gradient.shape[1]]
    gradient, curvature = gradient[:, order], curvature.take(order, 1).take(order, 2).astype(float)
    # The prior on a share adds no slope: repeated in every cell, it would outvote the data.
    curvature[:, tracks, tracks] += cells.share_prior[:, channel]
    free = np.ones((len(gradient), tracks + 1), bool)
    free[:, -1] = cells.free_share[:, channel]
    return Response(gradient, curvature).eliminated(free)


def _with_priors(cells: Fitted, per_look: Response) -> Response:
    count, looks = cells.own.shape[2], cells.looks[:, None]
    gradient, curvature = per_look.gradient * looks, per_look.curvature * looks[..., None]
    # A prior ties each parameter to its centre, which comes next in line.
    own, centres = np.arange(count), np.arange(count) + count
    gradient = np.insert(gradient, [count] * count, -cells.pull, 1)
    gradient[:, own] += cells.pull
    for axis in (1, 2):
        curvature = np.insert(curvature, [count] * count, 0.0, axis)
    curvature[:, own, own] += cells.stiffness
    curvature[:, centres, centres] = cells.stiffness
    curvature[:, own, centres] = curvature[:, centres, own] = -cells.stiffness
    return Response(gradient, curvature).eliminated(cells.free)


def hermitian(pairs: Complex[np.ndarray, "... pair"], own: float) -> Complex[np.ndarray, "... n n"]:
    """The Hermitian matrices with `pairs` above a diagonal of `own`."""
    tracks = tracks_of(pairs.shape[-1])
    first, second = track_pairs(tracks)
    index = np.full((tracks, tracks), 2 * len(first))
    index[first, second], index[second, first] = np.arange(2 * len(first)).reshape(2, -1)
    return np.concatenate([pairs, pairs.conj(), np.full_like(pairs[..., :1], own)], -1)[..., index]


def _prediction(misfit: Any, predicted: Predicted, x: Any) -> Predicted:
    return predicted
