"""Fit physical scattering models to multibaseline PolInSAR data."""

__version__ = "0.1.0"
