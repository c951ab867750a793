"""From a feeder in the user's units and order to the solver's scaled problem.

Arrays keep their own batch axes, so shared work is done once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ldfjax.layer.options import Options
from ldfjax.layer.rows import Rows, is_held, take, topology
from ldfjax.network import Feeder, physics
from ldfjax.network.arrays import sum_by
from ldfjax.solver.ipm.termination import degree
from ldfjax.solver.problem import FAR, Bus, Circuit, Offer, Problem, StorageBalance
from ldfjax.solver.sums import gather, path_sum
from ldfjax.solver.triples import Direction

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
    barrier = gap / barrier_degree(rows, options)
    offers = _to_offers(feeder, rows, unit, rounding, options)
    buses = _limited(to_buses(feeder, rows, unit, options), feeder, rows, unit, gap, options)
    none = StorageBalance(*[jnp.zeros(0)] * len(StorageBalance._fields))
    return Problem(buses, offers, none, barrier)


def output_units(feeder: Feeder, unit: Scales, options: Options) -> Array:
    """Each offer's unit in MW or MVAr. One with tied reactive power counts in apparent power."""
    if not options.has_tied_offers:
        return unit.power
    tie = jax.lax.stop_gradient(feeder.q_per_p)
    return unit.power * join(1 / jnp.hypot(1.0, tie), jnp.ones_like(tie))


def _to_offers(
    feeder: Feeder, rows: Rows, unit: Scales, rounding: float, options: Options
) -> Offer:
    low, high = join(feeder.p_min, feeder.q_min), join(feeder.p_max, feeder.q_max)
    (cost, curvature), size = _costs(feeder), output_units(feeder, unit, options)
    span = _SPAN * (1 + physics.trade_scale(feeder, rows.is_shedding > 0)[..., None] / unit.power)
    one = jnp.ones(len(rows.gen_row))
    direction = Direction(join(one, 0 * one), join(0 * one, one))
    if options.has_tied_offers:
        real = size / unit.power
        direction = Direction(real * direction.p, real * join(feeder.q_per_p, one))
        cost, curvature = cost * real, curvature * real**2
    return Offer(
        low=-loosened(rows, -low, 1 / size, rounding),
        high=loosened(rows, high, 1 / size, rounding),
        cost=cost / unit.price,
        curvature=curvature * (unit.power / unit.price),
        span=jnp.repeat(span, cost.shape[-1], axis=-1),
        share=jnp.ones(cost.shape[-1]),
        direction=direction,
    )


def barrier_degree(rows: Rows, options: Options, battery_offers: int = 0) -> Array:
    """Only buses count, so that the path is the same whether limits are traced or not."""
    tree, elastic = topology(rows), {"voltage": 2 * len(rows.bus_row), "flow": len(rows.line_row)}
    weights = tree.offer_weight[: 2 * len(rows.gen_row)]
    offers = weights.sum() + battery_offers * weights.max()
    offers += sum(elastic[kind] for kind in options.soft_limits)
    return degree(len(rows.bus_row), tree.voltage_weight, offers)


def to_buses(feeder: Feeder, rows: Rows, unit: Scales, options: Options) -> Bus:
    """The data of each row, without limits."""
    (p, q), circuit = to_circuit(feeder, rows, unit, options)
    far = jnp.full(len(rows.parent), FAR)
    return Bus(p, q, far, -far, far, options.equations.parameters(circuit))


def to_circuit(
    feeder: Feeder, rows: Rows, unit: Scales, options: Options
) -> tuple[tuple[Array, Array], Circuit]:
    """Each row's real and reactive demand at `v = 0`, and its branch."""
    law, (power, _, gain, v_root) = physics.voltage_law(feeder), unit
    series_gain = jnp.where(take(rows.direction, rows.line) > 0, gain, gather(gain, rows.parent))
    drop_p, drop_q = (take(x, rows.line) / series_gain * power for x in (law.drop_p, law.drop_q))
    zero = jnp.zeros(len(rows.parent))
    if not options.equations.HAS_LOSSES:
        real, reactive = (take(x, rows.bus) * (1 / power) for x in physics.nominal_demand(feeder))
        return (real, reactive), Circuit(drop_p, drop_q, *[zero] * (len(Circuit._fields) - 2))

    p, q = (_loads(feeder, part, rows, unit, series_gain, options) for part in "pq")
    slope = (
        jnp.where(_is_current_rated(rows), 1 / v_root, 0.0) if options.has_current_ratings else zero
    )
    circuit = Circuit(
        drop_p,
        drop_q,
        v_root + zero,
        p.shunt,
        q.shunt,
        p.current,
        q.current,
        p.charging,
        q.charging,
        slope,
    )
    return (p.constant, q.constant), circuit


class _Loads(NamedTuple):
    """The real or the reactive power that each row draws, in the terms of `Circuit`."""

    constant: Array
    shunt: Array
    current: Array
    charging: Array


def _loads(
    feeder: Feeder, part: str, rows: Rows, unit: Scales, series_gain: Array, options: Options
) -> _Loads:
    def at_rows(name: str) -> Array:
        return take(getattr(feeder, name.format(part)), rows.bus)

    constant, shunt = (at_rows(name) * (1 / unit.power) for name in ("{}_demand", "shunt_{}"))
    current = charging = jnp.zeros(len(rows.parent))
    if options.has_voltage_dependent_demand:
        impedance, current = constant * at_rows("const_z_{}"), constant * at_rows("const_i_{}")
        constant, shunt = constant - impedance - current, shunt + impedance
        # At a held voltage it is constant, and would only make the problem look concave.
        constant += jnp.where(is_held(rows), current * jnp.sqrt(unit.v_root), 0.0)
        current = jnp.where(is_held(rows), 0.0, current * jnp.sqrt(unit.gain))
    shunt = shunt * unit.gain
    if options.has_charging:
        # A rated line's own shunts move from its buses to the row between its two ratings.
        half = take(getattr(feeder, f"charging_{part}"), rows.line) * (
            0.5 * series_gain / unit.power
        )
        charging, count = jnp.where(rows.bus < len(rows.bus_row), 0.0, half), len(rows.parent)
        shunt += charging - sum_by(rows.parent, count, charging) - gather(charging, rows.parent)
    return _Loads(constant + shunt * unit.v_root, shunt, current, charging)


def rating_voltage(rows: Rows, unit: Scales, options: Options) -> Array:
    """What each row's rating is multiplied by at `v = 0`: its terminal's voltage, or else 1."""
    if not options.has_current_ratings:
        return jnp.ones(len(rows.parent))
    voltage = jnp.sqrt(gather(unit.gain, rows.parent) * unit.v_root)
    return jnp.where(_is_current_rated(rows), voltage, 1.0)


def _is_current_rated(rows: Rows) -> Array:
    return take(rows.is_current_rated, jnp.minimum(rows.rating, len(rows.line_row)), 0) > 0


def loosened(
    rows: Rows, upper: Array, unit: ArrayLike = 1.0, rounding: float = 0.0, none: ArrayLike = False
) -> Array:
    """An upper bound in the solver's units. It allows for the `rounding` of the user's number."""
    none, count = jnp.isinf(upper) | none, 4 * (len(rows.bus_row) + len(rows.gen_row))
    upper = jnp.where(none, 0.0, upper) * unit
    upper += jax.lax.stop_gradient((_SLACK + rounding) * jnp.abs(upper) + 10 * _SLACK / count)
    return jnp.where(none | (upper > FAR), FAR, upper)


def _limited(
    buses: Bus, feeder: Feeder, rows: Rows, unit: Scales, gap: Array, options: Options
) -> Bus:
    # Fixed voltages that move together turn a rounding error into a large multiplier: the barrier
    # over the square of their room. So the room grows with the smoothing.
    room = 0.0 if options.exact else _SLACK * jnp.sqrt(jnp.minimum(jax.lax.stop_gradient(gap), 1))

    def voltage_bound(magnitude: Array, sign: float) -> Array:
        squared = take(physics.signed_square(magnitude), rows.bus, jnp.inf)
        none = jnp.isinf(squared) | is_held(rows)
        deviation = jnp.where(none, 0.0, squared) / unit.gain - unit.v_root
        return sign * loosened(rows, sign * deviation + room, none=none)

    v_min = jnp.maximum(feeder.v_min, 0.0) if options.equations.HAS_LOSSES else feeder.v_min
    ratings = take(join(feeder.flow_limit, feeder.s_max), rows.rating, jnp.inf)
    voltage = rating_voltage(rows, unit, options)
    return buses._replace(
        limit=loosened(rows, ratings, voltage / unit.power),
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
