"""Moreau's own batched solver, on the matrices that CVXPY makes of the oracle's program."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from experiments.oracle.convex import Program
from experiments.oracle.inputs import Horizon, scenarios
from ldfjax import Feeder


class MoreauBatch:
    """Problems with linear costs that share their matrix. It is set up once, outside any timing."""

    def __init__(self, problems: list[Horizon], *, relaxed: bool = False) -> None:
        self.first = problems[0]
        self.power_unit, self.price_unit = units = self.first.natural_units()
        programs = (Program(one, units=units, relaxed=relaxed) for one in problems)
        data = [program.problem.get_problem_data(cp.CLARABEL)[0] for program in programs]
        self.matrix, self.cones = sp.csr_array(data[0]["A"]), data[0]["dims"]
        if any(
            one["A"].shape != self.matrix.shape or (one["A"] != self.matrix).nnz for one in data
        ):
            raise ValueError("Moreau's batch needs the same equations in every problem.")
        self.b, self.c = (np.array([one[name] for one in data]) for name in "bc")
        self.plain = self._compile(enable_grad=False)

    @classmethod
    def of(cls, feeder: Feeder, *, relaxed: bool = False) -> "MoreauBatch":
        """A plant with no sun would have an equation for its limits, in that scenario alone."""
        parted = feeder.replace(p_max=np.maximum(feeder.p_max, feeder.p_min + 1e-12))
        return cls(scenarios(parted), relaxed=relaxed)

    def solve(self) -> SimpleNamespace:
        """The cost and the real prices."""
        found = self.plain.solve(self.c, self.b)
        cost = np.vecdot(self.c, found.x) * self.price_unit * self.power_unit
        return SimpleNamespace(cost=cost, price_p=self._by_demand(-found.z))

    def gradient(self) -> Any:
        """The real prices again, by differentiating the cost of the dispatch through the solve."""
        self._differentiable.solve(self.c, self.b)
        return self._by_demand(self._differentiable.backward(self.c)["db"])

    @cached_property
    def _differentiable(self) -> Any:
        return self._compile(enable_grad=True)

    def _by_demand(self, by_row: Any) -> Any:
        """The program's first rows are the real balances, with demand on their right."""
        shape = self.first.numbers["p_demand"].shape
        prices = (
            by_row[:, : np.prod(shape)].reshape(-1, *shape) * self.price_unit / self.first.hours
        )
        return prices[:, 0] if shape[0] == 1 else prices

    def _compile(self, *, enable_grad: bool) -> Any:
        import moreau

        matrix, cones = self.matrix, self.cones
        solver = moreau.CompiledSolver(
            *matrix.shape[::-1],
            P_row_offsets=np.zeros(matrix.shape[1] + 1, int),
            P_col_indices=np.zeros(0, int),
            A_row_offsets=matrix.indptr,
            A_col_indices=matrix.indices,
            cones=moreau.Cones(
                num_zero_cones=cones.zero, num_nonneg_cones=cones.nonneg, so_cone_dims=cones.soc
            ),
            settings=moreau.Settings(batch_size=len(self.b), enable_grad=enable_grad),
        )
        solver.setup(np.zeros(0), matrix.data)
        return solver
