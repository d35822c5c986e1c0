"""Speckled stacks and covariances with a known truth, from any forward model."""

from mbpolinsar.simulate.scatterers import T_GROUND, T_VOLUME, in_channels
from mbpolinsar.simulate.scenes import demo_scene
from mbpolinsar.simulate.speckle import simulate_covariance
from mbpolinsar.simulate.stacks import simulate

__all__ = ["T_GROUND", "T_VOLUME", "demo_scene", "in_channels", "simulate", "simulate_covariance"]
