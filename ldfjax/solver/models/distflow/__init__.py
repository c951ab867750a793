"""DistFlow, the exact AC model of a tree, as a `Model`."""

from ldfjax.solver.models.distflow.branch import (  # noqa: F401
    Parameters,
    concavity,
    demand,
    equations,
    farkas,
    flow_and_losses,
    lagrangian,
    linearise,
    multiply,
    parameters,
    rating_slope,
    stability,
)
from ldfjax.solver.models.distflow.elimination import (  # noqa: F401
    Jacobian,
    Transfer,
    at_root,
    back,
    eliminate,
    forward,
)

NAME = "DistFlow"
IS_CONVEX = False
IS_AFFINE = False
HAS_PRESOLVE = False
HAS_LOSSES = True

NO_LOSSES = 1e30
"""At this `v_root` the current is nothing, and a branch is one of LinDistFlow."""
