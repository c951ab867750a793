"""The options that a net keeps for its power flow, in `user_pf_options`."""

from collections.abc import Mapping
from typing import NamedTuple

from ldfjax.errors import InputError, listing
from ldfjax.io.pandapower.tables import Net, Row, unwrapped

# These change how the equations are solved or reported, but not the circuit.
_WITHOUT_EFFECT = (
    *("algorithm", "calculate_voltage_angles", "check_connectivity", "copy_constraints_to_ppc"),
    *("delta", "delta_q", "init", "init_results", "init_va_degree", "init_vm_pu", "lightsim2grid"),
    *("max_iteration", "mode", "numba", "only_v_results", "permc_spec", "recycle", "tolerance_mva"),
    *("trafo_loading", "use_umfpack", "v_debug", "voltage_depend_loads"),
)
_AS_HERE = {"ac": True} | dict.fromkeys(
    ("distributed_slack", "enforce_p_lims", "enforce_q_lims", "run_control", "tdpf"), False
)


class Options(NamedTuple):
    """Those that ldfjax follows."""

    consider_line_temperature: bool
    neglect_open_switch_branches: bool
    switch_rx_ratio: float
    trafo_model: str
    trafo3w_losses: str


def read_options(net: Net, notes: list[str]) -> Options:
    """The net's options, with pandapower's defaults. Any other that may matter gets a note."""
    given = net.members.get("user_pf_options") or {}
    if not isinstance(given, Mapping):
        raise InputError("The user_pf_options of the net must be a dict.")
    cells = {name: unwrapped(value) for name, value in given.items()}
    ignored = [
        name
        for name, value in cells.items()
        if name not in Options._fields + _WITHOUT_EFFECT and value is not _AS_HERE.get(name)
    ]
    if ignored:
        notes.append(f"Left out these user_pf_options, which runpp applies: {listing(ignored)}.")
    row = Row("user_pf_options", -1, cells)
    return Options(
        row.flag("consider_line_temperature"),
        row.flag("neglect_open_switch_branches"),
        row.number("switch_rx_ratio", 2.0),
        _choice(row, "trafo_model", "t", "pi"),
        _choice(row, "trafo3w_losses", "hv", "mv", "lv", "star"),
    )


def _choice(row: Row, name: str, *choices: str) -> str:
    choice = row.text(name).lower() or choices[0]
    if choice not in choices:
        raise InputError(f"{row} has {name} = {choice!r:.40}, not one of {listing(choices)}.")
    return choice
