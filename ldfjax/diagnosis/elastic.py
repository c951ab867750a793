"""The power flow that exceeds one kind of limit the least, as a conic program for Clarabel."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ldfjax.errors import InputError
from ldfjax.network.tree import Tree

Numbers = Mapping[str, NDArray[np.float64]]

_UNLIMITED = 1e7  # times the power scale: files write 1e9 for no limit, which spoils the scaling


class PowerFlow(NamedTuple):
    flow: NDArray[np.float64]  # per branch, in MVA
    squared_voltage: NDArray[np.float64]  # per bus


def power_scale(numbers: Numbers) -> float:
    """The size, in MVA, of all the power that has to flow."""
    forced = [np.clip(0, numbers[f"{kind}_min"], numbers[f"{kind}_max"]) for kind in "pq"]
    demand = np.hypot(numbers["p_demand"], numbers["q_demand"])
    return float(demand.sum() + np.hypot(*forced).sum()) or 1.0


def squared_limit(voltage: NDArray[np.float64]) -> NDArray[np.float64]:
    return voltage * np.abs(voltage)  # so that a floor of -inf is none


def least_excess(
    tree: Tree, numbers: Numbers, elastic: Literal["ratings", "voltages"]
) -> PowerFlow:
    """Minimise the total excess over the ratings, whatever the voltages; or, within the ratings,
    over the limits on squared voltage. Generators keep their limits in both.

    The variables are the two flows per branch, the squared voltage per bus, and one excess per bus,
    which stretches either its voltage limits or the rating of the line that feeds it.
    """
    buses, lines, scale = len(tree.parent), len(tree.downstream), power_scale(numbers)
    everything = sparse.eye_array(2 * lines + 2 * buses, format="csr")
    p, q = everything[:lines], everything[lines : 2 * lines]
    v, excess = everything[2 * lines : -buses], everything[-buses:]
    start = np.where(tree.direction > 0, tree.upstream, tree.downstream)
    end = np.where(tree.direction > 0, tree.downstream, tree.upstream)
    program = _Program()

    at_bus = sparse.eye_array(buses, format="csr")
    leaving = (at_bus[start] - at_bus[end]).T
    for kind, flow in (("p", p), ("q", q)):
        low, high = (
            (np.bincount(tree.gen_bus, numbers[name], buses) - numbers[f"{kind}_demand"]) / scale
            for name in (f"{kind}_min", f"{kind}_max")
        )
        program.between(low, leaving @ flow, high)

    r, x = (sparse.diags_array(2 * scale * numbers[n] / numbers["base_mva"]) for n in "rx")
    tapped = sparse.diags_array(numbers["tap"] ** -2) @ v[start]
    program.between(0, v[end] - tapped + r @ p + x @ q, 0)
    program.between(numbers["v_slack"] ** 2, v[tree.roots], numbers["v_slack"] ** 2)
    program.between(0, excess, np.inf)
    if elastic == "voltages":
        fed = tree.downstream
        program.between(squared_limit(numbers["v_min"][fed]), (v + excess)[fed], np.inf)
        program.between(-np.inf, (v - excess)[fed], squared_limit(numbers["v_max"][fed]))

    rated = numbers["flow_limit"] < _UNLIMITED * scale
    stretch = excess[tree.downstream[rated]] * float(elastic == "ratings")
    program.within_circles(p[rated], q[rated], numbers["flow_limit"][rated] / scale, stretch)

    best = program.minimise(excess.sum(axis=0))
    return PowerFlow(scale * np.hypot(p @ best, q @ best), v @ best)


class _Program:
    """Constraints on a vector z, in Clarabel's form: b − Az lies in a product of cones."""

    def __init__(self) -> None:
        self.rows: list[Any] = []
        self.offsets: list[NDArray[np.float64]] = []
        self.cones: list[Any] = []

    def between(self, low: Any, rows: Any, high: Any) -> None:
        """low ≤ rows @ z ≤ high, where a bound may be infinite or equal to the other."""
        rows = rows.tocsr()
        low, high = (np.broadcast_to(bound, rows.shape[0]) for bound in (low, high))
        fixed = low == high
        for chosen, sign, bound, cone in [
            (fixed, 1, high, clarabel.ZeroConeT),
            (~fixed & (high < _UNLIMITED), 1, high, clarabel.NonnegativeConeT),
            (~fixed & (low > -_UNLIMITED), -1, low, clarabel.NonnegativeConeT),
        ]:
            if chosen.any():
                self.rows.append(sign * rows[chosen])
                self.offsets.append(sign * bound[chosen])
                self.cones.append(cone(int(chosen.sum())))

    def within_circles(self, p: Any, q: Any, radius: NDArray[np.float64], stretch: Any) -> None:
        """‖(p @ z, q @ z)‖ ≤ radius + stretch @ z, row by row."""
        count = len(radius)
        interleaved = np.arange(3 * count).reshape(3, count).T.ravel()
        self.rows.append(-sparse.vstack([stretch, p, q], format="csr")[interleaved])
        self.offsets.append(np.pad(radius, (0, 2 * count))[interleaved])
        self.cones += [clarabel.SecondOrderConeT(3)] * count

    def minimise(self, cost: NDArray[np.float64]) -> NDArray[np.float64]:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # a tree has no dense blocks to exploit
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        result = clarabel.DefaultSolver(
            sparse.csc_array((len(cost), len(cost))),
            cost,
            sparse.vstack(self.rows, format="csc"),
            np.concatenate(self.offsets),
            self.cones,
            settings,
        ).solve()
        if str(result.status) not in ("Solved", "AlmostSolved"):
            raise InputError(
                f"The search for the limits at fault ended in {result.status}. That points to "
                "numbers of wildly different sizes: check the units of demand, r and x."
            )
        return np.array(result.x)
