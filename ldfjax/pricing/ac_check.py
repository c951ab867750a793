"""How a dispatch of the linear model fares in the exact AC power flow."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ldfjax import layer
from ldfjax.layer import Backend, PowerFlow, Schedule, Solution, Status
from ldfjax.network import Feeder, Storage
from ldfjax.network.arrays import concatenate, sum_by
from ldfjax.network.shedding import as_offers

_NOISE = 1e-6  # in pu of voltage, and as a share of all the power generated
_NO_LIMITS: dict[str, Any] = {"p_min": -np.inf, "p_max": np.inf, "q_min": -np.inf, "q_max": np.inf}


class Breach(NamedTuple):
    """Per scenario, how many limits of one kind are broken, and the worst of them."""

    number: NDArray[np.intp]
    position: NDArray[np.intp]
    amount: NDArray[np.float64]  # beyond the limit, in pu or MVA
    value: NDArray[np.float64]  # the voltage there, or the MVA: at 1 pu, for a rated current


class AcCheck(NamedTuple):
    """Per scenario, the status of the power flow, its losses in MW, and what it breaks."""

    status: NDArray[np.int32]
    losses: NDArray[np.float64]
    voltages: Breach
    lines: Breach
    generators: Breach

    @property
    def collapsed(self) -> NDArray[np.bool_]:
        return self.status == Status.COLLAPSED

    @property
    def breaks(self) -> NDArray[np.bool_]:
        return self.voltages.number + self.lines.number + self.generators.number > 0

    def numbers(self) -> dict[str, Any]:
        """What a result file says of it."""
        return {
            "ok": (self.status == Status.OK) & ~self.breaks,
            "collapsed": self.collapsed,
            "losses": self.losses,
            "voltage_violation": self.voltages.amount,
            "flow_violation": self.lines.amount,
            "gen_violation": self.generators.amount,
        }


def check_dispatch(
    feeder: Feeder, solution: Solution | Schedule, backend: Backend, storage: Storage | None = None
) -> AcCheck | None:
    """Check each scenario, or each period of a schedule with its `storage`, if there is a flow."""
    flow = flow_in_ac(feeder, solution, backend, storage)
    return None if flow is None else check_flow(feeder, jax.device_get(flow))


def flow_in_ac(
    feeder: Feeder, solution: Any, backend: Backend, storage: Storage | None = None
) -> PowerFlow | None:
    """Run a dispatch, with each substation at the voltage that was chosen for it.

    There is no power flow if a substation has no generator.
    """
    if (feeder.tree.balancing_generators < 0).any():
        return None
    count, p, q = len(feeder.gen_ids), solution.p_gen, solution.q_gen
    if storage is not None and storage.ids:
        feeder = feeder.add_generator(storage.bus, cost=0.0, **_NO_LIMITS)
        net = solution.discharge - solution.charge
        p, q = concatenate([p, net]), concatenate([q, solution.q_battery])
    if feeder.is_shedding.any():
        feeder, p, q = _without_shed_load(feeder, p, q)
    if feeder.free_voltage:
        roots = feeder.tree.roots if isinstance(feeder.slack_bus, tuple) else feeder.tree.roots[0]
        feeder = feeder.replace(v_slack=solution.voltage[..., roots])
    flow = layer.power_flow(feeder, p, q, model="ac", backend=backend)
    own = {name: getattr(flow, name)[..., :count] for name in ("p_gen", "q_gen", "gen_violation")}
    return dataclasses.replace(flow, **own)


def _without_shed_load(feeder: Feeder, p: Any, q: Any) -> tuple[Feeder, Any, Any]:
    """Take what is shed off the demand, so that only what is served follows the voltage."""
    sheds, buses = feeder.is_shedding, len(feeder.bus_ids)
    shed = [jnp.where(sheds, jnp.nan_to_num(output), 0) for output in (p, q)]
    plain = as_offers(feeder).replace(gen_kinds=["generator"] * len(sheds))
    served = plain.replace(
        p_demand=feeder.p_demand - sum_by(feeder.tree.gen_bus, buses, shed[0]),
        q_demand=feeder.q_demand - sum_by(feeder.tree.gen_bus, buses, shed[1]),
    )
    return served, p - shed[0], q - shed[1]


def check_flow(feeder: Feeder, flow: PowerFlow) -> AcCheck:
    """Find the broken limits in the result of `flow_in_ac`, which must hold NumPy arrays."""
    output = np.hypot(flow.p_gen, flow.q_gen)
    noise = _NOISE * output.sum(axis=-1, keepdims=True)
    carried = np.asarray(feeder.flow_limit) + flow.flow_violation
    return AcCheck(
        status=np.asarray(flow.status),
        losses=np.asarray(flow.losses),
        voltages=_worst(flow.voltage_violation, flow.voltage, _NOISE),
        lines=_worst(flow.flow_violation, carried, noise),
        generators=_worst(_beyond_all_offers(feeder, flow), output, noise),
    )


def _beyond_all_offers(feeder: Feeder, flow: PowerFlow) -> NDArray[np.float64]:
    """Each generator's violation, but none where other offers at its bus have room for it.

    A substation's first offer takes all the losses, though it may be just one piece of its cost.
    """
    violation, at = np.array(flow.gen_violation), feeder.tree.gen_bus
    for root in feeder.tree.roots:
        offers = np.flatnonzero((at == root) & ~feeder.is_shedding)
        if offers.size > 1 and np.isinf(np.asarray(feeder.s_max)[..., offers]).all():
            names = "p_min", "p_max", "q_min", "q_max"
            free = flow.q_gen - np.asarray(feeder.q_per_p) * flow.p_gen
            fields = *(getattr(feeder, name) for name in names), flow.p_gen, free
            p_min, p_max, q_min, q_max, p, q = (np.asarray(f)[..., offers].sum(-1) for f in fields)
            beyond = np.max([p_min - p, p - p_max, q_min - q, q - q_max], axis=0, initial=0)
            violation[..., offers[0]] = beyond
    return violation


def _worst(violation: Any, values: Any, noise: Any) -> Breach:
    if not violation.shape[-1]:  # a feeder of one bus has no lines
        violation = values = np.zeros((*violation.shape[:-1], 1))
    amounts = np.where(violation <= noise, 0, violation)
    position = amounts.argmax(axis=-1)
    value = np.take_along_axis(values, position[..., None], axis=-1)[..., 0]
    return Breach(np.sum(amounts > 0, axis=-1), position, amounts.max(axis=-1), value)
