"""A table of canopy heights at points, such as GEDI's shots or field plots."""

import math
import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from mbpolinsar.errors import DataWarning, InputError
from mbpolinsar.io.geojson import feature_rows
from mbpolinsar.io.maps import GEOGRAPHIC, coordinate_system, projected
from mbpolinsar.io.shots import FLAGS, PLAUSIBLE_HEIGHTS, Footprints, NotShotsError, screened
from mbpolinsar.io.table import (
    DELIMITERS,
    Table,
    find_table,
    heading_key,
    padded,
    parse_number,
    table_in,
)
from mbpolinsar.io.text import read_text
from mbpolinsar.stack.values import unit_factor

LARGEST_TABLE = 256 * 2**20

_DEGREES = "(?:deg|degrees|dd|wgs84)?(?:n|north|e|east)?()"
_MAP = "(?:coord|coordinate|utm)?(?:m|ft)?()"
_HEADINGS = {
    "latitude": f"lat(?:itude)?{_DEGREES}",
    "longitude": f"(?:longitude|long|lon|lng){_DEGREES}",
    "ground latitude": f"(?:(?:geolocation)?lat(?:itude)?lowestmode|glat){_DEGREES}",  # GEDI, LVIS
    "ground longitude": f"(?:(?:geolocation)?lon(?:gitude)?lowestmode|glon){_DEGREES}",
    "first latitude": "lat(?:itude)?bin0()",  # GEDI L2B
    "first longitude": "lon(?:gitude)?bin0()",
    "20 m latitude": "lat(?:itude)?20m()",  # ATL08
    "20 m longitude": "lon(?:gitude)?20m()",
    "y": f"(?:point|utm|coords?)?(?:y|northing){_MAP}",
    "x": f"(?:point|utm|coords?)?(?:x|easting){_MAP}",
    "point": "(?:geometry|geom|wkt|wktgeom|geo)()",
    "row": "row()",
    "column": "col(?:umn)?()",
    "crs": "(?:crs|epsg|srid)()",
} | {flag: f"{flag}()" for flag in FLAGS}
# The pairs of columns that give a position, each kind in order of preference.
_IN_DEGREES = [
    (f"{kind}latitude", f"{kind}longitude") for kind in ("", "ground ", "first ", "20 m ")
]
_ON_MAP, _INDICES = [("y", "x"), ("point", "point")], ("row", "column")
_REPEATABLE = ("x", "y", "point", "crs", *FLAGS)
_NO_DATA_WORDS = {"", "na", "nan", "null", "none", "nodata", "nd", "missing"}
_TRUTH = {"true": 1.0, "false": 0.0}
_COMMENT = r"#(?!N/A|\d+$)"  # but neither a spreadsheet's no-data nor a plot's number
_NUMBER = r"([+-]?[\d.]+(?:e[+-]?\d+)?)"
# In well-known text, or in GeoJSON as Earth Engine puts it into a cell.
_POINT = rf'(?i)(?:^point\s*z?\s*\(|"coordinates":\s*\[)\s*{_NUMBER}[\s,]+{_NUMBER}'


def read_shot_table(
    path: Path,
    located: bool,
    image: tuple[int, int],
    column: str | None = None,
    crs: str | None = None,
    units: str | None = None,
    nodata: float | None = None,
) -> Footprints:
    """The shots for a stack of `image` samples; by their place on Earth if it is `located`.

    `column` names the heights; by default "height". `crs` is that of X and Y, `units` are those of
    the heights, and `nodata` stands for none. They take the place of what the file says.
    """
    table, own_crs = _open_table(path, column)
    lines, cells = _cells(table, path)

    def numbers(role: str, unit: str = "") -> np.ndarray:
        pairs = zip(cells[role], lines, strict=True)
        return np.array([_value(cell, role, unit, f"{path}, line {line}") for cell, line in pairs])

    axes = _position_columns(table, located, bool(crs), bool(own_crs), path)
    if crs and axes not in _ON_MAP:
        text = f"The coordinate system {crs} is ignored: {path} is not placed by X and Y."
        warnings.warn(text, DataWarning, stacklevel=2)
    if axes == ("point", "point"):
        pairs = zip(cells["point"], lines, strict=True)
        position = np.array([_point(cell, f"{path}, line {line}") for cell, line in pairs]).T
    else:
        position = np.array([numbers(role) for role in axes])
    if axes in _ON_MAP:
        position = _in_degrees(position, crs or own_crs or _crs_in_cells(cells, path), path)
    if axes == _INDICES:
        for role, size in zip(axes, image, strict=True):
            _refuse_thousands(cells[role], role, size, path)
    unit = table.columns["height"].unit or _unit_in_name(column)
    if (metres := unit_factor(units or unit, "m")) is None:
        raise InputError(f"The units '{units}' are not understood. Give m, cm or ft.")
    if metres == 0.01:
        _refuse_thousands(cells["height"], "height", PLAUSIBLE_HEIGHTS[1] * 100, path)
    stored = numbers("height", unit)
    stored[stored == nodata] = np.nan
    if axes != _INDICES:
        _require_degrees(np.where(stored > -99, position, 0), lines, path)
    flags = {flag: numbers(flag) for flag in FLAGS if flag in cells}
    return screened(position, stored, flags, str(path), axes != _INDICES, metres)


def _open_table(path: Path, column: str | None) -> tuple[Table, str | None]:
    """The table in a text or GeoJSON file, and the CRS that the file or its .prj names."""
    text = read_text(path, LARGEST_TABLE, legacy=True)
    is_json, beside = path.suffix.lower().endswith("json"), path.with_suffix(".prj")
    if is_json:
        rows, crs = feature_rows(text, path)
    else:
        rows, crs = [], read_text(beside, legacy=True).strip() if beside.is_file() else ""

    def find(headings: Mapping[str, str]) -> Table | None:
        def is_header(roles: Collection[str]) -> bool:
            placed = any({*axes} <= {*roles} for axes in (*_IN_DEGREES, *_ON_MAP, _INDICES))
            return placed and ("height" in roles or "height" not in headings)

        if is_json:
            return table_in(enumerate(rows), path, headings, is_header, _REPEATABLE)
        return find_table(text, path, headings, is_header, _REPEATABLE, f"{DELIMITERS} ")

    name = re.escape(heading_key(column)) if column else "(?:canopy|top|tree)?height"
    if table := find(_HEADINGS | {"height": f"{name}(m|cm|ft|)"}):
        return table, crs or None
    if table := find(_HEADINGS):
        held = ", ".join(filter(None, table.header[:60]))
        raise InputError(
            f"{path} has no column '{column or 'height'}'. Name the heights' column with "
            f"--lidar-column, from: {held}."
        )
    raise NotShotsError(
        f"{path} has no header row with the shots' positions. Begin it with "
        "latitude,longitude,height or x,y,height or row,column,height."
    )


def _position_columns(
    table: Table, located: bool, crs_given: bool, has_crs: bool, path: Path
) -> tuple[str, str]:
    """X and Y come before rows and columns only with a CRS, and before degrees if it was given."""
    of_20_m = heading_key(table.header[table.columns["height"].position]).endswith("20m")
    degrees = _IN_DEGREES[-1:] * of_20_m + _IN_DEGREES
    on_map = _ON_MAP[::-1] if path.suffix.lower().endswith("json") else _ON_MAP
    order = on_map * crs_given + degrees + on_map * (has_crs or "crs" in table.columns)
    for axes in [*order, _INDICES, *on_map] if located else [_INDICES]:
        if {*axes} <= table.columns.keys():
            return axes
    raise InputError(
        f"{path} gives latitudes and longitudes, but the stack has none to match them with. "
        "Add those to the stack, or give each shot's row and column."
    )


def _crs_in_cells(cells: Mapping[str, list[str]], path: Path) -> str | None:
    names = {*cells.get("crs", ())} - {""}
    if len(names) > 1:
        raise InputError(f"{path} mixes coordinate systems. Give a file for each.")
    return next((re.sub(r"^(\d+)([.,]0+)?$", r"EPSG:\1", name) for name in names), None)


def _in_degrees(position: np.ndarray, crs: str | None, path: Path) -> np.ndarray:
    """Latitude and longitude from Y and X, which without a `crs` must be those already."""
    if crs:
        y, x = np.where(np.isin(position, (-9999, -99999)), np.nan, position)
        return np.array(projected(x, y, coordinate_system(crs), GEOGRAPHIC)[::-1])
    if 2 * (np.abs(position) > 360).any(0).sum() > position.shape[1]:
        raise InputError(
            f"{path} has X and Y that are not degrees. Name their coordinate system with "
            "--lidar-crs, such as EPSG:32632."
        )
    return position


def _point(cell: str, where: str) -> tuple[float, float]:
    """Y and X."""
    if match := re.search(_POINT, cell):
        return parse_number(match[2]), parse_number(match[1])
    if heading_key(cell) not in (*_NO_DATA_WORDS, "pointempty"):
        raise InputError(f"{where}: '{cell[:40]}' is not a point such as POINT (11.5 48.1).")
    return math.nan, math.nan


def _unit_in_name(column: str | None) -> str:
    match = re.search(r"[\W_](cm|ft)\W*$", (column or "").lower())
    return match[1] if match else ""


def _cells(table: Table, path: Path) -> tuple[list[int], dict[str, list[str]]]:
    """The line number of each shot, and the cells of each role."""
    lines, cells = [], {role: list[str]() for role in table.columns}
    for line, row in table.rows:
        if any(row) and row != table.header and not re.match(_COMMENT, row[0]):
            if any("\n" in cell for cell in row) and len(row) < len(table.header):
                raise InputError(f"{path}, before line {line}: a quotation mark is not closed.")
            row = padded(row, table.header, f"{path}, line {line}")
            lines.append(line)
            for role, column in table.columns.items():
                cells[role].append(row[column.position])
    if not lines:
        raise NotShotsError(f"{path} lists no shots. Add a row for each under its header.")
    return lines, cells


def _value(cell: str, role: str, unit: str, where: str) -> float:
    """A cell's number, or NaN if it says that there is none."""
    if role in FLAGS and cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    sides = {"latitude": "ns", "longitude": "ew"}.get(role.split()[-1])
    suffix = rf"\N{{DEGREE SIGN}}?\s*[{sides}]?" if sides else (unit or "m") * (role == "height")
    value = parse_number(cell, suffix)
    if math.isnan(value) and heading_key(cell) not in _NO_DATA_WORDS:
        name = "quality flag" if role in FLAGS else role
        raise InputError(f"{where}: the {name} '{cell}' is not a number. Correct it.")
    return -abs(value) if sides and cell[-1:].lower() == sides[1] else value


def _require_degrees(position: np.ndarray, lines: list[int], path: Path) -> None:
    """Values from 999 up are fills."""
    wrong = (np.abs(position) > [[90], [360]]).any(0) & (np.abs(position) < 999).all(0)
    if wrong.any():
        latitude, longitude = position[:, wrong.argmax()]
        raise InputError(
            f"{path}, line {lines[wrong.argmax()]}: {latitude:g}, {longitude:g} is no latitude and "
            "longitude in degrees. Are the two swapped?"
        )


def _refuse_thousands(cells: list[str], role: str, limit: float, path: Path) -> None:
    """Refuse a column whose marks may all separate thousands, of numbers below `limit`."""
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    if (
        marked
        and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)
        and any(int(re.sub("[.,]", "", cell)) < limit for cell in marked)
    ):
        raise InputError(
            f"{path}: the {role} '{marked[0]}' may have a decimal mark or a thousands separator. "
            "Save the numbers without thousands separators, or with other than three decimals."
        )
