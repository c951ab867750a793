"""A diagnosis, its wording and its remedy."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ldfjax.diagnosis.moves import Move, decimals_for
from ldfjax.errors import InputError, listing
from ldfjax.io.printable import printable
from ldfjax.network import Feeder
from ldfjax.network.fields import FIELDS

_MOST_SENTENCES = 5  # for each field


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The limits that make a feeder infeasible. `str()` of it reads as sentences.

    The moves belong together: all of them make the feeder feasible, and none can be smaller unless
    another grows or some other limit moves.
    """

    feeder: Feeder
    moves: tuple[Move, ...]

    @property
    def feasible(self) -> bool:
        return not self.moves

    @property
    def mendable(self) -> bool:
        """Whether moving limits is enough. It is not if a voltage collapses."""
        return not any(np.isnan(move.suggested) for move in self.moves)

    def apply(self) -> Feeder:
        """The feeder with each limit at its suggested value.

        A limit that all scenarios share stays shared, and moves far enough for the worst of them.
        """
        if not self.mendable:
            raise InputError(f"Moving limits cannot mend this feeder.\n{self}")
        changed: dict[str, Any] = {}
        for move in self.moves:
            if move.field not in changed:
                old = np.asarray(getattr(self.feeder, move.field))
                batch = self.feeder.batch_shape if old.ndim > 1 else ()
                changed[move.field] = np.broadcast_to(old, batch + old.shape[-1:]).copy()
            values = changed[move.field]
            at = (*move.scenario, move.position)[-values.ndim :]
            values[at] = (min if move.field.endswith("_min") else max)(values[at], move.suggested)
        return self.feeder.replace(**changed)

    def describe(self, labels: Sequence[str] | None = None) -> str:
        """The sentences of `str()`, with `labels` in place of the scenarios' indices."""
        batch = self.feeder.batch_shape
        if self.feasible:
            return f"Feasible: every limit can be met{' in every scenario' if batch else ''}."

        def name(scenario: tuple[int, ...]) -> str:
            if labels is not None:
                return labels[int(np.ravel_multi_index(scenario, batch))]
            return str(scenario if scenario[1:] else scenario[0])

        failed = dict.fromkeys(move.scenario for move in self.moves)
        lines = []
        if batch:
            count = f"{len(failed)} of {np.prod(batch)}"
            lines.append(f"Infeasible in {count} scenarios: {listing(map(name, failed))}.")
        for move, finding, remedy in _sentences(self.feeder, self._worst_moves()):
            lead = "Also, " if lines else "Infeasible: "
            lines += [f"In scenario {name(move.scenario)}, " if batch else lead, remedy]
            lines[-2] += finding
        return "\n".join(map(printable, lines))

    def __str__(self) -> str:
        return self.describe()

    def __repr__(self) -> str:
        return f"<Diagnosis: {self}>"

    def _worst_moves(self) -> list[list[Move]]:
        """By field, each limit's largest move in any scenario, largest first."""
        by_field: dict[str, dict[int, Move]] = {move.field: {} for move in self.moves}
        for move in sorted(self.moves, key=lambda move: -move.amount):
            by_field[move.field].setdefault(move.position, move)
        return [list(moves.values()) for moves in by_field.values()]


def _sentences(feeder: Feeder, by_field: list[list[Move]]) -> list[tuple[Move, str, str]]:
    """What is wrong and what to do, each with the move that it is chiefly about."""
    sentences = []
    for moves in by_field:
        if moves[0].field.startswith("v_"):
            moves.sort(key=lambda move: move.needed > 0)  # a collapse comes first
            sentences.append((moves[0], *_about_voltages(moves)))
            continue
        about = _about_line if moves[0].field == "flow_limit" else _about_supply
        shown, rest = moves[:_MOST_SENTENCES], moves[_MOST_SENTENCES:]
        sentences += [(move, *about(feeder, move)) for move in shown]
        if rest:
            move, finding, remedy = sentences.pop()
            names = listing(other.label for other in rest)
            more = "More ratings" if move.field == "flow_limit" else "More generators' limits"
            sentences.append((move, finding, f"{remedy} {more} must move too: {names}."))
    return sentences


def _about_supply(feeder: Feeder, move: Move) -> tuple[str, str]:
    unit, is_short = FIELDS[move.field].unit, move.field.endswith("_max")
    limit, needed, suggested = _figures(move)
    kind = "real" if unit == "MW" else "reactive"
    gap = f"{move.amount:.{max(0, decimals_for(move.amount))}f} {unit}"
    cause = (
        f"{kind} demand exceeds all supply" if is_short else f"forced {kind} supply exceeds demand"
    )
    return (
        f"{cause} by {gap}: generator {move.label} at bus {feeder.gen_bus[move.position]} must "
        f"{'reach' if is_short else 'go down to'} {needed} {unit}, but its {move.field} is "
        f"{limit} {unit}.",
        f"Raise it to {suggested} {unit}, add generation or lower the demand."
        if is_short
        else f"Lower it to {suggested} {unit}, or let other generators produce less.",
    )


def _about_line(feeder: Feeder, move: Move) -> tuple[str, str]:
    limit, needed, suggested = _figures(move)
    start, end = feeder.branch_from[move.position], feeder.branch_to[move.position]
    ends = "" if move.label == f"{start}-{end}" else f" (from bus {start} to bus {end})"
    return (
        f"line {move.label}{ends} must carry at least {needed} MVA but is rated {limit} MVA.",
        f"Raise its rating to {suggested} MVA, or lower the demand or the forced generation "
        "below it.",
    )


def _about_voltages(moves: list[Move]) -> tuple[str, str]:
    worst, is_low = moves[0], moves[0].field == "v_min"
    limit, needed, _ = _figures(worst)
    others = listing(move.label for move in moves[1:])
    buses = "buses" if moves[2:] else "bus"
    also = f" It is too {'low' if is_low else 'high'} at {buses} {others} as well."
    also, where = (also, "at these buses") if others else ("", "there")
    if not worst.needed:
        return (
            f"the voltage at bus {worst.label} collapses: its square would fall below zero.{also}",
            "No limit can mend that. Check the units: demand is in MW, not kW, and r and x are in "
            "per unit, not ohms.",
        )
    enough = (min if is_low else max)(move.suggested for move in moves)
    return (
        f"the voltage at bus {worst.label} {'falls' if is_low else 'rises'} to {needed} pu, but "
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
