import pytest

from mbpolinsar.stack import stack_from_arrays
from tests.io.forest import INCIDENCE, KZ, SLC


@pytest.fixture(autouse=True)
def _fixtures_need_no_georeferencing(recwarn):
    """Keep rasterio's warnings about the fixtures' radar geometry out of the report."""


@pytest.fixture
def root(tmp_path):
    folder = tmp_path / "forêt [1] d'été"
    folder.mkdir()
    return folder


@pytest.fixture
def stack():
    return stack_from_arrays(SLC.copy(), KZ, INCIDENCE)
