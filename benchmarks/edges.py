"""Edge-aware averaging against the boxcar: `python -m benchmarks.edges`.

Each entry holds the boxcar's figure and then the other's: a height RMSE (m), or processor seconds.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np

import mbpolinsar
from benchmarks import ground, real_forests
from mbpolinsar.errors import DataWarning
from mbpolinsar.simulate import demo_scene

KINDS = "boxcar", "edge-aware"


def run(quick: bool) -> dict[str, Any]:
    stack, figures = demo_scene(), dict[str, list[float]]()
    for kind in KINDS:
        mbpolinsar.fit(stack, window=11, averaging=kind)  # compiles
        start = time.process_time()
        result = mbpolinsar.fit(stack, window=11, averaging=kind)
        figures.setdefault("demo, seconds", []).append(round(time.process_time() - start, 1))
        error = float(np.sqrt(((result.height - result.true_height) ** 2).mean()))
        figures.setdefault("demo, with edges", []).append(round(error, 2))
    for path in [] if quick else sorted(real_forests.SHARED.glob("lidar-scenes/*/truth.nc")):
        name = path.parent.name
        stack, truth = (
            real_forests.load(f"lidar-scenes/{name}/{n}.nc") for n in ("stack", "truth")
        )
        figures[name] = [real_forests.scores(stack, truth, averaging=k)[0]["rmse"] for k in KINDS]
        if (path.parent / "lidar.tif").exists():
            stack, lidar = ground.surveyed(path.parent, mirrored=False)
            results = (mbpolinsar.fit(stack, stride=5, averaging=kind) for kind in KINDS)
            figures[f"{name}, on the ground"] = [ground.rmse(r, lidar, False) for r in results]
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    print(json.dumps(run("--quick" in sys.argv)))
