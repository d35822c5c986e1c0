"""Each tutorial runs once, prints what its page shows, and finds its simulated truth."""

import re
import runpy
from pathlib import Path

import nbformat
import numpy as np
import pytest
import rasterio
from pyproj import Transformer

DOCS = Path(__file__).resolve().parents[1] / "docs"
STEP = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
NUMBER = re.compile(r"(?<![\w.-])[-+]?\d+(?:\.(\d+))?")

pytestmark = pytest.mark.slow


def assert_alike(printed, shown):
    """The same words, and numbers within 10% or three units of their last decimal."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    for found, stated in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        slack = 3 * 10.0 ** -len(stated[1]) if stated[1] else 1
        assert float(found[0]) == pytest.approx(float(stated[0]), rel=0.1, abs=slack), printed


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a tutorial, check its page and its notebook, and return its variables."""
    monkeypatch.chdir(tmp_path)

    def tutorial(name):
        page = DOCS / "tutorials" / f"{name}.md"
        text, variables = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
        steps = STEP.findall(text)

        notebook = runpy.run_path(str(DOCS / "hooks" / "notebooks.py"))["notebook"](page)
        nbformat.validate(notebook)
        cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
        assert [c for c in cells if "IPython" not in c] == [code.strip() for code, _ in steps]

        for code, shown in steps:
            exec(compile(code, page.name, "exec"), variables)
            assert_alike(capsys.readouterr().out, shown)
        pictures = re.findall(r"^!\[.*\]\((.+)\)$", text, re.M)
        assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))
        return variables

    return tutorial


def test_a_stack_becomes_a_map_with_its_heights_in_the_right_places(run):
    made = run("map")
    before, after = made["comparison"], made["after"]
    assert before.bias < -1 and before.coverage < 0.6
    assert abs(after.bias) < 1 and after.rmse < 2 and after.coverage > 0.6

    truth = made["lidar"][12:-12:6, 60:-60:6]
    with rasterio.open(made["files"][0]) as raster:
        to_map = Transformer.from_crs("EPSG:4326", raster.crs, always_xy=True)
        x, y = to_map.transform(truth.longitude.values.ravel(), truth.latitude.values.ravel())
        mapped = np.ravel(list(raster.sample(zip(x, y, strict=True))))
    assert np.corrcoef(mapped, truth.values.ravel())[0, 1] > 0.9


def test_a_season_of_sweeps_gives_each_plants_growth(run):
    made = run("season")
    series = made["series"]
    for plant, heights in made["true_heights"].items():
        own = series.isel(sweep=series.plant.values == plant).sortby("time")
        assert (np.abs(own.height - heights) < np.minimum(3 * own.height_std, 0.03)).all()
    np.testing.assert_allclose(series.ground_height, 0.02, atol=0.015)


def test_a_new_profile_finds_the_height_that_the_usual_one_misses(run):
    made = run("layer")
    own, usual = (each.height - each.true_height for each in made["results"].values())
    assert np.sqrt((own**2).mean()) < 0.7 and usual.mean() < -1.5
    assert made["result"].depth.median() == pytest.approx(0.35, abs=0.03)
