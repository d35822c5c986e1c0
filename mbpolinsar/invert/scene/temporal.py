"""Temporal decorrelation between tracks, as a sum of simple terms that a whole scene shares.

A term sets some tracks apart from the others: one windy pass, or the days between two flights.
It costs each pair that it separates the same loss (nepers): in both layers, in the volume, or in
the volume in proportion to height. Any sum of such losses keeps the covariance positive definite.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mbpolinsar.signal.whitening import track_pairs

KINDS = ("both", "volume", "top")
_FEW_TRACKS = 6  # up to here, every way to split undated tracks in two is tried
LONG_GAP = 3 * 3600.0  # s; the weather can change in a longer one
_MOST_GAPS = 6


class TemporalLosses(NamedTuple):
    """`reach` is each term's share in each pair; `nepers` has a row for each of `KINDS`.

    The first terms are those of single tracks, in their order.
    """

    reach: Float[np.ndarray, "term pair"]
    nepers: Float[np.ndarray, "kind term"]

    @staticmethod
    def none(tracks: int, times: Float[np.ndarray, " track"] | None = None) -> "TemporalLosses":
        """The possible terms between these tracks, taken at `times` (s), all without loss."""
        first, second = track_pairs(tracks)
        index = np.arange(tracks)
        groups = [index == track for track in index]
        drift = []
        if times is not None and np.ptp(times) > 0:
            order = np.sort(times)
            gaps = np.diff(order)
            for gap in np.argsort(-gaps)[:_MOST_GAPS]:
                if gaps[gap] > LONG_GAP:
                    groups.append(times <= order[gap])
            drift = [np.abs(times[first] - times[second]) / np.ptp(times)]
        elif tracks <= _FEW_TRACKS:
            sizes = range(2, tracks // 2 + 1)
            groups += [np.isin(index, some) for n in sizes for some in combinations(index, n)]
        else:
            groups += [index < cut for cut in range(2, tracks - 1)]
        reach = np.array([*(group[first] != group[second] for group in groups), *drift])
        distinct = np.unique(reach, return_index=True, axis=0)[1]
        reach = reach[np.union1d(index, distinct)]
        return TemporalLosses(reach.astype(float), np.zeros((len(KINDS), len(reach))))

    def per_pair(self) -> Float[np.ndarray, "kind pair"]:
        return self.nepers @ self.reach
