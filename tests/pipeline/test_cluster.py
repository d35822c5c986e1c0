import os
from contextlib import contextmanager

import pytest
import xarray as xr

from mbpolinsar.numerics.kernel_cache import cache_folder
from mbpolinsar.pipeline import fit
from tests.pipeline.helpers import FLAGS, SETTINGS, noise_stack

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("probe")]


@contextmanager
def local_cluster(workers, **options):
    options |= {"threads_per_worker": 1, "memory_limit": 0, "silence_logs": 50}
    with (
        distributed.LocalCluster(
            n_workers=workers, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


def test_the_command_fits_on_a_cluster(client, cli, stack_file, tmp_path):
    output = tmp_path / "out.zarr"
    flags = *FLAGS, "--tile", "7x8", "--scheduler", client.scheduler.address
    code, out, _ = cli("fit", stack_file, "-o", output, *flags)
    assert code == 0
    assert "on a Dask cluster" in out
    xr.testing.assert_equal(xr.load_dataset(output), fit(stack_file, SETTINGS, tile="7x8"))


def test_a_stack_held_by_the_cluster_is_fitted_there(client, tmp_path):
    expected = fit(noise_stack(), SETTINGS, tile="7x8")
    with client.as_current():
        stack = client.persist(noise_stack().chunk(azimuth=9))
        xr.testing.assert_equal(fit(stack, SETTINGS, tile="7x8").compute(), expected)
        with fit(stack, SETTINGS, tile="7x8", output=tmp_path / "out.nc") as streamed:
            xr.testing.assert_equal(streamed, expected)


def test_a_worker_killed_mid_run_costs_nothing_but_time(client, tmp_path):
    stack, victim = noise_stack((70, 80)), psutil.Process(min(client.run(os.getpid).values()))
    killed_at = []

    def kill_once(done, total):
        if done > total / 5 and not killed_at:
            victim.kill()
            killed_at.append(done / total)

    settings = SETTINGS | {"tile": "7x8"}
    address = client.scheduler.address
    with fit(
        stack, settings, output=tmp_path / "a.nc", scheduler=address, progress=kill_once
    ) as result:
        xr.testing.assert_equal(result, fit(stack, settings))
    assert killed_at[0] < 0.3
    assert victim.pid not in client.run(os.getpid).values()


def test_a_worker_that_joins_later_gets_tiles_and_keeps_its_kernels(folder, monkeypatch):
    for name in ("MBPOLINSAR_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    sent, in_flight = [], []

    def grow_once(done, total):
        in_flight.append(len(sent) - done // 56)
        if done and len(client.nthreads()) == 1:
            client.cluster.scale(2)
            client.wait_for_workers(2)

    with local_cluster(1) as client:
        get = client.get
        monkeypatch.setattr(client, "get", lambda *a, **k: sent.append(1) or get(*a, **k))
        fit(noise_stack((35, 40)), SETTINGS, tile="7x8", scheduler=client, progress=grow_once)
        assert list(client.run(cache_folder).values()) == [folder, folder]
    # Two for each thread, less the one that has just arrived.
    assert in_flight[1] == 1 and max(in_flight) == 3
    assert list(folder.glob("jit_sample_covariance-*"))


def test_a_lost_scheduler_ends_the_fit():
    def stop(done, total):
        if done:
            client.cluster.close()

    with local_cluster(1) as client, pytest.raises(ConnectionError, match="scheduler was lost"):
        fit(noise_stack(), SETTINGS, tile="7x8", scheduler=client.scheduler.address, progress=stop)
