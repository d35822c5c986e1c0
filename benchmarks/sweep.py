"""Accuracy, honesty of the standard deviations, and speed of the fit to ground-based sweeps.

Run `python benchmarks/sweep.py [--quick]`. All data are simulated.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import mbpolinsar
from mbpolinsar.models import OrientedVolume, OVoG
from mbpolinsar.simulate import simulate
from mbpolinsar.sweep import fit_sweep, fit_sweep_series, simulate_sweep, sweep_from_arrays

SCENE = Path(__file__).resolve().parents[2] / "shared" / "scenes" / "plant-sweep" / "manifest.csv"
NAMES = ("height", "ground_height", "extinction_h", "extinction_v")
CROP: dict[str, Any] = {
    "mast": (4.8, 5.0, 5.3),
    "distance": 5.0,
    "radius": 2.5,
    "height": 1.5,
    "extinctions": (0.5, 1.5),
    "frequency": np.linspace(1e9, 6e9, 321),
    "views": 20,
    "scatterers": 600,
}
_FOREST: dict[str, Any] = {
    "distance": 45.0,
    "radius": 25.0,
    "height": 25.0,
    "extinctions": (0.15, 0.25),
}
_FOREST |= {"soil": 0.8, "views": 12, "scatterers": 2000}
P_BAND = _FOREST | {"mast": (48.8, 49.2, 50.0), "frequency": np.linspace(400e6, 600e6, 201)}
L_BAND = _FOREST | {"mast": (49.55, 49.7, 50.0), "frequency": np.linspace(1.24e9, 1.375e9, 161)}


def tower_sweep(
    *,
    mast: tuple[float, ...],
    distance: float,
    radius: float,
    height: float,
    extinctions: tuple[float, float],
    frequency: np.ndarray,
    views: int,
    scatterers: int,
    soil: float = 0.0,
    beam: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """A tower over a disc of plants, with new scatterers in each view, each on its own slant path.

    With `beam`, the lit area is a cone from the antenna to that disc, and echoes fall as 1 / R^4.
    """
    random = np.random.default_rng(seed)
    antennas, sigma = np.array(mast), np.linspace(*extinctions, 3)[:, None] / 8.685889638
    samples = np.zeros((len(mast), views, 3, len(frequency)), complex)
    for view in range(views):
        area, turn, level = random.random((3, scatterers))
        x = np.abs(distance + radius * np.sqrt(area) * np.exp(2j * np.pi * turn))
        z = height * level * (np.arange(scatterers) % 2)
        below = antennas.mean() - soil - z
        power = np.where(z > 0, 1.0, np.array([[0.8], [0.02], [0.5]]))
        if beam:
            x = x * below / antennas.mean()
            power = power * below**2 / np.hypot(x, below) ** 4
        power = power * np.exp(-2 * sigma * (height - z) * np.hypot(x, below) / below)
        amplitude = random.normal(size=(3, scatterers, 2)) @ [1, 1j] * power**0.5
        delay = 4 * np.pi / 299_792_458 * np.hypot(x, soil + z - antennas[:, None])[..., None]
        steps = np.exp(-1j * delay * (frequency[1] - frequency[0])).repeat(len(frequency), -1)
        steps[..., :1] = np.exp(-1j * delay * frequency[0])
        samples[:, view] = amplitude @ steps.cumprod(-1)
    sweep = sweep_from_arrays(samples, mast, np.arange(views) * 12.0, frequency, ["HH", "HV", "VV"])
    truth = {"true_height": height, "true_ground_height": soil}
    truth |= {"true_extinction_h": extinctions[0], "true_extinction_v": extinctions[1]}
    return sweep.assign_attrs(ground_range=distance, reference_height=0.0, **truth)


def random_plant(seed: int) -> dict[str, Any]:
    """Settings for `simulate_sweep`, with kz times height from 1.2 to 5 at the band's centre."""
    uniform = np.random.default_rng([1, seed]).uniform
    height, ground_range = uniform(0.25, 1.2), uniform(3, 8)
    elevation = max(ground_range / np.tan(np.radians(uniform(40, 73))), 1.6 * height)
    lowest = uniform(1.5e9, 8e9)
    band = lowest, lowest * uniform(1.4, 2.2)
    kz_per_metre = 4 * np.pi * np.mean(band) / 3e8 / np.hypot(ground_range, elevation)
    baseline = uniform(1.2, 5) / height / kz_per_metre
    extinction = uniform(0.2, 3)
    return {
        "height": height,
        "ground_height": uniform(-0.05, 0.08),
        "extinction_h": extinction,
        "extinction_v": extinction * uniform(0.8, 3),
        "ground_ratio": (uniform(0.2, 3), 0.15 * uniform() ** 2, uniform(0.1, 2)),
        "radius": uniform(0.15, 0.5),
        "antenna_height": 0.4 + elevation + baseline * np.array([0, 1, 0.4][: 2 + (seed % 3 == 0)]),
        "ground_range": ground_range,
        "reference_height": 0.4,
        "band": band,
        "points": 201,
        "azimuth_deg": np.arange(0, 360, (3, 4, 6, 10)[seed % 4]),
        "snr_db": uniform(5, 45),
        "seed": seed,
    }


def errors(sweeps: Iterable[xr.Dataset], **settings: Any) -> dict[str, Any]:
    """Errors over simulated sweeps, and the shares within two standard deviations or totals."""
    rows, good, seconds = [], 0, []
    for sweep in sweeps:
        start = time.process_time()
        result = fit_sweep(sweep, **settings)
        seconds.append(time.process_time() - start)
        found = ([float(result[n + end]) for end in ("", "_std", "_uncertainty")] for n in NAMES)
        rows.append([(sweep.attrs[f"true_{n}"], *own) for n, own in zip(NAMES, found, strict=True)])
        good += int(result["status"] == 0)
    figures: dict[str, Any] = {"plants": len(rows), "status_good": good}
    figures["median_cpu_seconds"] = np.median(seconds)
    for name, (truth, value, std, total) in zip(NAMES, np.transpose(rows, (1, 2, 0)), strict=True):
        error = value - truth
        figures[name] = {
            "bias": error.mean(),
            "rmse": np.sqrt(np.mean(error**2)),
            "worst": np.abs(error).max(),
            "rms_error_over_std": np.sqrt(np.mean((error / std) ** 2)),
            "within_two_std": np.mean(np.abs(error) < 2 * std),
            "within_two_totals": np.mean(np.abs(error) < 2 * total),
            "median_total": np.median(total),
        }
    return figures


def sparse_plants(count: int) -> dict[str, Any]:
    """Turntables with 150 scatterers, seen from three positions."""
    plant: dict[str, Any] = {"height": 0.7, "antenna_height": (2.05, 2.12, 2.25), "scatterers": 150}
    return errors(simulate_sweep(**plant, seed=1000 + seed) for seed in range(count))


def towers(count: int) -> dict[str, Any]:
    """A crop 5 m across under a 5 m tower, and a 25 m forest under one of 50 m."""
    crops = (tower_sweep(**CROP, seed=seed) for seed in range(count))
    figures = {"crop": errors(crops, footprint="plot")}
    for band, forest in {"p": P_BAND, "l": L_BAND}.items():
        for edge in ("plot", "beam"):
            seeds = range(-(-count // 5))
            sweeps = (tower_sweep(**forest, beam=edge == "beam", seed=seed) for seed in seeds)
            figures[f"forest_{band}_{edge}"] = errors(sweeps, footprint=edge)
    return figures


def ovog(tracks: int) -> dict[str, float]:
    """The method `ovog` on a stack of its own model, with 121 looks."""
    truth = OVoG(OrientedVolume(1.8, 0.5, 1.5), ground_ratio_hv=0.05, ground_ratio_vv=0.3)
    stack = simulate(truth, np.linspace(0, 1 + 0.3 * tracks, tracks), 0.7, (220, 220))
    result = mbpolinsar.fit(stack, method="ovog", window=11, stride=11)
    error = float(np.sqrt(((result["height"] - 1.8) ** 2).mean()))
    return {"good": float((result["status"] == 0).mean()), "height_rmse": error}


def season(count: int) -> dict[str, float]:
    """A growing plant, fitted as one series and sweep by sweep, once both are compiled."""
    heights = np.linspace(0.25, 1.0, count)
    sweeps = [simulate_sweep(height=height, seed=seed) for seed, height in enumerate(heights)]
    fits = {
        "series": lambda: fit_sweep_series(sweeps)["height"].values,
        "singly": lambda: np.array([fit_sweep(sweep)["height"] for sweep in sweeps]),
    }
    figures = {"sweeps": float(count)}
    for name, fit in fits.items():
        figures[f"{name}_height_rmse"] = np.sqrt(np.mean((fit() - heights) ** 2))
        start = time.process_time()
        fit()
        figures[f"{name}_cpu_seconds"] = time.process_time() - start
    return figures


def shared_plant() -> dict[str, float]:
    """The whole command in a new process, with no compilation cache. Truth: 0.45 and 0.02 m."""
    geometry = ["--ground-range", "4.7", "--reference-height", "0.38"]
    command = [sys.executable, "-m", "mbpolinsar", "sweep", str(SCENE), *geometry, "--json"]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["MBPOLINSAR_CACHE"] = "off"
    before, start = os.times(), time.perf_counter()
    found = json.loads(subprocess.check_output(command, env=environment))
    seconds, after = time.perf_counter() - start, os.times()
    figures = {key: found[key] for name in NAMES for key in (name, f"{name}_std")}
    return figures | {"seconds": seconds, "cpu_seconds": sum(after[2:4]) - sum(before[2:4])}


def run(quick: bool) -> dict[str, Any]:
    count = 6 if quick else 100
    figures = {
        "random_plants": errors(simulate_sweep(**random_plant(seed)) for seed in range(count)),
        "sparse_plants": sparse_plants(count),
        "towers": towers(count),
        "ovog": {tracks: ovog(tracks) for tracks in ((3,) if quick else (3, 7, 15))},
        "season": season(4 if quick else 16),
    }
    if SCENE.exists():
        figures["shared_plant"] = shared_plant()
    return figures


if __name__ == "__main__":
    print(json.dumps(run("--quick" in sys.argv), indent=2))
