"""What an evaluation finds, and its record in JSON."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.files import formats
from ldfjax.layer import Model

Numbers = NDArray[np.floating]


class Errors(NamedTuple):
    """The distribution over scenarios of a relative error. It is NaN if there are none."""

    mean: float
    median: float
    p99: float
    worst: float

    @classmethod
    def of(cls, errors: Numbers) -> "Errors":
        errors = errors if errors.size else np.array([np.nan])
        return cls(float(errors.mean()), *np.quantile(errors, [0.5, 0.99, 1]).tolist())


class Breaches(NamedTuple):
    """How often a price change exceeds a bound, and then by what share of the mean price."""

    bound: str
    change: str  # "predicted" or "exact"
    flow_prices: str  # likewise
    share: float
    mean_excess: float
    worst_excess: float


class Handover(NamedTuple):
    """What a checked prediction does at one tolerance."""

    tolerance: float
    share: float  # of the feasible scenarios, handed to the solver
    left: Errors  # of the real price, in those that are not
    infeasible_missed: int  # scenarios that have no solution, yet get a prediction


class Promise(NamedTuple):
    """What the calibration expects at one tolerance, and what came of it."""

    tolerance: float
    expected_share: float  # handed over, among the validation scenarios
    within: float  # the share of the predictions kept whose error is within the tolerance
    within_twice: float


class Regime(NamedTuple):
    """The scenarios in which one kind of limit binds, and their errors of the real price."""

    share: float
    errors: Errors
    untrained: float  # the mean error of each baseline
    substation: float


@dataclass(frozen=True, kw_only=True)
class Report:
    """What `evaluate` found. docs/guides/surrogate.md defines each figure.

    Attributes:
        model: "linear" or "ac".
        scenarios, infeasible: how many were tried, and how many of them have no solution.
        errors: by output. "price_p_uncongested" is predicted with no ratings. The baselines are
            "price_p_untrained", from a built-in network before training, "price_p_substation",
            which copies the exact price there to every bus, and "price_p_constant", each bus's
            mean over the scenarios.
        omitted: those of `errors` that mean nothing on this feeder. No table shows them.
        by_binding: for "nothing", "line", "floor" and "ceiling", where they occur. A scenario may
            have several.
        breaches: of each bound, by predicted and by exact changes.
        unproven: for each bound, the share of the scenarios that fail its hypotheses.
        flagged: the share of the feasible scenarios that each check flags, at the given tolerance.
        handover: at that tolerance and at some others.
        promises: at the same tolerances.
        points: per scenario, the largest predicted "change" of a price, and the "path" bound at
            that bus and "theorem1" from the predicted flow prices. "theorem1_exact" is from the
            solver's.
    """

    model: Model
    scenarios: int
    infeasible: int
    errors: dict[str, Errors]
    omitted: list[str]
    by_binding: dict[str, Regime]
    breaches: list[Breaches]
    unproven: dict[str, float]
    flagged: dict[str, float]
    handover: list[Handover]
    promises: list[Promise]
    points: dict[str, Numbers]

    @property
    def theorem1_ratio(self) -> float:
        """The median of the predicted bound over the solver's, where that is not zero, or NaN."""
        ours, exact = self.points["theorem1"], self.points["theorem1_exact"]
        return Errors.of(ours[exact > 0] / exact[exact > 0]).median


def to_record(report: Report) -> dict[str, Any]:
    """The report without its points, for JSON."""

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        value = value._asdict() if hasattr(value, "_asdict") else value
        return {name: plain(x) for name, x in value.items()} if isinstance(value, dict) else value

    members = {name: value for name, value in vars(report).items() if name != "points"}
    return formats.EVALUATION.stamp(plain(members))
