"""AC solves against IPOPT, and horizons against CVXPY: `python -m experiments.agreement`."""
