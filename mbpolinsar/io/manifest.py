"""The CSV list of a measurement's files, however a spreadsheet saved it."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mbpolinsar.errors import DataWarning, InputError, folded
from mbpolinsar.io.paths import located, not_found
from mbpolinsar.io.table import Table, find_table, padded, parse_number
from mbpolinsar.io.text import read_text

HEADER = "file,antenna_height_m,azimuth_deg"

# Matched against a heading in lower case without its punctuation; the group is the unit.
_HEADINGS = {
    "file": r"(?:file(?:name)?|path)()",
    "height": r"(?:antenna)?height(m|cm|mm|)",
    "angle": r"(?:azimuth|turntable|roll|angle)(?:angle)?(deg|degrees|rad|)",
}
# Columns of a series. One measurement may have them too, with anything in them.
_SERIES_HEADINGS = {
    "plant": r"plant(?:id|name)?()",
    "date": r"date()",
    "day": r"days?()",
    "time": r"(?:time(?:stamp)?|datetime)()",
    "ground_range": r"groundrange(m|cm|mm|)",
    "reference_height": r"referenceheight(m|cm|mm|)",
}
LABELS = ("plant", "date", "day", "time")
_UNITS = {"cm": 1e-2, "mm": 1e-3, "rad": 180 / math.pi}


class Entry(NamedTuple):
    """One sweep: its file, the antenna's height (m) and the turntable's angle (degrees)."""

    path: Path
    height: float
    angle: float


class Row(NamedTuple):
    """A line of a manifest: the text and the heading's unit of each known column."""

    folder: Path
    where: str
    cells: dict[str, str]
    units: dict[str, str]

    def number(self, role: str) -> float:
        """The cell in metres or degrees, or as it stands for a day."""
        name = "antenna height" if role == "height" else role.replace("_", " ")
        unit = self.units[role] or {"angle": "deg", "day": "days"}.get(role, "m")
        return _number(self.cells[role], unit, name, self.where)

    def position(self) -> tuple[float, float]:
        """Antenna height and angle. Without an angle column, the angle is 0."""
        return self.number("height"), self.number("angle") if "angle" in self.cells else 0.0

    def file(self) -> Path:
        return _existing(self.folder, self.cells["file"], self.where)

    def labels(self, roles: Sequence[str] = LABELS) -> tuple[str, ...]:
        return tuple(self.cells.get(role, "") for role in roles)


def read_manifest(path: Path) -> list[Entry]:
    """The entries of one measurement's manifest, with paths taken from its folder."""
    rows = read_rows(path)
    if lists_series(rows):
        raise InputError(
            f"{path} lists a series of measurements. Use `fit_sweep_series` or `read_sweep_series`."
        )
    found = entries(rows)
    keys = (partial(Row.labels, roles=LABELS[:count]) for count in (3, 4))
    if len(grouped(rows, lambda row: folded(*row.labels(["plant"])))) > 1 or any(
        are_measurements(grouped(rows, key)) for key in keys
    ):
        warnings.warn(
            f"{path} is read as one measurement, although its plants or dates differ. "
            "For a series, give --series (`fit_sweep_series`).",
            DataWarning,
            stacklevel=2,
        )
    return found


def read_rows(path: Path, series: bool = False) -> list[Row]:
    """The rows that list files. For a `series`, no column of its own may appear twice."""
    lines, header, columns = _table(read_text(path, legacy=True), path, series)
    units, rows = {role: column.unit for role, column in columns.items()}, []
    for line, cells in lines:
        if not any(cells) or cells == header:
            continue
        if cells[0].startswith("#") and not (path.parent / cells[0][:200]).is_file():
            continue
        where = f"{path}, line {line}"
        cells = padded(cells, header, where)
        known = {role: cells[column.position] for role, column in columns.items()}
        rows.append(Row(path.parent, where, known, units))
    if not rows:
        raise InputError(f"{path} lists no files. Add a row for each sweep under its header.")
    return rows


def entries(rows: list[Row]) -> list[Entry]:
    """The sweeps of one measurement, in which no position may repeat."""
    found: dict[tuple[float, float], Entry] = {}
    for row in rows:
        height, angle = row.position()
        if (height, angle) in found:
            column = "Add a column azimuth_deg, with the angle or a lateral position's number"
            remedy = "Keep one" if "angle" in row.cells else column
            raise InputError(
                f"{row.where} is a second sweep at {height:g} m and {angle:g} degrees. {remedy}."
            )
        found[height, angle] = Entry(row.file(), height, angle)
    return list(found.values())


def grouped(rows: list[Row], key: Callable[[Row], Hashable]) -> list[list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return list(groups.values())


def lists_series(rows: list[Row]) -> bool:
    """Whether the rows have no heights, or repeat a position under another plant or time."""
    if "height" not in rows[0].cells:
        return True
    return any(len(grouped(same, Row.labels)) > 1 for same in grouped(rows, Row.position))


def are_measurements(groups: list[list[Row]]) -> bool:
    """Whether each group has a baseline of its own, and they are more than one turn's parts."""
    positions = [row.position() for group in groups for row in group]
    heights = {frozenset(row.number("height") for row in group) for group in groups}
    distinct = len(heights) > 1 or len(set(positions)) < len(positions)
    return distinct and min(map(len, heights)) > 1


def _table(text: str, path: Path, series: bool) -> Table:
    headings, repeatable = _HEADINGS | _SERIES_HEADINGS, () if series else _SERIES_HEADINGS
    for is_header in (_lists_sweeps, _lists_measurements):
        if table := find_table(text, path, headings, is_header, repeatable):
            return table
    raise InputError(f"{path} has no header row. Begin it with: {HEADER}")


def _lists_sweeps(roles: Collection[str]) -> bool:
    return "file" in roles and "height" in roles


def _lists_measurements(roles: Collection[str]) -> bool:
    """Failing a column of heights, each row of a series names a whole measurement."""
    return "file" in roles and "angle" not in roles and any(role in roles for role in LABELS)


def _number(cell: str, unit: str, name: str, where: str) -> float:
    suffix = "deg|degrees|\N{DEGREE SIGN}" if unit.startswith("deg") else unit
    value = parse_number(cell, suffix)
    if not math.isfinite(value):
        raise InputError(f"{where}: the {name} '{cell}' is not a number in {unit}. Correct it.")
    return round(value * _UNITS.get(unit, 1.0), 9)


def _existing(folder: Path, name: str, where: str) -> Path:
    if not name:
        raise InputError(f"{where} names no file. Fill it in, or delete the row.")
    found = located(folder, name)
    if not (found.is_file() or (found.suffix.lower() == ".zarr" and found.is_dir())):
        error = not_found(found, "Names are relative to the manifest's folder.")
        raise InputError(f"{where}: the file {error}")
    return found
