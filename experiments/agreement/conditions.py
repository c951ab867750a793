"""The campaign's check of the constraints, for the arguments of `solve` and `schedule`."""

from typing import Any

from experiments.oracle.inputs import all_horizons, all_scenarios
from experiments.reliability.constraints import Floats, State, violations, worst
from ldfjax import Feeder

__all__ = ["broken", "broken_in_schedule", "worst"]


def broken(feeder: Feeder, answer: Any, model: str) -> dict[str, Floats]:
    """By how much each scenario breaks its "equations" and "limits".

    `answer` is a solution or a power flow, whose "equations" alone need hold.
    """
    return violations(State(all_scenarios(feeder), answer, model))


def broken_in_schedule(
    feeder: Feeder, storage: Any, hours: Any, plan: Any, model: str
) -> dict[str, Floats]:
    """As `broken`, for each horizon."""
    return violations(State(all_horizons(feeder, storage, hours), plan, model))
