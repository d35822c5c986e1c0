"""Bounded minimisation of many small problems at once. Knows nothing of radar."""

from mbpolinsar.solve.implicit import implicit_solution
from mbpolinsar.solve.levenberg import Quadratic, Solution, minimise, sum_of_squares
from mbpolinsar.solve.uncertainty import standard_deviation

__all__ = [
    "Quadratic",
    "Solution",
    "implicit_solution",
    "minimise",
    "standard_deviation",
    "sum_of_squares",
]
