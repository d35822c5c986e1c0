"""invert."""
