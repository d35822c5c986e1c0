import pytest

from mbpolinsar.stack import stack_from_arrays
from tests.io.forest import INCIDENCE, KZ, SLC


@pytest.fixture
def root(tmp_path):
    folder = tmp_path / "forêt [1] d'été"
    folder.mkdir()
    return folder


@pytest.fixture
def stack():
    return stack_from_arrays(SLC.copy(), KZ, INCIDENCE)
