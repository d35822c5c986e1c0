"""Methods: observables, a model and a solver give named parameters."""
