import threading
from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbpolinsar.errors import InputError
from mbpolinsar.invert.registry import METHODS
from mbpolinsar.numerics.batches import batch_size
from mbpolinsar.pipeline import fit
from mbpolinsar.pipeline.execution import devices, job
from mbpolinsar.pipeline.execution.devices import Accelerators
from mbpolinsar.pipeline.execution.plan import DEFAULT_MEMORY, Workload, parse_memory, plan_tiles
from mbpolinsar.pipeline.execution.run import Resources
from mbpolinsar.pipeline.grid import Grid
from mbpolinsar.pipeline.tile_reader import TileReader
from mbpolinsar.recipe import Recipe
from tests.pipeline.helpers import PROBE, SETTINGS, noise_stack

GIB = 2**30
CALL = batch_size(21**2, accelerator=True)


def workload(image, halo=0, stride=1, lattice=(1, 1)):
    grid = Grid(image, (11, 11), (stride, stride))
    reader = TileReader(grid, 7, ("HH", "HV", "VV"), True, halo=(halo, halo), lattice=lattice)
    return Workload(reader, False)


@given(
    image=st.tuples(st.integers(11, 70000), st.integers(11, 9000)),
    halo=st.sampled_from([0, 22]),
    stride=st.sampled_from([1, 11]),
    cores=st.integers(1, 64),
    memory=st.sampled_from([DEFAULT_MEMORY, 8 * DEFAULT_MEMORY]),
)
def test_the_tiles_in_flight_fit_the_budget(image, halo, stride, cores, memory):
    load = workload(image, halo, stride)
    tile, workers = plan_tiles(load, None, None, cores, memory)
    assert 1 <= workers <= cores
    assert workers * load.memory(*np.array(tile)) < memory - 2**29


def test_every_core_is_busy_on_a_middling_scene_and_a_tiny_one_is_not_cut_up():
    assert plan_tiles(workload((300, 300)), None, None, 8, DEFAULT_MEMORY).workers == 8
    assert plan_tiles(workload((12, 12), 22), None, None, 1, DEFAULT_MEMORY) == ((12, 12), 1)


def test_tiles_outweigh_their_halo_and_stop_growing_with_the_scene():
    plans = [
        plan_tiles(workload((n, 8854), 22), None, None, 2, DEFAULT_MEMORY) for n in (6666, 66664)
    ]
    with_halo = [np.prod(np.add(plan.tile, 44)) for plan in plans]
    assert with_halo[1] < 1.8 * np.prod(plans[1].tile)
    assert with_halo[1] < 1.2 * with_halo[0]


def test_a_given_tile_is_kept_or_refused():
    assert plan_tiles(workload((99, 50)), (20, 70), None, 2, DEFAULT_MEMORY) == ((20, 50), 2)
    with pytest.raises(InputError, match="A tile of 4000x4000 needs"):
        plan_tiles(workload((9000, 9000)), (4000, 4000), None, 2, DEFAULT_MEMORY)


def test_budgets_are_read_in_any_usual_unit():
    sizes = [parse_memory(text) for text in ("2GiB", "1.5 gb", "900M", 2**31)]
    assert sizes == [2**31, 1_500_000_000, 900_000_000, 2**31]


@dataclass(frozen=True)
class Gpu:
    id: int
    memory: int = 16 * GIB
    platform = "gpu"
    device_kind = "stand-in"

    def memory_stats(self):
        return {"bytes_limit": self.memory}


def plan_for(monkeypatch, gpus, load, tile=None, **resources):
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: gpus)
    return Resources.of(**resources).plan(load, tile)[0]


@pytest.mark.parametrize("method", ["likelihood", "auto"])
@pytest.mark.parametrize(("stride", "gpus", "memory"), [(1, 1, None), (5, 1, None), (5, 4, "8GiB")])
def test_tiles_fill_the_calls_of_a_gpu(monkeypatch, stride, gpus, memory, method):
    recipe, method = Recipe(window=(11, 11), stride=(stride, stride)), METHODS[method]
    load = workload((20000, 8000), method.halo(recipe)[0], stride, method.lattice(recipe))
    tile, workers = plan_for(monkeypatch, [*map(Gpu, range(gpus))], load, memory=memory)
    cells = np.prod(tile)
    assert cells / (np.ceil(cells / CALL) * CALL) > 0.85
    assert gpus <= workers <= 2 * gpus


@given(
    image=st.tuples(st.integers(11, 70000), st.integers(11, 9000)),
    halo=st.sampled_from([0, 22]),
    stride=st.sampled_from([1, 11]),
    gpus=st.builds(Accelerators, st.integers(1, 8), st.sampled_from([2 * GIB, 40 * GIB])),
    memory=st.sampled_from([DEFAULT_MEMORY, 32 * DEFAULT_MEMORY]),
)
def test_a_plan_for_gpus_fits_the_host_and_each_device(image, halo, stride, gpus, memory):
    load = workload(image, halo, stride)
    tile, workers = plan_tiles(load, None, None, 16, memory, gpus)
    sides, feeders = np.array(tile), min(workers, gpus.number)
    held = feeders * load.memory(*sides, True) + (workers - feeders) * load.reading_memory(*sides)
    assert held < memory - 2**29 and load.device_memory(*sides) <= gpus.memory
    assert 1 <= workers <= 2 * gpus.number


def test_the_smallest_gpu_limits_the_tile_and_reading_overlaps_if_there_is_room(monkeypatch):
    load, small = workload((20000, 8000), stride=11), [Gpu(0), Gpu(1, 2 * GIB)]
    roomy, tight = (
        plan_for(monkeypatch, gpus, load, memory="64GiB") for gpus in ([Gpu(0), Gpu(1)], small)
    )
    assert roomy.workers == tight.workers == 4
    assert load.device_memory(*np.array(tight.tile)) < 2 * GIB
    assert load.device_memory(*np.array(roomy.tile)) > 2 * GIB
    with pytest.raises(InputError, match=r"on the device, which has 2048 MiB.*smaller --tile"):
        plan_for(monkeypatch, small, load, (200, 200), memory="64GiB")


def test_each_gpu_has_one_feeder_while_other_threads_read(monkeypatch):
    gpus, feeding, seen = [Gpu(0), Gpu(1)], [], set()
    all_read, both_fed = threading.Barrier(4, timeout=60), threading.Barrier(2, timeout=60)
    own, place, read = threading.local(), jax.default_device, job.loaded

    def stand_in(device):
        own.device = device
        return place(None if device in gpus else device)

    def read_together(piece):
        all_read.wait()
        return read(piece)

    def run(tile, recipe):
        if own.device in gpus:
            feeding.append(own.device)
            both_fed.wait()
            seen.add(tuple(sorted(gpu.id for gpu in feeding)))
            both_fed.wait()
            feeding.remove(own.device)
        return PROBE.run(tile, recipe)

    monkeypatch.setattr(devices, "find_devices", lambda name=None: gpus)
    monkeypatch.setattr(jax, "default_device", stand_in)
    stand_in.value = None
    monkeypatch.setattr(job, "loaded", read_together)
    result = fit(noise_stack(), SETTINGS, method=replace(PROBE, run=run), tile="12x15")
    assert seen == {(0, 1)} and np.isfinite(result.power).all()
