"""What each of `auto`'s empirical constants is worth: `python -m benchmarks.ablation [NAME ...]`.

Each is switched off in turn, on simulated forests of other seeds than those that chose it.
"""

import json
import sys
import warnings
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

import mbpolinsar
from benchmarks.forests import CAMPAIGNS, flown
from mbpolinsar.errors import DataWarning
from mbpolinsar.invert import constants

WIDE = 1e3
OFF: dict[str, Any] = {
    "EXPECTED": {name: (centre, 10.0) for name, (centre, _) in constants.EXPECTED.items()},
    "FIRST_LEVELS": {name: (centre, WIDE) for name, (centre, _) in constants.FIRST_LEVELS.items()},
    "EXPECTED_OF_PAIR": {},
    "REVISIT_COHERENCE": constants.EXPECTED_OF_PAIR["temporal_coherence"],
    "PURITY_WITH_HV": (1.0, WIDE),
    "PURITY_CO_POLAR": constants.PURITY_WITH_HV,
    "PURITY_OF_ONE_CHANNEL": (1.0, WIDE),
    "LEANING": 0.0,
    "UNSEEN_DISPERSION": (0.0, 0.0),
    "CROSS_NOISE": (0.0, 1e-3),
    "ROUGHNESS": 1e-3,
    "UNKNOWN_RESOLUTION": 1e-3,
    "TEMPORAL_PENALTY": (0.0, 0.02),
    "MOST_INDEPENDENT_CELLS": 1e6,
    "FREEDOM": WIDE,
    "LEAST_SPREAD": dict.fromkeys(constants.LEAST_SPREAD, 1e-4),
    "LOCAL_SPREAD": {},
    "LEAST_HEIGHT_VARIATION": 0.0,
    "TIP": 0.0,
    "CLEARING_TERRAIN": 1e-6,
    "RIVAL_SHARE": 0.0,
    "EMPTY_LAYER": 0.0,
    "FAINTEST_CANOPY": (0.0, 0.0),
    "SURFACE_CHANGE": WIDE,
    "SHAPE_ERROR": 0.0,
    "TIP_ERROR": 0.0,
    "UNEVEN_ERROR": 0.0,
    "SLOPE_ERROR": 0.0,
    "SCREEN_TILT": 0.0,
    "BARE_ERROR": 0.0,
    "GROUND_ERROR": (0.0, 0.0),
}

# A campaign, the tracks and channels that are kept, and changes to it.
SITES: dict[str, tuple[str, list[int], list[str], dict[str, Any]]] = {
    "four tracks": ("aspen-l-filtered", [0, 1, 2, 3], ["HH", "HV", "VV"], {}),
    "three from orbit": ("rainforest-p-orbit", [0, 1, 2], ["HH", "HV", "VV"], {"cells": (40, 14)}),
    "three on hills": ("fir-l-tall", [0, 1, 2], ["HH", "HV", "VV"], {}),
    "three of HH": ("beech-l-flat", [0, 2, 4], ["HH"], {}),
    "pair": ("beech-l-flat", [0, 4], ["HH", "HV", "VV"], {"heights": [30, 12, 0]}),
    "pair, days apart": ("mixed-l-repeat", [0, 3], ["HH", "HV", "VV"], {}),
    "pair of HH and VV": ("oak-l-steep", [0, 3], ["HH", "VV"], {"slope": 5}),
    "pair of HH": ("beech-l-flat", [0, 2], ["HH"], {}),
}


def with_noisy_hv(stack: Any) -> Any:
    """Noise of a third of HV's power, in that channel alone."""
    noise = np.random.default_rng(0).normal(size=(*stack.slc.shape, 2)) @ [1, 1j]
    level = np.sqrt((abs(stack.slc.sel(pol="HV", drop=True)) ** 2).mean() / 6) * (stack.pol == "HV")
    return stack.assign(slc=(stack.slc + stack.slc.copy(data=noise) * level).astype("c8"))


def as_covariances(stack: Any, truth: Any) -> tuple[Any, Any]:
    """With nothing left that tells the range resolution."""
    averaged = mbpolinsar.multilook(stack, truth.attrs["window"], truth.attrs["stride"])
    del averaged.attrs["range_resolution"]
    return averaged, truth.assign_attrs(window=1, stride=1)


def figures(stack: Any, truth: Any) -> np.ndarray:
    """Height and terrain RMSE (m), their coverages, and the share of open ground read as trees."""
    result = mbpolinsar.fit(stack, window=truth.attrs["window"], stride=truth.attrs["stride"])
    names, forest = ("height", "ground_height"), truth.forest.values
    errors = [np.nan_to_num(result[name].values - truth[name].values)[forest] for name in names]
    bars = [result[f"{name}_uncertainty"].values[forest] for name in names]
    trees = (result.height.values > 3)[truth.open.values]
    rmse = [np.sqrt(np.mean(error**2)) for error in errors]
    covered = [np.mean(abs(error) <= bar) for error, bar in zip(errors, bars, strict=True)]
    return np.array([*rmse, *covered, trees.sum() / max(len(trees), 1)])


def run(quick: bool, names: list[str] | None = None) -> dict[str, Any]:
    """For each constant, the largest change of each of the `figures` on any site."""
    scenes = {}
    for seed, (title, (name, tracks, pol, changes)) in enumerate(SITES.items(), 1900):
        if not quick or title == "pair of HH":
            stack, truth = flown(replace(CAMPAIGNS[name], **{"cells": (24, 24)} | changes), seed)
            scenes[title] = stack.isel(track=tracks).sel(pol=pol), truth
    if not quick:
        scenes["noisy HV"] = with_noisy_hv(scenes["three on hills"][0]), scenes["three on hills"][1]
        scenes["covariances from orbit"] = as_covariances(*scenes["three from orbit"])
    usual = np.array([figures(*scene) for scene in scenes.values()])
    found: dict[str, Any] = dict(zip(scenes, usual.round(2).tolist(), strict=True))
    for name in names or list(OFF)[: 2 if quick else None]:
        with patch.object(constants, name, OFF[name]):
            change = np.array([figures(*scene) for scene in scenes.values()]) - usual
        largest = np.take_along_axis(change, abs(change).argmax(0)[None], 0)[0]
        found[name] = largest.round(2).tolist()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    mbpolinsar.keep_compiled_kernels()
    chosen = [name for name in sys.argv[1:] if name != "--quick"]
    for key, row in run("--quick" in sys.argv, chosen).items():
        print(f"{key:24}{json.dumps(row)}")
