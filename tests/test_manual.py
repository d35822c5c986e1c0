"""The manual's code, the examples and the recipes run as they stand."""

import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from mbpolinsar.invert.registry import METHODS
from mbpolinsar.io import write_dataset
from mbpolinsar.models import TwoLayer
from mbpolinsar.recipe import Recipe
from mbpolinsar.simulate import simulate

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def by_name(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@by_name([page for page in PAGES if snippets(page)])
@pytest.mark.slow
def test_snippets_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in snippets(path):
        exec(compile(code, path.name, "exec"), namespace)


# For each example, patterns of its output, and the range of the number that each captures.
EXPECTED = {
    "course_twelve_steps.py": {
        r"kz (\S+) rad/m": (0.128, 0.1285),  # the course's 0.1282
        r"DEM difference: (\S+)": (1, 5),
        r"sinc: (\S+)": (8.5, 11.5),
        r"phase and amplitude: (\S+)": (9, 11),
        r"dual-pol: (\S+)": (8.5, 11.5),
    },
    "optimise_baselines.py": {r"start: .* (\S+)%": (5, 30), r"best: .* (\S+)%": (1, 4)},
    "plant_sweep.py": {r"^height: (\S+)": (0.54, 0.66), r"^ground_height: (\S+)": (0.015, 0.045)},
    "scene_fit.py": {
        r"cell by cell: .* ground_height (\S+),": (0.2, 0.6),
        r"whole scene: .* ground_height (\S+),": (0, 0.12),
        r"whole scene: .* extinction (\S+)": (0, 0.03),
    },
    "separate_layers.py": {
        r"forest: (\S+) m": (0, 1),
        r"t_ground: entropy (\S+),": (0.3, 0.75),
        r"t_volume: entropy (\S+),": (0.88, 0.97),  # 0.946 for random dipoles
        r"t_volume: .* alpha (\S+)": (42, 50),  # 45
    },
    "sweep_frequency_law.py": {r"^extinction: (\S+)": (1.5, 2.5), r"^rise: (\S+)": (0.55, 1.05)},
    "train_profile.py": {r"stands: (\S+) m before": (1.6, 3), r"(\S+) m after": (0, 1.1)},
    "three_layers.py": {
        r"three-layer data.* (\S+)%": (90, 100),
        r"two-layer data.* (\S+)%": (0, 10),
        r" height: RMSE (\S+)": (0, 1),
        r"understorey_height: RMSE (\S+)": (0, 1),
    },
}


@by_name(sorted((ROOT / "examples").glob("*.py")))
@pytest.mark.slow
def test_examples_print_the_right_numbers(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    for pattern, (lowest, highest) in EXPECTED[path.name].items():
        assert lowest <= float(re.search(pattern, printed, re.M)[1]) <= highest, (pattern, printed)


@pytest.mark.parametrize("name", ["two-layer", "forest"])
@pytest.mark.slow
def test_multibaseline_recipes_find_the_height(name, cli, tmp_path):
    """The other recipes run in tests/pair and tests/sweep."""
    stack, result = tmp_path / "stack.nc", tmp_path / "result.nc"
    truth = TwoLayer().replace(height=21.0)
    write_dataset(simulate(truth, [0, 0.05, 0.12, 0.2], 0.7, (40, 40)), stack)
    assert cli("fit", stack, "-o", result, "--recipe", ROOT / "fits" / f"{name}.toml").code == 0
    assert np.median(xr.load_dataset(result, engine="h5netcdf").height) == pytest.approx(
        21, abs=0.7
    )


@by_name(PAGES)
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", path.read_text(encoding="utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []


def test_every_public_name_method_and_key_is_documented():
    manual = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    api = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = re.findall(r"^## `([\w.]+)`", api, re.M)
    public = {name for module in modules for name in import_module(module).__all__}
    assert len(modules) > 5
    assert {name for name in public if not re.search(rf"[`.]{name}[`(]", api)} == set()
    assert {name for name in (*METHODS, *Recipe.model_fields) if f"`{name}`" not in manual} == set()
