"""The JAX devices that a fit runs on."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import jax

from mbpolinsar.errors import InputError

_busy: set[jax.Device] = set()  # the accelerators that a thread is feeding
_released = threading.Condition()


class Accelerators(NamedTuple):
    """How many there are, and the bytes that JAX may use on the smallest."""

    number: int
    memory: float


def chosen_device() -> str | None:
    """The name of JAX's default device if the user set one, which other threads would not see."""
    chosen = jax.default_device.value
    if not isinstance(chosen, jax.Device):
        return chosen
    return f"{chosen.platform}:{jax.local_devices(backend=chosen.platform).index(chosen)}"


def require_platform() -> None:
    """Refuse an environment that confines JAX to a platform which it cannot start."""
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError):
        for name in ("JAX_PLATFORMS", "JAX_PLATFORM_NAME"):
            if value := os.environ.get(name):
                raise InputError(
                    f"{name} is '{value}', but JAX cannot start that on this machine. Unset {name} "
                    "to use the best device here, or set it to cpu."
                ) from None
        raise


def find_devices(name: str | None = None) -> list[jax.Device]:
    """This machine's devices of a kind ("cpu", "gpu"; by default the best), or one ("gpu:1")."""
    require_platform()
    if name is None or name.lower() == "auto":
        return jax.local_devices()
    kind, _, index = name.strip().lower().partition(":")
    try:
        devices = jax.local_devices(backend=kind or "?")
    except RuntimeError:
        remedy = (
            "Install the `cuda` extra (pip install 'mbpolinsar[cuda]') and check the driver, or use"
            if kind in ("gpu", "cuda")
            else "Use"
        )
        raise InputError(
            f"JAX finds no '{kind}' device here. {remedy} --device {jax.default_backend()}."
        ) from None
    if not index:
        return devices
    if not index.isdecimal() or int(index) >= len(devices):
        raise InputError(
            f"There is no device '{name}'. Choose {kind}:0 to {kind}:{len(devices) - 1}."
        )
    return [devices[int(index)]]


def find_accelerators(name: str | None = None) -> Accelerators | None:
    """What `find_devices` finds, unless those are CPUs."""
    devices = find_devices(name)
    if devices[0].platform == "cpu":
        return None
    limits = [(device.memory_stats() or {}).get("bytes_limit", float("inf")) for device in devices]
    return Accelerators(len(devices), min(limits))


@contextmanager
def device_for_tile(name: str | None, turn: int) -> Iterator[jax.Device]:
    """The CPU device whose `turn` it is, or the first accelerator that no other thread feeds.

    A second tile on an accelerator would only queue behind the first, and take its memory.
    """
    devices = find_devices(name)
    if devices[0].platform == "cpu":
        yield devices[turn % len(devices)]
        return
    with _released:
        device = _released.wait_for(lambda: [each for each in devices if each not in _busy])[0]
        _busy.add(device)
    try:
        yield device
    finally:
        with _released:
            _busy.remove(device)
            _released.notify_all()


def describe_devices(name: str | None = None) -> str:
    """Such as "cpu" or "2 x gpu (NVIDIA A100)"."""
    devices = find_devices(name)
    platform, kind = devices[0].platform, devices[0].device_kind
    text = platform if kind.lower() == platform else f"{platform} ({kind})"
    return text if len(devices) == 1 else f"{len(devices)} x {text}"


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def physical_memory() -> float:
    """Bytes, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return float("inf")


def release_freed_memory() -> None:
    """Return to the system what glibc keeps after a compilation: hundreds of megabytes."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
