"""A conic program for Clarabel, written with sparse matrices as affine expressions."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Vector = NDArray[np.float64]

_UNLIMITED = 1e7  # files write 1e9 for no limit, which spoils the scaling


class Unsolved(Exception):
    """The program has no solution, or Clarabel found none."""


class Program:
    """Constraints on a vector z. An expression is a matrix that multiplies z with a 1 appended."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.width = sum(sizes.values()) + 1
        everything, ends = sparse.eye_array(self.width, format="csr"), np.cumsum([*sizes.values()])
        self.variables = {
            name: everything[end - size : end]
            for (name, size), end in zip(sizes.items(), ends, strict=True)
        }
        self._rows: list[Any] = []
        self._cones: list[Any] = []

    def constant(self, values: Any) -> Any:
        column = sparse.csr_array(np.reshape(values, (-1, 1)))
        return sparse.hstack([sparse.csr_array((column.shape[0], self.width - 1)), column], "csr")

    def between(self, low: Any, rows: Any, high: Any) -> None:
        """low ≤ rows ≤ high, where a bound may be infinite or equal to the other."""
        rows = rows.tocsr()
        low, high = (np.broadcast_to(np.ravel(bound), rows.shape[0]) for bound in (low, high))
        fixed = low == high
        for chosen, sign, bound, cone in [
            (fixed, 1, high, clarabel.ZeroConeT),
            (~fixed & (high < _UNLIMITED), -1, high, clarabel.NonnegativeConeT),
            (~fixed & (low > -_UNLIMITED), 1, low, clarabel.NonnegativeConeT),
        ]:
            if chosen.any():
                self._rows.append(sign * (rows[chosen] - self.constant(bound[chosen])))
                self._cones.append(cone(int(chosen.sum())))

    def within(self, radius: Any, stretch: Any, *sides: Any) -> None:
        """‖sides‖ ≤ radius + stretch, row by row, wherever the radius is finite."""
        radius = np.broadcast_to(np.ravel(radius), stretch.shape[0])
        chosen = radius < _UNLIMITED
        count, size = int(chosen.sum()), len(sides) + 1
        top = stretch.tocsr()[chosen] + self.constant(radius[chosen])
        stack = sparse.vstack([top, *(side.tocsr()[chosen] for side in sides)], format="csr")
        self._rows.append(stack[np.arange(size * count).reshape(size, count).T.ravel()])
        self._cones += [clarabel.SecondOrderConeT(size)] * count

    def minimise(self, cost: Vector) -> Vector:
        """The best z, with its 1."""
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # a tree has no dense blocks to exploit
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        rows, size = sparse.vstack(self._rows, format="csc"), self.width - 1
        offsets = rows[:, [-1]].toarray().ravel()
        result = clarabel.DefaultSolver(
            sparse.csc_array((size, size)), cost[:-1], -rows[:, :-1], offsets, self._cones, settings
        ).solve()
        if str(result.status) not in ("Solved", "AlmostSolved"):
            raise Unsolved(str(result.status))
        return np.append(result.x, 1.0)


def times(factors: Any, rows: Any) -> Any:
    """Each row of an expression, multiplied by its own factor."""
    return sparse.diags_array(np.ravel(factors).astype(float)) @ rows
