"""The planning problem as one CVXPY program: the reference for `ldfjax.planning`.

Every scenario has its own copy of every variable, and all share the capacity. The program is
written with sparse matrices, as someone who wanted it fast would write it, and uses nothing of
ldfjax's solver.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from jaxtyping import ArrayLike
from numpy.typing import NDArray
from scipy import sparse

from ldfjax.network import Feeder


@dataclass(frozen=True)
class Optimum:
    added_capacity: NDArray[np.float64]
    objective: float


def solve_as_one_program(
    scenarios: Feeder,
    cost: ArrayLike,
    *,
    candidates: Sequence[str] = (),
    weights: ArrayLike | None = None,
    budget: float | None = None,
    max_capacity: ArrayLike | None = None,
) -> Optimum:
    """Upgrade lines or, given the labels of some `candidates`, size those generators.

    A candidate's limits are per MW built. The scenarios have one batch axis and one substation,
    and bring their own load shedding.
    """
    given = {name: np.asarray(value) for name, value in scenarios.broadcast().numbers().items()}
    count, index = len(given["p_demand"]), scenarios.layout.bus_index
    buses, lines, gens = len(index), len(scenarios.branch_ids), len(scenarios.gen_ids)
    weights = np.ones(count) if weights is None else np.asarray(weights)

    def placed(labels: tuple[int | str, ...]) -> sparse.csr_array:
        return sparse.eye_array(buses, format="csr")[[index[label] for label in labels]]

    start, end, gen_at = map(
        placed, (scenarios.branch_from, scenarios.branch_to, scenarios.gen_bus)
    )
    capacity = cp.Variable(len(candidates) or lines, nonneg=True)
    added = np.ones((count, 1)) @ capacity[None]
    p, q = cp.Variable((count, gens)), cp.Variable((count, gens))
    p_flow, q_flow = cp.Variable((count, lines)), cp.Variable((count, lines))
    v = cp.Variable((count, buses))

    root = index[scenarios.layout.slack_buses[0]]
    others = np.tile(np.arange(buses) != root, (count, 1))
    drop = cp.multiply(given["r"], p_flow) + cp.multiply(given["x"], q_flow)
    constraints = [
        p @ gen_at + p_flow @ (end - start) == given["p_demand"],
        q @ gen_at + q_flow @ (end - start) == given["q_demand"],
        v @ end.T == v @ start.T / given["tap"] ** 2 - 2 * drop / given["base_mva"][:, None],
        v[:, root] == given["v_slack"] ** 2,
        v[others] >= given["v_min"][others] ** 2,
        v[others] <= given["v_max"][others] ** 2,
    ]
    sized = [scenarios.gen_ids.index(label) for label in candidates]
    for output, name, sign in [
        (p, "p_min", -1),
        (p, "p_max", 1),
        (q, "q_min", -1),
        (q, "q_max", 1),
    ]:
        finite = np.isfinite(given[name]) & ~np.isin(np.arange(gens), sized)
        if finite.any():
            constraints.append(sign * (output[finite] - given[name][finite]) <= 0)
        if candidates:
            limit = cp.multiply(given[name][:, sized], added)
            constraints.append(sign * (output[:, sized] - limit) <= 0)
    if (rated := np.isfinite(given["flow_limit"])).any():
        rating = given["flow_limit"][rated] + (0 if candidates else added[rated])
        constraints.append(cp.SOC(rating, cp.vstack([p_flow[rated], q_flow[rated]])))

    investment = np.broadcast_to(cost, capacity.shape) @ capacity
    if budget is not None:
        constraints.append(investment <= budget)
    if max_capacity is not None:
        constraints.append(capacity <= max_capacity)

    share = (weights / weights.sum())[:, None]
    running = share[:, 0] @ given["fixed_cost"]
    for output, name in [(p, "gen_cost"), (q, "reactive_cost")]:
        running += cp.sum(cp.multiply(share * given[name], output))
        if given[f"{name}_quadratic"].any():
            running += cp.sum(cp.multiply(share * given[f"{name}_quadratic"], output**2))
    problem = cp.Problem(cp.Minimize(running + investment), constraints)
    problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"Clarabel ended with the status {problem.status}.")
    return Optimum(np.asarray(capacity.value), float(problem.value))
