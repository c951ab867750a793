"""The table of lines."""

from collections import Counter
from math import inf, sqrt

import numpy as np

from ldfjax.errors import listing
from ldfjax.io.circuits import Branch, Groups
from ldfjax.io.draft import Draft
from ldfjax.io.elements.bases import Bases
from ldfjax.io.elements.records import Records
from ldfjax.io.tabular.table import Numbers
from ldfjax.network.layout import Label


def line_buses(records: Records) -> dict[Label, None]:
    """The buses on any line, open or closed, in the order in which they appear."""
    buses = dict.fromkeys(bus for pair in _ends(records) if "" not in pair for bus in pair)
    if not buses:
        raise records.error("No row has a bus at both ends.")
    return buses


def add_lines(draft: Draft, records: Records, bases: Bases) -> None:
    ends, closed = _ends(records), records.in_service()
    is_line = np.array(["" not in pair for pair in ends])
    for name in ("r", "x"):
        cells = records.raw(name)
        for row in np.flatnonzero(is_line & closed & np.isnan(cells)).tolist():
            raise records.error("The cell is empty, and needs a number.", row, name)
        for row in np.flatnonzero(~is_line & (np.abs(cells) > 0)).tolist():
            raise records.error("This line lacks a bus at one end.", row)
    rows = np.flatnonzero(is_line & closed).tolist()

    def levels() -> Numbers:
        """Each line's kV. It is asked for only where a unit needs it."""
        kv = np.full(len(records), np.nan)
        for row in rows:
            kv[row], other = map(bases.kilovolts, ends[row])
            if kv[row] != other:
                raise records.error(
                    f"This line joins {kv[row]:g} kV to {other:g} kV, so its ohms and amperes "
                    "could be on either side. Give impedances in pu, and ratings in MVA.",
                    row,
                )
        return kv

    def per_unit(name: str, power: int) -> Numbers:
        numbers, kind = records.quantity(name)
        if kind == "pu":
            bases.base_power(records, name)
        if kind in ("pu", ""):
            return numbers
        if kind.endswith("/km"):
            numbers = numbers * _lengths(records, rows)
        return numbers * (draft.base_mva / levels() ** 2) ** power

    r, x = per_unit("r", 1), per_unit("x", 1)
    charging = np.nan_to_num(per_unit("b", -1), posinf=inf, neginf=-inf) * draft.base_mva
    limits, kind = records.quantity("flow_limit")
    limits = sqrt(3) * levels() * limits if kind == "kA" else bases.power(records, "flow_limit")
    taps = records.quantity("tap")[0]
    limits[np.isnan(limits) | (limits == 0)] = inf  # 0 stands for none, as in MATPOWER
    taps = np.where(np.isnan(taps) | (taps == 0), 1.0, taps)
    rated_in = "current" if kind == "kA" else "power"

    names = records.texts("name") if "bus" not in records else [""] * len(records)
    for row in rows:
        (start, end), half = ends[row], complex(0, -charging[row] / 2)
        numbers = float(r[row]), float(x[row]), float(limits[row]), float(taps[row])
        line = Branch(f"{start}-{end}", start, end, *numbers, name=names[row], rating_kind=rated_in)
        draft.connect(line._replace(start_shunt=half, end_shunt=half))
    _check_radial(records, {row: ends[row] for row in rows}, draft.notes)


def _ends(records: Records) -> list[tuple[Label, Label]]:
    return list(zip(records.labels("from"), records.labels("to"), strict=True))


def _lengths(records: Records, rows: list[int]) -> Numbers:
    records.require("length", what="With impedances per length, a table of lines")
    lengths, _ = records.quantity("length")
    for row in rows:
        if not lengths[row] >= 0:
            raise records.error("A line needs a length, of 0 or more.", row, "length")
    return lengths


def _check_radial(records: Records, ends: dict[int, tuple[Label, Label]], notes: list[str]) -> None:
    """Point at the row that closes a loop: published tables often end with their tie lines."""
    trees, circuits = Groups(), Counter[frozenset[Label]]()
    for row, (start, end) in ends.items():
        circuits[frozenset((start, end))] += 1
        if circuits[frozenset((start, end))] == 1 and not trees.join(start, end):
            raise records.error(
                f"The line from bus {start} to bus {end} closes a loop, but a feeder must be "
                "radial. If it is a tie line, remove it, or give it a 0 in a column named status.",
                row,
            )
    if twice := ["-".join(sorted(map(str, pair))) for pair, count in circuits.items() if count > 1]:
        notes.append(
            f"Lines that are listed more than once are parallel circuits: {listing(twice)}."
        )
