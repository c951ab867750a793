"""Finding the limits at fault, one kind after another."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ldfjax import layer
from ldfjax.diagnosis.elastic import Numbers, least_excess, power_scale, squared_limit
from ldfjax.diagnosis.moves import Move, decimals_for, round_outwards
from ldfjax.diagnosis.report import Diagnosis
from ldfjax.errors import InputError
from ldfjax.network import Feeder
from ldfjax.network.fields import core_shape
from ldfjax.network.layout import Layout

_NOISE = 1e-9  # in squared voltage, and as a share of the power scale


def diagnose(feeder: Feeder) -> Diagnosis:
    """Find which limits make a feeder infeasible, and the least that they must move.

    Three kinds of limit are tried in turn, and each moves only as far as it must whatever the later
    ones do: the substation's, until supply can match demand; the ratings, by the least total; the
    voltage limits, by the least total. A batch is solved first, and its failures are examined.

    >>> feeder = Feeder.build(
    ...     bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 0.4], q_demand=[0.0, 0.3],
    ...     branch_from=[1], branch_to=[2], r=0.01, x=0.01, flow_limit=0.45,
    ...     gen_bus=[1], gen_cost=50.0,
    ... )
    >>> print(diagnose(feeder))
    Infeasible: line 1-2 must carry at least 0.500 MVA but is rated 0.450 MVA.
    Raise its rating to 0.501 MVA, or lower the demand or the forced generation below it.
    >>> diagnose(diagnose(feeder).apply()).feasible
    True
    """
    if not isinstance(feeder, Feeder):
        raise InputError("diagnose takes a Feeder, such as the result of ldfjax.load.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(feeder)):
        raise InputError("diagnose needs actual numbers: call it outside jit, grad and vmap.")
    batch = feeder.validate().batch_shape
    suspects = np.argwhere(~np.asarray(layer.solve(feeder).ok)).tolist() if batch else [[]]
    whole = {
        name: np.broadcast_to(
            np.asarray(value, np.float64), batch + core_shape(feeder.layout, name)
        )
        for name, value in feeder.numbers().items()
    }
    moves = []
    for scenario in map(tuple, suspects):
        numbers = {name: np.array(value[scenario]) for name, value in whole.items()}
        for stage in (_supply_moves, _rating_moves, _voltage_moves):
            for move in list(stage(feeder.layout, numbers)):
                numbers[move.field][move.position] = move.suggested
                moves.append(move._replace(scenario=scenario))
    return Diagnosis(feeder, tuple(moves))


def _supply_moves(layout: Layout, numbers: Numbers) -> Iterator[Move]:
    """Without losses, each tree's generators must be able to add up to its demand."""
    tree, noise = layout.tree, _NOISE * power_scale(numbers)
    gen_root = tree.root[tree.gen_bus]
    for field, sign in [("p_max", 1), ("p_min", -1), ("q_max", 1), ("q_min", -1)]:
        demand = np.bincount(tree.root, numbers[f"{field[0]}_demand"])
        gap = demand - np.bincount(gen_root, numbers[field], len(demand))
        for root in np.flatnonzero(sign * gap > noise):
            offers = np.flatnonzero(gen_root == root)
            nearest = int(offers[np.argmin(tree.depth[tree.gen_bus[offers]])])
            limit = numbers[field][nearest]
            yield _power_move(field, layout.gen_ids, nearest, limit, limit + gap[root])


def _rating_moves(layout: Layout, numbers: Numbers) -> Iterator[Move]:
    limits = numbers["flow_limit"]
    if not np.isfinite(limits).any():
        return
    moves, raised = {}, limits.copy()
    size = limits + power_scale(numbers) / len(limits)
    # A line that is merely full may seem a hair over. Once the clear cases have room, a second
    # look tells it from one that truly is.
    for tolerance in (1e-4, 10 * _NOISE):
        flow = least_excess(layout.tree, {**numbers, "flow_limit": raised}, "ratings").flow
        for line in np.flatnonzero(flow > raised + tolerance * size).tolist():
            moves[line] = _power_move(
                "flow_limit", layout.branch_ids, line, limits[line], flow[line]
            )
            raised[line] = moves[line].suggested
        if (flow <= raised).all():
            break
    yield from moves.values()


def _voltage_moves(layout: Layout, numbers: Numbers) -> Iterator[Move]:
    squared = least_excess(layout.tree, numbers, "voltages").squared_voltage
    for field, sign in [("v_min", -1), ("v_max", 1)]:
        beyond = sign * (squared - squared_limit(numbers[field])) > _NOISE
        for bus in np.flatnonzero(beyond & (layout.tree.parent >= 0)).tolist():
            limit, needed = float(numbers[field][bus]), math.sqrt(max(squared[bus], 0))
            suggested = round_outwards(needed, limit, 3) if needed else math.nan
            yield Move(field, layout.bus_ids[bus], bus, limit, needed, suggested)


def _power_move(field: str, labels: Any, position: int, limit: float, needed: float) -> Move:
    limit, needed = float(limit), float(needed)
    decimals = decimals_for(max(abs(needed), 1e-3 * abs(limit)))
    suggested = round_outwards(needed, limit, decimals)
    return Move(field, labels[position], position, limit, needed, suggested)
