"""Peak memory and time of `mbpolinsar fit` on a scene, and on one ten times as large.

Run `python benchmarks/scale.py [--quick]`. The stacks are simulated, written to the temporary
folder (3.5 GB in the full run) and removed afterwards. Needs a POSIX system.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

# On Linux a child's peak memory starts from its parent's, so this process imports nothing heavy.
WRITE_STACK = """
import sys
import dask.array as da, xarray as xr
from mbpolinsar.io.native import write_dataset
from mbpolinsar.models import TwoLayer
from mbpolinsar.simulate import simulate
from mbpolinsar.simulate.scenes import TRAUNSTEIN_KZ
import numpy as np

height, ground = np.meshgrid(np.linspace(8, 35, 256), np.linspace(-5, 5, 256))
model = TwoLayer().replace(height=height, ground_height=ground)
patch = simulate(model, TRAUNSTEIN_KZ, 0.7, shape=(256, 256))
slc = da.tile(da.from_array(patch.slc.values), (1, 1, int(sys.argv[2]), int(sys.argv[3])))
variables = {"slc": (patch.slc.dims, slc), "kz": patch.kz, "incidence": 0.7}
write_dataset(xr.Dataset(variables, {"pol": patch.pol}), sys.argv[1])
"""


def write_stack(path: Path, patches: tuple[int, int]) -> Path:
    """Seven quad-pol tracks: a patch of 256 x 256 samples, repeated."""
    subprocess.run([sys.executable, "-c", WRITE_STACK, path, *map(str, patches)], check=True)
    return path


def measure(stack: Path, *flags: str) -> dict[str, float]:
    """Run the command in a process of its own, with the compilation cache beside the stack."""
    command = [sys.executable, "-m", "mbpolinsar", "fit", stack, "-o", stack.with_name("result.nc")]
    environment = os.environ | {"MBPOLINSAR_CACHE": str(stack.with_name("kernels"))}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            [*command, "--overwrite", *flags], env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read())
    return {
        "stack_gb": round(stack.stat().st_size / 1e9, 2),
        "seconds": round(time.perf_counter() - start, 1),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1),
        "peak_mib": round(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)),
    }


def run(quick: bool) -> dict[str, Any]:
    """Each run but the first finds the method compiled. `startup` fits next to nothing."""
    rows, columns = (1, 2) if quick else (4, 8)
    flags = "--method", "two-layer" if quick else "auto", "--window", "11x11", "--stride", "11x11"
    with tempfile.TemporaryDirectory() as name:
        small = write_stack(Path(name, "small.nc"), (rows, columns))
        large = write_stack(Path(name, "large.nc"), (10 * rows, columns))
        figures = {
            "first_run": measure(small, *flags),
            "startup": measure(write_stack(Path(name, "tiny.nc"), (1, 1)), *flags),
            "scene": measure(small, *flags),
            "ten_scenes": measure(large, *flags),
            "ten_scenes_in_1_gib": measure(large, *flags, "--memory", "1GiB"),
        }
    idle, one, ten = (figures[key] for key in ("startup", "scene", "ten_scenes"))
    net = [case["cpu_seconds"] - idle["cpu_seconds"] for case in (one, ten)]
    return figures | {
        "flags": " ".join(flags),
        "memory_ratio": round(ten["peak_mib"] / one["peak_mib"], 2),
        "cpu_ratio_less_startup": round(net[1] / net[0], 1) if net[0] > 0 else None,
    }


if __name__ == "__main__":
    print(json.dumps(run("--quick" in sys.argv), indent=2))
