"""How a solve can end."""

from enum import IntEnum


class Status(IntEnum):
    """The values of `Solution.status`. `Status(code).advice` says what to try."""

    OK = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    INVALID = 3
    NOT_CONVERGED = 4

    @property
    def advice(self) -> str:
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
}
