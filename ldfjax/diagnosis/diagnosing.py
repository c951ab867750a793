"""Diagnosing scenarios and horizons: the solver finds the failures, and the search their cause."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ldfjax import layer
from ldfjax.diagnosis.case import Case
from ldfjax.diagnosis.moves import Move
from ldfjax.diagnosis.phase_search import phase_moves
from ldfjax.diagnosis.report import Diagnosis
from ldfjax.diagnosis.wording import Scenario
from ldfjax.errors import InputError
from ldfjax.layer import Model
from ldfjax.layer.kinds import model_for
from ldfjax.layer.options import MODELS, has_losses
from ldfjax.network import Feeder, Storage, ThreePhaseFeeder
from ldfjax.network.arrays import Values, as_floats, is_concrete
from ldfjax.network.batches import AnyFeeder, map_chunks, padded, take
from ldfjax.network.three_phase.feeder import refuse_three_phases

_SOLVED_AT_ONCE = 500_000  # buses times scenarios
_SEARCHED_AT_ONCE = 20_000  # buses times periods
_PHASES_SEARCHED_AT_ONCE = 16  # scenarios


def diagnose(feeder: Feeder | ThreePhaseFeeder, *, model: Model | None = None) -> Diagnosis:
    """Find which limits make a feeder infeasible, and the least that they must move.

    Three kinds of limit are tried in turn, and each moves only as far as it must whatever the later
    ones do: the substation's, until supply can match demand; the ratings, by the least total; the
    voltage limits, by the least total. A batch is solved first, and its failures are examined.
    A soft limit is never at fault.

    Args:
        feeder: one scenario, or a batch of any length. A `ThreePhaseFeeder` is examined at its
            `tap` and `capacitor_state`, and its voltage limits are those of nodes.
        model: as for `solve`. In the AC model the moves are enough, and the least nearby.

    Returns:
        The limits at fault, which read as sentences and can be applied.

    Raises:
        InputError: under `jit`, `grad` or `vmap`, or for a number that cannot be right.

    Examples:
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
    model = model_for(feeder, model)
    _check("diagnose", feeder, model)
    suspects: Any = np.ones((), bool)
    if feeder.batch_shape or has_losses(model):
        size = max(1, _SOLVED_AT_ONCE // len(feeder.bus_ids))
        suspects = ~map_chunks(lambda chunk: layer.solve(chunk, model=model).ok, feeder, size)
    if isinstance(feeder, ThreePhaseFeeder):
        return _of_three_phases(feeder, suspects)
    from ldfjax.diagnosis.search import network_moves  # CVXPY takes a second to import

    moves, shares = list[Move](), dict[Scenario, float]()
    for index, scenario in zip(np.flatnonzero(suspects), _indices(suspects), strict=True):
        found, share = network_moves(Case.of(take(feeder, index), None, np.ones(1), model, ()))
        moves += [move._replace(scenario=scenario) for move in found]
        shares |= {scenario: share[0]} if share else {}
    return Diagnosis(feeder, tuple(moves), model, shares)


def _of_three_phases(feeder: ThreePhaseFeeder, suspects: Any) -> Diagnosis:
    moves, shares = list[Move](), dict[Scenario, float]()
    failed, scenarios = np.flatnonzero(suspects), _indices(suspects)
    size = min(_PHASES_SEARCHED_AT_ONCE, max(1, len(failed)))
    for start in range(0, len(failed), size):
        own = scenarios[start : start + size]
        found, share = phase_moves(take(feeder, padded(failed[start : start + size], size)))
        for move in found:
            if (row := move.scenario[0] if move.scenario else 0) < len(own):
                moves.append(move._replace(scenario=own[row]))
        shares |= {at: x for at, x in zip(own, np.ravel(share).tolist(), strict=False) if x < 1}
    return Diagnosis(feeder, tuple(moves), "ac", shares)


def diagnose_schedule(
    feeder: Feeder, storage: Storage | None = None, *, hours: Values = 1.0, model: Model = "linear"
) -> Diagnosis:
    """Find the periods and limits that make a horizon infeasible.

    The batteries' own limits on energy are tried first. The feeder's follow as in `diagnose`, with
    the batteries helping as best they can. The total over the periods is the least. Where a battery
    could only help by charging and discharging at once, one of the two is closed. The moves are
    then enough, but smaller ones may exist.

    Args:
        feeder, storage, hours, model: as for `schedule`.

    Returns:
        The limits at fault. The last index of a move's `scenario` is its period.

    Raises:
        InputError: under `jit`, `grad` or `vmap`, or for a number that cannot be right.
    """
    refuse_three_phases("diagnose_schedule", feeder)
    _check("diagnose_schedule", feeder, model, storage, hours)
    durations = _durations(feeder, storage, hours)
    if storage is None or not storage.ids:
        demand = np.broadcast_to(feeder.p_demand, (*durations.shape, len(feeder.bus_ids)))
        alone = diagnose(feeder.replace(p_demand=demand), model=model)
        return Diagnosis(feeder, alone.moves, model, alone.demand_share, storage, durations.shape)

    window = max(_SEARCHED_AT_ONCE // len(feeder.bus_ids), 24)
    window -= window % (96 if window > 96 else 24)  # whole days, of hours or of quarters
    suspects = np.ones((), bool)
    # Where the problem is not convex the search is local, and could blame a feasible horizon.
    is_convex = MODELS[model].IS_CONVEX and _is_lossless(storage)
    if durations.ndim > 1 or len(durations) > window or not is_convex:
        suspects = ~np.asarray(layer.schedule(feeder, storage, hours=hours, model=model).ok)
    moves, shares = list[Move](), dict[Scenario, float]()
    for at in _indices(suspects):
        for start, found, share in _horizon(Case.of(feeder, storage, durations, model, at), window):
            moves += [move._replace(scenario=(*at, start + move.scenario[0])) for move in found]
            shares |= {(*at, start + period): value for period, value in share.items()}
    return Diagnosis(feeder, tuple(moves), model, shares, storage, durations.shape)


def _horizon(case: Case, window: int) -> Iterator[tuple[int, list[Move], dict[int, float]]]:
    """The moves of the batteries, then of each window, with the period that they count from."""
    from ldfjax.diagnosis.search import battery_moves, network_moves

    moves, stored = battery_moves(case)
    yield 0, moves, {}
    for start in range(0, len(case.hours), window):
        part = case.window(slice(start, start + window), stored)
        if not (len(case.hours) > window or (moves and has_losses(case.model))) or not _solves(
            part
        ):
            yield start, *network_moves(part)


def _is_lossless(storage: Storage) -> bool:
    resolved: Any = storage.resolved()
    return all(np.all(x == 1) for x in (resolved.efficiency, resolved.discharge_efficiency))


def _solves(case: Case) -> bool:
    return bool(layer.schedule(case.feeder, case.storage, hours=case.hours, model=case.model).ok)


def _indices(flags: Any) -> list[Scenario]:
    return list(map(tuple, np.argwhere(flags).tolist()))


def _check(name: str, feeder: Any, model: str, storage: Any = None, hours: Any = None) -> None:
    if not isinstance(feeder, AnyFeeder):
        raise InputError(f"{name} takes a Feeder, such as the result of ldfjax.load.")
    if not isinstance(storage, Storage | None):
        raise InputError(f"{name} takes batteries from Storage.build, or None.")
    if model not in MODELS:
        raise InputError(f'model must be "linear" or "ac", not {model!r}.')
    if not is_concrete((feeder, storage, hours)):
        raise InputError(f"{name} needs actual numbers: call it outside jit, grad and vmap.")
    feeder.validate()
    if storage is not None and isinstance(feeder, Feeder):
        storage.validate().bus_indices(feeder)


def _durations(feeder: Feeder, storage: Storage | None, hours: Values) -> Any:
    """`[*horizon, period]`, the hours of every period."""
    given = np.asarray(as_floats("hours", hours, None, "period"), float)
    if not np.all((given > 0) & np.isfinite(given)):
        raise InputError("hours must be positive and finite.")
    shapes = feeder.batch_shape, () if storage is None else storage.batch_shape, given.shape
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            "The periods do not agree: the feeder has a batch of {}, the storage {} and hours "
            "{}.".format(*shapes)
        ) from None
    if not shape or not shape[-1]:
        raise InputError("A horizon needs periods: the last batch axis of the feeder is time.")
    return np.broadcast_to(given, shape)
