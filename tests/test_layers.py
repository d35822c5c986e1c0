"""The layering of docs/architecture.md."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "mbpolinsar"
TABLE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n## ")[1]
LAYERS = re.findall(r"^\| `(\w+)` \|", TABLE, re.M)


def imported(part=""):
    """What a package or a module imports, inside its functions too."""
    folder = PACKAGE / part
    names = set()
    for path in folder.rglob("*.py") if folder.is_dir() else [folder.with_suffix(".py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def test_the_table_lists_every_package():
    assert {path.stem for path in PACKAGE.iterdir() if path.stem[0] != "_"} - {"py"} == {*LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_from_those_above_it(layer):
    own = {name.split(".")[1] for name in imported(layer) if name.startswith("mbpolinsar.")}
    allowed = {"__version__", *LAYERS[: LAYERS.index(layer) + 1]}
    assert own <= allowed - ({"models"} if layer == "solve" else set())


@pytest.mark.parametrize("layer", LAYERS[: LAYERS.index("invert") + 1])
def test_array_layers_do_not_import_xarray(layer):
    assert not any(name.startswith("xarray") for name in imported(layer))


def test_the_scene_model_does_not_import_the_method_that_uses_it():
    assert not {name for name in imported("invert/scene") if ".invert.auto." in name}


def test_only_the_public_interface_of_jax_is_imported():
    assert not {name for name in imported() if name.startswith(("jax._", "jaxlib"))}
