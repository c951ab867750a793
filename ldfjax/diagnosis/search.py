"""Finding the limits at fault, one kind after another."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ldfjax.diagnosis.case import Case
from ldfjax.diagnosis.collapse import bearable_shares, lowered
from ldfjax.diagnosis.elastic import FLOORS, STAGES, Unsolved, movable
from ldfjax.diagnosis.exact import Operation, least_excess
from ldfjax.diagnosis.moves import Move, least_mva, suggestion
from ldfjax.errors import InputError
from ldfjax.network.fields import FIELDS
from ldfjax.network.labels import labels_of
from ldfjax.network.shedding import as_offers

# A limit that is merely reached may seem a hair over. Once the clear cases have room, a second
# look tells it from one that truly is. Both are shares of the limit's size.
_TOLERANCES = (1e-4, 1e-8)


def network_moves(case: Case) -> tuple[list[Move], dict[int, float]]:
    """Move the feeder's limits. A move's scenario is `(period,)`.

    Where the voltage collapses, the demand is first lowered to a share, which returns by period.
    """
    collapses, shares = list[Move](), dict[int, float]()
    while True:
        trial = Case.of(as_offers(case.feeder), case.storage, case.hours, case.model, ())
        _lift_soft_limits(trial)
        try:
            return collapses + list(_stages(trial)), shares
        except Unsolved as failure:
            found = bearable_shares(case)
            if not found or found.keys() & shares.keys():
                raise _no_answer(failure) from None
        share = np.ones(len(case.hours))
        for period, (bus, share[period]) in found.items():
            limit, label = float(case.feeder.v_min[period, bus]), case.feeder.bus_ids[bus]
            collapses.append(Move("v_min", label, bus, limit, 0.0, math.nan, (period,)))
            shares[period] = float(share[period])
        for name, value in lowered(case.feeder, share).items():
            case.limit(name)[:] = value


def battery_moves(case: Case) -> tuple[list[Move], Any]:
    """Move the batteries' own limits in `case`. Energies that then meet them return as well."""
    try:
        moves, operation = _run_stage(case, "batteries", Operation({}))
    except Unsolved as failure:
        raise _no_answer(failure) from None
    return moves, operation.asked["energy"]


def _run_stage(case: Case, stage: str, start: Operation) -> tuple[list[Move], Operation]:
    """Move the limits of one stage in `case`, and return the moves with the operation found."""
    first = {field: case.limit(field).copy() for field in STAGES[stage]}
    moves, operation = {}, start
    for tolerance in _TOLERANCES:
        operation, settled = least_excess(case, stage, operation), True
        for field, asked in operation.asked.items():
            limit, sign = case.limit(field), -1 if field in FLOORS else 1
            excess = np.where(movable(case, field), sign * (asked - limit), 0)
            size = 1.0 if stage == "voltages" else abs(asked) + case.scale / limit.shape[-1]
            clear = excess > tolerance * size
            for at in map(tuple, np.argwhere(clear).tolist()):
                moves[field, at] = _move(case, field, at, first[field][at], asked[at])
                limit[at] = moves[field, at].suggested
            hair = (excess > 0) & ~clear
            settled &= not hair.any()
            if tolerance == _TOLERANCES[-1]:  # so that the later stages are not a hair short
                limit[hair] = asked[hair]
        if settled:
            break
    return list(moves.values()), operation


def _no_answer(failure: Unsolved) -> InputError:
    return InputError(
        f"The search for the limits at fault ended in {failure}. That points to numbers of wildly "
        "different sizes: check the units of demand, r and x."
    )


def _lift_soft_limits(case: Case) -> None:
    """They can be broken, so they are never at fault. A rating of zero stays hard."""
    feeder: Any = case.feeder
    feeder.flow_limit[np.isfinite(feeder.flow_penalty) & (feeder.flow_limit > 0)] = np.inf
    is_soft = np.isfinite(feeder.voltage_penalty)
    feeder.v_min[is_soft], feeder.v_max[is_soft] = -np.inf, np.inf


def _stages(case: Case) -> Iterator[Move]:
    forced, s_max = least_mva(case.feeder), case.limit("s_max")
    for at in map(tuple, np.argwhere(forced > s_max * (1 + _TOLERANCES[-1])).tolist()):
        move = _move(case, "s_max", at, s_max[at], forced[at])
        s_max[at] = move.suggested
        yield move
    operation = Operation({})
    for stage in ("supply", "ratings", "voltages"):
        if stage != "ratings" or np.isfinite(case.feeder.flow_limit).any():
            moves, operation = _run_stage(case, stage, operation)
            yield from moves


def _move(case: Case, field: str, at: Any, limit: float, needed: float) -> Move:
    (period, position), limit, needed = at, float(limit), float(needed)
    if field in STAGES["voltages"] and needed <= 0:
        raise Unsolved("a squared voltage below zero")
    suggested = suggestion(field, limit, needed)
    if field in FIELDS:
        label = labels_of(case.feeder.layout, FIELDS[field].per)[position]
    else:
        assert case.storage is not None
        label, suggested = case.storage.ids[position], max(suggested, 0.0)
        period = len(case.hours) - 1 if field.startswith("final") else period
    return Move(field, label, position, limit, needed, suggested, (period,))
