"""Results as labelled tables, CSV and JSON."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.files import atomic_path, refuse_to_overwrite
from ldfjax.io.printable import printable
from ldfjax.network import Feeder

if TYPE_CHECKING:
    from pandas import DataFrame

    from ldfjax.layer import Solution
    from ldfjax.pricing import PriceComponents

VERSION = 1
FILES = ("summary.csv", "buses.csv", "lines.csv", "generators.csv", "results.json")
UNITS = {
    "cost": "per h",
    "p_gen": "MW",
    "q_gen": "MVAr",
    "p_flow": "MW",
    "q_flow": "MVAr",
    "voltage": "pu",
    "price_p": "per MWh",
    "price_q": "per MVArh",
    "flow_price": "per MVAh",
    "voltage_price": "per pu h",
}
_PARTS = ("energy", "congestion", "voltage")
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


class Frames(NamedTuple):
    """A solution as pandas tables, indexed by label, and first by scenario if there are several."""

    summary: "DataFrame"
    buses: "DataFrame"
    lines: "DataFrame"
    generators: "DataFrame"


def to_frames(
    feeder: Feeder,
    solution: "Solution",
    *,
    components: "PriceComponents | None" = None,
    labels: Sequence[str] | None = None,
) -> Frames:
    """Put a solution in pandas tables. Each column's name ends in its unit.

    Args:
        components: the result of `price_components`, to add the parts of the prices.
        labels: one per scenario, such as `Scenarios.labels`. By default they count from 1.
    """
    import pandas as pd

    batch = np.shape(solution.cost)
    scenarios = _scenario_labels(feeder, solution, labels)

    def frame(noun: str, ids: Sequence[Any], columns: dict[str, Any]) -> "DataFrame":
        index = pd.Index(ids, name=noun)
        if batch:
            index = pd.MultiIndex.from_product([scenarios, index], names=["scenario", noun])
        shape = (*batch, len(ids))
        cells = {name: np.broadcast_to(_array(c), shape).ravel() for name, c in columns.items()}
        return pd.DataFrame(cells, index)

    def solved(*names: str) -> dict[str, Any]:
        return {_with_unit(name, UNITS[name]): getattr(solution, name) for name in names}

    buses = _named(feeder.bus_names)
    buses |= {"p_demand_mw": feeder.p_demand, "q_demand_mvar": feeder.q_demand}
    buses |= solved("voltage", "price_p", "price_q", "voltage_price")
    for price, parts in _parts(components).items():
        buses |= {_with_unit(f"{price}_{name}", UNITS[price]): parts[name] for name in _PARTS}
    lines = _named(feeder.branch_names)
    lines |= {"from_bus": feeder.branch_from, "to_bus": feeder.branch_to}
    lines |= solved("p_flow", "q_flow")
    flow = np.hypot(np.asarray(solution.p_flow), np.asarray(solution.q_flow))
    limits = {"flow_mva": flow, "flow_limit_mva": feeder.flow_limit}
    generators = _named(feeder.gen_names) | {"bus": feeder.gen_bus} | solved("p_gen", "q_gen")
    totals = solved("cost") | {n: getattr(solution, n) for n in ("ok", "status", "iterations")}
    return Frames(
        summary=pd.DataFrame(
            {name: np.ravel(np.asarray(total)) for name, total in totals.items()},
            pd.Index(scenarios, name="scenario"),
        ),
        buses=frame("bus", feeder.bus_ids, buses),
        lines=frame("line", feeder.branch_ids, lines | limits | solved("flow_price")),
        generators=frame("generator", feeder.gen_ids, generators),
    )


def to_record(
    feeder: Feeder,
    solution: "Solution",
    *,
    components: "PriceComponents | None" = None,
    labels: Sequence[str] | None = None,
) -> dict[str, Any]:
    """What results.json and `ldfjax prices --json` hold: labels, units and the solution."""
    scenarios = _scenario_labels(feeder, solution, labels)
    record: dict[str, Any] = {"format": "ldfjax-results", "version": VERSION, "units": UNITS}
    record |= feeder.layout.labels()
    if np.ndim(solution.cost):
        record["scenarios"] = scenarios
    record |= {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}
    if components is not None:
        record["components"] = _parts(components)
    return record


def save_results(
    feeder: Feeder,
    solution: "Solution",
    directory: str | os.PathLike[str],
    *,
    components: "PriceComponents | None" = None,
    labels: Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the tables of `to_frames` in a directory as CSV files, and all as results.json."""
    *tables, whole = paths = [Path(directory) / name for name in FILES]
    if not overwrite:
        refuse_to_overwrite(*paths)
    frames = to_frames(feeder, solution, components=components, labels=labels)
    for frame, path in zip(frames, tables, strict=True):
        tidy = frame.select_dtypes("floating").round(8) + 0.0  # no 1e-11, and no -0.0
        write_csv(frame.assign(**tidy), path, overwrite=overwrite)
    record = to_record(feeder, solution, components=components, labels=labels)
    write_json(record, whole, overwrite=overwrite)


def write_csv(frame: "DataFrame", path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table atomically, with its index if that has a name.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = frame.reset_index(drop=not any(frame.index.names)).rename(columns=_as_text)
    words = [*map(str, table.columns)]
    for name in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        texts = {cell: _as_text(cell) for cell in table[name].unique()}
        table[name] = table[name].map(texts)
        words += map(str, texts)
    # Without a byte-order mark, Excel reads accented letters in a legacy code page.
    encoding = "utf-8" if all(map(str.isascii, words)) else "utf-8-sig"
    with atomic_path(path, overwrite=overwrite) as draft:
        table.to_csv(draft, index=False, encoding=encoding)


def write_json(
    record: Mapping[str, Any], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write an object atomically. It may hold arrays."""
    with atomic_path(path, overwrite=overwrite) as draft:
        draft.write_text(json.dumps(jsonable(record), allow_nan=False) + "\n", encoding="ascii")


def jsonable(value: Any) -> Any:
    """Turn arrays into lists, and NaN and infinities, which JSON lacks, into None."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            array = np.where(np.isfinite(array), array, np.array(None))
        return array.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _scenario_labels(
    feeder: Feeder, solution: "Solution", labels: Sequence[str] | None
) -> list[str]:
    found = [np.shape(array)[-1] for array in (solution.price_p, solution.p_gen)]
    if found != [len(feeder.bus_ids), len(feeder.gen_ids)] or feeder.batch_shape not in (
        (),
        np.shape(solution.cost),
    ):
        raise InputError("This is the solution of another feeder. Pass the one that was solved.")
    count = np.size(solution.cost)
    if labels is not None and len(labels) != count:
        raise InputError(f"There are {len(labels)} labels for {count} scenarios.")
    return [str(label) for label in (range(1, count + 1) if labels is None else labels)]


def _parts(components: "PriceComponents | None") -> dict[str, dict[str, Any]]:
    if components is None:
        return {}
    return {
        price: {name: np.asarray(getattr(components, name))[..., row, :] for name in _PARTS}
        for row, price in enumerate(("price_p", "price_q"))
    }


def _named(names: tuple[str, ...] | None) -> dict[str, Any]:
    return {} if names is None else {"name": names}


def _array(column: Any) -> Any:
    if isinstance(column, tuple) and not all(isinstance(label, int) for label in column):
        return np.array(column, dtype=object)  # numbers among names stay numbers
    return np.asarray(column)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} {unit}".lower().replace(" ", "_")


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
