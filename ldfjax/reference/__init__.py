"""The `"cvxpylayers"` back end: the linear model through CVXPY, open to the user's constraints."""

from ldfjax.reference.solving import solve_with_cvxpylayers as solve_with_cvxpylayers
