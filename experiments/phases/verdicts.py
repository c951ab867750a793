"""Judging answers to the three-phase OPF: by OpenDSS's power flow, and by IPOPT's optimum."""

from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import numpy as np

from experiments.phases.held import held_at
from experiments.phases.ipopt import Peer
from experiments.phases.replay import Misses, Replay, dearest_offer, power_of
from experiments.phases.uniqueness import leeway
from ldfjax import Status, ThreePhaseFeeder

REPLAYED = 1e-6  # the most for each of `Misses`
AGREE = 1e-5  # for the cost and the prices
_VIOLATION = 1e-7  # pu: the least that IPOPT can tell from none
# The duality gap within which a price must be determined, to count as unique. Many limits are
# nearly one and the same, as along a cable, and only the sum of their prices is well defined.
_GAPS = dict.fromkeys(["price_p", "price_q", "node_price_p", "node_price_q"], 1e-11)
_GAPS |= dict.fromkeys(["voltage_price", "flow_price", "s_price"], 1e-8)
_REACH = 10.0  # times its leeway: the most that a price which is not unique may be off

# IPOPT's optimum has our cost and other prices, but held at our dispatch it has ours.
HELD = "same when held"
OPTIMA = "same", "same where unique", HELD, "cheaper optimum", "equal optimum", "dearer optimum"
UNCOMPARED = "replayed", "peer failed"  # OpenDSS accepts these, too
REFUSALS = "infeasible", "invalid", "locally infeasible", "unsolved, locally infeasible"
LAPSES = (
    "unsolved, feasible",
    "unsolved, peer undecided",
    "called locally infeasible",
    "not a minimum",
)
LIES = (
    *("not a power flow", "breaks a constraint", "misreported", "wrong cost", "wrong price"),
    *("called infeasible", "called global", "wrong about NaN"),
)

# Where IPOPT starts first: by itself, or at our answer. With None it is asked only about a failure.
Comparison = Literal["afresh", "near"] | None


class Verdict(NamedTuple):
    """Differences from IPOPT are those at the optimum that confirmed ours."""

    name: str
    misses: Misses = Misses(np.nan, np.nan, np.nan)
    cost: float = np.nan  # as a share of the power times the dearest offer
    price: float = np.nan  # the worst that is unique, over the larger of itself and its unit
    excused: float = np.nan  # the share of the loads' prices that differ, and are not unique
    excess: float = np.nan  # our cost over that from IPOPT's own start, in the units of `cost`


def each_answer(solution: Any) -> list[SimpleNamespace]:
    fields = {k: np.asarray(x) for k, x in vars(solution).items() if hasattr(x, "shape")}
    each = np.ndindex(fields["ok"].shape)
    return [SimpleNamespace(**{k: x[at] for k, x in fields.items()}) for at in each]


class Judge:
    """For the scenarios of a feeder that was made from a script, with the script's impedances."""

    def __init__(self, script: Path, feeder: ThreePhaseFeeder) -> None:
        self.replay, self._peer = Replay(script, feeder), cache(Peer)

    def peer(self, scenario: Any) -> Peer:
        return self._peer(self.replay.network(scenario))

    def verdict(
        self, scenario: Any, ours: Any, compare: Comparison = "afresh", smoothing: float = 0.0
    ) -> Verdict:
        """Smoothing rounds the penalties of soft limits, and so may add that much to the cost."""
        has_nan = any(np.isnan(value).any() for value in vars(scenario).values())
        if has_nan or ours.status == Status.INVALID:
            is_right = has_nan and ours.status == Status.INVALID
            return Verdict("invalid" if is_right else "wrong about NaN")
        if not ours.ok:
            return Verdict(self._of_failure(scenario, ours.status))
        misses = self.replay.misses(scenario, ours)
        settings = (np.r_[x.tap, x.capacitor_state] for x in (scenario, ours))
        is_soft = np.isfinite(np.r_[scenario.voltage_penalty, scenario.flow_penalty]).any()
        is_cost = misses.cost <= REPLAYED + smoothing * is_soft
        faults = {
            "not a power flow": not misses.voltage <= REPLAYED,
            "breaks a constraint": not misses.limits <= REPLAYED,
            "misreported": not (is_cost and np.array_equal(*settings)),
            "called global": ours.is_global,
        }
        for name in (name for name, is_so in faults.items() if is_so):
            return Verdict(name, misses)
        found = self._of_optimum(scenario, ours, compare) if compare else Verdict("replayed")
        return found._replace(misses=misses)

    def _of_optimum(self, scenario: Any, ours: Any, compare: Comparison) -> Verdict:
        peer = self.peer(scenario)
        near = cache(lambda: _compared_nearby(peer, scenario, ours))
        if compare == "near" and near().name in OPTIMA:
            return near()
        theirs = peer.solve(scenario)
        if (first := _compared(scenario, ours, theirs)).name in OPTIMA:
            return first
        # IPOPT may have ended at another local optimum, so see whether it stays at ours.
        second = near()
        if second.name == "wrong cost" and second.excess > 0:
            return second._replace(name="not a minimum")
        if second.name not in OPTIMA or not theirs.ok:
            return second._replace(excess=first.excess)
        kind = "equal" if first.cost <= AGREE else "cheaper" if first.excess < 0 else "dearer"
        return second._replace(name=f"{kind} optimum", excess=first.excess)

    def _of_failure(self, scenario: Any, status: int) -> str:
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            is_proven = status == Status.INFEASIBLE and _contradicts_itself(scenario)
            return "infeasible" if is_proven else "called infeasible"
        opinion = self.opinion(scenario)
        if status == Status.LOCALLY_INFEASIBLE and opinion != "peer undecided":
            return "called locally infeasible" if opinion == "feasible" else opinion
        return f"unsolved, {opinion}"

    def opinion(self, scenario: Any) -> str:
        """Only a dispatch that OpenDSS accepts makes a scenario "feasible"."""
        peer = self.peer(scenario)
        least = peer.least_violation(scenario)
        if least.ok and self._is_met(scenario, least) and least.objective <= _VIOLATION:
            return "feasible"
        if (best := peer.solve(scenario)).ok and self._is_met(scenario, best):
            return "feasible"
        is_short = least.ok and least.objective > _VIOLATION
        return "locally infeasible" if is_short else "peer undecided"

    def _is_met(self, scenario: Any, point: Any) -> bool:
        return bool(self.replay.misses(scenario, point).limits <= REPLAYED)


def _contradicts_itself(n: Any) -> bool:
    """Whether some generator's box of outputs lies outside its inverter's circle."""
    free = np.clip(0.0, n.q_min, n.q_max)
    p = np.clip(-n.q_per_p * free / (1 + n.q_per_p**2), n.p_min, n.p_max)
    q = np.clip(0.0, n.q_per_p * p + n.q_min, n.q_per_p * p + n.q_max)
    return bool((np.hypot(p, q) > n.s_max).any())


def _compared_nearby(peer: Peer, scenario: Any, ours: Any) -> Verdict:
    """With the optimum that IPOPT reaches from ours."""
    found = _compared(scenario, ours, peer.from_point(scenario, ours))
    if found.name != "wrong price":
        return found
    at_ours = _compared(scenario, ours, held_at(peer, scenario, ours))
    if at_ours.name in OPTIMA:
        return found._replace(name=HELD, price=at_ours.price, excused=at_ours.excused)
    return found


def _compared(scenario: Any, ours: Any, theirs: Any) -> Verdict:
    if not theirs.ok:
        return Verdict("peer failed")
    offer, power = dearest_offer(scenario), power_of(scenario, ours)
    excess = float(ours.cost - theirs.cost) / (offer * power)
    found = Verdict("wrong cost", cost=abs(excess), excess=excess)
    if not abs(excess) <= AGREE:
        return found

    errors, units = {}, {}
    for name in _GAPS:
        mine, true = getattr(ours, name), getattr(theirs, name)
        units[name] = np.maximum(offer * (power if name == "voltage_price" else 1), abs(true))
        errors[name] = np.nan_to_num(abs(mine - true) / units[name], nan=np.inf)
    if max(error.max() for error in errors.values()) <= AGREE:
        return found._replace(name="same", price=max(x.max() for x in errors.values()), excused=0)

    free = cache(lambda gap: leeway(theirs, gap))
    worst, excused = 0.0, {}
    for name, error in errors.items():
        excused[name] = error > AGREE
        if excused[name].any():
            room = free(_GAPS[name])[name] / units[name]
            excused[name] &= (room > AGREE) & (error <= _REACH * room)
        worst = error.max(where=~excused[name], initial=worst)
    name = "same where unique" if worst <= AGREE else "wrong price"
    return found._replace(name=name, price=worst, excused=excused["price_p"].mean())
