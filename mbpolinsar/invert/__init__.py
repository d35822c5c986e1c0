"""Methods: observables, a model and a solver give named parameters."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submodules=["pair"],
    submod_attrs={
        "arrays": ["fit_covariance"],
        "cell_fit": ["CellFit"],
        "design": ["cramer_rao"],
        "joint": ["SceneFit", "fit_scene"],
        "separation": [
            "ground_to_volume_matrix",
            "separate_by_coherences",
            "separate_by_ratio",
        ],
        "method": ["Estimate", "Method", "Tile", "Variable"],
        "status": ["Status"],
    },
)
