"""Seeded random feeders that are feasible and congested, for tests and benchmarks."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ldfjax import Feeder

Shape = Literal["tree", "chain", "star"]
_BASE_MVA = 10.0
_MEAN_DEMAND = 0.1  # MW per bus


def random_feeder(
    seed: int,
    buses: int = 20,
    *,
    shape: Shape | Feeder = "tree",
    substations: int = 1,
    generator_share: float = 0.25,
    shuffle: bool = False,
    reverse: bool = False,
    taps: bool = False,
    quadratic: bool = False,
    reactive_costs: bool = False,
    odd_bounds: bool = False,
    layout_seed: int | None = None,
) -> Feeder:
    """Draw a feeder in linear time. Limits are set around a random dispatch, so it is feasible.

    Args:
        shape: a kind of tree, or a feeder of as many buses and substations whose tree to copy.
        shuffle: give the buses scattered labels, and list everything in a random order.
        reverse: write half of the branches from their far end.
        taps: give a few branches a tap ratio, and the substations a voltage other than 1.
        quadratic: add quadratic costs of real power, and a fixed cost.
        reactive_costs: add linear and quadratic costs of reactive power, so that its dispatch is
            unique.
        odd_bounds: make some bounds infinite and some equal.
        layout_seed: draw the tree and the labels from this seed instead. Feeders that share it
            share their compiled programs.
    """
    layout_rng = np.random.default_rng([0, seed if layout_seed is None else layout_seed])
    rng = np.random.default_rng([1, seed])
    parent = _parents(layout_rng, buses, shape, substations)
    fed = np.arange(substations, buses)  # branch k feeds bus fed[k]
    local = layout_rng.choice(fed, max(1, round(generator_share * len(fed))))
    gen_bus = np.concatenate([np.arange(substations), local])
    backwards = (layout_rng.random(len(fed)) < 0.5) & reverse

    p_demand = rng.uniform(0.2, 1.8, buses) * _MEAN_DEMAND * (parent >= 0)
    demand = p_demand * (1 + 1j * rng.uniform(0.1, 0.5, buses))
    capacity = rng.uniform(0.5, 1.5, len(local)) * 2 * p_demand.sum() / len(local)
    dispatch = capacity * (
        rng.uniform(0.1, 0.7, len(local)) + 1j * rng.uniform(-0.1, 0.3, len(local))
    )
    net_demand = demand.copy()
    np.subtract.at(net_demand, local, dispatch)
    flow = _sum_below(parent, net_demand)[fed]

    # A line with no generator below it can never bind, so it gets room for heavier scenarios.
    passive = _sum_below(parent, np.bincount(local, minlength=buses))[fed] == 0
    margin = rng.uniform(1.05, 1.5, len(fed)) + 0.5 * passive
    flow_limit = margin * np.maximum(abs(flow), 2 * _MEAN_DEMAND)

    impedance = rng.uniform(0.2, 1.0, len(fed)) + 1j * rng.uniform(0.2, 1.0, len(fed))
    drop = 2 * (impedance.conj() * flow).real / _BASE_MVA
    tap, v_slack = np.ones(len(fed)), np.ones(substations)
    scale = 0.06 / max(abs(_squared_voltages(parent, v_slack, tap, backwards, drop) - 1))
    if taps:
        tap[rng.choice(len(fed), 4)] = rng.uniform(0.97, 1.03, 4)
        v_slack = rng.uniform(0.98, 1.04, substations)
    voltage = np.sqrt(_squared_voltages(parent, v_slack, tap, backwards, scale * drop))

    grid = np.full(substations, 3 * p_demand.sum())  # more than any substation can be asked for
    p_max = np.concatenate([grid, capacity])
    q_max = np.concatenate([grid, 0.4 * capacity])
    per_bus = {
        "bus_ids": np.arange(1, buses + 1),
        "p_demand": demand.real,
        "q_demand": demand.imag,
        "v_min": np.full(buses, voltage.min() - rng.uniform(0.002, 0.04)),
        "v_max": np.full(buses, voltage.max() + rng.uniform(0.002, 0.04)),
    }
    if shuffle:
        per_bus["bus_ids"] = 1 + layout_rng.choice(10 * buses, buses, replace=False)
    label = per_bus["bus_ids"]
    per_branch = {
        "branch_from": label[np.where(backwards, fed, parent[fed])],
        "branch_to": label[np.where(backwards, parent[fed], fed)],
        "r": scale * impedance.real,
        "x": scale * impedance.imag,
        "flow_limit": flow_limit,
        "tap": tap,
    }
    per_generator = {
        "gen_bus": label[gen_bus],
        "gen_cost": rng.uniform(np.where(gen_bus < substations, 40, 5), 100),
        "p_min": np.concatenate([-grid, 0 * capacity]),
        "p_max": p_max,
        "q_min": -q_max,
        "q_max": q_max,
    }
    if quadratic:
        per_generator["gen_cost_quadratic"] = rng.uniform(2, 20, len(gen_bus)) / p_max
    if reactive_costs:
        per_generator["reactive_cost"] = rng.uniform(-3, 3, len(gen_bus))
        per_generator["reactive_cost_quadratic"] = rng.uniform(1, 5, len(gen_bus)) / q_max
    if odd_bounds:
        _make_bounds_odd(rng, per_bus, per_branch, per_generator, dispatch)

    fields: dict[str, Any] = {}
    for table in (per_bus, per_branch, per_generator):
        rows = len(next(iter(table.values())))
        order = layout_rng.permutation(rows) if shuffle else np.arange(rows)
        fields |= {name: column[order] for name, column in table.items()}
    return Feeder.build(
        **fields,
        slack_bus=label[:substations] if substations > 1 else label[0],
        v_slack=v_slack if substations > 1 else v_slack[0],
        fixed_cost=rng.uniform(1, 10) if quadratic else 0.0,
        base_mva=_BASE_MVA,
    )


def _parents(
    rng: np.random.Generator, buses: int, shape: Shape | Feeder, roots: int
) -> NDArray[Any]:
    """Each bus's parent, which comes before it. The first `roots` buses have none."""
    if isinstance(shape, Feeder):
        above = shape.tree.parent[shape.tree.order]
        return np.where(above < 0, -1, np.argsort(shape.tree.order)[above])
    bus = np.arange(roots, buses)
    anywhere = rng.integers(0, bus)
    parent = {
        "chain": bus - roots,
        "star": bus % roots,
        "tree": np.where(rng.random(len(bus)) < 0.6, bus - roots, anywhere),
    }[shape]
    return np.concatenate([np.full(roots, -1), parent])


def _sum_below(parent: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    total = values.tolist()
    for bus, above in reversed(list(enumerate(parent.tolist()))):
        if above >= 0:
            total[above] += total[bus]
    return np.array(total)


def _squared_voltages(
    parent: NDArray[Any],
    v_slack: NDArray[Any],
    tap: NDArray[Any],
    backwards: NDArray[Any],
    drop: NDArray[Any],
) -> NDArray[Any]:
    v = (v_slack**2).tolist()
    for above, ratio, back, fall in zip(parent[len(v) :], tap**2, backwards, drop, strict=True):
        v.append((v[above] - fall) * ratio if back else v[above] / ratio - fall)
    return np.array(v)


def _make_bounds_odd(
    rng: np.random.Generator,
    per_bus: dict[str, NDArray[Any]],
    per_branch: dict[str, NDArray[Any]],
    per_generator: dict[str, NDArray[Any]],
    dispatch: NDArray[Any],
) -> None:
    """Free the substations, lift some limits, and fix some generators at the known dispatch."""
    for column in (per_bus["v_max"], per_branch["flow_limit"]):
        column[rng.random(len(column)) < 0.3] = np.inf
    substations = len(per_generator["gen_bus"]) - len(dispatch)
    for power, output in [("p", dispatch.real), ("q", dispatch.imag)]:
        lower, upper = per_generator[f"{power}_min"], per_generator[f"{power}_max"]
        lower[:substations], upper[:substations] = -np.inf, np.inf
        fixed = np.flatnonzero(rng.random(len(output)) < 0.3)
        lower[substations + fixed] = upper[substations + fixed] = output[fixed]
