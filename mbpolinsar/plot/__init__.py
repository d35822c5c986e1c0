"""Figures. Each function returns a matplotlib `Figure`, which pyplot knows nothing of."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "coherence": ["plot_coherence_maps", "plot_coherence_region"],
        "comparison": ["plot_comparison"],
        "heights": ["plot_height_histograms", "plot_transects"],
        "profile": ["plot_profile"],
        "result": ["plot_backscatter", "plot_entropy_alpha", "plot_result"],
        "section": ["plot_cell_profile", "plot_section"],
        "stack": ["plot_stack"],
        "sweep": ["plot_sweep"],
    },
)
