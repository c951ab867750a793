"""LinDistFlow, the lossless model, as a `Model`."""

from ldfjax.solver.models.lindistflow.branch import (  # noqa: F401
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
from ldfjax.solver.models.lindistflow.elimination import (  # noqa: F401
    Jacobian,
    Transfer,
    at_root,
    back,
    eliminate,
    forward,
)

NAME = "LinDistFlow"
IS_CONVEX = True
IS_AFFINE = True
HAS_PRESOLVE = True
HAS_LOSSES = False
