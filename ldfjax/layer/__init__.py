"""`solve`: units, batching and the implicit derivative."""

from ldfjax.layer.solution import Solution
from ldfjax.layer.solving import solve
from ldfjax.solver.status import Status

__all__ = ["Solution", "Status", "solve"]
