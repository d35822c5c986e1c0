import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from mbpolinsar import keep_compiled_kernels
from mbpolinsar.invert.registry import METHODS
from mbpolinsar.io.native import write_dataset
from mbpolinsar.numerics.compiling import refused_options
from tests.pipeline.helpers import PROBE, noise_stack


@pytest.fixture
def probe(monkeypatch):
    monkeypatch.setitem(METHODS, "probe", PROBE)


@pytest.fixture
def stack_file(tmp_path):
    path = tmp_path / "a stack [é].nc"
    write_dataset(noise_stack(), path)
    return path


@pytest.fixture
def folder(tmp_path):
    """An empty cache of kernels, in place of the suite's."""
    refused_options()  # so that the trial of the options is not among the entries
    before = jax.config.values["jax_compilation_cache_dir"]
    yield keep_compiled_kernels(tmp_path)
    jax.config.update("jax_compilation_cache_dir", before)
    keep_compiled_kernels()
    compilation_cache.reset_cache()
