"""What one more MW does to flows, voltages and losses, if only the substations respond."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ldfjax import layer
from ldfjax.layer import Solution
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, physics
from ldfjax.network.arrays import any_rank, pair, sum_by
from ldfjax.pricing.binding import NEGLIGIBLE

_UNLIMITED = 1e9  # MVA


class State(NamedTuple):
    """The quantities that carry a price, or their prices. An axis of 2 is real, then reactive."""

    loss: Float[Array, "*batch 2 bus"]  # of a bus's shunt, and of the branches that end there
    flow: Float[Array, "*batch 2 branch"]  # in series, at the `from` end
    # At its `from` and its `to` end, a rating keeps the first of these below the second.
    carried: Float[Array, "*batch end branch"]  # the squared MVA, over the squared rating
    allowed: Float[Array, "*batch end branch"]  # the squared voltage for a rated current, or 1
    squared_voltage: Float[Array, "*batch bus"]


@any_rank
def demand_slope(feeder: Feeder, voltage: Any) -> tuple[Any, Any]:
    """`[*batch, bus]`, the slope of `physics.demand_at` by the squared voltage."""
    return (
        feeder.shunt_p + feeder.p_demand * (feeder.const_z_p + feeder.const_i_p / (2 * voltage)),
        feeder.shunt_q + feeder.q_demand * (feeder.const_z_q + feeder.const_i_q / (2 * voltage)),
    )


def with_loads_as_shunts(feeder: Feeder, voltage: Array) -> Feeder:
    """Near `voltage`, demand that follows it acts as a shunt beside a constant power.

    The result's own demand no longer means anything: `net_demand` gives the constant part.
    """
    shunt_p, shunt_q = demand_slope(feeder, voltage)
    constant = dict.fromkeys(["const_z_p", "const_z_q", "const_i_p", "const_i_q"], 0.0)
    return feeder.replace(shunt_p=shunt_p, shunt_q=shunt_q, **constant)


def state_of(feeder: Feeder, model: str, p_flow: Array, q_flow: Array, voltage: Array) -> State:
    """In the AC model, `feeder` comes from `with_loads_as_shunts`."""
    flow, squared = pair(p_flow, q_flow), voltage**2
    if not has_losses(model):
        loss, carried = jnp.zeros_like(pair(voltage, voltage)), p_flow**2 + q_flow**2
        carried = pair(carried, carried)
        allowed = jnp.ones_like(carried)
    else:
        tree, series = feeder.tree, pair(*physics.branch_losses(feeder, p_flow, q_flow, voltage))
        shunt = pair(feeder.shunt_p, feeder.shunt_q) * squared[..., None, :]
        loss = sum_by(tree.end, len(feeder.bus_ids), series) + shunt
        ends = pair(squared[..., tree.start], squared[..., tree.end])
        allowed = jnp.where(feeder.is_current_rated, ends, 1)
        carried = pair(*physics.terminal_flows(feeder, p_flow, q_flow, voltage)) ** 2 * allowed
    return State(loss, flow, carried / usable_rating(feeder) ** 2, allowed, squared)


def is_rated_zero(feeder: Feeder) -> Bool[Array, "*#batch 1 branch"]:
    return (feeder.flow_limit <= NEGLIGIBLE * physics.power_scale(feeder)[..., None])[..., None, :]


def usable_rating(feeder: Feeder) -> Float[Array, "*#batch 1 branch"]:
    """`flow_limit`, with 1 where nothing can be divided by it."""
    limit = feeder.flow_limit[..., None, :]
    return jnp.where(is_rated_zero(feeder) | (limit > _UNLIMITED), 1, limit)


def net_demand(feeder: Feeder, state: State) -> Float[Array, "*batch 2 bus"]:
    """What the buses draw apart from their shunts, less all that is generated or discharged."""
    tree, buses = feeder.tree, len(feeder.bus_ids)
    return sum_by(tree.end, buses, state.flow) - sum_by(tree.start, buses, state.flow) - state.loss


def response(feeder: Feeder, solution: Solution, at: State) -> Callable[[Array], State]:
    """The state as a function of extra demand, `[*batch, 2, bus]`, right to first order."""
    tree = feeder.tree

    def linear(extra: Array) -> State:
        down = tree.subtree_sum(extra)[..., tree.downstream]
        fall = tree.path_sum(tree.to_buses((physics.voltage_drop(feeder) * down).sum(axis=-2)))
        flow = at.flow + jnp.where(tree.direction > 0, down, -down).astype(at.flow.dtype)
        moved = state_of(feeder, "linear", flow[..., 0, :], flow[..., 1, :], solution.voltage)
        fall = (physics.voltage_gain(feeder) * fall).astype(at.squared_voltage.dtype)
        return moved._replace(squared_voltage=at.squared_voltage - fall)

    def exact(extra: Array) -> State:
        held = feeder.with_free_voltage(False).add_generator(feeder.slack_bus, cost=0, p_max=0)
        demand = net_demand(feeder, at) + extra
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

    return exact if has_losses(solution.model) else linear
