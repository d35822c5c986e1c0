"""A manifest of several measurements, told apart by plant and by date."""

import re
import unicodedata
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from mbpolinsar.errors import SAME_NAME, DataWarning, InputError, folded
from mbpolinsar.io.manifest import (
    LABELS,
    Entry,
    Row,
    are_measurements,
    entries,
    grouped,
    read_rows,
)
from mbpolinsar.io.text import read_text

_YEAR_FIRST = r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
_DAY_FIRST = r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})"


class Measurement(NamedTuple):
    """Its `time`, `plant` and geometry, as far as given; and its sweeps, or a file of its own."""

    labels: dict[str, Any]
    source: list[Entry] | Path


def read_series_manifest(path: Path) -> list[Measurement]:
    """The measurements, plant by plant and in the order of time.

    The rows of one plant and day are one measurement, unless their times divide them into several.
    """
    rows = read_rows(path, series=True)
    if not rows[0].cells.keys() & LABELS:
        raise InputError(f"{path} is not a series. Add a column date, day or plant.")
    if not all(row.cells.get("plant", "").isascii() for row in rows):
        read_text(path)  # refuses a legacy code page, a guess at which could garble the names
    if len({getattr(_time(row), "tzinfo", None) is None for row in rows}) > 1:
        raise InputError(f"{path}: only some times have a time zone. Give it for all, or none.")
    found = []
    for plant in _plants(rows):
        for day in grouped(sorted(plant, key=_time), _day):
            parts = grouped(day, _time)
            if "height" in day[0].cells:
                groups = parts if are_measurements(parts) else [day]
                found += [Measurement(_labels(group), entries(group)) for group in groups]
            else:
                found += [Measurement(_labels([row]), row.file()) for row in day]
    return found


def _plants(rows: list[Row]) -> list[list[Row]]:
    """The rows of each plant, under the first spelling of its name."""
    for row in rows:
        if row.cells.get("plant") == "":
            raise InputError(f"{row.where} names no plant. Fill it in on every row.")
    plants = []
    for alike in grouped(rows, lambda row: folded(row.cells.get("plant", ""))):
        spellings = grouped(alike, lambda row: row.cells.get("plant"))
        if len(spellings) == 1:
            plants.append(alike)
            continue
        first, second = (group[0].cells["plant"] for group in spellings[:2])
        # One plant is not measured twice at the same time and place.
        slots = [{(_time(r), "height" in r.cells and r.position()) for r in g} for g in spellings]
        apart = sum(map(len, slots)) > len(set().union(*slots))
        outcome = "two plants, since both were measured at once" if apart else "one plant"
        message = f"'{first}' and '{second}' are taken as {outcome}: {SAME_NAME}."
        warnings.warn(f"{spellings[1][0].where}: {message}", DataWarning, stacklevel=3)
        renamed = [row._replace(cells=row.cells | {"plant": first}) for row in alike]
        plants += spellings if apart else [renamed]
    return plants


def _time(row: Row) -> Any:
    """A datetime or a day's number; 0 without such a column."""
    stamp = " ".join(row.labels(["date", "time"])).strip()
    if "day" in row.cells and "date" not in row.cells:
        return row.number("day")
    return parse_time(stamp, row.where) if row.cells.keys() & {"date", "time"} else 0


def _day(row: Row) -> Any:
    time = _time(row)
    return time.date() if isinstance(time, datetime) else time


def parse_time(text: str, where: str) -> datetime:
    """A date, year first or as 31.05.2026, with any time of day."""
    plain = unicodedata.normalize("NFKC", text).lstrip("'").upper()
    if match := re.match(_YEAR_FIRST, plain) or re.match(_DAY_FIRST, plain):
        clock = re.sub(r"^[T ]+(?=\d:)", " 0", re.sub(" +", " ", plain[match.end() :]))
        plain = f"{match['year']}-{match['month']:0>2}-{match['day']:0>2}{clock}"
    try:
        return datetime.fromisoformat(plain)
    except ValueError:
        raise InputError(
            f"{where}: '{text}' is not a date that reads one way only. Write 2026-05-31 or "
            "2026-05-31 14:30, or number the days in a column `day`."
        ) from None


def time_text(time: datetime) -> str:
    """ISO 8601, in UTC if `time` has a zone, and without the time of day at midnight."""
    time = time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
    return time.isoformat().removesuffix("T00:00:00")


def _labels(rows: list[Row]) -> dict[str, Any]:
    first, labels = rows[0], dict[str, Any]()
    if "plant" in first.cells:
        labels["plant"] = first.cells["plant"]
    if first.cells.keys() & {"date", "day", "time"}:
        time = _time(first)
        labels["time"] = time_text(time) if isinstance(time, datetime) else time
    for role in ("ground_range", "reference_height"):
        for row in (row for row in rows if row.cells.get(role)):
            if labels.setdefault(role, row.number(role)) != row.number(role):
                raise InputError(
                    f"{row.where}: the {role.replace('_', ' ')} changes within one measurement."
                )
    return labels
