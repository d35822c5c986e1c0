"""Files in and out. Every reader gives the same lazy stack, and records its steps in `history`."""

import lazy_loader

# Imported on first use, so that reading one format does not load the libraries of the others.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "formats.biomass": ["read_biomass"],
        "export": ["export_layers", "export_t3"],
        "formats.gamma": ["read_gamma"],
        "formats.matlab": ["read_matlab"],
        "formats.nisar": ["read_nisar"],
        "formats.snap": ["read_snap"],
        "formats.kapok": ["read_kapok"],
        "layers": ["add_raster"],
        "native": ["open_dataset", "open_stack", "write_dataset"],
        "pairs": ["read_pairs"],
        "formats.polsarpro": ["read_polsarpro"],
        "formats.rasters": ["read_rasters"],
        "formats.fsar": ["read_fsar"],
        "formats.uavsar": ["read_uavsar"],
    },
)
