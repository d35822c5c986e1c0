"""Seconds for `--help`, and for the demo without and with compiled kernels."""

import json
import os
import subprocess
import sys
import tempfile
import time


def run(quick: bool) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*arguments: str) -> float:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "mbpolinsar", *arguments],
                env=os.environ | {"MBPOLINSAR_CACHE": folder},
                check=True,
                capture_output=True,
            )
            return round(time.perf_counter() - start, 2)

        figures = {"help": min(seconds("--help") for _ in range(3))}
        for method in ("two-layer",) if quick else ("two-layer", "auto"):
            for turn in ("first", "second"):
                figures[f"demo, {method}, {turn} run"] = seconds(
                    "demo", "-o", folder, "--method", method
                )
    return figures


if __name__ == "__main__":
    print(json.dumps(run("--quick" in sys.argv), indent=2))
