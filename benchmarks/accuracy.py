"""Errors against a known truth: on model data, and on the tree-by-tree scenes where present."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import mbpolinsar
from mbpolinsar.io import read_polsarpro
from mbpolinsar.models import TemporalDecorrelation, ThermalNoise, TwoLayer
from mbpolinsar.simulate import simulate
from mbpolinsar.simulate.scenes import TRAUNSTEIN_KZ

SCENES = Path(__file__).resolve().parents[2] / "shared" / "scenes"
FOUR_TRACKS = np.array([0.0, 0.05, 0.12, 0.2])
LAYERS = "t_ground", "t_volume"
METHODS = ("two-layer", "likelihood", "auto")


def errors(result: xr.Dataset, truth: dict[str, np.ndarray]) -> dict[str, float]:
    """RMSE and bias (m), and the share of errors within one deviation. NaN counts as 0 m.

    Of the layers' matrices, the diagonal counts.
    """
    figures = {}
    for name, title in (("height", "height"), ("ground_height", "terrain")):
        error = np.nan_to_num(result[name].values) - truth[name]
        figures[f"{title}_rmse"] = np.sqrt(np.mean(error**2))
        figures[f"{title}_bias"] = np.mean(error)
        figures[f"{title}_coverage"] = np.mean(np.abs(error) < result[f"{name}_std"].values)
    for name in LAYERS:
        covered = np.abs(result[name].values - truth[name]) < result[f"{name}_std"].values
        figures[f"{name}_coverage"] = np.diagonal(covered, 0, -2, -1).mean()
    return {name: round(float(value), 2) for name, value in figures.items()}


def model_data(
    kz: np.ndarray, side: int, model: TwoLayer, fits: dict[str, dict[str, str]], **options: Any
) -> dict[str, Any]:
    """Cells of 10x10 independent samples, each with its own canopy, on steep, stepped terrain."""
    uniform, (row, column) = np.random.default_rng(0).uniform, np.indices((side, side))
    terrain = (
        0.5 * (column - side / 2)
        + 6 * (row > side / 2)
        - 4 * (column // 8 % 2)
        + 2 * np.sin(row / 2.5)
    )
    truth = {
        "height": uniform(8, 35, row.shape),
        "extinction": uniform(0.05, 0.5, row.shape),
        "ground_height": terrain,
    }
    maps = {name: np.kron(values, np.ones((10, 10))) for name, values in truth.items()}
    stack = simulate(model.replace(**maps), kz, np.pi / 4, (10 * side, 10 * side), **options)
    truth |= {name: stack[f"true_{name}"].values for name in LAYERS}
    return {
        title: errors(mbpolinsar.fit(stack, window=10, stride=10, **settings), truth)
        for title, settings in fits.items()
    }


def forest(name: str) -> dict[str, Any]:
    truth = xr.load_dataset(SCENES / name / "truth.nc", engine="h5netcdf")
    known = {name: truth[name].values for name in ("height", "ground_height")}
    figures = {
        f"kapok_{name}_rmse": round(
            float(np.sqrt(((truth[f"kapok_{name}"] - truth[name]) ** 2).mean())), 2
        )
        for name in known
    }
    known |= {name: truth[name].values for name in LAYERS}
    cells = {"azimuth": truth.azimuth_index, "range": truth.range_index}
    fits = {m: mbpolinsar.fit(SCENES / name / "stack.nc", method=m, window=15) for m in METHODS}
    return figures | {method: errors(result.isel(cells), known) for method, result in fits.items()}


def hedge() -> dict[str, Any]:
    """Height RMSE (m) inside the 10 m hedge, and the largest gap to PolSARpro's heights."""
    folder, inside = SCENES / "hedge-polsarpro", np.s_[55:130, 28:72]
    stack = read_polsarpro(folder / "master", folder / "slave", flat_earth="rad", incidence_deg=45)
    files = {"dem-difference": "DEM_diff", "sinc": "Coh", "phase-amplitude": "RVOG"}
    figures: dict[str, Any] = {}
    for method in (*files, "three-stage", "auto"):
        settings = (
            {"volume_channel": "HV", "ground_channel": "HH-VV", "median": 21}
            if method in files
            else {}
        )
        if method != "phase-amplitude":
            settings.pop("median", None)
        height = mbpolinsar.fit(stack, method=method, window=11, **settings).height.values
        figures[method] = {"rmse": round(float(np.sqrt(np.mean((height[inside] - 10) ** 2))), 2)}
        if method in files:
            theirs = np.fromfile(folder / "expected" / f"{files[method]}_heights.bin", "<f4")
            gap = np.abs(height - theirs.reshape(height.shape))[inside].max()
            figures[method]["from_polsarpro"] = round(float(gap), 4)
    return figures


def run(quick: bool) -> dict[str, Any]:
    side, each = 16 if quick else 48, {method: {"method": method} for method in METHODS}
    disturbed = TwoLayer(decorrelation=(ThermalNoise(1 / 101), TemporalDecorrelation(0.9)))
    figures = {"4 tracks, 20 dB, temporal 0.9": model_data(FOUR_TRACKS, side, disturbed, each)}
    if quick:
        return figures
    offsets = np.radians(30) * np.random.default_rng(1).normal(size=4)
    calibrations = {mode: {"calibrate": mode} for mode in ("none", "offset")}
    figures["the same with phase offsets, auto"] = model_data(
        FOUR_TRACKS, side, disturbed, calibrations, phase_offsets=offsets
    )
    figures["7 tracks"] = model_data(TRAUNSTEIN_KZ, side, TwoLayer(), each)
    figures["4 tracks"] = model_data(FOUR_TRACKS, side, TwoLayer(), each)
    three = np.array([0, 0.074, 0.157])
    figures["3 tracks"] = model_data(three, side, TwoLayer(), each)
    figures["3 tracks, 20 dB, temporal 0.9"] = model_data(three, side, disturbed, each)
    if SCENES.is_dir():
        figures |= {
            name: forest(name) for name in ("pine-l-7track", "pine-l-wind", "pine-p-3track")
        }
        figures["hedge"] = hedge()
    return figures


if __name__ == "__main__":
    print(json.dumps(run("--quick" in sys.argv), indent=2))
