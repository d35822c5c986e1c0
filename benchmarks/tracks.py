"""How each multibaseline method's cost grows with the number of tracks.

Run `python -m benchmarks.tracks [--quick] [METHOD:TRACKS ...]`. Each case is a simulated quad-pol
forest, fitted from file to file in a process of its own: 11x11 window, stride 1, one worker, the
default memory budget and no stored kernels. Needs a POSIX system.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

COUNTS = 7, 15, 28, 64
CASES = dict.fromkeys(("auto", "two-layer", "ovog"), COUNTS)
CASES |= dict.fromkeys(("likelihood", "general"), COUNTS[::2])
# The side of the image times the tracks, so that all cases of a method take about as long.
_WORK = {"auto": 2800, "two-layer": 2800, "likelihood": 1000, "ovog": 1000, "general": 330}


def _write(path: Path, tracks: int, side: int) -> None:
    import numpy as np

    from mbpolinsar.io import write_dataset
    from mbpolinsar.models import TwoLayer
    from mbpolinsar.simulate import simulate

    down, across = (np.indices((side, side)) - side / 2) / 400
    truth = TwoLayer().replace(
        height=21.5 + 27 * down,
        ground_height=5 * np.sin(6 * across),
        extinction=0.28 + 0.45 * across,
    )
    kz = min(0.064, 0.768 / tracks) * (np.arange(tracks) - tracks // 2)
    write_dataset(simulate(truth, kz, np.pi / 4, (side, side)), path)


def _fit(path: Path, method: str, tracks: int, side: int) -> None:
    import jax.monitoring
    import numpy as np

    import mbpolinsar

    # Processor time at each report of progress, and the wall time that compiling has taken so far.
    marks, compiling = [], [0.0]

    def count(event: str, seconds: float, **_: Any) -> None:
        compiling[0] += seconds * event.startswith("/jax/core/compile/")

    jax.monitoring.register_event_duration_secs_listener(count)
    if hasattr(os, "sched_setaffinity"):  # on one core, the two clocks agree
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    start = time.process_time()
    result = mbpolinsar.fit(
        path,
        method=method,
        window=11,
        workers=1,
        output=path.with_name("result.nc"),
        progress=lambda *_: marks.append(time.process_time() - compiling[0]),
    )
    per_cell = (marks[-1] - marks[0]) / side**2
    error = result.height.values - (21.5 + 27 * (np.arange(side)[:, None] - side / 2) / 400)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {
        "microseconds_per_cell_and_baseline": round(2e6 * per_cell / (tracks * (tracks - 1)), 1),
        "compiling_s": round(compiling[0]),
        "checks_and_calibration_s": round(marks[0] - start),
        "peak_mib": round(peak / (2**20 if sys.platform == "darwin" else 2**10)),
        "height_rmse": round(float(np.sqrt(np.mean(error**2))), 2),
        "good": round(float((result.status == 0).mean()), 3),
    }
    print(json.dumps(figures))


def measure(method: str, tracks: int) -> dict[str, float]:
    side = max(_WORK[method] // tracks, 12)
    with tempfile.TemporaryDirectory() as folder:
        path = f"t.Path({str(Path(folder, 'stack.nc'))!r})"
        for call in (
            f"_write({path}, {tracks}, {side})",
            f"_fit({path}, {method!r}, {tracks}, {side})",
        ):
            command = [sys.executable, "-c", f"import benchmarks.tracks as t; t.{call}"]
            environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
            done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def run(quick: bool) -> dict[str, Any]:
    cases = {"two-layer": COUNTS[::2]} if quick else CASES
    return {f"{name}:{n}": measure(name, n) for name, counts in cases.items() for n in counts}


if __name__ == "__main__":
    named = [case.split(":") for case in sys.argv[1:] if ":" in case]
    for name, count in named:
        print(name, count, json.dumps(measure(name, int(count))), flush=True)
    if not named:
        print(json.dumps(run("--quick" in sys.argv), indent=2))
