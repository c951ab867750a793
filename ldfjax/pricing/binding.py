"""Telling the limits that bind from those that are slack."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ldfjax.layer import Solution
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, physics
from ldfjax.network.arrays import any_rank, pair
from ldfjax.network.programs import compiled
from ldfjax.network.shedding import as_offers
from ldfjax.pricing.offers import decisions

NEGLIGIBLE = 1e-6
"""A multiplier below this share of its natural scale counts as zero."""


class Binding(NamedTuple):
    """Which limits have a price. Nothing binds in a scenario that failed.

    Attributes:
        lines: per branch, whether its rating binds, at either end.
        voltages: per bus, whether its floor or its ceiling binds.
    """

    lines: Bool[Array, "*batch branch"]
    voltages: Bool[Array, "*batch bus"]


@compiled
def binding_limits(feeder: Feeder, solution: Solution) -> Binding:
    """Find the lines and voltage limits that bind.

    An interior-point solver leaves a slack limit a tiny multiplier, and a binding one a tiny slack.
    So a limit binds where its multiplier is the larger of the two, each on its own scale.

    Args:
        feeder: the one that was solved.
        solution: from `solve` or `schedule`, in either model.

    Returns:
        A flag for each rating and each bus.
    """
    price = price_scale(feeder, solution)[..., None]
    cost = price * dispatch_scale(feeder, solution)[..., None]
    flow = apparent_flow(feeder, solution)
    spare_flow = jnp.where(feeder.flow_limit > 0, 1 - flow / feeder.flow_limit, 0)
    spare_voltage = jnp.minimum(solution.voltage - feeder.v_min, feeder.v_max - solution.voltage)
    return Binding(
        lines=solution.flow_price > price * jnp.maximum(spare_flow, NEGLIGIBLE),
        voltages=abs(solution.voltage_price) > cost * jnp.maximum(spare_voltage, NEGLIGIBLE),
    )


@any_rank
def price_scale(feeder: Feeder, solution: Solution | None = None) -> Float[Array, "*batch"]:
    """The dearest offer, at its output if that is known, or 1 if everything is free.

    Shedding counts only while it is used, so that its price changes nothing until then.
    """
    feeder = as_offers(feeder)
    offers = abs(pair(feeder.gen_cost, feeder.reactive_cost))
    counts = ~feeder.is_shedding
    if solution is not None:
        output = abs(decisions(feeder, solution.p_gen, solution.q_gen))
        offers += 2 * pair(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic) * output
        counts = counts | (output > NEGLIGIBLE * dispatch_scale(feeder, solution)[..., None, None])
    dearest = jnp.where(counts, offers, 0).max(axis=(-2, -1))
    return jnp.where(dearest > 0, dearest, 1)


def dispatch_scale(feeder: Feeder, solution: Solution) -> Float[Array, "*batch"]:
    """The feeder's scale of power or the total real output, whichever is larger."""
    return jnp.maximum(physics.power_scale(feeder), abs(solution.p_gen).sum(axis=-1))


def apparent_flow(feeder: Feeder, solution: Solution) -> Float[Array, "*batch branch"]:
    """What the rating limits at each branch's fuller end."""
    p, q = solution.p_flow, solution.q_flow
    if not has_losses(solution.model):
        return jnp.hypot(p, q)
    return jnp.maximum(*physics.terminal_flows(feeder, p, q, solution.voltage))


def binding_inverters(feeder: Feeder, solution: Solution) -> Bool[Array, "*batch generator"]:
    """Where `s_max` binds, by the test of `binding_limits`."""
    output = jnp.hypot(solution.p_gen, solution.q_gen)
    spare = jnp.where(feeder.s_max > 0, 1 - output / feeder.s_max, 0)
    price = price_scale(feeder, solution)[..., None]
    return solution.s_price > price * jnp.maximum(spare, NEGLIGIBLE)
