"""What is expected of any forest before a scene has been seen, by its tracks and channels."""

from typing import NamedTuple

import numpy as np

from mbpolinsar.invert import constants
from mbpolinsar.invert.bounds import has_default_terrain
from mbpolinsar.invert.method import Tile
from mbpolinsar.invert.scene.temporal import LONG_GAP
from mbpolinsar.invert.task import Task
from mbpolinsar.models import TwoLayer

_UNKNOWNS = 4  # of a canopy and its terrain, that a cell's data determine rather than its priors


class Spread(NamedTuple):
    """Where a parameter lies in a scene, and how widely it varies, in its own units."""

    centre: float
    scale: float


def expected_spreads(task: Task) -> dict[str, Spread]:
    """For those free parameters of two layers whose meaning is known."""
    expected = constants.EXPECTED | constants.FIRST_LEVELS
    if task.tile.cells.tracks == 2:
        expected |= constants.EXPECTED_OF_PAIR
        if spans_hours(task):
            expected["temporal_coherence"] = constants.REVISIT_COHERENCE
    if not task.has_noise:
        del expected["noise"]
    if not has_default_terrain(task.model, task.constraints):
        del expected["ground_height"]
    names = task.names if isinstance(task.model, TwoLayer) else ()
    return {name: Spread(*expected[name]) for name in names if name in expected}


def spans_hours(task: Task) -> bool:
    """Whether hours or more lie between the tracks that a single baseline may use."""
    times, pair = task.tile.times, task.recipe.pair
    if times is None:
        return False
    return bool(np.ptp(times[list(pair)] if isinstance(pair, tuple) else times) > LONG_GAP)


def expected_purity(task: Task) -> Spread | None:
    """The highest share of volume in any channel, where the data cannot be left to find it."""
    pol, single = task.tile.pol, task.tile.cells.tracks == 2
    if not single:
        return Spread(*constants.PURITY_OF_ONE_CHANNEL) if len(pol) == 1 else None
    if not set(task.names) - {"height", "ground_height", "noise", "temporal_coherence"}:
        return None  # a known profile places the volume on the line of coherences
    if "HV" in pol or (len(pol) == 1 and "ground_height" not in task.names):
        return Spread(*constants.PURITY_WITH_HV)
    return Spread(*constants.PURITY_CO_POLAR)


def least_dispersion(tile: Tile) -> float:
    """Data with few numbers to spare cannot show how far the model misses them."""
    cells = tile.cells
    unseen = constants.UNSEEN_DISPERSION[cells.tracks > 2]
    spare = cells.channels**2 * (int(tile.linked().sum()) - cells.tracks - 1) - _UNKNOWNS
    return 1 + unseen / (1 + max(spare, 0))
