"""Files in and out. Every reader gives the same lazy stack, and records its steps in `history`."""

from importlib import import_module
from typing import Any

# Imported on first use, so that reading one format does not load the libraries of the others.
_HOMES = {
    "export_layers": "export",
    "export_t3": "export",
    "open_dataset": "native",
    "open_stack": "native",
    "read_biomass": "biomass",
    "read_fsar": "rat",
    "read_kapok": "kapok",
    "read_polsarpro": "polsarpro",
    "read_rasters": "rasters",
    "read_uavsar": "uavsar",
    "write_dataset": "native",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
