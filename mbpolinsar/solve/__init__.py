"""Bounded minimisation of many small problems at once. Knows nothing of radar."""

import lazy_loader

# Imported on first use: only `descend` needs optax.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "descent": ["descend"],
        "implicit": ["implicit_solution"],
        "levenberg": ["Quadratic", "Solution", "minimise", "sum_of_squares"],
        "uncertainty": ["standard_deviation"],
    },
)
