"""The master problem of Benders decomposition: a cutting-plane model of the objective.

The cost of a group of scenarios is convex in the capacity, so its tangent at any pass is a lower
bound everywhere: an optimality cut. The least value of the highest cuts, a linear program, is
therefore a lower bound on every plan's objective.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
from scipy import sparse

from ldfjax.planning.descent import Region
from ldfjax.planning.operation import Pass
from ldfjax.planning.scenarios import Vector

_Status = highspy.HighsModelStatus
_MOST_WORK = 1e10  # simplex iterations times the matrix's entries: some tens of seconds
_MOST_ENTRIES = 1_000_000
_NO_BOUND = _Status.kUnbounded, _Status.kUnboundedOrInfeasible


class Master:
    """The linear program, kept between passes so that each solve starts from the last.

    Its variables are the capacity in units of `region.scale`, then each group's cost less its
    cost in the `origin` pass, in units of `money`. So the program is the same in any units.

    Attributes:
        failure: HiGHS's status, if it last ended with neither an optimum nor a ray.
    """

    def __init__(self, region: Region, origin: Pass, money: float) -> None:
        self._work, self.failure = 0, ""
        self._region, self._origin, self._money = region, origin.group_costs, money
        self._items = np.arange(len(region.cost), dtype=np.int32)
        prices = region.cost * region.scale / money
        objective = np.concatenate([prices, np.ones(len(self._origin))])
        size = len(objective)

        self._program = program = highspy.Highs()
        program.setOptionValue("output_flag", False)
        program.setOptionValue("threads", 1)
        program.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
        program.changeColsCost(size, np.arange(size, dtype=np.int32), objective)
        program.addRow(-np.inf, region.budget / money, len(prices), self._items, prices)
        self.add_cuts(origin)

    @property
    def exhausted(self) -> bool:
        """Whether to stop refining it. Cuts are dense, so its work grows as the items cubed."""
        return self._work >= _MOST_WORK or self._program.getNumNz() >= _MOST_ENTRIES

    def add_cuts(self, tangent: Pass) -> None:
        """Add `cost ≥ group_cost + slope @ (x − capacity)` for each group that was solved.

        Should HiGHS refuse them for their size, the model is weaker but still lies below.
        """
        solved = np.isfinite(tangent.group_costs)
        slopes = tangent.group_slopes * self._region.scale / self._money
        slopes[abs(slopes) < 1e-7] = 0  # the duals of limits that do not bind
        finite = np.where(np.isinf(tangent.capacity), 0, tangent.capacity)
        floor = (tangent.group_costs - self._origin) / self._money
        floor -= slopes @ (finite / self._region.scale)
        rows = sparse.hstack([-slopes, sparse.eye_array(len(slopes))], format="csr")[solved]
        limits = floor[solved], np.full(solved.sum(), np.inf)
        self._program.addRows(solved.sum(), *limits, rows.nnz, rows.indptr, rows.indices, rows.data)

    def minimise(self, lower: Vector, upper: Vector) -> tuple[Vector | None, float]:
        """The model's best capacity in a box, and its value: −∞ if the cuts set no bound yet."""
        program, scale = self._program, self._region.scale
        program.changeColsBounds(len(scale), self._items, lower / scale, upper / scale)
        status = self._solve()
        if status not in (_Status.kOptimal, _Status.kIterationLimit, *_NO_BOUND):
            status = self._solve()  # from scratch, in case the last basis was at fault
        known = status == _Status.kOptimal or status in _NO_BOUND
        self.failure = "" if known else program.modelStatusToString(status)
        if status != _Status.kOptimal:
            return None, -np.inf
        capacity = np.clip(program.getSolution().col_value[: len(scale)] * scale, lower, upper)
        return capacity, self._origin.sum() + self._money * program.getObjectiveValue()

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
