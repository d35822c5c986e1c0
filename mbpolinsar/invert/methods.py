"""The table of fitting methods."""

from mbpolinsar.errors import unknown_name
from mbpolinsar.invert.pair import PAIR_METHODS
from mbpolinsar.invert.tile import Method
from mbpolinsar.invert.two_layer import TWO_LAYER

METHODS: dict[str, Method] = {
    "auto": TWO_LAYER,
    "two-layer": TWO_LAYER,
    **PAIR_METHODS,
}


def method_named(name: str) -> Method:
    """The method of that name, or an error that lists them."""
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)
    return METHODS[name]
