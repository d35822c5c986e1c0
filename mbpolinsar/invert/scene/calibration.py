"""Estimate what a scene shares, from blocks of its cells.

The unknowns are the centres and scales of the cells' priors, the temporal losses between tracks,
each track's phase screen, the ground's roughness, the cross-polar noise and any unknown range
resolution. Each round fits all cells, and then improves these by `shared_step` and `screens`.
The cost is the cells' mean negative log-posterior, times the number of independent cells, plus
the priors of the shared values. An error of the profile is common to all cells, so that number
is limited to `MOST_INDEPENDENT_CELLS`.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mbpolinsar.invert import constants
from mbpolinsar.invert.bounds import has_default_terrain, search_period
from mbpolinsar.invert.estimate import Fit, PerCell
from mbpolinsar.invert.method import Cells, Tile
from mbpolinsar.invert.neighbours import MAD_TO_STD, Lattice, clear_solutions, posterior_spread
from mbpolinsar.invert.scene.expected import Spread, expected_spreads, least_dispersion
from mbpolinsar.invert.scene.model import SceneModel, mean_power
from mbpolinsar.invert.scene.phase_start import (
    Image,
    Linked,
    first_planes,
    grow_errors,
    link_phases,
    trial_heights,
)
from mbpolinsar.invert.scene.phases import plane_terms, without_phases
from mbpolinsar.invert.scene.response import Fitted, Response, hermitian, response
from mbpolinsar.invert.scene.screens import Phases, fit_screen, observable, smooth_modes
from mbpolinsar.invert.scene.shared_step import Step, Unknown, Votes, shared_step
from mbpolinsar.invert.scene.temporal import TemporalLosses
from mbpolinsar.invert.scene.topography import Topography, read_terrain
from mbpolinsar.invert.task import Task
from mbpolinsar.recipe import Recipe

FEWEST_CELLS = 8
_MOST_ROUNDS = 25
_SETTLED_GAIN, _SETTLED_PHASE = 0.03, 0.005  # of the log-posterior; rad RMS
_UNSETTLED_GAIN, _UNSETTLED_PHASE = 2.0, 0.05  # what is left at the last round matters above this
_GAP = 12  # empty rows between blocks: more than a neighbourhood reaches
_FIRST_DISPERSION = 3.0
_FAR_PERIODS = 5  # of terrain heights, that are searched if the usual one fails
_HIGHEST_ECHO, _LIFT_STEP = 35.0, 0.7  # m above a known terrain; rad on the longest baseline
_PLANE_SCALE = 10.0  # of a plane's modes, whose prior then has no say

Cell = Int[np.ndarray, " cell"]
Terms = Float[np.ndarray, "term cell"]


class Calibrated(NamedTuple):
    """The scene model, each block's phase errors (None if they show none), and the terrain's rise.

    That is as in `Topography.typical_rise`. `misfits` is the dispersion that most of each block
    stays under.
    """

    scene: SceneModel
    phases: list[Phases] | None
    settled: bool
    rise: float
    misfits: list[float]


class _Round(NamedTuple):
    """One fit of all cells. `used` are those with a full estimate."""

    cells: Cells
    fit: Fit
    used: Cell
    groups: tuple[int, ...] | None

    @property
    def dispersion(self) -> PerCell:
        return self.fit.posterior.speckle.dispersion

    def usual_dispersion(self) -> float:
        return max(float(np.median(self.dispersion[self.used])), 1.0)

    def weights(self, scene: SceneModel) -> PerCell:
        """A cell that fits badly may lie in a false minimum, and must not hold the others there."""
        usual, own = self.usual_dispersion(), np.maximum(self.dispersion[self.used], 1e-6)
        return np.minimum(1, 1.5 * usual / own) ** 3 * (scene.dispersion / usual)

    def misfit(self, block: Cell) -> float:
        dispersion = self.dispersion[np.intersect1d(block, self.used)]
        return float(np.quantile(dispersion, 0.8)) if len(dispersion) else np.inf

    def linked(self, cells: Cell) -> tuple[Linked, float, float]:
        """These cells' phases, the terrain's range (m), and the span of heights told apart."""
        problem: Any = self.fit.problem
        used = np.isin(cells, self.used)
        source = np.where(used, cells, cells[used][0])
        lowest, highest = (end[source] for end in problem.model.search.range_of("ground_height"))
        pairs = problem.misfit.pairs[..., source]
        coherences = hermitian(np.moveaxis(pairs.re + 1j * pairs.im, -1, 0), 1.0)
        kz = np.asarray(self.cells.kz)[:, source]
        linked = link_phases(coherences, kz, (lowest + highest) / 2, self.groups)
        period = search_period(np.median(kz, 1, keepdims=True)).item()
        span = float(np.median(highest - lowest))
        return linked._replace(quality=linked.quality * used), span, period


class Calibration:
    """Blocks of cells, on the grid of `recipe.stride`, laid one below another in a single tile."""

    def __init__(
        self, tiles: Sequence[Tile], recipe: Recipe, pose: Callable[[Tile, Recipe], Task]
    ) -> None:
        tops = np.cumsum([0, *(tile.shape[0] + _GAP for tile in tiles)])
        shape = int(tops[-1]) - _GAP, max(tile.shape[1] for tile in tiles)
        placed = [replace(tile, origin=(top, 0)) for tile, top in zip(tiles, tops, strict=False)]
        whole = Tile.joined(placed, (0, 0), shape)
        # Water and shadow say nothing of a forest, however much of the scene they cover.
        looks = np.where(whole.cells.coheres(), whole.cells.looks, 0)
        self.tile = replace(whole, cells=whole.cells._replace(looks=looks))  # type: ignore[arg-type]
        index = np.arange(shape[0] * shape[1]).reshape(shape)
        self.blocks = [index[t.origin[0] :][: t.shape[0], : t.shape[1]] for t in placed]
        self.task = pose(self.tile, recipe)
        self.lattice = Lattice(recipe, shape, (0, 0), every_cell=True)
        self.windows_per_cell = tuple(np.divide(recipe.stride, recipe.window))
        self.independent = float(np.minimum(self.windows_per_cell, 1).prod())

    def expected(self, scene: SceneModel) -> SceneModel:
        """`scene`, with what is expected of any forest."""
        return replace(
            scene,
            temporal=TemporalLosses.none(self.tile.cells.tracks, self.tile.times),
            noise_power=self._typical_power(),
            spreads=expected_spreads(self.task),
            dispersion=_FIRST_DISPERSION,
        )

    def observe(self, scene: SceneModel) -> Calibrated:
        """One fit, for the rise, the dispersion and the spreads that `scene` does not have yet."""
        scene = replace(scene, noise_power=self._typical_power())
        phases = np.zeros(self.tile.cells.kz.shape)
        now = self._round(scene, Topography.unseen(self.tile), phases)
        if len(now.used) >= FEWEST_CELLS:
            found = self._spreads(scene, now)[0]
            spreads = {name: own for name, own in found.items() if np.isfinite(own.scale)}
            spreads |= scene.spreads
            scene = replace(scene, spreads=spreads, dispersion=now.usual_dispersion())
        return self._outcome(scene, phases, True, self._topography(now), now)

    def far_terrain(self, scene: SceneModel) -> tuple[float, float] | None:
        """A range (m) beyond the usual one, if only terrain there explains the data as they are."""
        level, phases = Topography.unseen(self.tile), np.zeros(self.tile.cells.kz.shape)
        every = np.flatnonzero(self.tile.has_data())
        if not has_default_terrain(self.task.model, self.task.constraints):
            return None
        near = self._round(scene, level, phases)
        if len(near.used) < FEWEST_CELLS or near.misfit(every) < constants.LOST_DISPERSION:
            return None
        period, wider = float(np.median(search_period(near.cells.kz[:, near.used]))), copy(self)
        wider.task = replace(self.task, periods=(_FAR_PERIODS, self.task.periods[1]))
        spreads = {**scene.spreads, "ground_height": Spread(0.0, period)}
        far = wider._round(replace(scene, spreads=spreads), level, phases)
        if far.misfit(every) > min(constants.LOST_DISPERSION, near.misfit(every) / 2):
            return None
        low, high = np.quantile(far.fit.cells.values["ground_height"][far.used], [0.05, 0.95])
        return float(low - period / 2), float(high + period / 2)

    def run(
        self,
        scene: SceneModel,
        *,
        screens: bool = False,
        planes: Terms | None = None,
        shared: bool = True,
        known: Image | None = None,
    ) -> Calibrated:
        """Improve what is `shared`, and look for phase `screens`, or for `planes` of these terms.

        The screens of a single block continue the phases `known` in some of its cells.
        """
        topography, phases = Topography.unseen(self.tile), np.zeros(self.tile.cells.kz.shape)
        now = self._round(scene, topography, phases)
        if len(now.used) < FEWEST_CELLS:
            return self._outcome(scene, phases, True, topography, now._replace(used=now.used[:0]))
        if planes is not None:
            linked, span, period = now.linked(now.used)
            phases = first_planes(linked, planes[:, now.used], span, period) @ planes
            if self.tile.groups and not span:
                phases = self._lifted(scene, topography, phases, now)
            now = self._round(scene, topography, phases)
        elif screens:
            phases, now = self._better_start(scene, topography, now, known)
        # The screens' prior is about these, so that it does not pull against a large drift.
        trend = phases.copy()
        for block in self.blocks if planes is None else ():
            terms, own = plane_terms(_positions(block)), block.ravel()
            trend[:, own] = np.linalg.lstsq(terms.T, phases[:, own].T)[0].T @ terms
        last = None
        for number in range(_MOST_ROUNDS):
            fitted, weights = Fitted.of(now.fit, now.used), now.weights(scene)
            better = phases
            if screens or planes is not None:
                better = trend + self._screens(
                    fitted, now, weights, phases - trend, planes, bool(trend.any())
                )
            step, gain = (better - phases).T[now.used], 0.0
            if shared:
                scene, gain, last = self._shared(scene, fitted, now, weights, step, last)
            scene, phases, topography = (
                replace(scene, dispersion=now.usual_dispersion()),
                better,
                self._topography(now),
            )
            moved = float(np.sqrt(np.mean(step**2, 0)).max())
            settling = gain < _UNSETTLED_GAIN and moved < _UNSETTLED_PHASE
            if number and gain < _SETTLED_GAIN and moved < _SETTLED_PHASE:
                break
            following = self._round(scene, topography, phases, now if number and settling else None)
            if len(following.used) < FEWEST_CELLS:
                break
            now = following
        return self._outcome(scene, phases, settling, topography, now)

    def _outcome(
        self, scene: SceneModel, phases: Phases, settled: bool, topography: Topography, now: _Round
    ) -> Calibrated:
        return Calibrated(
            scene,
            [phases[:, block.ravel()] for block in self.blocks] if phases.any() else None,
            settled,
            topography.typical_rise(self.tile, self.task.recipe.window),
            [now.misfit(block) for block in self.blocks],
        )

    def _typical_power(self) -> float | None:
        power = mean_power(self.tile.cells)
        return float(np.median(power[power > 0])) if (power > 0).any() else None

    def _round(
        self,
        scene: SceneModel,
        topography: Topography,
        phases: Phases,
        similar: _Round | None = None,
    ) -> _Round:
        """Cells with a clear canopy in a `similar` round start from there."""
        cells, has_data = topography.tilt(self.tile), self.tile.has_data()
        cells = without_phases(cells, phases) if phases.any() else cells
        guess: Any = np.full((len(self.task.names), len(has_data)), np.nan, cells.kz.dtype)
        if similar is not None:
            guess[:] = list(clear_solutions(similar.fit, self.task.names, has_data.shape).values())
        surroundings = scene.surroundings(self.task, cells, topography.relief)
        fit = self.task.fit(
            has_data, cells, scene.priors(self.task), guess, surroundings, keep=True
        )
        looks = np.asarray(cells.looks)
        full = looks >= 0.5 * np.median(looks[has_data]) if has_data.any() else has_data
        solved = np.isfinite(fit.cells.residual + fit.posterior.speckle.dispersion)
        return _Round(cells, fit, np.flatnonzero(solved & full), self.tile.groups)

    def _topography(self, now: _Round) -> Topography:
        if "ground_height" not in now.fit.cells.values:
            return Topography.unseen(self.tile)
        nodes, cells = self.lattice.nodes(), np.flatnonzero(self.tile.has_data())
        ground, std = (np.asarray(by["ground_height"])[nodes] for by in now.fit.cells[:2])
        return read_terrain(self.tile, self.lattice, ground, std, cells)[0]

    def _lifted(
        self, scene: SceneModel, topography: Topography, phases: Phases, now: _Round
    ) -> Phases:
        """The best of the `phases` that differ by a height: the lowest echo may be a crown's."""
        kz = np.median(now.cells.kz[:, now.used], 1)[:, None]
        tried = [phases + kz * lift for lift in trial_heights(0, _HIGHEST_ECHO, kz, _LIFT_STEP)]
        costs = [self._round(scene, topography, own).fit.posterior.cost for own in tried]
        return tried[np.median(np.array(costs)[:, now.used], 1).argmin()]

    def _better_start(
        self, scene: SceneModel, topography: Topography, now: _Round, known: Image | None
    ) -> tuple[Phases, _Round]:
        """Errors from the coherences' phases alone, for each block that then fits much better.

        Small errors raise the misfit too, so the rival is one step of the search for those.
        """
        phases = np.zeros(now.cells.kz.shape)
        for block in self.blocks:
            enough = np.isin(block, now.used).sum() >= FEWEST_CELLS
            if enough and (known is not None or now.misfit(block) > constants.LOST_DISPERSION):
                phases[:, block] = grow_errors(*now.linked(block.ravel()), block.shape, known)
        if not phases.any():
            return phases, now
        tried, worse = self._round(scene, topography, phases), []
        if known is None:
            fitted, weights = Fitted.of(now.fit, now.used), now.weights(scene)
            small = self._screens(fitted, now, weights, 0 * phases, None, False)
            rival = self._round(scene, topography, small) if small.any() else now
            worse = [b for b in self.blocks if tried.misfit(b) > 0.6 * rival.misfit(b)]
        for block in worse:
            phases[:, block] = 0
        if not phases.any():
            return phases, now
        return phases, self._round(scene, topography, phases) if worse else tried

    def _screens(
        self,
        fitted: Fitted,
        now: _Round,
        weights: PerCell,
        current: Phases,
        planes: Terms | None,
        certain: bool,
    ) -> Phases:
        """The best screens, or zeros if the evidence is weak and errors are not `certain`.

        An offset or a ramp is a screen whose only modes are the terms of the `planes`.
        """
        own, tracks = len(self.task.names), now.cells.tracks
        gradient, curvature = response(fitted)
        weights = weights * self.independent
        gradient = gradient[:, own:] * weights[:, None]
        curvature = curvature[:, own:, own:] * weights[:, None, None]
        screens, evidence = np.zeros_like(current), 0.0
        for block in self.blocks:
            _, at, among = np.intersect1d(block, now.used, return_indices=True)
            if len(at) >= FEWEST_CELLS:
                kz = np.median(np.asarray(now.cells.kz)[:, now.used[among]], 1)
                basis = observable(kz, "ground_height" not in self.task.names)
                if planes is None:
                    modes = smooth_modes(block.shape, self.windows_per_cell, basis.shape[1])
                else:
                    modes = [_PLANE_SCALE * planes.T]
                responses = Response(gradient[among], curvature[among])
                screen = fit_screen(responses, at, current[:, block.ravel()], modes, basis)
                screens[:, block.ravel()] = screen.phases
                evidence += screen.evidence
        observations = len(now.used) * self.independent * now.cells.channels * tracks**2 / 2
        shown = evidence > constants.SCREEN_EVIDENCE * observations
        large = np.sqrt(np.mean(screens[:, now.used] ** 2)) > constants.LEAST_SCREEN
        return screens * ((shown and large) or certain)

    def _spreads(
        self, scene: SceneModel, now: _Round
    ) -> tuple[dict[str, Spread], Float[np.ndarray, "cell parameter"], np.ndarray]:
        """Each parameter's median and scale (NaN if few cells tell), `Votes.levers`, and bounds."""
        problem, names = now.fit.problem, self.task.names
        assert problem is not None
        search = problem.model.search
        levers = np.repeat(self._forest(now)[:, None], len(names), 1).astype(float)
        bounds = np.median([search.lower[:, now.used], search.upper[:, now.used]], -1).T
        spreads = {}
        for row, name in enumerate(names):
            is_noise = name == "noise" and self.task.has_noise
            if is_noise:
                levers[:, row] = scene.weakness(self.tile.cells)[now.used]
            told = levers[:, row] > 0
            found = now.fit.cells.values[name], posterior_spread(now.fit, names, name)
            values, std = (by[now.used[told]] / levers[told, row] for by in found)
            middle, scale = float(np.median(values if told.any() else bounds[row])), np.nan
            if told.sum() >= FEWEST_CELLS:
                least = constants.LEAST_OTHER_SPREAD * np.ptp(bounds[row])
                least = constants.LEAST_SPREAD.get(name, least)
                least *= now.usual_dispersion() ** 0.5 if name in search.lengths() else 1
                # The estimates' scatter and their own variance: a step of expectation-maximisation.
                scale = np.hypot(MAD_TO_STD * np.median(np.abs(values - middle)), np.median(std))
                scale = max(scale, least)
            spreads[name] = Spread(middle, float(scale))
        return spreads, levers, bounds

    def _shared(
        self,
        scene: SceneModel,
        fitted: Fitted,
        now: _Round,
        weights: PerCell,
        phase_step: Float[np.ndarray, "cell track"],
        last: Step | None,
    ) -> tuple[SceneModel, float, Step]:
        found, levers, bounds = self._spreads(scene, now)
        centres, scales = {}, {}
        for (name, own), (lower, upper) in zip(found.items(), bounds.tolist(), strict=False):
            before = scene.spreads.get(name, own)
            scales[name] = own.scale if np.isfinite(own.scale) else before.scale
            expected = constants.EXPECTED.get(name) if name in scene.spreads else None
            centre, scale = expected or (before.centre, 10 * (upper - lower) + 1e-6)
            if name == "ground_height":
                lower, upper = -np.inf, np.inf
            reach = np.nan_to_num(1.5 * np.fmax(scales[name], before.scale))
            centres[name] = Unknown(before.centre, centre, scale, lower, upper, reach)
        most = min(constants.MOST_INDEPENDENT_CELLS, len(now.used) * self.independent)
        cells = now.cells
        dispersion = np.maximum(now.usual_dispersion(), [1, least_dispersion(self.tile)])
        independent = np.clip(dispersion / np.maximum(dispersion - 1, 1e-3), 1, max(most, 1))
        shift = scene.shift.sensitivity(
            fitted.kz.T, cells.incidence[now.used], cells.slope[now.used]
        )
        votes = Votes(fitted, weights, phase_step, levers, shift.T, *independent.tolist())
        assert scene.temporal is not None
        scene, gain, step = shared_step(scene, scene.temporal, centres, votes, last)
        spreads = {
            name: spread._replace(scale=scales[name])
            for name, spread in scene.spreads.items()
            if np.isfinite(scales[name])
        }
        return replace(scene, spreads=spreads), gain, step

    def _forest(self, now: _Round) -> Bool[np.ndarray, " cell"]:
        """The cells that can tell what a canopy is like; of a model without a height, all."""
        tall = now.fit.cells.values.get("height", np.inf) > constants.CANOPY_DEPTH
        return (tall & now.fit.has_canopy)[now.used]


def _positions(block: Int[np.ndarray, "rows columns"]) -> Float[np.ndarray, "2 cell"]:
    return (np.indices(block.shape).reshape(2, -1) + 0.5) / np.c_[list(block.shape)] - 0.5
