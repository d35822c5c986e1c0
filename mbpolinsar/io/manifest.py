"""The CSV list of a measurement's files, however a spreadsheet saved it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mbpolinsar.errors import InputError
from mbpolinsar.io.text import read_text

HEADER = "file,antenna_height_m,azimuth_deg"

# Matched against a heading in lower case without its punctuation; the group is the unit.
_HEADINGS = {
    "file": r"(?:file(?:name)?|path)()",
    "height": r"(?:antenna)?height(m|cm|mm|)",
    "angle": r"(?:azimuth|turntable|roll|angle)(?:angle)?(deg|degrees|rad|)",
}
_UNITS = {"cm": 1e-2, "mm": 1e-3, "rad": 180 / math.pi}
_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"


class Entry(NamedTuple):
    """One sweep: its file, the antenna's height (m) and the turntable's angle (degrees)."""

    path: Path
    height: float
    angle: float


class _Column(NamedTuple):
    position: int
    unit: str


def read_manifest(path: Path) -> list[Entry]:
    """The entries of a manifest, with paths taken from its folder. Without an angle column, 0."""
    rows, header, columns = _table(read_text(path, legacy=True), path)
    entries: dict[tuple[float, float], Entry] = {}
    for line, cells in rows:
        if not any(cells) or cells == header:
            continue
        if cells[0].startswith("#") and not (path.parent / cells[0][:200]).is_file():
            continue
        where = f"{path}, line {line}"
        if any(cells[len(header) :]):
            raise InputError(
                f"{where} has more cells than the header. With decimal commas, separate the "
                "columns by semicolons."
            )
        cells += [""] * len(header)
        height = _number(cells, columns["height"], "antenna height", where)
        angle = _number(cells, columns["angle"], "angle", where) if "angle" in columns else 0.0
        if (height, angle) in entries:
            remedy = "Keep one" if "angle" in columns else "Add a column azimuth_deg"
            raise InputError(
                f"{where} is a second sweep at {height:g} m and {angle:g} degrees. {remedy}."
            )
        file = _existing(path.parent, cells[columns["file"].position], where)
        entries[height, angle] = Entry(file, height, angle)
    if not entries:
        raise InputError(f"{path} lists no files. Add a row for each sweep under its header.")
    return list(entries.values())


def _table(
    text: str, path: Path
) -> tuple[Iterator[tuple[int, list[str]]], list[str], dict[str, _Column]]:
    """The rows below the header, which is the first line that any delimiter splits into one."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = iter([(reader.line_num, [_trimmed(cell) for cell in row]) for row in reader])
        except csv.Error:
            continue
        for line, cells in rows:
            matches = [
                (role, _Column(position, match[1]))
                for position, cell in enumerate(cells)
                for role, pattern in _HEADINGS.items()
                if (match := re.fullmatch(pattern, re.sub("[^a-z]", "", cell.lower())))
            ]
            columns = dict(matches)
            if {"file", "height"} <= columns.keys():
                if len(columns) < len(matches):
                    raise InputError(f"{path}, line {line}: two columns mean the same. Keep one.")
                return rows, cells, columns
    raise InputError(f"{path} has no header row. Begin it with: {HEADER}")


def _trimmed(cell: str) -> str:
    return re.sub("[\u200b\ufeff]", "", cell).strip()


def _number(cells: list[str], column: _Column, name: str, where: str) -> float:
    cell = cells[column.position]
    text = unicodedata.normalize("NFKC", cell).lower().replace("\N{MINUS SIGN}", "-").lstrip("'")
    unit = column.unit or ("deg" if name == "angle" else "m")
    suffix = "deg|degrees|\N{DEGREE SIGN}" if unit.startswith("deg") else unit
    match = re.fullmatch(rf"({_NUMBER})\s*(?:{suffix})?", text)
    value = float(match[1].replace(",", ".")) if match else math.nan
    if not math.isfinite(value):
        raise InputError(f"{where}: the {name} '{cell}' is not a number in {unit}. Correct it.")
    return round(value * _UNITS.get(unit, 1.0), 9)


def _existing(folder: Path, name: str, where: str) -> Path:
    """The file `name`, allowing for backslashes and for a system that ignores letter case."""
    if not name:
        raise InputError(f"{where} names no file. Fill it in, or delete the row.")
    relative = Path(name.replace("\\", "/"))
    found = folder
    for part in relative.parts:
        if not (found / part).exists() and found.is_dir():
            alike = [
                entry.name for entry in found.iterdir() if _folded(entry.name) == _folded(part)
            ]
            part = alike[0] if len(alike) == 1 else part
        found = found / part
    if not found.is_file():
        raise InputError(
            f"{where}: the file {folder / relative} does not exist. "
            "Names are relative to the manifest's folder."
        )
    return found


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
