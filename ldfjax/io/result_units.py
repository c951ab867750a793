"""The unit of each result, and the headings that carry it."""

from collections.abc import Mapping
from typing import Any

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
    "losses": "MW",
    "s_price": "per MVAh",
    "flow_price_to": "per MVAh",
    "voltage_violation": "pu",
    "flow_violation": "MVA",
}
PHASE_UNITS = {name: unit for name, unit in UNITS.items() if name != "flow_price_to"} | {
    "service_voltage": "pu",
    "angle": "degrees",
    "node_price_p": "per MWh",
    "node_price_q": "per MVArh",
    "p_load": "MW",
    "q_load": "MVAr",
    "p_loss": "MW",
    "q_loss": "MVAr",
    "other_losses": "MW",
    "current": "A",
    "wire_price": "per MVAh",
}


def with_units(
    members: Mapping[str, Any], *names: str, units: Mapping[str, str] = UNITS
) -> dict[str, Any]:
    """Some members of a record, under the headings that they have in a table."""
    return {heading(name, units.get(name, "")): members.get(name) for name in names}


def heading(name: str, unit: str) -> str:
    return "_".join(f"{name} {unit}".lower().split())
