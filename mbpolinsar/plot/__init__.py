"""Figures. Each function returns a matplotlib `Figure`, which pyplot knows nothing of."""

from mbpolinsar.plot.profile import plot_profile
from mbpolinsar.plot.result import plot_entropy_alpha, plot_result

__all__ = ["plot_entropy_alpha", "plot_profile", "plot_result"]
