"""The master problem of Benders decomposition: a cutting-plane model of the objective.

The cost of a group of scenarios is convex in the decision, so its tangent at any pass is a lower
bound everywhere: an optimality cut. So is a scenario's distance from feasibility, whose tangent
must not be positive: a feasibility cut. The least value of the highest cuts, a linear program, is
therefore a lower bound on every decision's objective.

The mean of the dearest scenarios (CVaR) is the least, over all thresholds, of a threshold plus the
mean excess over it divided by the tail (Rockafellar and Uryasev). So the threshold is one more
variable, and a cut takes only the scenarios above it.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ldfjax.planning.descent import Region
from ldfjax.planning.scenarios import Vector

_Status = highspy.HighsModelStatus
_GROUPS = 128  # scenarios are dealt into this many groups, and a pass gives a cut for each
_MOST_WORK = 1e10  # simplex iterations times the matrix's entries: some tens of seconds
_MOST_ENTRIES = 1_000_000
_NO_BOUND = _Status.kUnbounded, _Status.kUnboundedOrInfeasible
# A trial keeps this share of the demand inside each feasibility cut, or it would approach a curved
# limit from outside for ever. In the program that is the second number.
_MARGIN, _MARGIN_IN_ROWS = 2e-6, 1e-3


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Every scenario's solve under one decision. Arrays have a row for each scenario."""

    decision: Vector
    status: NDArray[np.int_]
    costs: Vector  # zero where it failed
    shortfalls: Vector  # where it failed, how far it is from feasible as a share of demand, or zero
    slopes: sparse.csr_array  # by the decision: of its cost or, if it failed, of its shortfall


class Risk(NamedTuple):
    """How the scenarios' costs make one: the mean of the dearest that have the weight `tail`."""

    weights: Vector
    tail: float = 1.0

    def threshold(self, costs: Vector) -> float:
        """The cost at which the tail begins: the value at risk."""
        dearest = np.argsort(-np.where(self.weights > 0, costs, -np.inf))
        inside = np.searchsorted(np.cumsum(self.weights[dearest]), self.tail)
        return float(costs[dearest[min(inside, np.count_nonzero(self.weights) - 1)]])

    def __call__(self, costs: Vector) -> float:
        if self.tail == 1:
            return float(self.weights @ costs)
        threshold = self.threshold(costs)
        return threshold + float(self.weights @ np.maximum(costs - threshold, 0)) / self.tail


class _Cuts(NamedTuple):
    """Rows that claim `floor + slopes @ x ≤ members @ costs`, in the program's units."""

    rows: NDArray[np.intp]
    members: (
        sparse.csr_array
    )  # each one's scenarios, with their weights. A feasibility cut has none.
    slopes: sparse.csr_array
    floor: Vector


class Master:
    """The linear program, kept between passes so that each solve starts from the last.

    Its variables are the decision in units of `region.scale`, whether the margin applies, the
    threshold, and then each group's cost. Costs are counted from `origin`, in units of `money`. So
    the program is the same in any units.

    Attributes:
        failure: HiGHS's status, if it last ended with neither an optimum nor a ray.
        is_infeasible: whether the feasibility cuts left no decision in the last box.
    """

    def __init__(self, region: Region, risk: Risk, origin: Vector, money: float) -> None:
        self._work, self.failure, self.is_infeasible = 0, "", False
        self._region, self._risk, self._money = region, risk, money
        self._origin = origin if risk.tail == 1 else np.full_like(origin, risk.threshold(origin))
        self._threshold, self._has_margin = 0.0, False
        self._cuts: list[_Cuts] = []
        used = np.flatnonzero(risk.weights)
        groups, items = min(len(used), _GROUPS), len(region.cost)
        dealt = np.arange(len(used)) % max(groups, 1), used
        self._groups = sparse.csr_array((risk.weights[used], dealt), (groups, len(origin)))

        prices = region.cost * region.scale / money
        objective = np.concatenate([prices, [0, 1], np.full(groups, 1 / risk.tail)])
        lower, upper = np.full(len(objective), -np.inf), np.full(len(objective), np.inf)
        if risk.tail == 1:
            lower[items + 1] = upper[items + 1] = 0
        else:
            lower[items + 2 :] = 0
        self._program = program = highspy.Highs()
        program.setOptionValue("output_flag", False)
        program.setOptionValue("threads", 1)
        program.addVars(len(objective), lower, upper)
        program.changeColsCost(len(objective), _count(objective), objective)
        program.addRow(-np.inf, region.budget / money, items, _count(prices), prices)

    @property
    def exhausted(self) -> bool:
        """Whether to stop refining it. Cuts are dense, so its work grows as the items cubed."""
        return self._work >= _MOST_WORK or self._program.getNumNz() >= _MOST_ENTRIES

    def add_cuts(self, tangent: Evaluation) -> None:
        """Add what the solves show. Should HiGHS refuse a cut, the model is only weaker."""
        slopes = tangent.slopes @ sparse.diags_array(self._region.scale)
        at = np.where(np.isinf(tangent.decision), 0, tangent.decision) / self._region.scale
        self._add_optimality_cuts(tangent, slopes / self._money, at)

        worst = np.argsort(-tangent.shortfalls)[
            : min(np.count_nonzero(tangent.shortfalls), _GROUPS)
        ]
        unit = _MARGIN_IN_ROWS / _MARGIN
        others = np.zeros((len(worst), 2 + self._groups.shape[0]))
        others[:, 0] = -_MARGIN_IN_ROWS
        nobody = sparse.csr_array((len(worst), len(tangent.costs)))
        self._add(nobody, unit * tangent.shortfalls[worst], unit * slopes[worst], at, others)
        self._has_margin |= len(worst) > 0

    def _add_optimality_cuts(self, tangent: Evaluation, slopes: sparse.sparray, at: Vector) -> None:
        costs, failed = (tangent.costs - self._origin) / self._money, tangent.status != 0
        if self._risk.tail == 1:
            choices = [(self._groups, self._groups @ failed == 0)]
        else:
            costs = np.where(failed, -np.inf, costs)
            own = self._risk.threshold(costs)
            above = {(~failed & (costs >= cost)).tobytes() for cost in (own, self._threshold)}
            tails = [self._groups * np.frombuffer(each, bool) for each in sorted(above)]
            choices = [(tail.tocsr(), tail.sum(axis=1) > 0) for tail in tails]
        for members, counts in choices:
            chosen, own_cost = members[counts], np.eye(len(counts))[counts]
            others = np.column_stack([np.zeros(counts.sum()), chosen.sum(axis=1), own_cost])
            self._add(chosen, chosen @ np.where(failed, 0, costs), chosen @ slopes, at, others)

    def _add(
        self,
        members: sparse.csr_array,
        values: Vector,
        slopes: sparse.csr_array,
        at: Vector,
        others: Vector,
    ) -> None:
        """Add `others @ (the other variables) ≥ values + slopes @ (x − at)`."""
        slopes.data[abs(slopes.data) < 1e-7] = 0  # the duals of limits that do not bind
        slopes.eliminate_zeros()
        floor, first = values - slopes @ at, self._program.getNumRow()
        rows = sparse.hstack([-slopes, sparse.csr_array(others)], format="csr")
        limits = floor, np.full(len(floor), np.inf)
        self._program.addRows(len(floor), *limits, rows.nnz, rows.indptr, rows.indices, rows.data)
        if self._program.getNumRow() > first:
            self._cuts.append(_Cuts(first + np.arange(len(floor)), members, slopes, floor))

    def drop_false_cuts(self, known: Evaluation, error: float) -> bool:
        """Drop the cuts that a solved decision refutes, as it can only if costs are not convex.

        `error` is how far the mean cost may be off. Returns whether there were any.
        """
        at, dropped = known.decision / self._region.scale, False
        costs = (known.costs + error - self._origin) / self._money
        for rows, members, slopes, floor in self._cuts:
            is_unknown = members @ (known.status != 0) > 0
            is_false = floor + slopes @ at > members @ costs + _MARGIN_IN_ROWS
            for cut in np.flatnonzero(is_false & ~is_unknown):
                self._program.changeRowBounds(int(rows[cut]), -np.inf, np.inf)
                floor[cut], dropped = -np.inf, True
        return dropped

    def propose(self, lower: Vector, upper: Vector) -> tuple[Vector | None, float]:
        """The decision to try next in a box, if there is one, and what the model promises."""
        decision, promise = self._minimise(lower, upper, margin=float(self._has_margin))
        if self.is_infeasible and self._has_margin:
            return self._minimise(lower, upper, margin=0.0)
        return decision, promise

    def bound(self) -> float:
        """The model's least value in the whole region: −∞ if the cuts set no bound yet."""
        return self._minimise(self._region.lower, self._region.upper, margin=0.0)[1]

    def _minimise(self, lower: Vector, upper: Vector, margin: float) -> tuple[Vector | None, float]:
        program, scale = self._program, self._region.scale
        box = np.append(lower / scale, margin), np.append(upper / scale, margin)
        program.changeColsBounds(len(box[0]), _count(box[0]), *box)
        answers = _Status.kOptimal, _Status.kInfeasible, *_NO_BOUND
        status = self._solve()
        if status not in (*answers, _Status.kIterationLimit):
            status = self._solve()  # from scratch, in case the last basis was at fault
        self.failure = "" if status in answers else program.modelStatusToString(status)
        self.is_infeasible = status == _Status.kInfeasible
        if status != _Status.kOptimal:
            return None, -np.inf
        found = program.getSolution().col_value
        self._threshold = found[len(scale) + 1]
        value = self._risk.weights @ self._origin + self._money * program.getObjectiveValue()
        return np.clip(found[: len(scale)] * scale, lower, upper), float(value)

    def _solve(self) -> highspy.HighsModelStatus:
        # The first model that a thread solves fixes HiGHS's number of workers for that thread, and
        # a model that asks for another number fails. So ours never run on the caller's.
        program = self._program
        entries = max(program.getNumNz(), 5)  # so that the limit fits HiGHS's integers
        program.setOptionValue("simplex_iteration_limit", math.ceil(_MOST_WORK / entries))
        with ThreadPoolExecutor(1) as thread:
            failed = thread.submit(program.run).result() == highspy.HighsStatus.kError
        status = _Status.kSolveError if failed else program.getModelStatus()
        self._work += max(program.getInfo().simplex_iteration_count, 0) * entries
        if status != _Status.kOptimal:
            program.clearSolver()
        return status


def _count(array: Vector) -> NDArray[np.int32]:
    return np.arange(len(array), dtype=np.int32)


def sparse_slopes(slopes: Any) -> sparse.csr_array:
    """`[scenario, item]`, without what the solver's barrier leaves of limits that do not bind."""
    largest = abs(slopes).max(axis=1, keepdims=True)
    return sparse.csr_array(np.where(abs(slopes) > 1e-10 * largest, slopes, 0).astype(float))


def in_rows(chunks: list[sparse.csr_array], rows: NDArray[np.intp], count: int) -> sparse.csr_array:
    """Join chunks of slopes, as some `rows` among `count`."""
    return sparse.eye_array(count, format="csr")[:, rows] @ sparse.vstack(chunks, format="csr")
