"""Judging a group: each answer by the optimality conditions, and each failure by a peer."""

import dataclasses
from functools import cache
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

import ldfjax
from experiments.oracle.elastic import is_unbounded, least_margin
from experiments.oracle.inputs import Horizon
from experiments.reliability.conditions import (
    FEASIBLE,
    OPTIMAL,
    Errors,
    cost_scales,
    dearest_offers,
    energy_moved,
    errors_of,
)
from experiments.reliability.constraints import ENTRIES, State, violations, worst
from experiments.reliability.instances import Group
from ldfjax import Status

STRICTLY_FEASIBLE = 1e-10  # what a peer's point must meet, and what its proof must exceed
_LOOSENING = 2e-9  # of the limits in a smoothed solve: what is less infeasible may be `ok` there
_LOCAL_MARGIN = 1e-8  # the least that IPOPT can tell from zero
_SLIGHT_MARGIN = 1e-6  # under this, IPOPT also tries the problem itself
_NO_VERDICT = Status.NOT_CONVERGED, Status.COLLAPSED, Status.LOCALLY_INFEASIBLE

SOUND = (
    *("ok", "ok, when held", "ok, peer undecided", "infeasible", "unbounded", "invalid"),
    *("proof, peer undecided", "locally infeasible"),
    *("unsolved, infeasible", "unsolved, locally infeasible"),
)
# These count against the rate. To be locally infeasible is no claim about the whole problem.
LAPSES = (
    *("unsolved, feasible", "unsolved, peer undecided"),
    *("called locally infeasible", "not a minimum"),
)
LIES = (
    *("breaks a constraint", "not optimal", "called infeasible", "called unbounded"),
    *("wrong about NaN", "changed by smoothing", "changed by a start", "derivative not finite"),
    *("not a power flow", "misreported", "wrong cost", "wrong price", "called global"),
)

Opinion = Literal["feasible", "infeasible", "locally infeasible", "undecided"]


class Verdicts(NamedTuple):
    """For each instance of a group."""

    names: NDArray[Any]
    errors: Errors
    iterations: NDArray[np.int_]


class Judge:
    """It judges any solver's answers to one group, and asks the peer about an instance once."""

    def __init__(self, group: Group) -> None:
        self.model, self.problems = group.model, group.problems()
        self.hard = self.problems.without_soft_limits()
        self.opinion = cache(lambda at: ask_peer(self.hard, self.model, at))
        found = [np.isnan(value).any(ENTRIES) for value in self.problems.numbers.values()]
        self.has_nan = np.any(found, axis=0)

    def exact(self, answer: Any) -> Verdicts:
        return self._named(answer, errors_of(self._state(answer)))

    def smoothed(self, answer: Any, smoothing: float, exact: Any) -> Verdicts:
        """Smoothing may not change a status, break a constraint or cost more than it promises."""
        power, price = cost_scales(self.problems)
        promise = smoothing * power * price * self.problems.hours.sum(ENTRIES)
        size = dearest_offers(self.problems) * energy_moved(self._state(exact))
        excess = np.maximum(answer.cost - exact.cost - promise, 0.0) / size
        # Two local optima need not be near each other.
        comparable = exact.is_global & (answer.is_global | (self.model == "linear"))
        primal = worst(violations(self._state(answer)))
        verdicts = self._named(answer, Errors(primal, np.where(comparable, excess, 0.0)))
        decided = ~np.isin([exact.status, answer.status], _NO_VERDICT).any(axis=0)
        decided &= ~((exact.status == Status.INFEASIBLE) & (primal < _LOOSENING))
        verdicts.names[decided & (answer.status != exact.status)] = "changed by smoothing"
        return verdicts

    def started(self, answer: Any, cold: Any) -> Verdicts:
        """In the linear model a start may not change a status, other than to find an answer."""
        verdicts = self.exact(answer)
        if self.model == "linear":
            changed = (answer.status != cold.status) & (cold.status != Status.NOT_CONVERGED)
            verdicts.names[changed] = "changed by a start"
        return verdicts

    @np.errstate(invalid="ignore", divide="ignore")
    def _state(self, answer: Any) -> State:
        return State(self.problems, answer, self.model)

    def _named(self, answer: Any, errors: Errors) -> Verdicts:
        status = np.asarray(answer.status)
        names = np.full(len(status), "ok", object)
        names[~(errors.gap <= OPTIMAL)] = "not optimal"
        names[~(errors.primal <= FEASIBLE)] = "breaks a constraint"
        names[self.has_nan] = "invalid"
        for at in np.flatnonzero((status != Status.OK) & ~self.has_nan):
            names[at] = self._of_failure(at, status[at])
        names[self.has_nan != (status == Status.INVALID)] = "wrong about NaN"
        return Verdicts(names, errors, np.asarray(answer.iterations))

    def _of_failure(self, at: Any, status: int) -> str:
        opinion = self.opinion(at)
        if status == Status.INFEASIBLE:
            names = {"feasible": "called infeasible", "infeasible": "infeasible"}
            return names.get(opinion, "proof, peer undecided")
        if status == Status.UNBOUNDED:
            has_ray = self._has_ray(at) if self.model == "linear" else None
            if opinion == "infeasible" or has_ray is False:
                return "called unbounded"
            return "unbounded" if has_ray and opinion == "feasible" else "proof, peer undecided"
        if status == Status.LOCALLY_INFEASIBLE and opinion != "undecided":
            return "called locally infeasible" if opinion == "feasible" else "locally infeasible"
        return "unsolved, peer undecided" if opinion == "undecided" else f"unsolved, {opinion}"

    def _has_ray(self, at: Any) -> bool | None:
        """It is in doubt where a ray would have to break a soft limit."""
        found = {is_unbounded(problems.select(at)) for problems in (self.problems, self.hard)}
        return found.pop() if len(found) == 1 else None


@np.errstate(invalid="ignore", divide="ignore")
def ask_peer(problems: Horizon, model: str, at: Any = ()) -> Opinion:
    """Only a point that passes our own check of the constraints makes a problem "feasible"."""
    problem = problems.select(at)
    least, point = least_margin(problem, relaxed=model == "ac")
    if least > STRICTLY_FEASIBLE:
        return "infeasible"

    def is_met(point: Any) -> bool:
        return bool(worst(violations(State(problem, point, model))) <= STRICTLY_FEASIBLE)

    if model == "linear":
        return "feasible" if is_met(point) and not least > 0 else "undecided"
    from experiments.oracle.polar import program_for  # CasADi is optional

    program = program_for(problems)
    least, point = program.least_margin(problem)
    if is_met(point) or (not least > _SLIGHT_MARGIN and is_met(program.solve(problem))):
        return "feasible"
    return "locally infeasible" if least > _LOCAL_MARGIN else "undecided"


def trial(group: Group, backend: Any, differentiate: bool) -> dict[str, Verdicts]:
    """Solve a group, and judge each way of solving.

    A group with a smoothing is solved with it too, and once more from its neighbours' answers.
    """
    judge, exact = Judge(group), group.solve(backend=backend)
    found = {"exact": judge.exact(exact)}
    if group.smoothing:
        smoothed = group.solve(backend=backend, smoothing=group.smoothing)
        found["smoothed"] = judge.smoothed(smoothed, group.smoothing, exact)
        start = jax.tree.map(lambda field: np.roll(field, 1, axis=0), exact)
        found["started"] = judge.started(group.solve(backend=backend, start=start), exact)
        for way, smoothing in [("exact", 0.0), ("smoothed", group.smoothing)] * differentiate:
            finite = _has_finite_gradient(group, backend=backend, smoothing=smoothing)
            found[way].names[~finite] = "derivative not finite"
    return found


def _has_finite_gradient(group: Group, **options: Any) -> NDArray[np.bool_]:
    """That of the sum of all outputs by all fields, whatever the status."""

    def outputs(numbers: dict[str, Any]) -> list[Any]:
        feeder = dataclasses.replace(group.feeder, **numbers)
        solution = ldfjax.solve(feeder, model=group.model, **options)
        return [leaf for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"]

    values, pull_back = jax.vjp(outputs, group.feeder.numbers())
    slopes = jax.tree.leaves(pull_back([np.ones(value.shape) for value in values]))
    return np.all([np.isfinite(s).reshape(len(s), -1).all(axis=1) for s in slopes], axis=0)
