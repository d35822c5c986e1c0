"""Whether a stack can give heights, and what to do if not."""

from mbpolinsar.diagnosis.survey import Baseline, Diagnosis, diagnose

__all__ = ["Baseline", "Diagnosis", "diagnose"]
