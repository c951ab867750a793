"""Telling the limits that bind from those that are slack."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ldfjax.layer import Solution, ThreePhaseSolution
from ldfjax.layer.kinds import refuse_other_kind
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, ThreePhaseFeeder, physics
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
        voltages: per bus, or per node of three phases, whether its floor or its ceiling binds.
    """

    lines: Bool[Array, "*batch branch"]
    voltages: Bool[Array, "*batch bus"]


@compiled
def binding_limits(
    feeder: Feeder | ThreePhaseFeeder, solution: Solution | ThreePhaseSolution
) -> Binding:
    """Find the lines and voltage limits that bind.

    An interior-point solver leaves a slack limit a tiny multiplier, and a binding one a tiny slack.
    So a limit binds where its multiplier is the larger of the two, each on its own scale.

    Args:
        feeder: the one that was solved.
        solution: from `solve` or `schedule`, in either model.

    Returns:
        A flag for each rating, and for each bus or node.
    """
    refuse_other_kind("binding_limits", feeder, solution)
    price = price_scale(feeder, solution)[..., None]
    cost = price * dispatch_scale(feeder, solution)[..., None]
    if isinstance(solution, ThreePhaseSolution):
        loading, voltage = solution.loading, solution.service_voltage
    else:
        loading, voltage = apparent_flow(feeder, solution) / feeder.flow_limit, solution.voltage
    spare_flow = jnp.where(feeder.flow_limit > 0, 1 - loading, 0)
    spare_voltage = jnp.minimum(voltage - feeder.v_min, feeder.v_max - voltage)
    return Binding(
        lines=solution.flow_price > price * jnp.maximum(spare_flow, NEGLIGIBLE),
        voltages=abs(solution.voltage_price) > cost * jnp.maximum(spare_voltage, NEGLIGIBLE),
    )


@any_rank
def price_scale(feeder: Any, solution: Any = None) -> Float[Array, "*batch"]:
    """The dearest offer, at its output if that is known, or 1 if everything is free.

    Shedding counts only while it is used, so that its price changes nothing until then.
    """
    counts: Any = True
    if isinstance(feeder, Feeder):
        feeder, counts = as_offers(feeder), ~feeder.is_shedding
    offers = abs(pair(feeder.gen_cost, feeder.reactive_cost))
    if solution is not None:
        output = abs(decisions(feeder, solution.p_gen, solution.q_gen))
        offers += 2 * pair(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic) * output
        counts = counts | (output > NEGLIGIBLE * dispatch_scale(feeder, solution)[..., None, None])
    dearest = jnp.where(counts, offers, 0).max(axis=(-2, -1))
    return jnp.where(dearest > 0, dearest, 1)


def dispatch_scale(feeder: Any, solution: Any) -> Float[Array, "*batch"]:
    """The feeder's scale of power or the total real output, whichever is larger."""
    if isinstance(feeder, ThreePhaseFeeder):
        own = jnp.hypot(feeder.p_demand, feeder.q_demand).sum(axis=-1)
    else:
        own = physics.power_scale(feeder)
    return jnp.maximum(own, abs(solution.p_gen).sum(axis=-1))


def apparent_flow(feeder: Any, solution: Solution) -> Float[Array, "*batch branch"]:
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
