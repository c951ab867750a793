"""The results of power flows as tables, and their summary as JSON."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ldfjax.files import formats
from ldfjax.io.writing import append_csv
from ldfjax.layer import Status
from ldfjax.layer.flow_overview import FlowOverview

FILES = "voltages.csv", "branches.csv", "settings.csv", "scenarios.csv"
_UNITS = {
    **dict.fromkeys(["voltage", "voltage_violation", "lowest_voltage", "highest_voltage"], "pu"),
    **dict.fromkeys(["p_flow", "p_loss", "losses", "p_source", "p_generated"], "MW"),
    **dict.fromkeys(["q_flow", "q_loss", "q_source"], "MVAr"),
    **{"angle": "degrees", "flow_violation": "MVA", "current": "A"},
}
_OF_NODES = "voltage", "angle", "voltage_violation"
_OF_BRANCHES = "p_flow", "q_flow", "p_loss", "q_loss", "loading", "flow_violation"


def append_tables(
    directory: Path, overview: FlowOverview, labels: Sequence[str], fields: dict[str, Any]
) -> None:
    """Add the rows of some scenarios to the first three `FILES`."""
    feeder: Any = overview.feeder
    outline, is_three_phase = overview.outline, "unbalance" in fields
    buses = np.array(outline.bus_ids, object)
    nodes = {"bus": buses[outline.node_bus]}
    branches = {"branch": feeder.branch_ids}
    branches |= dict(zip(("from", "to"), buses[outline.branch_buses.T], strict=True))
    at_nodes = {_heading(name): fields[name] for name in _OF_NODES if name in fields}
    at_branches = {_heading(name): fields[name] for name in _OF_BRANCHES}
    if is_three_phase:
        nodes |= {"node": outline.node_number, "phase": outline.node_phase}
        at_nodes["unbalance"] = fields["unbalance"][:, outline.node_bus]
        at_nodes["service_voltage [pu]"] = fields["service_voltage"]
        for wire, current in enumerate(np.moveaxis(fields["current"], 2, 0), 1):
            at_branches[f"current_{wire} [A]"] = current
        elements = {"element": feeder.transformer_ids + feeder.capacitor_ids}
        settings = {"setting": np.hstack([fields["tap"], fields["capacitor_state"]])}
        append_csv(_long(labels, elements, settings), directory / FILES[2])
    append_csv(_long(labels, nodes, at_nodes), directory / FILES[0])
    append_csv(_long(labels, branches, at_branches), directory / FILES[1])


def write_scenarios(directory: Path, overview: FlowOverview, labels: Sequence[str]) -> None:
    columns = {_heading(name): value for name, value in _each(overview).items()}
    append_csv(pd.DataFrame({"scenario": labels} | columns), directory / FILES[3])


def summary(overview: FlowOverview, labels: Sequence[str]) -> dict[str, Any]:
    """Each scenario's totals, and each node's and branch's extremes over the scenarios."""
    low, high = overview.lowest, overview.highest
    members = {
        "scenarios": labels,
        **_each(overview),
        "node_ids": overview.outline.node_ids,
        "node_lowest_voltage": low.get("service_voltage"),
        "node_highest_voltage": high.get("service_voltage"),
        "branch_ids": overview.feeder.branch_ids,
        "branch_highest_loading": high.get("loading"),
    }
    units = {name: _UNITS[key] for name in members if (key := name.removeprefix("node_")) in _UNITS}
    return formats.FLOW.stamp(members | {"units": units})


def _each(overview: FlowOverview) -> dict[str, Any]:
    return overview.each | {
        "status": [Status(code).name.lower() for code in overview.each["status"]]
    }


def _heading(name: str) -> str:
    return f"{name} [{_UNITS[name]}]" if name in _UNITS else name


def _long(labels: Sequence[str], keys: dict[str, Any], values: dict[str, Any]) -> pd.DataFrame:
    """A row for each scenario and each of the things that `keys` describe."""
    count = len(next(iter(keys.values())))
    columns = {"scenario": np.repeat(np.array(labels, object), count)}
    columns |= {name: np.tile(np.array(key, object), len(labels)) for name, key in keys.items()}
    return pd.DataFrame(columns | {name: value.ravel() for name, value in values.items()})
