"""Studies of the solver's design: `python -m experiments.solver`."""
