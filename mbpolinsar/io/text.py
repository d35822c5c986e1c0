"""The one place where text files are decoded."""

import codecs
import json
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mbpolinsar.errors import InputError
from mbpolinsar.io.identify import identify
from mbpolinsar.io.paths import not_found

MAX_TEXT_BYTES = 4 * 2**20
MAX_XML_BYTES = 64 * 2**20

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What the line at fault may look like, and the remedy.
_TOML_SLIPS = {
    r'"[^"]*\\': "A backslash starts an escape: write paths with forward slashes.",
    "[\u2018\u2019\u201c-\u201e]": "Replace its curly quotes with straight ones.",
    "\u00a0": "Replace its no-break spaces with plain ones.",
    r"=\s*[-+]?\d+,\d": "Write a decimal point, not a comma.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true or false in lower case.",
    r"^[^=]*=\s*(?!true|false)([A-Za-z_./]|\d+x\d)": "Put text and file names in quotes.",
    r"^\s*\w+\s*:": "Write key = value, not key: value.",
}


def read_text(
    path: str | PathLike[str], limit: int = MAX_TEXT_BYTES, *, legacy: bool = False
) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file of at most `limit` bytes, with "\\n" line ends.

    `legacy` also accepts any 8-bit code page, read as Latin-1. That suits formats whose meaning
    lies wholly in ASCII; elsewhere a guessed code page could garble a name.
    """
    path = Path(path)
    if not path.is_file():
        raise not_found(path)
    if path.stat().st_size > limit:
        raise InputError(
            f"{path} exceeds the limit of {limit / 2**20:g} MiB for a text file of this kind. "
            "Check that it is the right file."
        )
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        if not legacy:
            if b"\0" in raw:
                raise _not_text(path) from None
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise _not_text(path)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _not_text(path: Path) -> InputError:
    kind = identify(path)
    remedy = kind.remedy if kind and not kind.reader else "Check that it is the right file."
    guess = f" It looks like {kind.description}." if kind else ""
    return InputError(f"{path} is a binary file, not text.{guess} {remedy}")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    zeros = [byte == 0 for byte in raw[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """The contents of a TOML file, with every key in lower case."""
    text = read_text(path)
    try:
        return _lower_keys(tomllib.loads(text), path)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        faulty = text.split("\n")[int(line[1]) - 1] if line else text.rstrip().rpartition("\n")[2]
        hints = (hint for sign, hint in _TOML_SLIPS.items() if re.search(sign, faulty))
        raise InputError(f"{path} is not valid TOML: {error}. {next(hints, '')}".strip()) from None


def _lower_keys(value: Any, path: str | PathLike[str]) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        if key.lower() in table:
            raise InputError(f"{path} gives '{key.lower()}' twice, in different case. Keep one.")
        table[key.lower()] = _lower_keys(item, path)
    return table


def json_or_empty(path: Path) -> Any:
    """The object or list in a JSON file; an empty object if it is absent or damaged."""
    try:
        contents = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return contents if isinstance(contents, dict | list) else {}


def read_xml(path: Path, limit: int = MAX_XML_BYTES) -> ElementTree.Element:
    """The root element of an XML file of at most `limit` bytes."""
    text = read_text(path, limit, legacy=True).strip()
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged XML ({error}).") from None
