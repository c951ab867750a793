"""The differentiable functions: units, batching and precision around the solver."""

from ldfjax.layer.flows import power_flow
from ldfjax.layer.options import Backend as Backend
from ldfjax.layer.options import Model as Model
from ldfjax.layer.projecting import project
from ldfjax.layer.scheduling import schedule
from ldfjax.layer.solution import PowerFlow, Schedule, Solution
from ldfjax.layer.solving import solve
from ldfjax.layer.three_phase.opf.solution import ThreePhaseSolution
from ldfjax.layer.three_phase.state import ThreePhaseFlow
from ldfjax.solver.status import Status

__all__ = [
    "PowerFlow",
    "Schedule",
    "Solution",
    "Status",
    "ThreePhaseFlow",
    "ThreePhaseSolution",
    "power_flow",
    "project",
    "schedule",
    "solve",
]
