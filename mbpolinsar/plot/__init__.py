"""Figures. Each function returns a matplotlib `Figure`, which pyplot knows nothing of."""

from importlib import import_module
from typing import Any

# Imported on first use, so that one figure does not load what the others need.
_HOMES = {
    "plot_coherence_maps": "coherence",
    "plot_coherence_region": "coherence",
    "plot_comparison": "comparison",
    "plot_entropy_alpha": "result",
    "plot_height_histograms": "heights",
    "plot_profile": "profile",
    "plot_result": "result",
    "plot_stack": "stack",
    "plot_transects": "heights",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
