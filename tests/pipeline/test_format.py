"""Files of format version 1 must always open whole. Never regenerate those in data/."""

from pathlib import Path

import numpy as np

from mbpolinsar.cli.report import fit_summary
from mbpolinsar.io.native import open_dataset
from mbpolinsar.io.recipe import read_recipe

DATA = Path(__file__).with_name("data")


def test_a_result_of_version_1_opens_whole():
    with open_dataset(DATA / "result-v1.nc") as stored:
        result = stored.load()
    estimates = {"height", "ground_height", "extinction"}
    others = {"t_ground", "t_volume", "residual", "status", "looks"}
    assert estimates | {f"{name}_std" for name in estimates} | others <= set(result)
    assert result.attrs["format_version"] == 1
    assert (result.window, result.stride) == ("8x8", "8x8")
    assert result.status[0, 0] == 1 and np.isnan(result.height[0, 0])
    assert abs(result.height.median() - 20) < 1
    assert (result.height.units, result.extinction.units) == ("m", "dB/m")
    matrix = result.t_volume.values[2, 3]
    assert matrix.dtype == np.complex64 and matrix.imag.any()
    np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-6)
    assert "8.3%  no data" in fit_summary(result)


def test_a_recipe_of_version_1_means_what_it_meant():
    recipe = read_recipe(DATA / "recipe-v1.toml")
    assert (recipe.method, recipe.window, recipe.looks) == ("auto", (8, 8), 64)
    assert recipe.parameters == {"height": (0, 45), "extinction": (0, 1)}
    assert read_recipe(DATA / "result-v1.nc").model_dump() == recipe.model_dump()
