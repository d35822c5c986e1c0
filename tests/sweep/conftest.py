import pytest

from mbpolinsar.sweep import fit_sweep, simulate_sweep, write_sweep


@pytest.fixture(scope="session")
def plant():
    return simulate_sweep()


@pytest.fixture(scope="session")
def plant_result(plant):
    return fit_sweep(plant)


@pytest.fixture(scope="session")
def plant_manifest(plant, tmp_path_factory):
    return write_sweep(plant, tmp_path_factory.mktemp("sweep") / "plant")
