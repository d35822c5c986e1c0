"""Finding files. Names that differ only in letter case or Unicode form are one name.

Copies between Windows, macOS and Linux change both.
"""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path

from mbpolinsar.errors import SAME_NAME, DataWarning, InputError, folded


class _Entries(Mapping[str, Path]):
    def __init__(self, entries: Iterable[Path]) -> None:
        self._alike: dict[str, list[Path]] = defaultdict(list)
        for entry in entries:
            self._alike[folded(entry.name)].append(entry)

    def __getitem__(self, name: str) -> Path:
        if name not in self:
            raise KeyError(name)
        *others, chosen = self._alike[folded(name)]
        if others:
            message = f"{chosen} hides {others[0].name}: {SAME_NAME}. Keep one."
            warnings.warn(message, DataWarning, stacklevel=2)
        return chosen

    def __contains__(self, name: object) -> bool:
        return folded(str(name)) in self._alike

    def __iter__(self) -> Iterator[str]:
        return iter(self._alike)

    def __len__(self) -> int:
        return len(self._alike)


def _listed(folder: Path) -> list[Path]:
    # Unlike Path.is_dir, this takes any name, however long.
    return sorted(folder.iterdir()) if os.path.isdir(folder) else []  # noqa: PTH112


def files_in(folder: Path) -> Mapping[str, Path]:
    """The visible entries of `folder`, listed by lower-case name and found by any spelling."""
    return _Entries(entry for entry in _listed(folder) if not entry.name.startswith("."))


def _alike(path: Path) -> list[Path]:
    return [entry for entry in _listed(path.parent) if folded(entry.name) == folded(path.name)]


def located(folder: Path, name: str | Path) -> Path:
    """The path that `name` means from `folder`, in any spelling and with either kind of slash."""
    if os.path.lexists(folder / name):
        return folder / name
    for part in Path(str(name).replace("\\", "/")).parts:
        folder = folder / part
        if not os.path.lexists(folder) and len(alike := _alike(folder)) == 1:
            folder = alike[0]
    return folder


def not_found(path: Path, remedy: str = "Check the path.") -> InputError:
    """The error for a path that is no file, with the likeliest cause."""
    text = str(path)
    if os.path.exists(path):  # noqa: PTH110
        return InputError(f"{path} is not a file{', but a folder' * path.is_dir()}. {remedy}")
    if os.path.lexists(path):
        return InputError(f"{path} is a link to {path.readlink()}, which does not exist. {remedy}")
    if re.search(r"(?i)(^|/)((https?|ftp|s3|gs):|vsi[a-z0-9]+)/", text):
        remedy = "Only local, unpacked files are read: download it first."
    elif os.name != "nt" and re.search(r"(^|/)[A-Za-z]:[/\\]", text):
        remedy = "It is a Windows path. Give the file's place on this machine."
    elif re.search(r"[\b\t\n\f\r]", text):
        remedy = "A backslash between double quotes starts an escape: write forward slashes."
    elif "~" in path.parts:
        remedy = "Write the home folder in full, not as ~."
    elif re.search(r"[*?]", path.name):
        remedy = "If that is a pattern, it matched nothing, or was in quotes."
    elif alike := list(filter(os.path.exists, [*_alike(path), located(Path(), path)])):
        remedy = f"But {alike[0]} does: {SAME_NAME}."
    return InputError(f"{path} does not exist. {remedy}")


def existing_paths(paths: Iterable[str | PathLike[str]]) -> list[Path]:
    """`paths`, each of which must exist and be given once."""
    found: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise not_found(path)
        if path.resolve() in found:
            raise InputError(f"{path} is duplicated. Give each acquisition once.")
        found[path.resolve()] = path
    if not found:
        raise InputError("No input was given. Name the product's files or folders.")
    return list(found.values())
