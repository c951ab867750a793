"""How a solve can end."""

from enum import IntEnum

RUNNING = -1.0  # what a driver has in place of a status, until the scenario ends


class Status(IntEnum):
    """How a scenario ended: the values of a result's `status`.

    Attributes:
        OK: the optimality conditions, or a power flow's equations, hold.
        INFEASIBLE: the multipliers prove that no dispatch meets every limit.
        UNBOUNDED: the cost can fall without end.
        INVALID: a number is NaN or impossible.
        NOT_CONVERGED: neither an answer nor a proof was found.
        COLLAPSED: the AC equations have no high-voltage solution for this dispatch.
        LOCALLY_INFEASIBLE: no dispatch near the one found meets every limit. It is no proof.
    """

    OK = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    INVALID = 3
    NOT_CONVERGED = 4
    COLLAPSED = 5
    LOCALLY_INFEASIBLE = 6

    @property
    def advice(self) -> str:
        """What to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "Solved.",
    Status.INFEASIBLE: "No dispatch meets every limit. ldfjax.diagnose names the limits at fault.",
    Status.UNBOUNDED: (
        "The cost can fall without end, because one generator can buy any amount from a cheaper "
        "one. Give them finite limits."
    ),
    Status.INVALID: "A number is NaN or impossible. Feeder.validate names it.",
    Status.NOT_CONVERGED: (
        "The solver stopped with neither an answer nor a proof that none exists. The scenario may "
        "lie on the very edge of feasibility: loosen its limits a little, or raise max_iterations."
    ),
    Status.LOCALLY_INFEASIBLE: (
        "The solver found no dispatch that meets every limit, and none lies near the closest that "
        "it found. ldfjax.diagnose names the limits at fault."
    ),
    Status.COLLAPSED: (
        "The voltage collapses: the lines cannot carry this much power. Lower the demand or the "
        "export, or keep an optimum away from collapse with a higher v_min."
    ),
}
