"""Options that several commands share, and the parsing of their values."""

import tomllib
from typing import Annotated, Any

import typer

from mbpolinsar.errors import InputError

KeepLayover = Annotated[
    bool,
    typer.Option(
        "--keep-layover", help="Place heights on the flattening surface, not under the tree tops."
    ),
]


def option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


def parse_names(text: str) -> list[str]:
    return [] if text.strip().lower() == "none" else text.replace(",", " ").split()


def parse_pairs(flag: str, entries: list[str] | None) -> dict[str, str]:
    pairs = {}
    for entry in entries or ():
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value:
            raise InputError(f"{flag} {entry}: write it as NAME=VALUE.")
        pairs[name.lower().replace("-", "_")] = value
    return pairs


def parse_parameters(entries: list[str] | None) -> dict[str, Any]:
    """The recipe's `parameters`, from the values of --parameter."""
    return {name: _constraint(text) for name, text in parse_pairs("--parameter", entries).items()}


def _constraint(text: str) -> Any:
    """A number, the name of a map, or LOW:HIGH of those."""
    if ":" in text:
        return tuple(_constraint(end.strip()) for end in text.split(":"))
    try:
        return float(text)
    except ValueError:
        return text


def parse_value(text: str) -> Any:
    """The value as a recipe would hold it; text needs no quotes, nor a list its brackets."""
    for spelling in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {spelling}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return parse_names(text) if "," in text else text
