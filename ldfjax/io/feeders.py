"""Loading a feeder from a name, a file or an object."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.elements.feeder import draft_tables
from ldfjax.io.matpower import draft_case
from ldfjax.io.offers import OWN_COSTS
from ldfjax.io.pandapower import Net, draft_net
from ldfjax.io.saved import read_saved, read_saved_three_phase
from ldfjax.io.sources import Case, Saved, Stock, Tables, ThreePhases, open_source, reporting
from ldfjax.io.stock import draft_stock
from ldfjax.io.tabular import TableSource
from ldfjax.io.unmodelled import ignored_names
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.layout import Labels

Source = str | os.PathLike[str] | Mapping[str, Any] | Feeder | ThreePhaseFeeder | TableSource


def load(
    source: Source,
    *,
    free_voltage: bool = False,
    costs: bool = True,
    storage: bool = True,
    ignore: Iterable[str] | None = None,
    base_kv: float | None = None,
    base_mva: float | None = None,
    buses: TableSource | None = None,
    substation: Labels = None,
    columns: Mapping[str, str] | None = None,
) -> Any:  # which kind of feeder only the file can tell
    """Load a feeder. What would change its flows and is not modelled is refused.

    An `InputWarning` tells of a default that fills a gap, or of what changes no answer.

    Args:
        source: a stock name such as "case141_der" or "case33bw"; the path of a MATPOWER .m or .mat
            file, of a pandapower .json file, of a file from `save`, or of tables of lines and
            buses (CSV, a workbook or Parquet); a pandapower net; a dict of MATPOWER tables; a
            DataFrame of lines; or a `Feeder`, which is returned as it is. An OpenDSS script (.dss)
            and the stock name "suburb" give a `ThreePhaseFeeder`.
        free_voltage: leave each substation's voltage free within its bus's limits, as MATPOWER's
            `runopf` does. By default it is held at its set point.
        costs: False passes over the file's costs, however broken. All that is dispatched then
            costs 1 per MWh.
        storage: False leaves the real power of the file's storage to `read_storage`, which makes
            batteries of it. Otherwise it stays at its set point, or is refused if controllable.
        ignore: what to leave out on purpose, such as `["dcline"]`. A refusal gives the names.
        base_kv: for tables, the voltage level in kV between phases, if the file does not say.
        base_mva: for tables, the base power of values in pu, in MVA, if the file does not say.
        buses: for tables, a second file or DataFrame, with the buses and their demand.
        substation: for tables, its bus, or a list of them. By default it is the one bus that no
            line runs to.
        columns: for tables, what other headings mean, such as `{"R": "r [ohm]"}`. An empty meaning
            leaves a column out.

    Returns:
        A `Feeder` or a `ThreePhaseFeeder`, with the buses, lines and generators in service.

    Raises:
        InputError: naming the file and the line, bus or branch at fault.

    Examples:
        >>> load("case141_der")
        Feeder(141 buses, 140 branches, 26 generators)
    """
    options = {
        "base_kv": base_kv,
        "base_mva": base_mva,
        "buses": buses,
        "substation": substation,
        "columns": columns or None,
    }
    given = [name for name, value in options.items() if value is not None]
    with reporting(source) as notes:
        ignore = ignored_names(ignore)
        is_feeder = isinstance(source, Feeder | ThreePhaseFeeder)
        opened: Any = (
            source if is_feeder else open_source(source, notes, costs=costs, is_table=bool(given))
        )
        if given and not isinstance(opened, Tables):
            raise InputError(
                f"Only a feeder from tables of lines and buses takes {listing(given)}."
            )
        match opened:
            case ThreePhases() | ThreePhaseFeeder() if free_voltage or not costs:
                option = "free_voltage" if free_voltage else "costs=False"
                raise InputError(f"A ThreePhaseFeeder takes no {option}.")
            case ThreePhaseFeeder():
                return opened
            case ThreePhases(Path() as script):
                from ldfjax.io.opendss.circuit import (
                    read_script,
                )  # SciPy's graphs are slow to import

                return read_script(script, notes, ignore)
            case ThreePhases(dict() as document):
                return read_saved_three_phase(document)
            case Saved(is_storage=True):
                raise InputError(
                    "This file holds batteries. Read it with read_storage (--storage)."
                )
            case Saved() | Feeder() if not costs:
                raise InputError(OWN_COSTS)
            case Saved() | Feeder():
                feeder = opened if isinstance(opened, Feeder) else read_saved(opened.document)
                return _freed(feeder, notes) if free_voltage else feeder
            case Stock(name):
                draft = draft_stock(name, notes, costs=costs)
            case Case(fields):
                draft = draft_case(fields, notes, costs=costs, storage=storage, ignore=ignore)
            case Net():
                draft = draft_net(opened, notes, costs=costs, storage=storage, ignore=ignore)
            case _:
                sources = [source] if buses is None else [source, buses]
                draft = draft_tables(
                    sources,
                    notes,
                    costs=costs,
                    base_kv=base_kv,
                    substation=substation,
                    columns=columns,
                    base_mva=base_mva,
                    ignore=ignore,
                )
        if free_voltage:
            return _freed(draft.build(ignore), notes)
        notes += draft.held_voltages()
        return draft.build(ignore)


def _freed(feeder: Feeder, notes: list[str]) -> Feeder:
    index, feeder = feeder.layout.bus_index, feeder.with_free_voltage().validate()
    has_range = np.asarray(feeder.v_min) < np.asarray(feeder.v_max)
    if held := [bus for bus in feeder.layout.slack_buses if not has_range[..., index[bus]].any()]:
        notes.append(
            f"Substation {listing(held)} has equal voltage limits, so it stays fixed. Give it a "
            "range with v_min and v_max."
        )
    return feeder
