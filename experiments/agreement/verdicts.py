"""Comparing each answer with an oracle's, and naming the outcome."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from experiments.agreement.conditions import broken, broken_in_schedule, worst
from experiments.agreement.horizon_instances import Horizons
from experiments.oracle import schedule_with_cvxpy, solve_with_cvxpy
from experiments.oracle.inputs import all_horizons, all_scenarios
from experiments.oracle.polar import schedule_with_ipopt, solve_with_ipopt
from experiments.reliability.conditions import (
    FEASIBLE,
    both_ways,
    closed_directions,
    dearest_offers,
)
from experiments.reliability.constraints import State
from ldfjax import Feeder, Status

AGREE = 1e-5  # the largest difference in cost and prices, as a share of the dearest offer
AGREEMENTS = ("same", "same where unique", "cheaper optimum", "dearer optimum", "peer failed")
REFUSALS = ("infeasible", "neither solved")
LAPSES = ("unsolved", "not a minimum")
LIES = ("breaks a constraint", "wrong cost", "wrong price", "not global", "false proof")
_NUDGE = 1e-4  # of the power per bus


class Verdict(NamedTuple):
    name: str
    excess: float = np.nan  # our cost over the oracle's, as a share of the latter's size


class Case(NamedTuple):
    """One scenario or horizon, and the independent ways to solve it."""

    feeder: Feeder
    hours: Any
    oracle: Callable[..., Any]  # takes a feeder and, in the AC model, a start
    relaxation: Callable[[], Any] | None  # None in the linear model, whose optimum is global


def judge_ac(feeder: Feeder, ours: Any) -> list[Verdict]:
    """Judge each scenario of a batch `[scenario]` of AC solutions."""
    violations = worst(broken(feeder, ours, "ac"))

    def case(one: Feeder) -> Case:
        return Case(one, 1.0, solve_with_ipopt, partial(solve_with_cvxpy, one, relaxed=True))

    full = jax.device_get(feeder.broadcast())
    return [
        _judge(case(jax.tree.map(lambda leaf, at=at: leaf[at], full)), pick(ours, at), violation)
        for at, violation in enumerate(violations)
    ]


def judge_horizons(horizons: Horizons, ours: Any, model: str) -> list[Verdict]:
    """Judge each horizon of a batch `[horizon, period]` of schedules.

    The oracles let a battery charge and discharge at once, so they get our closed directions.
    """
    state = State(all_horizons(*horizons), ours, model)
    violations = np.maximum(worst(broken_in_schedule(*horizons, ours, model)), both_ways(state))
    closed = zip(("charge_power", "discharge_power"), closed_directions(state), strict=True)
    limits = {name: np.where(at, 0.0, getattr(horizons.storage, name)) for name, at in closed}
    horizons = horizons._replace(storage=horizons.storage.replace(**limits))

    def case(feeder: Feeder, storage: Any, hours: Any) -> Case:
        convex = partial(schedule_with_cvxpy, storage=storage, hours=hours)
        if model == "linear":
            return Case(feeder, hours, convex, None)
        exact = partial(schedule_with_ipopt, storage=storage, hours=hours)
        return Case(feeder, hours, exact, partial(convex, feeder, relaxed=True))

    return [
        _judge(case(*horizons.select(at)), pick(ours, at), violation)
        for at, violation in enumerate(violations)
    ]


def pick(answer: Any, index: Any) -> SimpleNamespace:
    """Some scenarios or horizons of any solver's answer."""
    fields = vars(answer).items()
    return SimpleNamespace(**{k: np.asarray(v)[index] for k, v in fields if hasattr(v, "shape")})


def _judge(case: Case, ours: Any, violation: float) -> Verdict:
    theirs = case.oracle(case.feeder)
    if not ours.ok:
        return Verdict(_judge_failure(case, ours, theirs))
    excess = float((ours.cost - theirs.cost) / max(abs(theirs.cost), _cost_tolerance(case, ours)))
    name = "breaks a constraint" if not violation <= FEASIBLE else _compare(case, ours, theirs)
    if case.relaxation is None or name not in ("wrong cost", "wrong price", "peer failed"):
        return Verdict(name, excess)

    # IPOPT may have ended at another local optimum, so see whether it stays at ours.
    near = case.oracle(case.feeder, start=ours)
    from_ours = _compare(case, ours, near)
    if ours.is_global and name == "wrong cost" and excess > 0:
        name = "not global"
    elif from_ours == "wrong cost" and near.cost < ours.cost:
        name = "not a minimum"
    elif from_ours == "wrong price" or (from_ours == "wrong cost" and name != "peer failed"):
        name = from_ours
    elif name != "peer failed":
        name = "cheaper optimum" if excess < 0 else "dearer optimum"
    return Verdict(name, excess)


def _judge_failure(case: Case, ours: Any, theirs: Any) -> str:
    if ours.status != Status.INFEASIBLE:
        return "unsolved" if theirs.ok else "neither solved"
    convex = theirs if case.relaxation is None else case.relaxation()
    return "false proof" if theirs.ok or convex.ok else "infeasible"


def _compare(case: Case, ours: Any, theirs: Any) -> str:
    if not theirs.ok:
        return "peer failed"
    if abs(ours.cost - theirs.cost) > _cost_tolerance(case, ours):
        return "wrong cost"
    tolerance = AGREE * _dearest_offer(case)
    differs = ~(abs(_prices(ours) - _prices(theirs)) <= tolerance)
    if not differs.any():
        return "same"
    # At a degenerate point the oracle's prices are less precise than their limits from beside it.
    one, other = _limits_of_prices(case, theirs)
    wrong = differs & (abs(one - other) <= tolerance) & ~(abs(_prices(ours) - one) <= tolerance)
    return "wrong price" if wrong.any() else "same where unique"


def _limits_of_prices(case: Case, at: Any) -> tuple[Any, Any]:
    """The prices' limits from two opposite directions, which are equal where a price is unique.

    A limit is NaN if its direction leaves the feasible set.
    """
    feeder = jax.device_get(case.feeder)
    size = _NUDGE * _power(case, at).mean() / len(feeder.bus_ids)
    p, q = size * np.random.default_rng(0).normal(size=(2, *at.price_p.shape))
    start = {} if case.relaxation is None else {"start": at}

    def prices(step: float) -> Any:
        moved = {"p_demand": feeder.p_demand + step * p, "q_demand": feeder.q_demand + step * q}
        return _prices(case.oracle(feeder.replace(**moved), **start))

    return 2 * prices(1) - prices(2), 2 * prices(-1) - prices(-2)


def _prices(answer: Any) -> NDArray[np.complex128]:
    return np.asarray(answer.price_p + 1j * answer.price_q)


def _dearest_offer(case: Case) -> float:
    return float(dearest_offers(all_scenarios(case.feeder)).max())


def _cost_tolerance(case: Case, ours: Any) -> float:
    energy = np.sum(case.hours * _power(case, ours))
    return float(AGREE * _dearest_offer(case) * energy)


def _power(case: Case, answer: Any) -> Any:
    """In each period, the demand or, if more, the output, and at least 1 kW."""
    demand = np.hypot(case.feeder.p_demand, case.feeder.q_demand).sum(axis=-1)
    return np.maximum(np.maximum(demand, abs(answer.p_gen).sum(axis=-1)), 1e-3)
