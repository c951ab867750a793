"""A feeder in power-grid-model, where its sequence components can describe it.

That takes three-wire lines with equal phases, delta-wye transformers, and loads from a phase to
ground. It has no bands of voltage, so its loads keep their power where OpenDSS's would not.
"""

import time
from typing import Any

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

from experiments.phases.opendss import OpenDSS
from ldfjax import ThreePhaseFeeder

METHODS = "iterative_current", "newton_raphson"


def suits(feeder: ThreePhaseFeeder, judge: OpenDSS) -> bool:
    wiring, z = feeder.wiring, np.asarray(feeder.r + 1j * feeder.x)
    if len(wiring.nodes) != 3 * len(wiring.buses) or z.shape[1:] != (3, 3):
        return False
    is_even = np.allclose(z, np.roll(z, 1, axis=(1, 2)), rtol=1e-6, atol=0)
    is_plain = len(wiring.elements) == len(z) + len(feeder.transformer_ids) + 1
    connections = {
        _winding(x, w)[0] == (w == 1) for x in judge.circuit.Transformers for w in (1, 2)
    }
    has_wye_loads = (wiring.load_legs.end < 0).all() and not len(wiring.gen_legs)
    return bool(is_even and is_plain and has_wye_loads and False not in connections)


def solve(batch: ThreePhaseFeeder, judge: OpenDSS, method: str, threads: int) -> tuple[Any, float]:
    """The voltages `[scenario, node]` in pu, and the seconds that the batch took."""
    wiring, legs = batch.wiring, batch.wiring.load_legs
    network = _network(batch, judge)
    shape: Any = *batch.batch_shape, len(legs)
    update = initialize_array("update", "asym_load", shape)
    update["id"] = network["asym_load"]["id"]
    share = (
        np.eye(3)[wiring.nodes.number[legs.start] - 1] / np.bincount(legs.owner)[legs.owner, None]
    )
    for name, demand in ("p_specified", batch.p_demand), ("q_specified", batch.q_demand):
        update[name] = 1e6 * np.asarray(demand)[:, legs.owner, None] * share
    model: Any = PowerGridModel(network)
    start = time.perf_counter()
    found = model.calculate_power_flow(
        symmetric=False,
        error_tolerance=1e-8,
        calculation_method=method,
        update_data={"asym_load": update},
        threading=threads if threads > 1 else -1,
        output_component_types={"node": ["u_pu"]},
    )
    seconds = time.perf_counter() - start
    return found["node"]["u_pu"][:, wiring.nodes.bus, wiring.nodes.number - 1], seconds


def _winding(transformer: Any, number: int) -> tuple[bool, float, float]:
    transformer.Wdg = number
    return transformer.IsDelta, transformer.kV, transformer.R


def _network(feeder: ThreePhaseFeeder, judge: OpenDSS) -> dict[str, Any]:
    wiring, network = feeder.wiring, dict[str, Any]()

    def add(kind: str, count: int, **columns: Any) -> None:
        first = sum(map(len, network.values()))
        network[kind] = rows = initialize_array("input", kind, count)
        for name, value in (columns | {"id": first + np.arange(count)}).items():
            rows[name] = value

    def ends(labels: tuple[str, ...]) -> dict[str, Any]:
        start, end = wiring.branch_buses[np.isin(feeder.branch_ids, labels)].T
        return dict(from_node=start, to_node=end, from_status=1, to_status=1)

    add("node", len(wiring.buses), u_rated=np.sqrt(3) * 1e3 * wiring.buses.kv)
    z = np.asarray(feeder.r + 1j * feeder.x)
    positive, zero = z[:, 0, 0] - z[:, 0, 1], z[:, 0, 0] + 2 * z[:, 0, 1]
    sequences = dict(r1=positive.real, x1=positive.imag, r0=zero.real, x0=zero.imag)
    add("line", len(z), **ends(feeder.line_ids), **sequences, c1=0, c0=0, tan1=0, tan0=0)

    rows = [(*_winding(x, 1), *_winding(x, 2), x.Xhl, x.kVA) for x in judge.circuit.Transformers]
    _, kv1, r1, _, kv2, r2, x, kva = np.reshape(rows, (-1, 8)).T
    rating = dict(u1=1e3 * kv1, u2=1e3 * kv2, sn=1e3 * kva, i0=0, p0=0)
    rating |= dict(uk=np.hypot(r1 + r2, x) / 100, pk=10 * (r1 + r2) * kva)
    windings = dict(winding_from=2, winding_to=1, clock=1)
    taps = dict.fromkeys(["tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"], 0)
    add("transformer", len(rows), **ends(feeder.transformer_ids), **rating, **windings, **taps)

    judge.circuit.SetActiveElement("vsource.source")
    r, x, mva = (
        float(judge.circuit.ActiveCktElement.Properties(p).Val) for p in ("r1", "x1", "mvasc3")
    )
    grid = dict(node=wiring.nodes.bus[wiring.source_nodes[0]], status=1, u_ref=feeder.v_slack)
    add("source", 1, **grid, sk=1e6 * mva, rx_ratio=r / x)
    loads = dict(node=wiring.nodes.bus[wiring.load_legs.start], status=1, type=0)
    add("asym_load", len(wiring.load_legs), **loads, p_specified=0, q_specified=0)
    return network
