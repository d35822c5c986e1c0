"""What holds for every method in the table."""

import re
import sys
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mbpolinsar.invert.auto.single_baseline import PAIR_AUTO
from mbpolinsar.invert.registry import METHODS
from mbpolinsar.models import TwoLayer
from mbpolinsar.numerics import compiling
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


def recorded_calls(monkeypatch, work):
    """The kernel, arguments and keywords of each call that `work` makes to a compiled kernel."""
    calls, compiled = [], compiling.compiled

    def recording(kernel, static=()):
        def call(*arguments, **keywords):
            calls.append((kernel, arguments, keywords))
            return compiled(kernel, static)(*arguments, **keywords)

        return call

    with monkeypatch.context() as patch:
        replace_everywhere(patch, "compiled", recording)
        work()
    return calls


def lowered_for_cuda(monkeypatch, work):
    """The names of the kernels of `work`, each of which must lower without library calls."""
    calls = {kernel: rest for kernel, *rest in reversed(recorded_calls(monkeypatch, work))}
    replace_everywhere(monkeypatch, "on_accelerator", lambda: True)
    for kernel, (arguments, keywords) in calls.items():
        assert not cuda_custom_calls(partial(kernel, **keywords), *arguments), kernel.__name__
    return {kernel.__name__ for kernel in calls}


def test_every_kernel_lowers_for_cuda_without_library_calls(monkeypatch):
    names = lowered_for_cuda(monkeypatch, lambda: [fitted(name, tile=99) for name in METHODS])
    assert {"sample_covariance", "_fit_prepared", "_maximise"} <= names
    assert cuda_custom_calls(jnp.linalg.eigh, jnp.eye(3)), "the search misses library calls"


def test_the_pair_fit_lowers_for_cuda_without_library_calls(monkeypatch):
    names = lowered_for_cuda(monkeypatch, lambda: fitted("auto", pair=(0, 3), tile=99))
    assert {"observe_cells", "_descend", "_helped", "_finish"} <= names


def test_the_pair_fit_fetches_only_its_nodes_and_its_result_from_the_device(monkeypatch):
    scene = open_scene(forest(), {"window": 7, "pair": (0, 3)})
    tile, fetched, fetch = scene.lattice((1, 1), (-20, -20, 84, 88)), [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: fetched.append(tree) or fetch(tree))
    calls = recorded_calls(monkeypatch, lambda: PAIR_AUTO.run(tile, scene.recipe))
    assert len(fetched) == 2 and len(fetched[1]) > 1
    arrays = [leaf for _, given, _ in calls for leaf in jax.tree.leaves(given) if np.ndim(leaf)]
    assert arrays and all(isinstance(array, jax.Array) for array in arrays)
