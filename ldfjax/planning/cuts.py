"""A model of the objective that lies below it, built from the duals of full passes.

The cost of a group of scenarios is convex in the capacity, so its tangent at any pass is a lower
bound everywhere: a cut. The least value of the highest cuts, a small linear program, is therefore
a lower bound on every plan's objective.
"""

import highspy
import numpy as np
from scipy import sparse

from ldfjax.planning.descent import Region
from ldfjax.planning.operation import Pass
from ldfjax.planning.scenarios import Vector


class Cuts:
    """The linear program, kept between passes so that each solve starts from the last.

    Its variables are the capacity in units of `region.scale`, then each group's cost less its
    cost in the `origin` pass, in units of `money`. So the program is the same in any units.
    """

    def __init__(self, region: Region, origin: Pass, money: float) -> None:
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
        self.add(origin)

    def add(self, tangent: Pass) -> None:
        """Add `cost ≥ group_cost + slope @ (x − capacity)` for each group that was solved."""
        solved = np.isfinite(tangent.group_costs)
        slopes = tangent.group_slopes * self._region.scale / self._money
        slopes[abs(slopes) < 1e-7] = 0  # the duals of limits that do not bind
        floor = (tangent.group_costs - self._origin) / self._money
        floor -= slopes @ (tangent.capacity / self._region.scale)
        rows = sparse.hstack([-slopes, sparse.eye_array(len(slopes))], format="csr")[solved]
        limits = floor[solved], np.full(solved.sum(), np.inf)
        self._program.addRows(solved.sum(), *limits, rows.nnz, rows.indptr, rows.indices, rows.data)

    def minimise(self, lower: Vector, upper: Vector) -> tuple[Vector | None, float]:
        """The model's best capacity in a box, and its value: −∞ if the cuts set no bound yet."""
        program, scale = self._program, self._region.scale
        program.changeColsBounds(len(scale), self._items, lower / scale, upper / scale)
        program.run()
        if program.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            program.clearSolver()
            return None, -np.inf
        capacity = np.clip(program.getSolution().col_value[: len(scale)] * scale, lower, upper)
        return capacity, self._origin.sum() + self._money * program.getObjectiveValue()
