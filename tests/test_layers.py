"""The layering of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "mbpolinsar"
ARRAY_LAYERS = ["numerics", "models", "solve", "signal", "invert"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", ARRAY_LAYERS)
def test_array_layers_import_neither_xarray_nor_later_layers(layer):
    names = {name for path in (PACKAGE / layer).rglob("*.py") for name in imported(path)}
    own = {name.split(".")[1] for name in names if name.startswith("mbpolinsar.")}
    allowed = {"errors", "recipe", *ARRAY_LAYERS[: ARRAY_LAYERS.index(layer) + 1]}
    assert own <= allowed - ({"models"} if layer == "solve" else set())
    assert not any(name.startswith("xarray") for name in names)


def test_diagnosis_does_not_import_the_pipeline_that_calls_it():
    names = {name for path in (PACKAGE / "diagnosis").rglob("*.py") for name in imported(path)}
    assert not {name for name in names if name.startswith("mbpolinsar.pipeline")}


def test_only_the_public_interface_of_jax_is_imported():
    names = {name for path in PACKAGE.rglob("*.py") for name in imported(path)}
    assert not {name for name in names if name.startswith(("jax._", "jaxlib"))}
