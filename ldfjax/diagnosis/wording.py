"""What is wrong and what to do, in sentences."""

import math
from collections.abc import Iterable, Iterator, Mapping

from ldfjax.diagnosis.moves import Move, PhaseMove, decimals_for
from ldfjax.errors import listing
from ldfjax.layer.options import has_losses
from ldfjax.network import ThreePhaseFeeder
from ldfjax.network.batches import AnyFeeder
from ldfjax.network.fields import FIELDS

Scenario = tuple[int, ...]

LOCAL = (
    "The search is local, at the given taps and capacitors. These moves are enough, but it is not "
    "proven that they are needed."
)
_MOST_SENTENCES = 5  # for each field
_PLURALS = {"branch": "ratings", "generator": "generators' limits", "battery": "batteries' limits"}


def sentences(
    feeder: AnyFeeder, moves: Iterable[Move], model: str, shares: Mapping[Scenario, float]
) -> Iterator[tuple[Move, str, str]]:
    """Each finding and its remedy, with the move that they are chiefly about."""
    for group in _worst_by_field(moves):
        worst = group[0]
        per = FIELDS[worst.field].per if worst.field in FIELDS else "battery"
        if per == "bus" and not worst.needed:
            yield worst, *_about_collapse(worst, shares[worst.scenario])
        elif per == "bus":
            yield worst, *_about_voltages(group)
        for move in group[:_MOST_SENTENCES] if per != "bus" else ():
            finding, remedy = _about(feeder, move, model)
            if (rest := group[_MOST_SENTENCES:]) and move is group[_MOST_SENTENCES - 1]:
                names = listing(other.label for other in rest)
                remedy += f" More {_PLURALS[per]} must move too: {names}."
            yield move, finding, remedy


def _worst_by_field(moves: Iterable[Move]) -> list[list[Move]]:
    """Each limit's largest move in any scenario, largest first. Collapses are a group apart."""
    groups: dict[tuple[str, bool], list[Move]] = {}
    for move in moves:
        groups.setdefault((move.field, math.isnan(move.suggested)), []).append(move)
    worst = []
    for group in groups.values():
        by_position: dict[int, Move] = {}
        for move in sorted(group, key=lambda move: -move.amount):
            by_position.setdefault(move.position, move)
        worst.append(list(by_position.values()))
    return worst


def _about(feeder: AnyFeeder, move: Move, model: str) -> tuple[str, str]:
    if move.field not in FIELDS:
        return _about_battery(move)
    if move.field == "flow_limit":
        return _about_line(feeder, move, model)
    return (
        _about_inverter(feeder, move)
        if move.field == "s_max"
        else _about_supply(feeder, move, model)
    )


def _about_battery(move: Move) -> tuple[str, str]:
    limit, needed, suggested = _figures(move)
    is_short = move.needed < move.limit
    return (
        f"{move.owner} holds at {'most' if is_short else 'least'} {needed} MWh by the period's "
        f"end, but its {move.field} is {limit} MWh.",
        f"{'Lower' if is_short else 'Raise'} it to {suggested} MWh, or give the battery more power "
        f"or more time to {'charge' if is_short else 'discharge'}.",
    )


def _about_inverter(feeder: AnyFeeder, move: Move) -> tuple[str, str]:
    limit, needed, suggested = _figures(move)
    return (
        f"{move.owner} at bus {feeder.gen_bus[move.position]} must give at least {needed} MVA, "
        f"but its s_max is {limit} MVA.",
        f"Raise it to {suggested} MVA, or ask less of that generator.",
    )


def _about_collapse(move: Move, share: float) -> tuple[str, str]:
    if isinstance(move, PhaseMove):
        return (
            f"the voltage at {move.owner} collapses: no power flow was found for this demand.",
            "No limit can mend that. Check the units: demand and output are in MW, not kW. The "
            f"feeder can carry {100 * share:.3g}% of it, which any further finding assumes.",
        )
    return (
        f"the voltage at bus {move.label} collapses: no power flow serves this demand.",
        "No limit can mend that. Check the units: demand is in MW, not kW, and r and x are in "
        f"per unit, not ohms. The feeder can carry about {100 * share:.3g}% of it, which any "
        "further finding assumes.",
    )


def _about_supply(feeder: AnyFeeder, move: Move, model: str) -> tuple[str, str]:
    unit, is_short = move.unit, move.field.endswith("_max")
    limit, needed, suggested = _figures(move)
    kind = "real" if unit == "MW" else "reactive"
    gap = f"{move.amount:.{max(0, decimals_for(move.amount))}f} {unit}"
    need = "demand with losses" if has_losses(model) else "demand"
    cause = (
        f"{kind} {need} exceeds all supply" if is_short else f"forced {kind} supply exceeds {need}"
    )
    return (
        f"{cause} by {gap}: generator {move.label} at bus {feeder.gen_bus[move.position]} must "
        f"{'reach' if is_short else 'go down to'} {needed} {unit}, but its {move.field} is "
        f"{limit} {unit}.",
        f"Raise it to {suggested} {unit}, add generation or lower the demand."
        if is_short
        else f"Lower it to {suggested} {unit}, or let other generators produce less.",
    )


def _about_line(feeder: AnyFeeder, move: Move, model: str) -> tuple[str, str]:
    limit, needed, suggested = _figures(move)
    start: object
    end: object
    if isinstance(feeder, ThreePhaseFeeder):
        start, end = (feeder.bus_ids[bus] for bus in feeder.wiring.branch_buses[move.position])
        need = f"the current of {needed} MVA at 1 pu on its fullest phase,"
    else:
        start, end = feeder.branch_from[move.position], feeder.branch_to[move.position]
        is_current = has_losses(model) and feeder.is_current_rated[move.position]
        need = f"the current of {needed} MVA at 1 pu," if is_current else f"{needed} MVA"
    ends = "" if move.label == f"{start}-{end}" else f" (from bus {start} to bus {end})"
    return (
        f"{move.owner}{ends} must carry at least {need} but is rated {limit} MVA.",
        f"Raise its rating to {suggested} MVA, or lower the demand or the forced generation "
        "below it.",
    )


def _about_voltages(moves: list[Move]) -> tuple[str, str]:
    worst, is_low = moves[0], moves[0].field == "v_min"
    limit, needed, _ = _figures(worst)
    others = listing(move.label for move in moves[1:])
    one, many = ("node", "nodes") if isinstance(worst, PhaseMove) else ("bus", "buses")
    buses = many if moves[2:] else one
    also = f" It is too {'low' if is_low else 'high'} at {buses} {others} as well."
    also, where = (also, f"at these {many}") if others else ("", "there")
    enough = (min if is_low else max)(move.suggested for move in moves)
    return (
        f"the voltage at {worst.owner} {'falls' if is_low else 'rises'} to {needed} pu, but "
        f"its {worst.field} is {limit} pu.{also}",
        f"Lower v_min {where} to {enough:.3f} pu, raise the substation's voltage or lower the "
        "demand."
        if is_low
        else f"Raise v_max {where} to {enough:.3f} pu, or lower the substation's voltage or the "
        "forced generation.",
    )


def _figures(move: Move) -> tuple[str, str, str]:
    """The limit, the need and the suggestion, with enough decimals to tell the first two apart."""
    size = max(abs(move.needed), 1e-3 * abs(move.limit))
    decimals = max(3, decimals_for(size), decimals_for(move.amount) - 1)
    limit, needed, suggested = (
        f"{value:z.{decimals}f}" for value in (move.limit, move.needed, move.suggested)
    )
    return limit, needed, suggested
