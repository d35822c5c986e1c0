"""Fit tiles on a dask.distributed cluster."""

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from dask.base import get_scheduler

from mbpolinsar.errors import InputError
from mbpolinsar.pipeline.execution.devices import Accelerators, describe_devices, find_accelerators
from mbpolinsar.pipeline.execution.graph import TileTasks
from mbpolinsar.pipeline.execution.schedule import Deliver, Schedule
from mbpolinsar.pipeline.grid import Box

_WAIT_FOR_WORKER = 300  # s; a batch system may take a while to start one
_RECOUNT = 1  # s; new workers wait no longer for tiles
_LOST = "the Dask scheduler was lost"


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A `distributed.Client` for an address; a client or None as it is."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs an extra: pip install 'mbpolinsar[cluster]'.") from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
        ) from None
    with client:
        yield client


def current_client() -> Any:
    """The `distributed.Client` that Dask would compute with, if there is one."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "submit") else None


def cluster_capacity(client: Any, device: str | None) -> tuple[int, Accelerators | None, str]:
    """A cluster's threads, its accelerators and a description, going by one worker's devices."""
    try:
        own, text = client.submit(_devices, device, pure=False).result(_WAIT_FOR_WORKER)
    except TimeoutError:
        raise InputError("No worker has joined the Dask scheduler. Start one.") from None
    accelerators = own and own._replace(number=own.number * max(len(client.nthreads()), 1))
    return _threads(client), accelerators, f"{text} on a Dask cluster"


def _devices(name: str | None) -> tuple[Accelerators | None, str]:
    return find_accelerators(name), describe_devices(name)


def run_on_cluster(
    client: Any, workers: int | None, schedule: Schedule, boxes: Sequence[Box], deliver: Deliver
) -> None:
    """A `Runner` for `workers` tiles at a time, or as many as the cluster has threads by then.

    The tiles of a worker that dies are fitted again by the others.
    """
    from distributed import KilledWorker

    builder, turns = TileTasks(schedule), iter(range(len(boxes)))
    running: set[Any] = set()
    finished: SimpleQueue[Any] = SimpleQueue()
    while True:
        # Few tiles are in flight, so that results cannot pile up on the workers or here.
        room = 2 * (workers or _threads(client)) - len(running)
        for turn in islice(turns, max(room, 0)):
            key = f"tile-{uuid4().hex}"
            graph = builder.graph(key, [builder.task(key, boxes[turn], turn)])
            running.add(future := client.get(graph.cull({key}), key, sync=False))
            future.add_done_callback(finished.put)
        if not running:
            return
        try:
            running.remove(future := finished.get(timeout=_RECOUNT))
            block = future.result()
        except Empty:
            continue
        except KilledWorker:
            raise OSError("one tile killed several workers (try a smaller --tile)") from None
        except CancelledError:
            raise ConnectionError(_LOST) from None
        deliver(block)


def _threads(client: Any) -> int:
    if client.status != "running":
        raise ConnectionError(_LOST)
    try:
        return max(sum(client.nthreads().values()), 1)
    except OSError:
        raise ConnectionError(_LOST) from None
