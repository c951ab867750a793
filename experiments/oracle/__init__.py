"""The models written out plainly for general solvers, to check ldfjax against.

They share no code with the solver or with the cvxpylayers back end, and never look at the tree:
every equation is in the orientation of the user's own branches. `convex` has the linear model in
CVXPY, and `polar` the AC model in CasADi, which is optional and so is not imported here.
"""

from experiments.oracle.convex import schedule_with_cvxpy, solve_with_cvxpy

__all__ = ["schedule_with_cvxpy", "solve_with_cvxpy"]
