"""The options that a net keeps for its power flow, in `user_pf_options`."""

from collections.abc import Mapping
from typing import NamedTuple

from ldfjax.errors import InputError, listing
from ldfjax.io.pandapower.tables import Net, Row, unwrapped
from ldfjax.io.unmodelled import Unmodelled

# These change how the equations are solved or reported, but not the circuit. A net's controllers
# are refused by their own table.
_WITHOUT_EFFECT = (
    *("ac", "algorithm", "calculate_voltage_angles", "check_connectivity", "delta", "delta_q"),
    *("copy_constraints_to_ppc", "init", "init_results", "init_va_degree", "init_vm_pu", "mode"),
    *("lightsim2grid", "max_iteration", "numba", "only_v_results", "permc_spec", "recycle"),
    *("run_control", "tdpf_delay_s", "tdpf_update_r_theta", "tolerance_mva", "use_umfpack"),
    "v_debug",
)


class Options(NamedTuple):
    """Those that ldfjax follows."""

    consider_line_temperature: bool
    enforce_p_lims: bool
    enforce_q_lims: bool
    neglect_open_switch_branches: bool
    switch_rx_ratio: float
    trafo_loading: str
    trafo_model: str
    trafo3w_losses: str
    voltage_depend_loads: bool


def read_options(net: Net, unmodelled: Unmodelled) -> Options:
    """The net's options, with pandapower's defaults. Any other that is switched on is refused."""
    given = net.members.get("user_pf_options") or {}
    if not isinstance(given, Mapping):
        raise InputError("The user_pf_options of the net must be a dict.")
    cells = {name: unwrapped(value) for name, value in given.items()}
    for name, value in cells.items():
        if (
            name not in Options._fields + _WITHOUT_EFFECT
            and value is not False
            and value is not None
        ):
            unmodelled.add(str(name), f"the option {name} in user_pf_options")
    row = Row("user_pf_options", -1, cells)
    return Options(
        row.flag("consider_line_temperature"),
        row.flag("enforce_p_lims"),
        row.flag("enforce_q_lims"),
        row.flag("neglect_open_switch_branches"),
        row.number("switch_rx_ratio", 2.0),
        _choice(row, "trafo_loading", "current", "power"),
        _choice(row, "trafo_model", "t", "pi"),
        _choice(row, "trafo3w_losses", "hv", "mv", "lv", "star"),
        row.flag("voltage_depend_loads", default=True),
    )


def _choice(row: Row, name: str, *choices: str) -> str:
    choice = row.text(name).lower() or choices[0]
    if choice not in choices:
        raise InputError(f"{row} has {name} = {choice!r:.40}, not one of {listing(choices)}.")
    return choice
