"""Measures of the distance between data and a prediction. None of them knows a model."""
