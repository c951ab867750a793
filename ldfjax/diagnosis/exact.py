"""The least excess in the true model, which is not convex, from a series of elastic programs."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.diagnosis.case import Case
from ldfjax.diagnosis.elastic import Elastic, Estimate, Unsolved, Vector
from ldfjax.layer.options import has_losses

# These two are shares of the power scale.
_EXACT = 1e-7  # the most power that the lines and loads may make up
_WASTED = 1e-6  # the most that a battery may burn by charging and discharging at once

_TIE_BREAK = 1e-5  # the charge on the batteries' losses, so that they burn nothing needlessly
_PENALTIES = 1e-2 * 4.0 ** np.arange(12)
_MOST_ROUNDS = 40
_MOST_CLOSINGS = 6
_PROGRESS = 1e-6  # a round that lowers the excess by a smaller share is the last


class Operation(NamedTuple):
    """What is asked of the limits, and where the next search may start.

    Attributes:
        asked: by field of the stage, the value that its quantity takes, `[period, item]`.
        tangent: the slopes of each branch's squared current, by P, Q and the squared voltage.
        voltage: of each bus, in the AC model.
        charging: whether each battery gains energy.
    """

    asked: dict[str, Vector]
    tangent: Any = (0.0, 0.0, 0.0)
    voltage: Any = 1.0
    charging: NDArray[np.bool_] | None = None


class _Found(NamedTuple):
    operation: Operation
    charge: Any = None
    discharge: Any = None


def least_excess(case: Case, stage: str, start: Operation) -> Operation:
    """Minimise the total excess over the limits of a stage, weighted by the periods' hours.

    A battery that burns energy has the lesser of its two flows closed in that period.
    """
    if stage == "batteries":  # any change in its energy can be had with one flow alone
        elastic = Elastic(case, stage, Estimate())
        elastic.minimise(0.0, [])
        return Operation(elastic.asked())
    found = _least(case, stage, start, None)
    if case.storage is None:
        return found.operation
    fallback: Any = found.operation.charging if start.charging is None else start.charging
    direction = np.zeros(found.charge.shape)  # 1 where it may only charge, and −1 only discharge
    for _ in range(_MOST_CLOSINGS):
        burns = np.minimum(found.charge, found.discharge) * _round_trip_loss(case) > _WASTED
        if not burns.any():
            return found.operation
        direction[burns] = np.where(found.charge > found.discharge, 1, -1)[burns]
        try:
            found = _least(case, stage, start, direction)
        except Unsolved:
            break
    # The stage before met all the limits that hold here, so its directions can meet them again.
    return _least(case, stage, start, np.where(fallback, 1, -1)).operation


def _round_trip_loss(case: Case) -> Vector:
    """The MW that each battery burns in each period, per MW that flows both ways."""
    storage: Any = case.storage
    return (1 / storage.discharge_efficiency - storage.efficiency).ravel()


def _least(case: Case, stage: str, start: Operation, direction: Any) -> _Found:
    if has_losses(case.model):
        return _with_exact_losses(case, stage, start, direction)
    elastic = Elastic(case, stage, Estimate())
    _minimise(elastic, 0.0, direction)
    return _read(elastic, start)


def _minimise(elastic: Elastic, penalty: Any, direction: Any) -> None:
    rules = []
    if elastic.case.storage is not None:
        through = elastic.charge + elastic.discharge
        penalty += _TIE_BREAK * _round_trip_loss(elastic.case) @ through
        if direction is not None:
            rules = [elastic.charge[direction < 0] == 0, elastic.discharge[direction > 0] == 0]
    elastic.minimise(penalty, rules)


def _read(elastic: Elastic, operation: Operation) -> _Found:
    operation = operation._replace(asked=elastic.asked())
    if elastic.case.storage is None:
        return _Found(operation)
    operation = operation._replace(charging=elastic.gained.value > 0)
    return _Found(operation, elastic.charge.value, elastic.discharge.value)


def _with_exact_losses(case: Case, stage: str, start: Operation, direction: Any) -> _Found:
    """A local optimum on the AC equations, by the convex-concave procedure.

    The program only keeps each squared current above its true value. Charging for its distance from
    a tangent, which lies below, makes the two equal once the charge is high enough. Loads of
    constant current and the excess over a rated current are linearised anew in each round.
    """
    feeder, tangent, near = case.feeder, start.tangent, Estimate(start.voltage)
    currents = feeder.p_demand * feeder.const_i_p, feeder.q_demand * feeder.const_i_q
    constant_current = np.hypot(*currents).ravel() / case.scale
    penalties, found, least = list(_PENALTIES), None, np.inf
    for _ in range(_MOST_ROUNDS):
        elastic = Elastic(case, stage, near)
        current, sides = elastic.current, (*elastic.flow, elastic.behind_tap)
        weights = elastic.impedance + 1e-3 * elastic.impedance.max(initial=1e-6)
        slopes = sum((weights * slope) @ side for slope, side in zip(tangent, sides, strict=True))
        try:
            _minimise(elastic, penalties[0] * (weights @ current - slopes), direction)
        except Unsolved:
            if found is None:
                raise
            break
        p, q, v = (side.value for side in sides)
        p, q = p / np.maximum(v, 1e-9), q / np.maximum(v, 1e-9)
        voltage = np.sqrt(np.maximum(elastic.v.value, 1e-9))
        if elastic.impedance @ (current.value - (p**2 + q**2) * v) > _EXACT:
            if not (penalties := penalties[1:]):
                break
            continue
        tangent = 2 * p, 2 * q, -(p**2) - q**2
        load_error = constant_current @ ((voltage - near.voltage) ** 2 / (2 * near.voltage))
        latest = _read(elastic, start._replace(tangent=tangent, voltage=voltage))
        excess = _excess_over_ratings(case, latest.operation)
        near, total = Estimate(voltage, excess), float(np.sum(getattr(elastic.total, "value", 0.0)))
        if stage == "ratings":  # that of the program is only its linearisation
            total = float(
                np.repeat(case.hours / case.hours.mean(), len(feeder.branch_ids)) @ excess
            )
        if load_error > _EXACT:
            continue
        if total < least:
            found = latest
        if total < _EXACT / 100 or total > least * (1 - _PROGRESS):
            break
        least = total
    if found is None:
        raise Unsolved("losses that no power flow has")
    return found


def _excess_over_ratings(case: Case, operation: Operation) -> Any:
    if "flow_limit" not in operation.asked:
        return 0.0
    beyond = operation.asked["flow_limit"] - case.limit("flow_limit")
    return np.maximum(beyond, 0).ravel() / case.scale
