"""Measurements to observables: covariance, coherence, polarimetry, geometry, sweeps."""
