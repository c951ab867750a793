"""Whether an answer obeys the physics and the limits, in plain NumPy and the user's units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from experiments.oracle.inputs import Horizon, horizons, scenarios
from ldfjax import Feeder

_STATE = ("p_gen", "q_gen", "p_flow", "q_flow", "voltage", "losses")
Errors = dict[str, NDArray[np.float64]]


def broken(feeder: Feeder, answer: Any, model: str) -> Errors:
    """By how much each scenario breaks each kind of constraint: a share of its power, or pu.

    `answer` is a solution or a power flow, whose "equations" alone need hold.
    """
    return _each(scenarios(feeder), feeder.batch_shape, answer, model, _STATE)


def broken_in_schedule(feeder: Feeder, storage: Any, hours: Any, plan: Any, model: str) -> Errors:
    """As `broken`, for each horizon."""
    batch, each = horizons(feeder, storage, hours)
    return _each(each, batch, plan, model, (*_STATE, "charge", "discharge", "stored"))


def worst(errors: Errors) -> NDArray[np.float64]:
    return np.max(list(errors.values()), axis=0)


def _each(each: list[Horizon], batch: Any, answer: Any, model: str, names: Any) -> Errors:
    fields = {name: np.asarray(getattr(answer, name), float) for name in names}
    found = []
    for at, horizon in zip(np.ndindex(batch), each, strict=True):
        own = {name: value[at].reshape(len(horizon.hours), -1) for name, value in fields.items()}
        with np.errstate(invalid="ignore"):  # a failed scenario is NaN throughout
            found.append(_errors(horizon, own, model))
    return {name: np.reshape([errors[name] for errors in found], batch) for name in found[0]}


def _errors(horizon: Horizon, s: dict[str, Any], model: str) -> dict[str, float]:
    feeder, n, b = horizon.feeder, horizon.numbers, horizon.batteries
    start, end, site = map(
        horizon.incidence, (feeder.branch_from, feeder.branch_to, feeder.gen_bus)
    )
    sent, output = s["p_flow"] + 1j * s["q_flow"], s["p_gen"] + 1j * s["q_gen"]
    demand, impedance = n["p_demand"] + 1j * n["q_demand"], (n["r"] + 1j * n["x"]) / n["base_mva"]
    moved = abs(demand).sum(axis=1) + abs(output).sum(axis=1)
    power = max(moved.max(), 1e-3 * horizon.smallest_generator())

    near = s["voltage"] @ start / n["tap"]  # on a tree, each branch may have its own zero angle
    if model == "ac":
        current = sent.conj() / near
        far = near - impedance * current
        arriving = far * current.conj()
        demand = demand + (n["shunt_p"] + 1j * n["shunt_q"]) * (s["voltage"] ** 2 - 1)
    else:
        far, arriving = np.sqrt(near**2 - 2 * (impedance.conj() * sent).real), sent
    surplus = output @ site.T + arriving @ end.T - sent @ start.T - demand
    v_min, v_max, _ = horizon.voltage_bounds()
    excess = [
        abs(sent) - n["flow_limit"],
        abs(arriving) - n["flow_limit"],
        abs(output) - n["s_max"],
    ]
    excess += [_outside(s[f"{k}_gen"], n[f"{k}_min"], n[f"{k}_max"]) for k in "pq"]
    mismatch = [abs((sent - arriving).real.sum(axis=1, keepdims=True) - s["losses"])]
    if b:
        surplus += (s["discharge"] - s["charge"]) @ horizon.incidence(horizon.battery_bus).T
        before = np.vstack([0 * s["stored"][:1], s["stored"][:-1]])
        traded = b["gain"] * s["charge"] - b["drain"] * s["discharge"]
        mismatch.append(abs(s["stored"] - b["kept"] * before - b["inflow"] - traded))
        excess.append(_outside(s["stored"], b["least"], b["most"]))
        excess += [_outside(s[name], 0.0, b[f"{name}_max"]) for name in ("charge", "discharge")]

    def most(powers: list[Any], voltages: Any) -> float:
        return float(np.hstack([np.hstack(powers) / power, voltages]).max(initial=0.0))

    return {
        "equations": most([abs(surplus), *mismatch], abs(abs(far) - s["voltage"] @ end)),
        "limits": most(excess, _outside(s["voltage"], v_min, v_max)),
    }


def _outside(value: Any, low: Any, high: Any) -> Any:
    return np.maximum(low - value, value - high)
