"""Why a cell has no estimate, or should be doubted."""

from enum import IntEnum
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int8
from numpy.typing import DTypeLike

from mbpolinsar.numerics.batches import namespace


class Status(IntEnum):
    """The values of a result's `status`. With 1 and 2 estimates are NaN; the others keep theirs."""

    GOOD = 0
    NO_DATA = 1
    TOO_FEW_LOOKS = 2
    NOT_CONVERGED = 3
    AT_BOUND = 4
    POOR_FIT = 5
    AMBIGUOUS = 6
    LAYOVER = 7
    UNCONSTRAINED = 8

    @property
    def label(self) -> str:
        """The status in words, such as "poor fit"."""
        return self.name.lower().replace("_", " ")


def flag_attributes(dtype: DTypeLike) -> dict[str, Any]:
    """The CF attributes of a `status` variable of this type."""
    return {
        "flag_values": np.array(list(Status), dtype),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }


def first_status(
    conditions: dict[Status, Bool[ArrayLike, "..."]], earlier: Any = Status.GOOD
) -> Int8[Array, "..."]:
    """For each cell, its `earlier` status unless that is GOOD, else the first that holds."""
    xp = namespace(list(conditions.values()), earlier)
    status = xp.asarray(earlier, np.int8)
    for value, holds in conditions.items():
        status = xp.where(holds & (status == Status.GOOD), np.int8(value), status)
    return status
