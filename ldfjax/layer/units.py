"""From a feeder in the user's units and order to the solver's scaled problem.

Arrays keep their own batch axes, so shared work is done once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ldfjax.layer.options import Options
from ldfjax.layer.rows import Rows, is_held, take, topology
from ldfjax.network import Feeder, physics
from ldfjax.solver.branches import ac, lossless
from ldfjax.solver.ipm.termination import degree
from ldfjax.solver.problem import FAR, Link, Offer, Problem
from ldfjax.solver.sums import gather, path_sum

# Every bound is loosened by this share, so that equal bounds and a rating of exactly the flow still
# leave an interior. Bounds at zero share ten times as much of the total demand between them.
_SLACK = 1e-9
_SPAN = 30.0  # times the demand and the typical trade


class Scales(NamedTuple):
    """What one of the solver's units is worth. The answer does not depend on the first two."""

    power: Array  # MW
    price: Array  # currency per MWh
    gain: Array  # per row, what the taps above it multiply the squared voltage by
    v_root: Array  # per row, its substation's squared voltage


def power_and_price(feeder: Feeder, rows: Rows) -> tuple[Array, Array]:
    """The feeder's scale of power, and the root mean square of its marginal costs at that power.

    Shedding counts in neither, so that its price changes nothing while nothing is shed.
    """
    is_shedding = rows.is_shedding > 0
    power = physics.power_scale(feeder, is_shedding)[..., None]
    cost, curvature = (
        jnp.mean(part**2, axis=-1, keepdims=True, where=~jnp.tile(is_shedding, 2))
        for part in _costs(feeder)
    )
    square = 2 * (cost + curvature * power**2)
    return power, jnp.sqrt(jnp.where(square > 0, square, 1.0))


def scales(feeder: Feeder, rows: Rows, power: Array, price: Array, options: Options) -> Scales:
    gain = jnp.ones(len(rows.parent))
    if options.has_taps:
        turns = rows.direction * jnp.log(physics.voltage_law(feeder).ratio)
        gain = jnp.exp(path_sum(rows.parent, take(turns, rows.line)))
    v_root = feeder.v_slack**2
    if not options.one_substation:
        v_root = gather(v_root, rows.substation)
    return Scales(*jax.lax.stop_gradient((power, price)), gain, v_root)


def to_problem(
    feeder: Feeder, rows: Rows, unit: Scales, gap: Array, rounding: float, options: Options
) -> Problem:
    """`gap` is where smoothing stops, in currency per hour."""
    gap = gap / (unit.power * unit.price)
    barrier = gap / barrier_degree(rows)
    low, high = join(feeder.p_min, feeder.q_min), join(feeder.p_max, feeder.q_max)
    cost, curvature = _costs(feeder)
    span = _SPAN * (1 + physics.trade_scale(feeder, rows.is_shedding > 0)[..., None] / unit.power)
    offers = Offer(
        low=-loosened(rows, -low, 1 / unit.power, rounding),
        high=loosened(rows, high, 1 / unit.power, rounding),
        cost=cost / unit.price,
        curvature=curvature * (unit.power / unit.price),
        span=jnp.repeat(span, cost.shape[-1], axis=-1),
        share=jnp.ones(cost.shape[-1]),
    )
    buses = _limited(to_buses(feeder, rows, unit, options), feeder, rows, unit, gap, options)
    return Problem(buses, offers, Link(*[jnp.zeros(0)] * len(Link._fields)), barrier)


def barrier_degree(rows: Rows, battery_offers: int = 0) -> Array:
    """Only buses count, so that the path is the same whether limits are traced or not."""
    tree = topology(rows)
    offers = tree.offer_weight.sum() + battery_offers * tree.offer_weight.max()
    return degree(len(rows.bus_row), tree.voltage_weight, offers)


def to_buses(feeder: Feeder, rows: Rows, unit: Scales, options: Options) -> Any:
    """The branch model's data for each row, without limits."""
    law, (power, _, gain, v_root) = physics.voltage_law(feeder), unit
    far = jnp.full(len(rows.parent), FAR)
    to_end = jnp.where(take(rows.direction, rows.line) > 0, gain, gather(gain, rows.parent))
    demand = [take(demand, rows.bus) * (1 / power) for demand in physics.nominal_demand(feeder)]
    drop = [take(drop, rows.line) / to_end * power for drop in (law.drop_p, law.drop_q)]
    if options.model == "linear":
        return lossless.Bus(demand[0], demand[1], drop[0], drop[1], far, -far, far)
    p, q = (take(shunt, rows.bus) * (1 / power) for shunt in (feeder.shunt_p, feeder.shunt_q))
    above_one = gain * v_root - 1
    return ac.Bus(
        *(demand[0] + p * above_one, demand[1] + q * above_one, drop[0], drop[1]),
        *(far, -far, far, v_root * jnp.ones_like(gain), p * gain, q * gain),
    )


def loosened(
    rows: Rows, upper: Array, unit: ArrayLike = 1.0, rounding: float = 0.0, none: ArrayLike = False
) -> Array:
    """An upper bound in the solver's units. It allows for the `rounding` of the user's number."""
    none, count = jnp.isinf(upper) | none, 4 * (len(rows.bus_row) + len(rows.gen_row))
    upper = jnp.where(none, 0.0, upper) * unit
    upper += jax.lax.stop_gradient((_SLACK + rounding) * jnp.abs(upper) + 10 * _SLACK / count)
    return jnp.where(none | (upper > FAR), FAR, upper)


def _limited(
    buses: Any, feeder: Feeder, rows: Rows, unit: Scales, gap: Array, options: Options
) -> Any:
    # Fixed voltages that move together turn a rounding error into a large multiplier: the barrier
    # over the square of their room. So the room grows with the smoothing.
    room = 0.0 if options.exact else _SLACK * jnp.sqrt(jnp.minimum(jax.lax.stop_gradient(gap), 1))

    def voltage_bound(magnitude: Array, sign: float) -> Array:
        squared = take(physics.signed_square(magnitude), rows.bus, jnp.inf)
        none = jnp.isinf(squared) | is_held(rows)
        deviation = jnp.where(none, 0.0, squared) / unit.gain - unit.v_root
        return sign * loosened(rows, sign * deviation + room, none=none)

    v_min = feeder.v_min if options.model == "linear" else jnp.maximum(feeder.v_min, 0.0)
    ratings = take(join(feeder.flow_limit, feeder.s_max), rows.rating, jnp.inf)
    return buses._replace(
        limit=loosened(rows, ratings, 1 / unit.power),
        v_low=voltage_bound(v_min, -1.0),
        v_high=voltage_bound(feeder.v_max, 1.0),
    )


def _costs(feeder: Feeder) -> tuple[Array, Array]:
    curvature = 2 * join(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic)
    return join(feeder.gen_cost, feeder.reactive_cost), curvature


def join(first: Array, second: Array) -> Array:
    batch = jnp.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return jnp.concatenate(
        [jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in (first, second)], -1
    )
