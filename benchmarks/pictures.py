"""Draw the pictures of docs/validation.md: `python -m benchmarks pictures`.

They need the reference scenes in ../shared, and replace the files in docs. Every fit is the default
one. The figures in the pictures' titles are printed too.
"""

import json
import sys
import tempfile
import warnings
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import mbpolinsar
from benchmarks import ground
from benchmarks.real_forests import SHARED, load, measured, measured_stack
from mbpolinsar.errors import DataWarning
from mbpolinsar.pipeline import section

DOCS = Path(__file__).resolve().parents[1] / "docs"
TERRAIN, TOP, LIDAR, DOUBT = "#e69f00", "#009e73", "#d7191c", "#cc79a7"
DYNAMIC_RANGE = 12.0  # dB


def measured_line(tracks: dict[str, list[int]], path: Path) -> dict[str, Any]:
    """For each set of tracks, its own tomogram under its fit, and its heights beside the lidar."""
    lidar = load("measured/biosar-l-hh/lidar.nc").height.values.ravel()
    figure = Figure((10, 1 + 4.2 * len(tracks)), layout="constrained")
    rows = figure.subplots(2 * len(tracks), sharex=True, height_ratios=[3, 2] * len(tracks))
    figures = {}
    for (name, chosen), (upper, lower) in zip(tracks.items(), rows.reshape(-1, 2), strict=True):
        stack, found = measured_stack(chosen), measured(chosen)
        line = section(stack, mbpolinsar.fit(stack), heights="-12:36:0.25")
        image = _tomogram(upper, line, lidar)
        _heights(lower, line, lidar)
        upper.set_title(
            f"{name}: RMSE {found['rmse']:.1f} m against lidar, {found['good']:.0%} of cells good"
        )
        figures[name] = found
        figure.colorbar(image, ax=upper, label="Capon power (dB)", pad=0.01, aspect=14)
    rows[-1].set_xlabel("cell along range, from near to far")
    figure.suptitle("Measured data: ESA BioSAR 2008, boreal forest, L band, HH")
    figure.legend(
        *rows[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=100)
    return figures


def _tomogram(axes: Axes, line: xr.Dataset, lidar: np.ndarray) -> Any:
    cell, power = line.cell.values, line.power.isel(channel=0)
    decibels = 10 * np.log10(power / power.max("z"))
    image = axes.pcolormesh(cell, line.z, decibels.T, cmap="bone_r", vmin=-DYNAMIC_RANGE, vmax=0)
    terrain, stretch = line.ground_height.values, line.stretch.values
    axes.plot(cell, terrain, color=TERRAIN, lw=1.2, label="fitted terrain")
    axes.plot(cell, terrain + stretch * line.height, color=TOP, lw=1.2, label="fitted canopy")
    axes.plot(cell, terrain + stretch * lidar, color=LIDAR, lw=1.4, label="lidar canopy")
    doubted = cell[line.status.values != 0]
    axes.plot(doubted, np.full(len(doubted), -10.5), "|", color=DOUBT, label="status not good")
    axes.set(ylim=line.z[[0, -1]], ylabel="z (m)")
    return image


def _heights(axes: Axes, line: xr.Dataset, lidar: np.ndarray) -> None:
    cell, height, error = line.cell.values, line.height.values, line.height_uncertainty.values
    axes.fill_between(cell, height - error, height + error, color=TOP, alpha=0.25, lw=0)
    axes.plot(cell, height, color=TOP, lw=1.2)
    axes.plot(cell, lidar, color=LIDAR, lw=1.4)
    axes.set(ylim=(0, 36), ylabel="height (m)\n\N{PLUS-MINUS SIGN} uncertainty")


def typical_and_worst(count: int) -> dict[str, list[int]]:
    """Of all sets of that many tracks, one in the middle by RMSE, and the worst."""
    sets = sorted(map(list, combinations(range(6), count)), key=lambda own: measured(own)["rmse"])
    return {
        f"Tracks {', '.join(map(str, sets[n]))} (ranked {n + 1} of {len(sets)} sets)": sets[n]
        for n in (len(sets) // 2, len(sets) - 1)
    }


def maps(scenes: dict[str, tuple[xr.Dataset, ground.Reference]], path: Path) -> dict[str, float]:
    """For each scene, the lidar's top height, the exported map and their difference."""
    figure = Figure((10, 0.5 + 3.5 * len(scenes)), layout="constrained")
    figures = {}
    for row, (name, (stack, reference)) in zip(
        figure.subfigures(len(scenes), squeeze=False)[:, 0], scenes.items(), strict=True
    ):
        (top, transform, _), result = reference, mbpolinsar.fit(stack)
        found = ground.block_means(ground.mapped(result, reference, False), ground.FINER)
        found = np.where(np.isfinite(top), found, np.nan)
        figures[name] = ground.rmse(result, reference, False)
        side = np.hypot(transform.a, transform.d)
        extent, tallest = (0, side * top.shape[1], 0, side * top.shape[0]), np.nanmax(top)
        panels = row.subplots(1, 3, sharey=True)
        for axes, values in zip(panels, (top, found), strict=False):
            image = axes.imshow(values, extent=extent, vmin=0, vmax=tallest)
        row.colorbar(image, ax=panels[:2], label="height (m)", shrink=0.8)
        image = panels[2].imshow(found - top, "RdBu_r", extent=extent, vmin=-10, vmax=10)
        row.colorbar(image, ax=panels[2], label="m", shrink=0.8, extend="both")
        for axes, title in zip(panels, ("Lidar", "Fit", "Fit minus lidar"), strict=True):
            axes.set(title=title, xlabel="east (m)", facecolor="0.8")
        panels[0].set_ylabel("north (m)")
        row.suptitle(f"{name}: RMSE {figures[name]:.1f} m on 30 m squares, edges included")
    figure.suptitle("Simulated radar data of real, lidar-surveyed forests")
    figure.savefig(path, dpi=100)
    return figures


def run(folder: Path) -> dict[str, Any]:
    surveys = {"A plantation beside scrub": "plantation-l", "Forest on steep slopes": "steep-p"}
    scenes = {
        title: ground.surveyed(SHARED / "lidar-scenes" / name, mirrored=False)
        for title, name in surveys.items()
    }
    return {
        **measured_line({"All six tracks": list(range(6))}, folder / "biosar-six-tracks.png"),
        **measured_line(typical_and_worst(3), folder / "biosar-three-tracks.png"),
        **maps(scenes, folder / "lidar-maps.png"),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    if not (SHARED / "measured").is_dir():
        print(json.dumps({"skipped": "the reference scenes (../shared) are absent"}))
    elif "--quick" in sys.argv:
        with tempfile.TemporaryDirectory() as scratch:
            print(json.dumps(measured_line({"six": list(range(6))}, Path(scratch, "line.png"))))
    else:
        print(json.dumps(run(DOCS), indent=2))
