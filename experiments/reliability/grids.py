"""A random tree with a batch of unrelated feeders on it, drawn all at once."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from experiments.reliability.traps import at_substation, changed
from ldfjax import Feeder
from ldfjax.network.fields import FIELDS, core_shape
from ldfjax.network.layout import RATING_KINDS, Layout

SHAPES = ("tree", "laterals", "bush", "chain", "star", "binary")
_BASE_MVA = 10.0
_MEAN_DEMAND = 0.1  # MW per bus
_PLACEHOLDER = 9999.0  # times the demand, or MW if that is more


class Plan(NamedTuple):
    """All that fixes a compiled program, so that any number of trees can share one."""

    buses: int
    generators: int  # besides one at each substation
    substations: int = 1
    inverters: int = 0  # how many of those generators have `s_max`
    unrated: int = 0  # how many lines have no rating in any instance
    taps: bool = True
    shared: bool = False  # whether demand and prices alone have a batch axis
    in_current: bool = False  # whether every other rating is on the current
    soft: bool = False  # whether limits may be broken, at a price
    shedding: int = 0  # how many buses offer to shed their load
    periods: int = 0  # none, unless it is a horizon
    differentiated: bool = False  # whether a smoothed batch has its gradients checked too
    shapes: tuple[str, ...] = ("tree", "laterals", *SHAPES)


def ordinary_feeders(rng: Generator, plan: Plan, size: int) -> Feeder:
    """Limits are set around a random dispatch, so each is feasible in the linear model.

    The arrays are NumPy's. Labels, the order of every table and the way a branch runs are random.
    """
    roots, buses = plan.substations, plan.buses
    parent = _parents(rng, plan)
    # Generators may keep to the first few buses, which leaves large subtrees without any.
    last = roots + max(1, round(rng.choice([0.2, 0.5, 1.0, 1.0]) * (buses - roots)))
    local = rng.integers(roots * (rng.random() < 0.8), last, plan.generators)
    fed, backwards = np.arange(roots, buses), rng.random(buses - roots) < 0.5
    numbers = _numbers(rng, plan, size, parent, local, backwards)

    label = 1 + rng.choice(10 * buses, buses, replace=False)
    counts = {"bus": buses, "branch": len(fed), "generator": roots + len(local)}
    order = {per: rng.permutation(count) for per, count in counts.items()}
    layout = Layout.build(
        bus_ids=label[order["bus"]],
        branch_from=label[np.where(backwards, fed, parent[fed])[order["branch"]]],
        branch_to=label[np.where(backwards, parent[fed], fed)[order["branch"]]],
        gen_bus=label[np.append(np.arange(roots), local)[order["generator"]]],
        slack_bus=label[:roots] if roots > 1 else label[0],
        free_voltage=label[:roots][rng.random(roots) < 0.25],
        rating_kinds=[RATING_KINDS[k % 2 * plan.in_current] for k in range(len(fed))],
    )
    fields: dict[str, Any] = {
        name: np.ascontiguousarray(value[order.get(FIELDS[name].per, ...)].T)
        for name, value in numbers.items()
    }
    for name in FIELDS.keys() - fields.keys():
        fields[name] = np.full((len(fields["r"]), *core_shape(layout, name)), FIELDS[name].default)
    return fitted(Feeder(layout=layout, **fields), plan)


def fitted(feeder: Feeder, plan: Plan) -> Feeder:
    """Give a batch just the plan's inverters, ratings and taps, since those fix its program.

    A limit that must exist, but is infinite throughout, gets a placeholder in the first instance.
    """
    line = np.arange(len(feeder.branch_ids))
    rank = np.argsort(np.argsort(at_substation(feeder), kind="stable"))
    far = _PLACEHOLDER * max(1.0, np.nansum(abs(feeder.p_demand[0]), axis=-1).max())
    fields = {}
    for name, exists in [("flow_limit", line >= plan.unrated), ("s_max", rank < plan.inverters)]:
        limit = fields[name] = np.where(exists, getattr(feeder, name), np.inf)
        limit[0, ..., exists & np.isinf(limit).reshape(-1, len(exists)).all(axis=0)] = far
    tap = fields["tap"] = np.array(feeder.tap) if plan.taps else np.ones(feeder.tap.shape)
    if plan.taps and (tap == 1).all():
        tap[0, ..., 0] = np.nextafter(1.0, 2.0)
    return changed(feeder, **fields)


def _parents(rng: Generator, plan: Plan) -> NDArray[np.int_]:
    """Each bus's parent, which comes before it. The substations come first, and have none."""
    roots = plan.substations
    bus = np.arange(roots, plan.buses)
    onwards, anywhere = rng.random(len(bus)) < 0.6, rng.integers(0, bus)
    trunk = max(roots, plan.buses // 5)
    parent = {
        "tree": np.where(onwards, bus - roots, anywhere),
        "laterals": np.where(onwards | (bus < trunk), bus - roots, anywhere % trunk),
        "bush": anywhere,
        "chain": bus - roots,
        "star": bus % roots,
        "binary": (bus - roots) // 2,
    }[rng.choice(plan.shapes)]
    return np.append(np.full(roots, -1), parent)


def _numbers(
    rng: Generator, plan: Plan, size: int, parent: Any, local: Any, backwards: Any
) -> dict[str, Any]:
    """Every field as `[entry, instance]`. Branch k feeds bus `substations + k`."""
    roots, buses, lines, plants = plan.substations, plan.buses, len(backwards), len(local)

    def uniform(low: Any, high: Any, rows: int = 1) -> Any:
        return rng.uniform(low, high, (rows, size))

    def chance(fraction: float, rows: int = 1) -> Any:
        return rng.random((rows, size)) < fraction

    p_demand = uniform(0.2, 1.8, buses) * _MEAN_DEMAND
    p_demand[:roots] *= chance(0.2, roots)
    demand = p_demand * (1 + 1j * uniform(0.1, 0.5, buses))
    capacity = uniform(0.5, 1.5, plants) * 2 * p_demand.sum(axis=0) / max(plants, 1)
    dispatch = capacity * (uniform(0.1, 0.7, plants) + 1j * uniform(-0.1, 0.3, plants))
    flow = demand.copy()
    np.subtract.at(flow, local, dispatch)
    for bus in range(buses - 1, roots - 1, -1):
        flow[parent[bus]] += flow[bus]
    flow = flow[roots:]

    impedance = uniform(0.2, 1.0, lines) + 1j * uniform(0.2, 1.0, lines)
    drop = 2 * (impedance.conj() * flow).real / _BASE_MVA

    def squared_voltages(v_slack: Any, tap: Any, drop: Any) -> Any:
        v = list(v_slack**2)
        for above, ratio, back, fall in zip(parent[roots:], tap**2, backwards, drop, strict=True):
            v.append((v[above] - fall) * ratio if back else v[above] / ratio - fall)
        return np.array(v)

    flat = squared_voltages(np.ones((roots, size)), np.ones((lines, 1)), drop)
    scale = 0.06 / abs(flat - 1).max(axis=0)
    tapped = chance(0.3)
    tap = np.where(tapped & chance(4 / lines, lines) & plan.taps, uniform(0.97, 1.03, lines), 1.0)
    v_slack = np.where(tapped, uniform(0.98, 1.04, roots), 1.0)
    voltage = np.sqrt(squared_voltages(v_slack, tap, scale * drop))
    by_bus = chance(0.3)  # or else one band for the whole feeder
    low, high = (np.where(by_bus, voltage, end(voltage, axis=0)) for end in (np.min, np.max))

    grid = np.tile(3 * p_demand.sum(axis=0), (roots, 1))  # more than a substation can be asked for
    p_max, q_max = np.vstack([grid, capacity]), np.vstack([grid, 0.4 * capacity])
    offers, quadratic, reactive, odd = roots + plants, chance(0.3), chance(0.3), chance(0.3)
    inverter = np.where(chance(0.5, plants), uniform(1.05, 2, plants) * abs(dispatch), np.inf)
    rating = uniform(1.05, 1.5, lines) * np.maximum(abs(flow), 2 * _MEAN_DEMAND)
    shunted = chance(0.3) * uniform(0, 1, buses)
    numbers = {
        **{"p_demand": (1 - shunted) * demand.real, "q_demand": (1 - shunted) * demand.imag},
        **{"shunt_p": shunted * demand.real, "shunt_q": shunted * demand.imag},
        **{"r": scale * impedance.real, "x": scale * impedance.imag, "tap": tap},
        "v_min": low - uniform(0.002, 0.04),
        "v_max": np.where(odd & chance(0.3, buses), np.inf, high + uniform(0.002, 0.04)),
        "flow_limit": np.where(odd & chance(0.3, lines), np.inf, rating),
        "gen_cost": np.vstack([uniform(40, 100, roots), uniform(5, 100, plants)]),
        "gen_cost_quadratic": quadratic * uniform(2, 20, offers) / p_max,
        "reactive_cost": reactive * uniform(-3, 3, offers),
        "reactive_cost_quadratic": reactive * uniform(1, 5, offers) / q_max,
        **{"p_min": np.vstack([-grid, 0 * capacity]), "p_max": p_max},
        **{"q_min": -q_max, "q_max": q_max, "s_max": np.vstack([np.inf * grid, inverter])},
        "v_slack": v_slack if roots > 1 else v_slack[0],
        "fixed_cost": (quadratic * uniform(1, 10))[0],
        "base_mva": np.full(size, _BASE_MVA),
    }
    for k, output in [("p", dispatch.real), ("q", dispatch.imag)]:
        fixed = odd & chance(0.3, plants)
        for bound, none in [(numbers[f"{k}_min"], -np.inf), (numbers[f"{k}_max"], np.inf)]:
            bound[:roots] = np.where(odd, none, bound[:roots])
            bound[roots:] = np.where(fixed, output, bound[roots:])
    return numbers
