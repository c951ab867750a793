"""The labels and tables of a three-phase solution, for `results.py` to write."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ldfjax.io.chunks import LongTable
from ldfjax.io.result_units import PHASE_UNITS, heading, with_units
from ldfjax.network import ThreePhaseFeeder
from ldfjax.network.outline import Outline

if TYPE_CHECKING:
    from pandas import DataFrame

# No name is also one that `ldfjax flow` writes, so that both sets can share a directory.
FILES = (
    *("summary.csv", "nodes.csv", "loads.csv", "lines.csv", "generators.csv", "controls.csv"),
    "results.json",
)
_LABELS = (
    *("bus_ids", "node_ids", "load_ids", "load_bus", "branch_ids", "gen_ids", "gen_bus"),
    *("transformer_ids", "capacitor_ids"),
)
_columns = partial(with_units, units=PHASE_UNITS)


class ThreePhaseFrames(NamedTuple):
    """A `ThreePhaseSolution` as pandas tables, indexed as those of a balanced feeder are.

    Attributes:
        summary: each scenario's cost, status and losses.
        nodes: the phase, voltage and prices of each.
        loads: their demand, what they draw, and their prices.
        lines: every branch's flow, loss, loading and price, and those of its wires.
        generators: the dispatch.
        controls: the tap of each transformer, and the share of each capacitor that is in service.
    """

    summary: "DataFrame"
    nodes: "DataFrame"
    loads: "DataFrame"
    lines: "DataFrame"
    generators: "DataFrame"
    controls: "DataFrame"


def labels(feeder: ThreePhaseFeeder) -> dict[str, Any]:
    """What gives the order of each axis."""
    own = {name: getattr(feeder, name) for name in _LABELS}
    return own | {"node_phase": _phases(Outline.of(feeder))}


def tables(
    feeder: ThreePhaseFeeder,
    own: Mapping[str, Any],
    batch: tuple[int, ...],
    index: Mapping[str, Any],
) -> list[LongTable]:
    """All the tables but the summary, from the members of a record. A sweep's may be None."""
    outline = Outline.of(feeder)
    buses = np.array(feeder.bus_ids, object)

    nodes: dict[str, Any] = {"bus": buses[outline.node_bus], "phase": own["node_phase"]}
    nodes |= _columns(own, "voltage", "angle", "service_voltage")
    nodes |= _prices(own, "node_price_p", "node_price_q")
    nodes |= _columns(own, "voltage_price", "voltage_violation", "unique")
    if own["unbalance"] is not None:
        nodes["unbalance"] = np.asarray(own["unbalance"])[..., outline.node_bus]

    loads: dict[str, Any] = {"bus": feeder.load_bus, "p_demand_mw": feeder.p_demand}
    loads |= {"q_demand_mvar": feeder.q_demand} | _columns(own, "p_load", "q_load")
    loads |= _prices(own, "price_p", "price_q")

    lines: dict[str, Any] = dict(
        zip(("from_bus", "to_bus"), buses[outline.branch_buses.T], strict=True)
    )
    lines |= _columns(own, "p_flow", "q_flow", "p_loss", "q_loss")
    lines |= {"flow_limit_mva": feeder.flow_limit}
    lines |= _columns(own, "loading", "flow_price", "flow_violation")
    for name in ("current", "wire_price"):
        wires = () if own[name] is None else np.moveaxis(own[name], -1, 0)
        lines |= {heading(f"{name}_{k}", PHASE_UNITS[name]): x for k, x in enumerate(wires, 1)}

    generators: dict[str, Any] = {"bus": feeder.gen_bus} | _columns(own, "p_gen", "q_gen")
    generators |= {"p_max_mw": feeder.p_max} | _columns(own, "s_price")

    settings = [
        np.broadcast_to(getattr(feeder, name), (*batch, np.shape(getattr(feeder, name))[-1]))
        for name in ("tap", "capacitor_state")
    ]
    return [
        LongTable(batch, {**index, "node": feeder.node_ids}, nodes),
        LongTable(batch, {**index, "load": feeder.load_ids}, loads),
        LongTable(batch, {**index, "line": feeder.branch_ids}, lines),
        LongTable(batch, {**index, "generator": feeder.gen_ids}, generators),
        LongTable(
            batch,
            {**index, "element": feeder.transformer_ids + feeder.capacitor_ids},
            {"setting": np.concatenate(settings, axis=-1)},
        ),
    ]


def _phases(outline: Outline) -> Any:
    return np.where(outline.is_neutral, 0, outline.node_phase)


def _prices(own: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Some prices, and then any parts of each. Every table calls them price_p and price_q."""
    prices, parts = {}, {}
    for name in names:
        short, unit = name.removeprefix("node_"), PHASE_UNITS[name]
        prices[heading(short, unit)] = own[name]
        for part, values in own.get("components", {}).get(name, {}).items():
            parts[heading(f"{short}_{part}", unit)] = values
    return prices | parts
