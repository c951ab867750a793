"""MATPOWER's names for the columns of its tables, and those of two that PowerModels adds."""

from typing import NamedTuple


class BusRow(NamedTuple):
    bus_i: float
    bus_type: float
    pd: float
    qd: float
    gs: float
    bs: float
    bus_area: float
    vm: float
    va: float
    base_kv: float
    zone: float
    vmax: float
    vmin: float


class BranchRow(NamedTuple):
    f_bus: float
    t_bus: float
    br_r: float
    br_x: float
    br_b: float
    rate_a: float
    rate_b: float
    rate_c: float
    tap: float
    shift: float
    br_status: float
    angmin: float = 0.0
    angmax: float = 0.0


class GenRow(NamedTuple):
    gen_bus: float
    pg: float
    qg: float
    qmax: float
    qmin: float
    vg: float
    mbase: float
    gen_status: float
    pmax: float
    pmin: float
    pc1: float = 0.0
    pc2: float = 0.0
    qc1min: float = 0.0
    qc1max: float = 0.0
    qc2min: float = 0.0
    qc2max: float = 0.0


class SwitchRow(NamedTuple):
    f_bus: float
    t_bus: float
    psw: float
    qsw: float
    state: float
    thermal_rating: float
    status: float


class StorageRow(NamedTuple):
    storage_bus: float
    ps: float
    qs: float
    energy: float
    energy_rating: float
    charge_rating: float
    discharge_rating: float
    charge_efficiency: float
    discharge_efficiency: float
    thermal_rating: float
    qmin: float
    qmax: float
    r: float
    x: float
    p_loss: float
    q_loss: float
    status: float


PQ, PV, REF, NONE = 1, 2, 3, 4  # the types of bus
PW_LINEAR, POLYNOMIAL = 1, 2  # the models of cost


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.upper().split(), first)}


# What each idx_ function returns, in its order, which is not always the order of the columns.
CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered(" ".join(BusRow._fields) + " LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered(" ".join(BranchRow._fields[:11]))
    | _numbered("PF QF PT QT MU_SF MU_ST", first=14)
    | _numbered("ANGMIN ANGMAX", first=12)
    | _numbered("MU_ANGMIN MU_ANGMAX", first=20),
    "idx_gen": _numbered(" ".join(GenRow._fields[:10]))
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", first=22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX", first=11)
    | _numbered("RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", first=17),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
