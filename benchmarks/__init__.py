"""Every measured figure of the manual; run `python -m benchmarks`."""
