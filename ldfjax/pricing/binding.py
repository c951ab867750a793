"""Telling the limits that bind from those that are slack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ldfjax.layer import Solution
from ldfjax.network import Feeder

NEGLIGIBLE = 1e-6
"""A multiplier below this share of its natural scale counts as zero."""


class Binding(NamedTuple):
    """Which limits have a price. Nothing binds in a scenario that failed."""

    lines: Bool[Array, "*batch branch"]
    voltages: Bool[Array, "*batch bus"]


@jax.jit
def binding_limits(feeder: Feeder, solution: Solution) -> Binding:
    """Find the lines and voltage limits that bind.

    An interior-point solver leaves a slack limit a tiny multiplier, and a binding one a tiny slack.
    So a limit binds where its multiplier is the larger of the two, each on its own scale.
    """
    price = price_scale(feeder, solution)[..., None]
    cost = price * power_scale(feeder, solution)[..., None]
    flow = jnp.hypot(solution.p_flow, solution.q_flow)
    spare_flow = jnp.where(feeder.flow_limit > 0, 1 - flow / feeder.flow_limit, 0)
    spare_voltage = jnp.minimum(solution.voltage - feeder.v_min, feeder.v_max - solution.voltage)
    return Binding(
        lines=solution.flow_price > price * jnp.maximum(spare_flow, NEGLIGIBLE),
        voltages=abs(solution.voltage_price) > cost * jnp.maximum(spare_voltage, NEGLIGIBLE),
    )


def price_scale(feeder: Feeder, solution: Solution | None = None) -> Float[Array, "*batch"]:
    """The dearest offer, at its output if that is known, or 1 if everything is free."""
    real, reactive = abs(feeder.gen_cost), abs(feeder.reactive_cost)
    if solution is not None:
        real += 2 * feeder.gen_cost_quadratic * abs(solution.p_gen)
        reactive += 2 * feeder.reactive_cost_quadratic * abs(solution.q_gen)
    dearest = jnp.maximum(real, reactive).max(axis=-1)
    return jnp.where(dearest > 0, dearest, 1)


def power_scale(feeder: Feeder, solution: Solution) -> Float[Array, "*batch"]:
    """The total demand or the total real output, whichever is larger, or 1 if nothing flows."""
    demand = jnp.hypot(feeder.p_demand, feeder.q_demand).sum(axis=-1)
    power = jnp.maximum(demand, abs(solution.p_gen).sum(axis=-1))
    return jnp.where(power > 0, power, 1)
