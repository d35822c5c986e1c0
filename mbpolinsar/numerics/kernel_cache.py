"""The folder in which compiled kernels are kept between runs."""

import os
import re
import sys
import threading
import warnings
from contextlib import suppress
from importlib import import_module
from os import PathLike
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from mbpolinsar.errors import DataWarning

MOST_BYTES = 512 * 2**20
# JAX's entries, and those of earlier releases. Nothing else is ever deleted.
_ENTRY = re.compile(r"[0-9a-f]{64}\.kernel.*|.+-[0-9a-f]{64}-(cache|atime)")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # how its frames begin

_folder: Path | None = None
_choice: str | None = None  # the last call's folder, "off", or "" for the user's cache folder
_choosing = threading.Lock()


def keep_compiled_kernels(folder: str | PathLike[str] | None = None) -> Path | None:
    """Keep kernels on disk from now on, so that later runs need not compile them.

    The commands do this by themselves. It switches on JAX's persistent compilation cache, a global
    setting. Every run traces its kernels, and compiles only those whose program has changed. The
    cache is safe to delete.

    Args:
        folder: Where to keep them; by default `MBPOLINSAR_CACHE`, or else the user's cache folder.
            "off" keeps none.

    Returns:
        The private subfolder that is used, or None if there is none, as on a read-only disk.
    """
    global _folder, _choice
    chosen = os.environ.get("MBPOLINSAR_CACHE") if folder is None else os.fspath(folder)
    jax_folder = jax.config.values["jax_compilation_cache_dir"]
    if _folder is not None and jax_folder == str(_folder):
        jax_folder = None
    _folder = None if chosen is not None and chosen.lower() in ("", "0", "off") else _made(chosen)
    _choice = "off" if _folder is None else str(_folder.parent) if chosen else ""
    if _folder is not None:
        if not jax_folder or (chosen and chosen != jax_folder):
            jax_folder = str(_folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # A damaged entry or a full disk only costs a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        _tidy(_folder)
    if jax_folder != jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", jax_folder)
        compilation_cache.reset_cache()
    return _folder


def cache_folder() -> Path | None:
    """Where kernels are being kept, if anywhere."""
    return _folder


def cache_choice() -> str | None:
    """What `follow_choice` needs to keep kernels as this process does; None if it keeps none."""
    return None if _folder is None else _choice


def follow_choice(choice: str | None) -> None:
    """On a cluster's worker: keep kernels as its client does, unless it has a choice of its own."""
    with _choosing:
        if choice is not None and _choice is None:
            keep_compiled_kernels(None if "MBPOLINSAR_CACHE" in os.environ else choice or None)


def _made(chosen: str | None) -> Path | None:
    """A folder for this user alone: whoever can write compiled code there can run it as them."""
    name = f"kernels-{os.getuid()}" if hasattr(os, "getuid") else "kernels"
    if sys.version_info >= (3, 14):  # JAX packs its entries otherwise there, under the same names
        name += "-zstd"
    try:
        folder = (Path(chosen).expanduser() if chosen else _user_cache()).absolute() / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        is_private = _is_private(folder.stat())
    except (OSError, RuntimeError):
        return None
    if not is_private:
        message = f"Compiled kernels are not kept: other users can write to {folder}. Delete it."
        warnings.warn(message, DataWarning, stacklevel=3)
    return folder if is_private and os.access(folder, os.W_OK) else None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def _user_cache() -> Path:
    variable = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (Path(variable) if variable else Path.home() / usual) / "mbpolinsar"


def _tidy(folder: Path) -> None:
    """Delete damaged entries, and beyond `MOST_BYTES` those that have gone unused for longest.

    JAX writes an entry in place and never replaces one, so what a killed run or a full disk cut
    short would be compiled again in every run. Each entry is checked once after it is written.
    """
    with suppress(OSError):  # another run may be doing the same
        mark = folder / "checked"
        checked = mark.stat().st_mtime if mark.exists() else 0
        mark.touch()
        entries = [(e.stat(), Path(e.path)) for e in os.scandir(folder) if _ENTRY.fullmatch(e.name)]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        kept = 0
        for status, path in entries:
            kept += max(status.st_size, 4096)
            if kept > MOST_BYTES or (status.st_mtime >= checked and _is_damaged(path)):
                path.unlink(missing_ok=True)


def _is_damaged(entry: Path) -> bool:
    """Whether it fails to unpack. JAX packs with Zstandard where it has that, else with zlib."""
    if not entry.name.endswith("-cache"):
        return False
    packed = entry.read_bytes()
    zstandard = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
    try:
        import_module(zstandard if packed.startswith(_ZSTANDARD) else "zlib").decompress(packed)
    except ImportError:  # another environment wrote it
        return False
    except Exception:  # each library has its own
        return True
    return False
