"""Start-up: a small fit and the demo, without and with kept kernels, against importing JAX."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from mbpolinsar.io import write_dataset
from mbpolinsar.simulate import demo_scene

_IMPORT = "-c", "import jax, xarray"
_COMMAND = "-m", "mbpolinsar"
_SCRIPT = """
import jax.numpy as jnp
import mbpolinsar
from mbpolinsar.models import Profile, parameter

class Own(Profile):
    extinction: float = parameter(0.3, 0.0, 1.0, "dB/m")

    def density(self, z, geometry):
        return jnp.exp(geometry.attenuation(self.extinction) * (z - self.height)) + {floor}

mbpolinsar.keep_compiled_kernels()
mbpolinsar.fit({stack!r}, model=Own())
"""


def seconds(arguments: tuple[Any, ...], cache: Path) -> tuple[float, float]:
    """The elapsed time and the processor time of a run of Python."""
    environment = os.environ | {"MBPOLINSAR_CACHE": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start, used = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start, sum(os.times()[2:4]) - used


def against_import(arguments: tuple[Any, ...], cache: Path, repeats: int) -> dict[str, float]:
    """Medians. Each run lies between two imports, since a machine's speed drifts."""
    runs, imports = [], [seconds(_IMPORT, cache)]
    for _ in range(repeats):
        runs.append(seconds(arguments, cache))
        imports.append(seconds(_IMPORT, cache))
    (elapsed, used), unit = ([*map(median, zip(*each, strict=True))] for each in (runs, imports))
    figures = {
        "seconds": elapsed,
        "import_seconds": unit[0],
        "ratio": elapsed / unit[0],
        "cpu_seconds": used,
        "cpu_ratio": used / unit[1] if unit[1] else float("nan"),  # Windows does not count it
    }
    return {name: round(value, 2) for name, value in figures.items()}


def run(quick: bool) -> dict[str, Any]:
    """The small fit is of 48 x 64 samples of seven quad-pol tracks, with every default."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_dataset(demo_scene((48, 64)), folder / "small.nc")
        cases = {"fit": ("fit", folder / "small.nc", "-o", folder / "result.nc", "--overwrite")}
        if not quick:
            cases["demo"] = "demo", "-o", folder
        helps = [seconds((*_COMMAND, "--help"), folder)[0] for _ in range(3)]
        figures: dict[str, Any] = {"help_seconds": round(min(helps), 2)}
        for case, arguments in cases.items():
            for turn, repeats in (("first run", 1), ("later runs", 1 if quick else 3)):
                figures[f"{case}, {turn}"] = against_import(
                    (*_COMMAND, *arguments), folder / f"{case}-cache", repeats
                )
        scripts = (
            _SCRIPT.format(floor=own, stack=str(folder / "small.nc")) for own in (0.01, 0.02)
        )
        seconds(("-c", next(scripts)), folder / "fit-cache")
        edited = against_import(("-c", next(scripts)), folder / "fit-cache", 1)
        figures["a script, after an edit to its profile"] = edited
    return figures


if __name__ == "__main__":
    print(json.dumps(run("--quick" in sys.argv), indent=2))
