"""What one more MW does to flows, voltages and losses, if only the substations respond."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax import layer
from ldfjax.layer import Solution
from ldfjax.network import Feeder, physics
from ldfjax.network.arrays import pair, sum_by


class State(NamedTuple):
    """The quantities that carry a price, or their prices. An axis of 2 is real, then reactive."""

    loss: Float[Array, "*batch 2 bus"]  # of a bus's shunt, and of the branch that feeds it
    flow_from: Float[Array, "*batch 2 branch"]
    flow_to: Float[Array, "*batch 2 branch"]
    squared_voltage: Float[Array, "*batch bus"]


def state_of(feeder: Feeder, model: str, p_flow: Array, q_flow: Array, voltage: Array) -> State:
    flow, squared = pair(p_flow, q_flow), voltage**2
    if model == "linear":
        return State(jnp.zeros_like(pair(voltage, voltage)), flow, flow, squared)
    series = pair(*physics.branch_losses(feeder, p_flow, q_flow, voltage))
    shunt = pair(feeder.shunt_p, feeder.shunt_q) * squared[..., None, :]
    return State(feeder.tree.to_buses(series) + shunt, flow, flow - series, squared)


def net_demand(feeder: Feeder, state: State) -> Float[Array, "*batch 2 bus"]:
    """What the buses draw apart from their shunts, less all that is generated or discharged."""
    tree, buses = feeder.tree, len(feeder.bus_ids)
    arrives = sum_by(tree.end, buses, state.flow_to) - sum_by(tree.start, buses, state.flow_from)
    return arrives + tree.to_buses(state.flow_from - state.flow_to) - state.loss


def response(feeder: Feeder, solution: Solution, at: State) -> Callable[[Array], State]:
    """The state as a function of extra demand, `[*batch, 2, bus]`, right to first order."""
    tree = feeder.tree

    def linear(extra: Array) -> State:
        down = tree.subtree_sum(extra)[..., tree.downstream]
        fall = tree.path_sum(tree.to_buses((physics.voltage_drop(feeder) * down).sum(axis=-2)))
        flow = jnp.where(tree.direction > 0, down, -down)
        change = (0 * extra, flow, flow, -physics.voltage_gain(feeder) * fall)
        return State(*(old + new.astype(old.dtype) for old, new in zip(at, change, strict=True)))

    def exact(extra: Array) -> State:
        held = feeder.with_free_voltage(False).add_generator(feeder.slack_bus, cost=0, p_max=0)
        demand = net_demand(feeder, at) + pair(feeder.shunt_p, feeder.shunt_q) + extra
        v_slack = solution.voltage[..., tree.roots]
        held = held.replace(
            p_demand=demand[..., 0, :],
            q_demand=demand[..., 1, :],
            v_slack=v_slack if isinstance(feeder.slack_bus, tuple) else v_slack[..., 0],
        )
        idle = jnp.zeros(len(held.gen_ids), demand.dtype)
        flow = layer.power_flow(held, idle, idle, model="ac")
        p, q = (jnp.where(flow.ok[..., None], x, 0) for x in (flow.p_flow, flow.q_flow))
        return state_of(feeder, "ac", p, q, jnp.where(flow.ok[..., None], flow.voltage, 1))

    return linear if solution.model == "linear" else exact
