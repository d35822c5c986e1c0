"""What holds for every method in the table."""

import re
import sys
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mbpolinsar.invert.pair import PAIR_METHODS
from mbpolinsar.invert.registry import METHODS, method_for
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics import compiling
from mbpolinsar.numerics.batches import is_traced
from mbpolinsar.pipeline import fit, open_scene
from mbpolinsar.simulate import simulate

pytestmark = pytest.mark.slow

NEEDS = {"canopy-depth": {"extinction": 0.3}, "fixed-extinction": {"extinction": 0.3}}
NEEDS["general"] = {"stride": 2}  # it is the slowest


@cache
def forest():
    height, ground = np.meshgrid(np.linspace(8, 28, 48), np.linspace(-3, 3, 44))
    model = TwoLayer().replace(height=height, ground_height=ground)
    stack = simulate(model, [0, 0.05, -0.08, 0.15], 0.7, shape=height.shape)
    stack.slc[..., 30:, :9] = 0
    return stack


def fitted(method, **settings):
    return fit(forest(), method=method, window=7, **NEEDS.get(method, {}), **settings)


def replace_everywhere(monkeypatch, name, replacement):
    """Replace a function of `numerics.compiling`, also in the modules that imported it by name."""
    original = getattr(compiling, name)
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("mbpolinsar") and vars(module).get(name) is original:
            monkeypatch.setattr(module, name, replacement)


def cuda_custom_calls(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    return re.findall(r"custom_call @(\w+)", exported.mlir_module())


@pytest.mark.parametrize("method", METHODS)
def test_results_depend_on_neither_tiles_nor_workers(method):
    whole, tiled = fitted(method, tile=99, workers=1), fitted(method, tile="19x25", workers=3)
    assert np.isfinite(whole.height).mean() > 0.85
    for name in {"height", "ground_height"} & set(whole):
        assert np.isclose(whole[name], tiled[name], 0, 0.02, equal_nan=True).mean() >= 0.999
    assert (whole.status == tiled.status).mean() >= 0.999


def programs_on_an_accelerator(monkeypatch, work):
    """Each call that `work` would make to an accelerator: its kernel, arguments and keywords.

    Nothing is computed: every call returns zeros.
    """
    calls, compiled = [], compiling.compiled

    def recording(kernel, static=()):
        def call(*arguments, **keywords):
            if is_traced(arguments):
                return compiled(kernel, static)(*arguments, **keywords)
            traced = jax.jit(partial(kernel, **keywords))
            calls.append((kernel.__name__, traced, arguments))
            return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), traced.eval_shape(*arguments))

        return call

    with monkeypatch.context() as patch:
        replace_everywhere(patch, "compiled", recording)
        replace_everywhere(patch, "on_accelerator", lambda: True)
        work()
        # One of each program, lowered while the kernels still take the device for an accelerator.
        for name, traced, arguments in {call[0]: call for call in calls}.values():
            assert not cuda_custom_calls(traced, *arguments), name
    jax.clear_caches()  # of kernels that were traced for the other kind of device
    return [name for name, *_ in calls]


@pytest.mark.parametrize(
    ("method", "settings", "fits"),
    [
        ("auto", {}, 2),
        ("auto", {"pair": (0, 3)}, 2),
        ("two-layer", {}, 2),
        *((name, {}, 1) for name in ("likelihood", "general", "ovog")),
    ],
)
def test_a_fit_is_one_program_that_lowers_for_cuda(monkeypatch, method, settings, fits):
    """A tile that fills one call goes to the device once for its nodes and once for its cells."""
    scene = open_scene(forest(), {"method": method, "window": 7, **settings})
    tile, run = scene.lattice((1, 1), (-20, -20, 84, 88)), method_for(scene.recipe, 4).run
    programs = programs_on_an_accelerator(monkeypatch, lambda: run(tile, scene.recipe))
    one_baseline = ["_unseen_depth"] * ("pair" in settings)
    assert sorted(programs) == ["_fit_batch"] * fits + one_baseline


@pytest.mark.parametrize("method", PAIR_METHODS)
def test_the_published_pair_estimators_lower_for_cuda(monkeypatch, method):
    scene = open_scene(forest(), {"method": method, "window": 7, **NEEDS.get(method, {})})
    work = partial(PAIR_METHODS[method].run, scene.tile(), scene.recipe)
    assert "observe" in programs_on_an_accelerator(monkeypatch, work)


def test_the_covariances_lower_for_cuda_and_the_search_finds_library_calls(monkeypatch):
    scene = open_scene(forest(), window=7)
    assert "sample_covariance" in programs_on_an_accelerator(monkeypatch, scene.tile)
    assert cuda_custom_calls(jnp.linalg.eigh, jnp.eye(3))
