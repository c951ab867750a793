"""A seeded campaign that tries to make the solver lie: `python -m experiments.reliability`."""
