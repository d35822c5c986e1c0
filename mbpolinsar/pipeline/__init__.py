"""From a stack to a result: checks, tiles, workers and provenance."""

from mbpolinsar.pipeline.fitting import fit
from mbpolinsar.pipeline.multilooking import multilook
from mbpolinsar.pipeline.scene import Scene, open_scene

__all__ = ["Scene", "fit", "multilook", "open_scene"]
