"""Batteries from a table, a saved file, a feeder's own file or the command line."""

from collections.abc import Iterable, Mapping
from typing import Any

from ldfjax.errors import InputError
from ldfjax.io.batteries import Battery, build_storage
from ldfjax.io.elements.batteries import parse_battery, read_batteries
from ldfjax.io.matpower import draft_case
from ldfjax.io.matpower.extensions import batteries as powermodels_batteries
from ldfjax.io.pandapower import Net, draft_net
from ldfjax.io.pandapower.storage import batteries as pandapower_batteries
from ldfjax.io.saved import read_saved_storage
from ldfjax.io.sources import Case, Saved, Stock, Tables, open_source, reporting
from ldfjax.io.stock import stock_batteries
from ldfjax.io.unmodelled import ignored_names
from ldfjax.network import Feeder, Storage
from ldfjax.network.labels import locate


def read_storage(
    source: Any, *, columns: Mapping[str, str] | None = None, ignore: Iterable[str] | None = None
) -> Storage:
    """Read batteries. What would change their behaviour is modelled, or else refused.

    A table has a row for each battery, and the columns bus, power and energy. It may have id,
    status and any other argument of `Storage.build`. Units are MW and MWh, unless the table states
    others, as in "power [kW]" or "efficiency [%]". docs/guides/feeders.md lists the headings.

    Args:
        source: the path of a table (CSV, a workbook or Parquet), or a DataFrame; a file from
            `save`; a pandapower net or a PowerModels case with a storage table, or its file; or
            "case69_solar". To go with a net's batteries, load its feeder with `storage=False`.
        columns: what other headings of a table mean, such as `{"Size": "energy [kWh]"}`. An empty
            meaning leaves a column out.
        ignore: what to leave out on purpose, such as a column. A refusal gives the names.

    Returns:
        The batteries in service, in the order of their rows.

    Raises:
        InputError: naming the file and the row or battery at fault, or if there is no battery.

    Examples:
        >>> read_storage("case69_solar")
        Storage(6 batteries)
    """
    with reporting(source) as notes:
        found = _read(source, columns, ignored_names(ignore), notes)
        return found if isinstance(found, Storage) else build_storage(found)


def gather_storage(
    feeder: Feeder,
    table: Any = None,
    batteries: Iterable[str] = (),
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Iterable[str] | None = None,
) -> Storage:
    """The batteries of a source and of texts such as "bus=27,power=0.3,energy=0.9", as one.

    A bus may be given by its label or its name in `feeder`.
    """
    typed = [battery for text in batteries for battery in parse_battery(text)]
    if table is None:
        storage = build_storage(typed)
    else:
        storage = read_storage(table, columns=columns, ignore=ignore)
        storage = storage.join(build_storage(typed)) if typed else storage
    buses = []
    for label, bus in zip(storage.ids, storage.bus, strict=True):
        try:
            buses.append(feeder.bus_ids[locate(feeder.layout, "p_demand", bus)])
        except InputError as error:
            raise InputError(f"Battery {label}: {error}") from None
    storage = storage.replace(bus=buses)
    storage.bus_indices(feeder)  # refuses one that is also a generator
    return storage


def _read(
    source: Any, columns: Mapping[str, str] | None, ignore: tuple[str, ...], notes: list[str]
) -> Storage | list[Battery]:
    opened = open_source(source, notes, costs=False, is_table=bool(columns))
    if columns and not isinstance(opened, Tables):
        raise InputError("columns applies only to a table of batteries.")
    match opened:
        case Tables(table):
            return read_batteries(table, columns, ignore, notes)
        case Saved(document, is_storage=True):
            return read_saved_storage(document)
        case Stock(name):
            return stock_batteries(name)
        case Net():
            found, draft = (
                pandapower_batteries(opened, notes, ignore),
                draft_net(opened, [], costs=False, storage=False),
            )
        case Case(fields):
            found, draft = (
                powermodels_batteries(fields, notes, ignore),
                draft_case(fields, [], costs=False),
            )
        case _:
            return []
    notes += [
        f"Left out {battery.label}, as its bus {battery.bus} is not part of the feeder."
        for battery in found
        if battery.bus not in draft.buses
    ]
    return [battery for battery in found if battery.bus in draft.buses]
