"""Arithmetic for the hot path: real numbers, small matrices, and the cell axis last."""
