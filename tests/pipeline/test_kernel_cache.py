"""Kernels kept between runs. A new function has nothing in memory, as in a new run."""

import os
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mbpolinsar import keep_compiled_kernels
from mbpolinsar.errors import DataWarning
from mbpolinsar.invert.pair import canopy
from mbpolinsar.models import Geometry, Profile, Tabulated, TwoLayer, Uniform
from mbpolinsar.numerics import kernel_cache
from mbpolinsar.numerics.compiling import compiled
from mbpolinsar.numerics.sums import materialise, summed
from tests.pipeline.test_devices import python

X = np.arange(6, dtype=np.float32).reshape(2, 3)
LOADED, COMPILED = "loaded", "compiled"

RUN = """
import sys, jax, mbpolinsar
from mbpolinsar.models import Geometry, TwoLayer
from mbpolinsar.numerics.compiling import compiled

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
mbpolinsar.keep_compiled_kernels(sys.argv[1])
for device in jax.devices():
    with jax.default_device(device):
        found = compiled(TwoLayer.coherence)(TwoLayer(), 0.1, Geometry(0.7), 0.5)
    print(complex(found), found.device == device)
print(events.count("compile_requests_use_cache") - events.count("cache_hits"))
"""


def run(kernel, *arguments, **static):
    """The result of a kernel's first call in a run, and where its code came from."""
    events = []

    def listen(name, **_):
        events.append(name.rpartition("/")[2])

    jax.monitoring.register_event_listener(listen)
    try:
        anew = compiled(lambda *given, **named: kernel(*given, **named), tuple(static))
        found = anew(*arguments, **static)
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return found, LOADED if "cache_hits" in events else COMPILED


def volume_coherence(profile):
    return run(TwoLayer.coherence, TwoLayer(profile), 0.1, Geometry(0.7), 0.0)


def test_a_later_process_compiles_nothing_on_any_device(tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    first, later = (python(RUN, tmp_path, PYTHONHASHSEED=seed, **flags).split() for seed in "12")
    assert first[:-1] == later[:-1] and first[1] == first[3] == "True"
    assert int(first[-1]) > 0 and later[-1] == "0"


def test_shapes_types_and_static_arguments_each_have_their_own_kernel(folder):
    for expected in (COMPILED, LOADED):
        for values, axis in [(X, 0), (X, 1), (X.T, 0), (X.astype(np.int32), 0)]:
            found, origin = run(summed, values, axis=axis)
            np.testing.assert_array_equal(found, values.sum(axis))
            assert origin == expected and found.dtype == values.dtype


def test_double_precision_has_its_own_kernel(folder):
    assert run(materialise, X.astype(float))[0].dtype == np.float32
    with jax.enable_x64():
        assert run(materialise, X.astype(float))[0].dtype == np.float64


def test_a_model_comes_back_whole_with_its_static_fields(folder):
    for power in [(1.0, 2.0), (1.0, 3.0)] * 2:
        found, origin = run(materialise, TwoLayer(Tabulated(power=power)))
        assert jax.tree.structure(found) == jax.tree.structure(TwoLayer(Tabulated(power=power)))
    assert origin == LOADED


def test_a_users_model_follows_what_it_reads(folder, tmp_path):
    class Fixed(Profile):
        def coherence(self, kz, geometry):
            return jnp.ones_like(kz) * float((tmp_path / "level").read_text()) + 0j

    for level in (0.5, 0.25):
        (tmp_path / "level").write_text(str(level))
        assert volume_coherence(Fixed())[0] == pytest.approx(level)


def test_a_patched_method_or_constant_is_noticed_and_leaves_no_trace(folder, monkeypatch):
    usual = volume_coherence(Uniform())[0], run(canopy.inverse_sinc, 0.75)[0]
    with monkeypatch.context() as patch:
        patch.setattr(Uniform, "coherence", lambda self, kz, geometry: 0.25 + 0j * kz)
        patch.setattr(canopy, "_INVERSE_SINC", [2.0, 2.0])
        assert volume_coherence(Uniform())[0] == pytest.approx(0.25)
        assert run(canopy.inverse_sinc, 0.75)[0] == pytest.approx(1.5)
    assert volume_coherence(Uniform()) == (usual[0], LOADED)
    assert run(canopy.inverse_sinc, 0.75) == (usual[1], LOADED)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:40] + b"?!" + b[42:]]
)
def test_damaged_entries_are_replaced(folder, tmp_path, damage):
    keep_compiled_kernels(tmp_path)  # pytest has reset the warnings' filters
    run(summed, X)
    for entry in folder.glob("*-cache"):
        entry.write_bytes(damage(entry.read_bytes()))
    for is_new_run, expected in [(False, COMPILED), (True, COMPILED), (True, LOADED)]:
        if is_new_run:
            keep_compiled_kernels(tmp_path)
        found, origin = run(summed, X)
        assert found.tolist() == [3, 5, 7] and origin == expected


def test_the_folder_may_vanish_be_impossible_or_be_switched_off(folder, tmp_path):
    run(materialise, X)
    folder.rename(tmp_path / "elsewhere")
    assert run(summed, X)[0].tolist() == [3, 5, 7]
    (tmp_path / "a file").touch()
    for chosen in (tmp_path / "a file" / "cache", "off"):
        assert keep_compiled_kernels(chosen) is None
        assert jax.config.values["jax_compilation_cache_dir"] is None
        assert run(summed, X)[0].tolist() == [3, 5, 7]


@pytest.mark.parametrize(
    ("own", "expected"), [(None, "client"), ("worker", "worker"), ("off", None)]
)
def test_a_worker_follows_its_client_unless_it_has_its_own_choice(
    folder, tmp_path, monkeypatch, own, expected
):
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        keep_compiled_kernels("client")
        choice = kernel_cache.cache_choice()
        keep_compiled_kernels("off")
        assert kernel_cache.cache_choice() is None
        kernel_cache.follow_choice(choice)
        assert kernel_cache.cache_folder() is None

        patch.setattr(kernel_cache, "_choice", None)  # as in a new process
        patch.delenv("MBPOLINSAR_CACHE")
        if own:
            patch.setenv("MBPOLINSAR_CACHE", own)
        kernel_cache.follow_choice(choice)
        assert kernel_cache.cache_folder() == (expected and tmp_path / expected / folder.name)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_the_folder_is_private_or_else_not_used(folder, tmp_path):
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    with pytest.warns(DataWarning, match="other users can write"):
        assert keep_compiled_kernels(tmp_path) is None


def test_the_longest_unused_entries_make_room_and_other_files_stay(folder, tmp_path, monkeypatch):
    entries = [folder / f"jit_kernel-{number:064x}-cache" for number in range(3)]
    for age, path in enumerate([*entries, folder / "notes.txt"]):
        path.write_bytes(zlib.compress(b"code"))
        os.utime(path, (1000 - age, 1000 - age))
    os.utime(entries[2], (2000, 998))  # the oldest was read last
    with monkeypatch.context() as patch:
        patch.setattr(kernel_cache, "MOST_BYTES", 2 * 4096)
        keep_compiled_kernels(tmp_path)
    assert [entry.exists() for entry in entries] == [True, False, True]
    assert (folder / "notes.txt").exists()
