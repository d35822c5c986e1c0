"""Three single-pass pairs together and each alone: `python -m benchmarks.pairs`.

The pairs are of X band and HH, with ambiguity heights of 30, 50 and 90 m, over known terrain. The
joint fit must find their phase offsets; a pair alone has none.
"""

import json
import sys
import warnings
from typing import Any

import numpy as np

from benchmarks.forests import BROADLEAF, HH, Campaign, flown
from benchmarks.real_forests import scores
from mbpolinsar.errors import DataWarning
from mbpolinsar.simulate import Weather

AMBIGUITIES, OFFSETS = (30, 50, 90), np.array([0, 2.0, 0, -1.2, 0, 0.7])
PLAN = Campaign(
    BROADLEAF,
    [5, 12, 20, 28, 36, 45, 0],
    3,
    "X",
    [kz for height in AMBIGUITIES for kz in (0, 2 * np.pi / height)],
    38,
    days=[0, 0, 11, 11, 33, 33],
    weather=Weather(0.02, 1, 1),
    options=HH | {"flatten": "plane"},
    known_terrain=True,
    stand_size=110,
)


def run(quick: bool) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for seed in range(3, 4 if quick else 6):
        stack, truth = flown(PLAN, seed)
        turns = np.exp(1j * OFFSETS).astype("c8")[:, None, None, None]
        stacks = {"joint": stack.assign(slc=stack.slc * turns)}
        stacks |= {
            f"{h} m": stack.isel(track=[2 * i, 2 * i + 1]) for i, h in enumerate(AMBIGUITIES)
        }
        found = {name: scores(own, truth)[0] for name, own in stacks.items()}
        kept = "rmse", "bias", "coverage", "silently_wrong"
        figures[f"seed {seed}"] = {name: [row[key] for key in kept] for name, row in found.items()}
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    print(json.dumps(run("--quick" in sys.argv)))
