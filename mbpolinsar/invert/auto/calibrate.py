"""The calibration of a scene: what all cells share is estimated once, before any tile is fitted.

`scene.calibration` does the estimation on a sample of the cells. This module chooses that sample
and the model to use, and extends the phase screens from the sample to the whole image.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.ndimage import distance_transform_edt

from mbpolinsar.errors import InputError
from mbpolinsar.invert.auto.posing import auto_task, two_layer_task, uses_one_baseline
from mbpolinsar.invert.method import Findings, Sampler, Tile
from mbpolinsar.invert.pair.baseline import pair_tile
from mbpolinsar.invert.scene import sampling
from mbpolinsar.invert.scene.calibration import FEWEST_CELLS, Calibrated, Calibration
from mbpolinsar.invert.scene.expected import expected_spreads
from mbpolinsar.invert.scene.model import SceneModel
from mbpolinsar.invert.scene.phases import PhaseErrors, Position, plane_terms, without_phases
from mbpolinsar.invert.scene.report import findings
from mbpolinsar.invert.scene.sampling import Size
from mbpolinsar.invert.scene.temporal import TemporalLosses
from mbpolinsar.invert.status import Status
from mbpolinsar.models import TwoLayer
from mbpolinsar.models.conversion import has_canopy
from mbpolinsar.recipe import Recipe

Screen = Float[np.ndarray, "track rows columns"]

_FEWEST_FOR_PLANES = 20  # cells


def calibrate(sampler: Sampler, recipe: Recipe) -> Findings:
    """`auto`'s scene model, from a sample of the scene, and the account of it.

    Phases and decorrelation are estimated with two layers, from three tracks or more. Any other
    model is then fitted once, for the priors of its own parameters.
    """
    single = uses_one_baseline(recipe, sampler.tracks)
    most = sampling.most_cells(sampler.tracks * sampler.channels)
    stride = sampling.sample_stride(sampler.image, recipe, most)
    tiles = sampling.sample_blocks(sampler, stride, most)
    coarse = recipe.model_copy(update={"stride": stride, "sublooks": None})
    if single:
        tiles = [pair_tile(tile, coarse)[0] for tile in tiles]
    own = Calibration(tiles, coarse, auto_task)
    found, errors, far = Calibrated(SceneModel(sampler.shift), None, True, 0.0, []), None, None
    if own.tile.cells.tracks > 2 and has_canopy(recipe.model):
        layers = Calibration(tiles, coarse, two_layer_task)
        whole = own.tile.groups is None  # or else each group's offset has been removed
        far = layers.far_terrain(layers.expected(found.scene)) if whole else None
        if far is not None and sampler.tracks > 3:  # with three, any phase offset has such an alias
            found = found._replace(scene=replace(found.scene, terrain_range=far))
            coarse = found.scene.completing(coarse)
            layers = Calibration(tiles, coarse, two_layer_task)
        found = layers.run(
            layers.expected(found.scene), screens=whole and recipe.calibrate == "auto"
        )
        if found.phases is not None:
            found, errors, tiles = _whole_screen(sampler, coarse, tiles, found, most)
        if not isinstance(own.task.model, TwoLayer):
            # A parameter that the two declare differently may mean something else.
            alike = layers.task.model.parameters().items() & own.task.model.parameters().items()
            kept = found.scene.spreads.keys() & {"height", "ground_height", *dict(alike)}
            spreads = {name: found.scene.spreads[name] for name in sorted(kept)}
            observed = Calibration(tiles, coarse, auto_task).observe(
                replace(found.scene, spreads=spreads)
            )
            found = found._replace(scene=observed.scene)
    else:
        loss = _known_loss(sampler.kept) if own.tile.cells.tracks == 2 else None
        found = own.observe(replace(found.scene, temporal=loss))
        if single:  # one baseline cannot tell its own decorrelation
            kept = found.scene.spreads.keys() & {"height", "ground_height", "extinction"}
            spreads = {name: found.scene.spreads[name] for name in sorted(kept)}
            spreads = spreads and expected_spreads(own.task) | spreads
            found = found._replace(scene=replace(found.scene, spreads=spreads))
    return findings(found, own.task, errors or sampler.phase_errors, far)


def _known_loss(kept: float) -> TemporalLosses | None:
    """What the images show that one baseline loses, in both layers."""
    if kept == 1:
        return None
    losses = TemporalLosses.none(2)
    losses.nepers[0, 0] = -np.log(kept)
    return losses


def calibrate_planes(tile: Tile, position: Position, recipe: Recipe) -> tuple[PhaseErrors, bool]:
    """Each track's offset, and ramp if `recipe.calibrate` is "ramp"; and whether they settled.

    `tile` is a sample of the scene at `position`, on the grid of `recipe.stride`. Two parts of the
    errors leave no trace. A phase common to all tracks cancels: the first track is given none. A
    phase proportional to kz is the same as raising the terrain, or as a ramp, tilting it. Known
    terrain settles that part. Otherwise it is made as small as the terrain's search range allows.
    """
    # Even an uncertain terrain model sets the datum, which the phases alone leave open.
    calibration = Calibration(
        [tile], recipe.model_copy(update={"terrain_std": None}), two_layer_task
    )
    task, cells = calibration.task, tile.cells
    if cells.tracks == 2 and ("ground_height" in task.names or cells.channels == 1):
        raise InputError(
            "With two tracks a phase error only shifts the terrain, and cannot be told from it. "
            "Leave out --calibrate, or give a polarimetric stack a known `ground_height`."
        )
    terrain = np.sum(task.search(cells).range_of("ground_height"), 0)
    usable = np.sum((cells.input_status() == Status.GOOD) & np.isfinite(terrain))
    if usable < _FEWEST_FOR_PLANES:
        raise InputError(
            f"Calibration needs {_FEWEST_FOR_PLANES} usable cells but found {usable}. "
            "Check the mask and --window, or leave out --calibrate."
        )
    terms = plane_terms(position)[: 3 if recipe.calibrate == "ramp" else 1]
    scene = calibration.expected(SceneModel())
    found = calibration.run(scene, planes=terms, shared=cells.tracks > 2)
    planes = np.zeros((cells.tracks, 3))
    if found.phases is not None:
        relative = found.phases[0] - found.phases[0][0]
        planes[:, : len(terms)] = np.linalg.lstsq(terms.T, relative.T)[0].T
    return PhaseErrors(np.angle(np.exp(1j * planes[:, 0])), planes[:, 1:]), found.settled


def _whole_screen(
    sampler: Sampler, recipe: Recipe, tiles: list[Tile], sample: Calibrated, most: int
) -> tuple[Calibrated, PhaseErrors, list[Tile]]:
    """Follow a sample's phase errors over the whole scene; also returns `tiles` without them."""
    stride, correct = recipe.stride, partial(_corrected, stride=recipe.stride, sampler=sampler)
    assert sample.phases is not None
    if tiles[0].shape == tuple(np.floor_divide(sampler.image, stride)):
        errors = _as_errors(sample.phases[0].reshape(-1, *tiles[0].shape), stride, sampler.image)
        return sample, errors, [correct(tile, errors) for tile in tiles]
    spacing = sampling.screen_stride(sampler.image, stride)
    best = tiles[int(np.argmin(sample.misfits))]
    seed = (best.origin + np.divide(best.shape, 2)) * stride / spacing
    sparse = recipe.model_copy(update={"stride": spacing})
    screen, settled = _follow(sampler, sparse, sample, most, tuple(seed))
    errors = _as_errors(screen, spacing, sampler.image)
    # Each block had its own datum for the terrain; now they have one.
    tiles = [correct(tile, errors) for tile in tiles]
    found = Calibration(tiles, recipe, two_layer_task).run(sample.scene)
    return found._replace(settled=found.settled and settled), errors, tiles


def _follow(
    sampler: Sampler, recipe: Recipe, sample: Calibrated, most: int, seed: tuple[float, float]
) -> tuple[Screen, bool]:
    """The screens, block by block outwards from `seed`, and whether nearly all blocks settled.

    Each block starts from those beside it, so that errors may drift to any size along a strip.
    """
    nodes = sampler.image[0] // recipe.stride[0], sampler.image[1] // recipe.stride[1]
    spreads = {name: s for name, s in sample.scene.spreads.items() if name != "ground_height"}
    scene = replace(sample.scene, spreads=spreads)
    assert sample.phases is not None
    total, weight = np.zeros((len(sample.phases[0]), *nodes), "f4"), np.zeros(nodes, "f4")
    settled = []
    for top, left, rows, columns in sampling.covering_blocks(nodes, most, seed):
        tile = sampler.read(recipe.stride, (top, left, rows, columns))
        if tile.has_data().sum() < FEWEST_CELLS:
            continue
        here = np.s_[..., top : top + rows, left : left + columns]
        known = None
        if weight[here].any():
            known = total[here] / np.where(weight[here] > 0, weight[here], np.nan)
        calibration = Calibration([tile], recipe, two_layer_task)
        found = calibration.run(scene, screens=True, shared=False, known=known)
        taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in (rows, columns)))
        if found.phases is not None:
            total[here] += taper * found.phases[0].reshape(-1, rows, columns)
        weight[here] += taper
        settled.append(found.settled)
    return _filled(total, weight), np.sum(settled) >= 0.9 * len(settled)


def _filled(total: Screen, weight: Float[np.ndarray, "rows columns"]) -> Screen:
    """The weighted mean, and where there is none the nearest one."""
    rows, columns = distance_transform_edt(weight == 0, return_distances=False, return_indices=True)
    return (total / np.maximum(weight, 1e-30))[:, rows, columns]


def _axes(origin: Size, shape: Size, stride: Size, image: Size) -> tuple[np.ndarray, np.ndarray]:
    """The positions, from -0.5 to 0.5 over the image, of the rows and columns of some cells."""
    azimuth, range_ = (
        (origin[axis] + np.arange(shape[axis]) + 0.5) * stride[axis] / image[axis] - 0.5
        for axis in (0, 1)
    )
    return azimuth, range_


def _as_errors(screen: Screen, stride: Size, image: Size) -> PhaseErrors:
    tracks, rows, columns = screen.shape
    axes = _axes((0, 0), (rows, columns), stride, image)
    return PhaseErrors(
        np.zeros(tracks), np.zeros((tracks, 2)), (screen - screen[0]).astype("f4"), axes
    )


def _corrected(tile: Tile, errors: PhaseErrors, stride: Size, sampler: Sampler) -> Tile:
    axes = _axes(tile.origin, tile.shape, stride, sampler.image)
    position = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1))
    return replace(tile, cells=without_phases(tile.cells, errors.at(position)))
