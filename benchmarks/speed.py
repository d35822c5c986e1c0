"""Cells per second on simulated data, start-up aside, beside the plain fit in the same run."""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mbpolinsar
from benchmarks.plain_fit import plain_fit
from mbpolinsar.invert import fit_covariance
from mbpolinsar.io import write_dataset
from mbpolinsar.models import Geometry, Profile, TwoLayer, parameter
from mbpolinsar.numerics.batches import LANES
from mbpolinsar.pipeline.execution.devices import usable_cores
from mbpolinsar.simulate import simulate, simulate_covariance
from mbpolinsar.simulate.scenes import TRAUNSTEIN_KZ

INCIDENCE = np.pi / 4
CORES = usable_cores()


class ByDensity(Profile):
    """The exponential profile as a user would write it, so that it is integrated numerically."""

    extinction: float = parameter(0.3, 0.0, 1.0, "dB/m")

    def density(self, z: jax.Array, geometry: Geometry) -> jax.Array:
        return jnp.exp(geometry.attenuation(self.extinction) * (z - self.height))


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    """Seconds for the quickest of a few runs, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def rate_on_all_cores(work: Callable[[], Any], cells: int, repeats: int = 3) -> float:
    """Cells per second with the same work running once on every core."""
    work()
    with ThreadPoolExecutor(CORES) as pool:
        seconds = best_time(
            lambda: list(pool.map(lambda _: jax.block_until_ready(work()), range(CORES))), repeats
        )
    return CORES * cells / seconds


def speckled_cells(kz: np.ndarray, count: int) -> tuple[np.ndarray, TwoLayer]:
    uniform = np.random.default_rng(0).uniform
    truth = TwoLayer().replace(
        height=uniform(8, 35, count),
        ground_height=uniform(-5, 5, count),
        extinction=uniform(0.05, 0.5, count),
    )
    return simulate_covariance(truth, kz, INCIDENCE, 100), truth


def rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return round(float(np.sqrt(np.mean((estimate - truth) ** 2))), 3)


def plain(count: int) -> dict[str, float]:
    matrices, truth = speckled_cells(TRAUNSTEIN_KZ, count)
    inputs = matrices, np.tile(TRAUNSTEIN_KZ, (count, 1)), np.full(count, INCIDENCE)

    def work(cells: int) -> np.ndarray:
        parts = [plain_fit(*(a[i : i + LANES] for a in inputs)) for i in range(0, cells, LANES)]
        return np.concatenate(parts)

    # XLA spreads each call over the cores. Two such calls at once deadlock in its batched LAPACK.
    found, timed = work(count), 4 * LANES
    return {
        "cells_per_s": round(timed / best_time(lambda: work(timed))),
        "height_rmse": rmse(found[:, 0], truth.volume.height),
        "terrain_rmse": rmse(found[:, 2], truth.ground_height),
    }


def fit_alone(kz: np.ndarray, count: int, model: TwoLayer) -> dict[str, float]:
    """From covariances to every output of `two-layer`, standard deviations and layers included."""
    matrices, truth = speckled_cells(kz, count)
    work = partial(fit_covariance, matrices, kz, INCIDENCE, 100, model=model)
    found, rate = work().values, rate_on_all_cores(work, count, 5)
    return {
        "cells_per_s": round(rate),
        "height_rmse": rmse(found["height"], truth.volume.height),
        "terrain_rmse": rmse(found["ground_height"], truth.ground_height),
    }


def whole_command(side: int, stride: int, method: str) -> dict[str, float]:
    """From NetCDF stack to NetCDF result, with a 10x10 window, all forest.

    The time is that of the tiles: compiling, the checks and the calibration come before them.
    """
    down, across = np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij")
    truth = TwoLayer().replace(
        height=8 + 27 * down, ground_height=5 * np.sin(6 * across), extinction=0.05 + 0.45 * across
    )
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        stack, output = Path(folder, "stack.nc"), Path(folder, "result.nc")
        write_dataset(simulate(truth, TRAUNSTEIN_KZ, INCIDENCE, (side, side)), stack)
        for _ in range(3):
            marks: list[float] = []
            with mbpolinsar.fit(
                stack,
                {"method": method, "window": 10, "stride": stride},
                output=output,
                overwrite=True,
                progress=lambda *_, marks=marks: marks.append(time.perf_counter()),
            ):
                seconds.append(marks[-1] - marks[0])
    return {"cells_per_s": round((side // stride) ** 2 / min(seconds))}


def run(quick: bool) -> dict[str, Any]:
    """Each case lies between two timings of the plain fit, since a machine's speed drifts."""
    count, side = (8 * LANES, 128) if quick else (32 * LANES, 400)
    cases = {
        "two-layer alone": partial(fit_alone, TRAUNSTEIN_KZ, count, TwoLayer()),
        "profile by density": partial(fit_alone, TRAUNSTEIN_KZ, count, TwoLayer(ByDensity())),
        "two-layer, stride 1": partial(whole_command, side, 1, "two-layer"),
        "auto, stride 1": partial(whole_command, side, 1, "auto"),
        "auto, stride 5": partial(whole_command, 3 * side, 5, "auto"),
    }
    figures: dict[str, Any] = {"cores": CORES, "plain": plain(count)}
    before = figures["plain"]["cells_per_s"]
    for name, measure in cases.items():
        found, after = measure(), plain(4 * LANES)["cells_per_s"]
        beside = round((before + after) / 2)
        ratio = round(found["cells_per_s"] / beside)
        figures[name] = found | {"plain_cells_per_s": beside, "times_plain": ratio}
        before = after
    return figures


if __name__ == "__main__":
    mbpolinsar.keep_compiled_kernels()
    print(json.dumps(run("--quick" in sys.argv), indent=2))
