"""The planning problem as one CVXPY program: the reference for `ldfjax.planning`.

Every scenario has its own copy of every variable, and all share the capacity. The program is
written with sparse matrices, as someone who wanted it fast would write it, and uses nothing of
ldfjax's solver.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import ArrayLike
from numpy.typing import NDArray
from scipy import sparse

from ldfjax.network import Feeder
from ldfjax.network.shedding import as_offers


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
    tail: float = 1.0,
) -> Optimum:
    """Upgrade lines or, given the labels of some `candidates`, size those generators.

    A candidate's limits are per MW built. The scenarios have one batch axis and one substation,
    and bring their own load shedding. Only the dearest `tail` of them counts.
    """
    count = scenarios.batch_shape[0]
    weights = np.ones(count) if weights is None else np.asarray(weights)
    capacity = cp.Variable(len(candidates) or len(scenarios.branch_ids), nonneg=True)
    added = np.ones((count, 1)) @ capacity[None]
    each, constraints = _operation(scenarios, added, candidates)
    running = weights / weights.sum() @ each
    if tail < 1:
        threshold = cp.Variable()
        running = threshold + weights / weights.sum() @ cp.pos(each - threshold) / tail
    if max_capacity is not None:
        constraints.append(capacity <= max_capacity)
    return _optimum(capacity, cost, budget, running, constraints)


def size_storage_as_one_program(
    days: Feeder,
    buses: Sequence[int | str],
    power_cost: ArrayLike,
    energy_cost: ArrayLike,
    *,
    hours: ArrayLike = 1.0,
    efficiency: Any = 1.0,
    wear_cost: Any = 0.0,
    self_discharge: Any = 0.0,
    duration: Any = None,
    weights: ArrayLike | None = None,
    budget: float | None = None,
    max_power: ArrayLike | None = None,
    max_energy: ArrayLike | None = None,
) -> Optimum:
    """Size batteries over `[day, period]`. The capacity is every power, and then every energy."""
    shape, sites = days.batch_shape, len(buses)
    lengths = np.broadcast_to(hours, shape)
    time = lengths * (1 if weights is None else np.asarray(weights)[:, None])
    share = time.ravel() / time.sum()
    capacity = cp.Variable(2 * sites, nonneg=True)
    power, energy = capacity[:sites], capacity[sites:]
    charge, discharge = (cp.Variable((share.size, sites), nonneg=True) for _ in range(2))

    periods = days.select(np.unravel_index(np.arange(share.size), shape))
    injection = (discharge - charge) @ _placed(days, buses)
    each, constraints = _operation(periods, injection=injection)
    running = share @ (each + discharge @ np.broadcast_to(wear_cost, sites))
    stored, kept = cp.Variable((share.size, sites), nonneg=True), 1 - np.asarray(self_discharge)
    for row, ((day, period), length) in enumerate(np.ndenumerate(lengths)):
        before = stored[row - 1] if period else energy / 2
        gain = cp.multiply(efficiency, charge[row]) - discharge[row] / efficiency
        constraints += [
            stored[row] == cp.multiply(kept**length, before) + length * gain,
            stored[row] <= energy,
            charge[row] <= power,
            discharge[row] <= power,
        ]
        if period == shape[1] - 1:
            constraints.append(stored[row] >= cp.multiply(kept ** lengths[day].sum(), energy / 2))
    limits = [(power, max_power), (energy, max_energy)]
    constraints += [size <= most for size, most in limits if most is not None]
    if duration is not None:
        constraints.append(energy == cp.multiply(duration, power))
    cost = np.append(np.broadcast_to(power_cost, sites), np.broadcast_to(energy_cost, sites))
    return _optimum(capacity, cost, budget, running, constraints)


def _placed(feeder: Feeder, labels: Sequence[int | str]) -> sparse.csr_array:
    index = feeder.layout.bus_index
    return sparse.eye_array(len(index), format="csr")[[index[label] for label in labels]]


def _operation(
    scenarios: Feeder,
    added: Any = None,
    candidates: Sequence[str] = (),
    injection: Any = 0,
) -> tuple[Any, list[Any]]:
    """Each scenario's running cost, and the constraints of all."""
    numbers = as_offers(scenarios).broadcast().numbers()
    given = {name: np.asarray(value) for name, value in numbers.items()}
    count, index = scenarios.batch_shape[0], scenarios.layout.bus_index
    buses, lines, gens = len(index), len(scenarios.branch_ids), len(scenarios.gen_ids)
    start, end, gen_at = (
        _placed(scenarios, labels)
        for labels in (scenarios.branch_from, scenarios.branch_to, scenarios.gen_bus)
    )
    p, q = cp.Variable((count, gens)), cp.Variable((count, gens))
    p_flow, q_flow = cp.Variable((count, lines)), cp.Variable((count, lines))
    v, q_total = cp.Variable((count, buses)), q + cp.multiply(given["q_per_p"], p)

    root = index[scenarios.layout.slack_buses[0]]
    free = bool(scenarios.layout.free_voltage)
    others = np.tile((np.arange(buses) != root) | free, (count, 1))
    drop = cp.multiply(given["r"], p_flow) + cp.multiply(given["x"], q_flow)
    constraints = [
        p @ gen_at + p_flow @ (end - start) + injection == given["p_demand"] + given["shunt_p"],
        q_total @ gen_at + q_flow @ (end - start) == given["q_demand"] + given["shunt_q"],
        v @ end.T == v @ start.T / given["tap"] ** 2 - 2 * drop / given["base_mva"][:, None],
        v[others] >= given["v_min"][others] ** 2,
        v[others] <= given["v_max"][others] ** 2,
    ]
    if not free:
        constraints.append(v[:, root] == given["v_slack"] ** 2)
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
    for gen in np.flatnonzero(np.isfinite(given["s_max"][0])).tolist():
        size = added[:, sized.index(gen)] if gen in sized else 1.0
        inverter = cp.multiply(given["s_max"][:, gen], size)
        constraints.append(cp.SOC(inverter, cp.vstack([p[:, gen], q_total[:, gen]])))
    if (rated := np.isfinite(given["flow_limit"])).any():
        rating = given["flow_limit"][rated] + (0 if candidates or added is None else added[rated])
        constraints.append(cp.SOC(rating, cp.vstack([p_flow[rated], q_flow[rated]])))

    running = given["fixed_cost"]
    for output, name in [(p, "gen_cost"), (q, "reactive_cost")]:
        running = running + cp.sum(cp.multiply(given[name], output), axis=1)
        if given[f"{name}_quadratic"].any():
            running += cp.sum(cp.multiply(given[f"{name}_quadratic"], output**2), axis=1)
    return running, constraints


def _optimum(
    capacity: cp.Variable, cost: ArrayLike, budget: float | None, running: Any, constraints: list
) -> Optimum:
    investment = np.broadcast_to(cost, capacity.shape) @ capacity
    if budget is not None:
        constraints.append(investment <= budget)
    problem: Any = cp.Problem(cp.Minimize(running + investment), constraints)
    problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"Clarabel ended with the status {problem.status}.")
    return Optimum(np.asarray(capacity.value), float(problem.value))
