"""The table of fitting methods."""

from mbpolinsar.errors import unknown_name
from mbpolinsar.invert.tile import Method

METHODS: dict[str, Method] = {}


def method_named(name: str) -> Method:
    """The method of that name, or an error that lists them."""
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)
    return METHODS[name]
