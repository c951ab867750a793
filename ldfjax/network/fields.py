"""The numeric fields of a feeder: what each belongs to, its unit and its default."""

from math import inf
from typing import Literal, NamedTuple

from ldfjax.network.layout import Layout


class Field(NamedTuple):
    per: Literal["bus", "branch", "generator", "substation", "feeder"]
    unit: str
    default: float | None  # None where the user must give a value


FIELDS = {
    "p_demand": Field("bus", "MW", None),
    "q_demand": Field("bus", "MVAr", 0.0),
    "v_min": Field("bus", "pu", 0.9),
    "v_max": Field("bus", "pu", 1.1),
    "r": Field("branch", "pu", None),
    "x": Field("branch", "pu", None),
    "flow_limit": Field("branch", "MVA", inf),
    "tap": Field("branch", "", 1.0),
    "gen_cost": Field("generator", "per MWh", None),
    "gen_cost_quadratic": Field("generator", "per MW²h", 0.0),
    "reactive_cost": Field("generator", "per MVArh", 0.0),
    "reactive_cost_quadratic": Field("generator", "per MVAr²h", 0.0),
    "p_min": Field("generator", "MW", 0.0),
    "p_max": Field("generator", "MW", inf),
    "q_min": Field("generator", "MVAr", -inf),
    "q_max": Field("generator", "MVAr", inf),
    "v_slack": Field("substation", "pu", 1.0),
    "fixed_cost": Field("feeder", "per h", 0.0),
    "base_mva": Field("feeder", "MVA", 1.0),
    "s_max": Field("generator", "MVA", inf),
    "shunt_p": Field("bus", "MW", 0.0),
    "shunt_q": Field("bus", "MVAr", 0.0),
    "const_z_p": Field("bus", "", 0.0),
    "const_z_q": Field("bus", "", 0.0),
    "const_i_p": Field("bus", "", 0.0),
    "const_i_q": Field("bus", "", 0.0),
    "charging_p": Field("branch", "MW", 0.0),
    "charging_q": Field("branch", "MVAr", 0.0),
    "q_per_p": Field("generator", "MVAr per MW", 0.0),
    "voltage_penalty": Field("bus", "per pu and h", inf),
    "flow_penalty": Field("branch", "per MVAh", inf),
}
PENALTIES = {"voltage": "voltage_penalty", "flow": "flow_penalty"}  # by the kind of soft limit
VOLTAGE_SHARES = "const_z_p", "const_z_q", "const_i_p", "const_i_q"


def core_shape(layout: Layout, name: str) -> tuple[int, ...]:
    """The shape of a field in one scenario."""
    return {
        "bus": (len(layout.bus_ids),),
        "branch": (len(layout.branch_ids),),
        "generator": (len(layout.gen_ids),),
        "substation": (len(layout.slack_bus),) if isinstance(layout.slack_bus, tuple) else (),
        "feeder": (),
    }[FIELDS[name].per]
