"""Tables of numbers in text files, however a spreadsheet saved them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mbpolinsar.errors import InputError

DELIMITERS = ",;\t|"
_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_LONGEST_PREAMBLE = 1000  # rows above the header


class TableColumn(NamedTuple):
    position: int
    unit: str


class Table(NamedTuple):
    """The trimmed cells of each row below the header, with its line number; columns by role."""

    rows: Iterator[tuple[int, list[str]]]
    header: list[str]
    columns: dict[str, TableColumn]


def heading_key(heading: str) -> str:
    """A heading in lower case, without its spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def find_table(
    text: str,
    path: Path,
    headings: Mapping[str, str],
    is_header: Callable[[Collection[str]], bool],
    repeatable: Collection[str] = (),
    delimiters: str = DELIMITERS,
) -> Table | None:
    """The table whose header is the first line that any delimiter splits into one.

    `headings` holds a pattern for each role, matched against `heading_key`; its group is the unit.
    `is_header` says whether the roles found in a line suffice. Only the roles that are `repeatable`
    may have several columns, of which the last counts. A space among the `delimiters` stands for
    any run of blanks.
    """
    for delimiter in delimiters:
        with suppress(_UnreadableRowError):
            if table := table_in(
                _rows(text, delimiter, path), path, headings, is_header, repeatable
            ):
                return table._replace(rows=_complete(table, path)) if delimiter == " " else table
    return None


def table_in(
    rows: Iterator[tuple[int, list[str]]],
    path: Path,
    headings: Mapping[str, str],
    is_header: Callable[[Collection[str]], bool],
    repeatable: Collection[str] = (),
) -> Table | None:
    """As `find_table`, in numbered rows that are split already."""
    for _, (line, cells) in zip(range(_LONGEST_PREAMBLE), rows, strict=False):
        matches = [
            (role, TableColumn(position, match[1] or ""))
            for position, key in enumerate(map(heading_key, cells))
            for role, pattern in headings.items()
            if (match := re.fullmatch(pattern, key))
        ]
        columns = dict(matches)
        if not is_header(columns.keys()):
            continue
        for role, column in matches:
            if column != columns[role] and role not in repeatable:
                raise InputError(
                    f"{path}, line {line}: two columns mean the same, "
                    f"'{cells[column.position]}' and '{cells[columns[role].position]}'. Keep one."
                )
        return Table(rows, cells, columns)
    return None


def _complete(table: Table, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Between blanks, a missing cell would put the others under the wrong headings."""
    for line, cells in table.rows:
        if cells and not cells[0].startswith("#") and len(cells) != len(table.header):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells under {len(table.header)} headings. "
                "Between blanks, no cell may be empty and no heading may have a space."
            )
        yield line, cells


def padded(cells: list[str], header: list[str], where: str) -> list[str]:
    """A row with a cell for each heading, if it has no more than that."""
    if any(cells[len(header) :]):
        raise InputError(
            f"{where} has more cells than the header. With decimal commas, separate the "
            "columns by semicolons."
        )
    return cells + [""] * (len(header) - len(cells))


def parse_number(cell: str, suffix: str = "") -> float:
    """A number with a decimal point or comma, and perhaps the pattern `suffix`; else NaN."""
    text = unicodedata.normalize("NFKC", cell).lower().replace("\N{MINUS SIGN}", "-").lstrip("'")
    match = re.fullmatch(rf"({_NUMBER})\s*(?:{suffix})?", text)
    return float(match[1].replace(",", ".")) if match else math.nan


class _UnreadableRowError(InputError):
    """Above the header, it only means that the delimiter is another."""


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":  # a header may be a comment, as in "# LFID GLON GLAT"
        lines = (" ".join(line.split()) for line in text.split("\n"))
        text = "\n".join(re.sub("^# ", "#", line) for line in lines)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [re.sub("[\u200b\ufeff]", "", cell).strip() for cell in row]
    except csv.Error as error:
        raise _UnreadableRowError(f"{path}, line {reader.line_num}: {error}.") from None
