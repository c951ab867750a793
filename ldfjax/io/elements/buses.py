"""What tables say of buses: their demand, their limits and their generators."""

from collections import Counter
from collections.abc import Collection
from math import inf, isnan

import numpy as np

from ldfjax.errors import listing
from ldfjax.io.draft import Draft, Generator
from ldfjax.io.elements.bases import Bases
from ldfjax.io.elements.records import Records
from ldfjax.io.offers import UNIT_COST, Piece, Supply
from ldfjax.io.tabular.table import Numbers
from ldfjax.network.layout import Label

_AT_BUS = ("p_demand", "q_demand", "s_demand", "capacitor", "p_max", "s_max")
_HIGHEST_PU = 2.0


def places(records: Records, known: Collection[Label]) -> list[Label]:
    """Each row's bus, or "" for a line beside a shorter list of buses.

    In a table of lines with no column for the bus, it is the line's receiving end.
    """
    if "from" not in records:
        records.leave_out_totals("bus", known=known)
    buses = records.labels(key := "bus" if "bus" in records else "to")
    holds = np.any([np.abs(records.raw(name)) > 0 for name in _AT_BUS], axis=0)
    for row, bus in enumerate(buses):
        if bus == "" and holds[row]:
            raise records.error("The row has no bus.", row, key)
        if bus != "" and bus not in known:
            raise records.error(f"Bus {bus!r:.60} is not on any line.", row, key)
    return buses


def add_buses(draft: Draft, records: Records, at: list[Label], bases: Bases) -> None:
    p, q = _demand(records, bases)
    capacitors = _filled(bases.power(records, "capacitor"), 0.0)
    limits = {name: _voltages(records, name) for name in ("v_min", "v_max")}
    is_of_buses = "bus" in records and ("p_max" not in records or "p_demand" in records)
    names = records.texts("name") if is_of_buses else [""] * len(at)
    # Beside a line, the status is the line's, and the bus keeps its load.
    counts = [True] * len(at) if "from" in records else records.in_service()
    for row, label in enumerate(at):
        if label == "" or not counts[row]:
            continue
        bus = draft.buses[label]
        bus.demand += complex(p[row], q[row])
        bus.shunt -= complex(0, capacitors[row])
        bus.name = names[row] or bus.name
        for name, values in limits.items():
            if not isnan(values[row]):
                setattr(bus, name, values[row])
    loaded = Counter(bus for row, bus in enumerate(at) if counts[row] and (p[row] or q[row]))
    if twice := [bus for bus, count in loaded.items() if count > 1]:
        draft.notes.append(f"Several rows give demand to bus {listing(twice)}. They add up.")


def add_generators(
    draft: Draft, records: Records, at: list[Label], bases: Bases, *, costs: bool
) -> None:
    """Add one for each row with a p_max. It has no reactive power unless the row gives it some."""
    if "p_max" not in records:
        return
    p_max = bases.power(records, "p_max").tolist()
    s_max = _filled(bases.power(records, "s_max"), inf)
    p_min = _filled(bases.power(records, "p_min"), 0.0)
    q_max = _filled(bases.power(records, "q_max"), np.where(np.isinf(s_max), 0.0, inf))
    q_min = _filled(bases.power(records, "q_min"), 0.0 - np.array(q_max))
    if "q_max" not in records and "s_max" not in records:
        draft.notes.append(
            f"{records.table.name}: With no q_max, generators have no reactive power."
        )
    prices = records.quantity("gen_cost")[0] if costs else np.ones(len(at))
    names = records.texts("name") if "p_demand" not in records else [""] * len(at)
    in_service, unpriced = records.in_service(), []
    for row, bus in enumerate(at):
        if isnan(p_max[row]) or not (in_service[row] or "from" in records):
            continue
        unpriced += [bus] * isnan(prices[row])
        curve = UNIT_COST if isnan(prices[row]) else (Piece(linear=float(prices[row])),)
        p, q = Supply(p_min[row], p_max[row], curve), Supply(q_min[row], q_max[row])
        draft.generators.append(Generator("", bus, p, q, names[row], s_max[row]))
    if unpriced:
        draft.notes.append(f"With no cost, generators cost 1 per MWh, at bus {listing(unpriced)}.")


def _demand(records: Records, bases: Bases) -> tuple[list[float], list[float]]:
    if "p_demand" in records or "s_demand" not in records:
        p = bases.power(records, "p_demand")
    else:
        records.require("power_factor", what="With demand in kVA, a table")
        p = bases.power(records, "s_demand")
        p = p * _power_factors(records, p)
    if "q_demand" in records or "power_factor" not in records:
        q = bases.power(records, "q_demand")
    else:
        q = p * np.tan(np.arccos(_power_factors(records, p)))
    return _filled(p, 0.0), _filled(q, 0.0)


def _power_factors(records: Records, demand: Numbers) -> Numbers:
    factors, _ = records.quantity("power_factor")
    for row in np.flatnonzero((np.abs(demand) > 0) & ~((factors > 0) & (factors <= 1))).tolist():
        raise records.error("A power factor must be above 0, and at most 1.", row, "power_factor")
    return factors


def _voltages(records: Records, name: str) -> list[float]:
    voltages, _ = records.quantity(name)
    for row in np.flatnonzero((voltages > _HIGHEST_PU) & (voltages < inf)).tolist():
        raise records.error("A voltage limit is in pu, or in % if its heading says so.", row, name)
    return voltages.tolist()


def _filled(numbers: Numbers, empty: float | Numbers) -> list[float]:
    return np.where(np.isnan(numbers), empty, numbers).tolist()
