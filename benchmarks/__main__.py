"""Reproduce the figures of docs/validation.md: `python -m benchmarks [NAME ...] [--quick]`.

Each benchmark runs in a process of its own and prints one JSON object. Keep the machine idle.
"""

import argparse
import subprocess
import sys

NAMES = (
    "pictures",
    "real_forests",
    "ground",
    "edges",
    "pairs",
    "accuracy",
    "ablation",
    "speed",
    "tracks",
    "startup",
    "three_stage",
    "sweep",
    "general",
    "tomography",
    "lidar",
    "scale",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
parser.add_argument("--quick", action="store_true", help="small sizes, for a smoke test")
options = parser.parse_args()
if unknown := set(options.names) - set(NAMES):
    parser.error(f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
for name in options.names or NAMES:
    print(f"# {name}", flush=True)
    subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * options.quick], check=True
    )
