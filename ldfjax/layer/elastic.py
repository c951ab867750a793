"""Soft limits as the solver's gauges and elastic offers, which follow its own rows and offers.

The offers are those that raise a gauge's voltage, those that lower it, and those of the ratings.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer.options import Options
from ldfjax.layer.rows import Rows
from ldfjax.layer.units import Scales, join, loosened, rating_voltage
from ldfjax.network import Feeder
from ldfjax.solver.constraints.rating import slope_of, squared_limit
from ldfjax.solver.models.distflow import NO_LOSSES
from ldfjax.solver.problem import (
    FAR,
    Bus,
    BusUnknowns,
    Circuit,
    Offer,
    Problem,
    Sides,
    Unknowns,
    WarmStart,
)
from ldfjax.solver.sums import gather
from ldfjax.solver.triples import Direction, Triple

_LEAST_VOLTAGE = 0.1  # at which a penalty on the squared voltage is matched to the voltage's
_NOISE = 1e-8  # in pu, and as a share of a rating: what a hard limit may be broken by too


def soften(problem: Problem, feeder: Feeder, rows: Rows, unit: Scales, options: Options) -> Problem:
    """Give a problem with hard limits its gauges and elastic offers."""
    if not (len(rows.gauged) or len(rows.elastic)):
        return problem
    buses = _with_gauges(problem.buses, rows, unit, options)
    offers = _offers(feeder, rows, unit, problem.offers.span[..., :1], options)
    return problem._replace(buses=buses, offers=jax.tree.map(join, problem.offers, offers))


def _with_gauges(buses: Bus, rows: Rows, unit: Scales, options: Options) -> Bus:
    zero = jnp.zeros(len(rows.gauged))
    line = Circuit(*[zero] * len(Circuit._fields))._replace(
        drop_q=zero + 1, v_root=zero + NO_LOSSES
    )
    floor, ceiling = gather((buses.v_low, buses.v_high), rows.gauged)
    gauges = Bus(zero, zero, zero + FAR, floor, ceiling, options.equations.parameters(line))
    is_gauged = jnp.zeros(len(rows.parent), bool).at[rows.gauged].set(True)
    least = -loosened(rows, unit.v_root) if options.equations.HAS_LOSSES else -FAR
    low, high = jnp.where(is_gauged, least, buses.v_low), jnp.where(is_gauged, FAR, buses.v_high)
    return jax.tree.map(join, buses._replace(v_low=low, v_high=high), gauges)


def _offers(feeder: Feeder, rows: Rows, unit: Scales, span: Array, options: Options) -> Offer:
    bus, line = gather(rows.bus, rows.gauged), gather(rows.rating, rows.elastic)
    per_pu, is_soft = _finite(gather(feeder.voltage_penalty, bus))
    per_pu = per_pu * gather(unit.gain, rows.gauged) / (2 * unit.power * unit.price)
    under, over = (
        per_pu / jnp.maximum(_finite(gather(limit, bus))[0], _LEAST_VOLTAGE)
        for limit in (feeder.v_min, feeder.v_max)
    )
    rating = gather(feeder.flow_limit, line)
    per_mva, can_stretch = _finite(gather(feeder.flow_penalty, line))
    can_stretch &= (rating > 0) & (rating < jnp.inf)  # zero is an open line
    per_mva = per_mva * gather(rating_voltage(rows, unit, options), rows.elastic) / unit.price

    is_open = join(join(is_soft, is_soft), can_stretch)
    cost = jnp.where(is_open, join(join(under, -over), per_mva), 0.0)
    kind = jnp.repeat(
        jnp.arange(3),
        jnp.array([len(bus), len(bus), len(line)]),
        total_repeat_length=cost.shape[-1],
    )
    room = loosened(rows, jnp.zeros(1))  # a limit that stays hard has an offer of nothing
    low = jnp.where(is_open, jnp.where(kind == 1, -FAR, 0.0), -room)
    high = jnp.where(is_open, jnp.where(kind == 1, 0.0, FAR), room)
    zero = jnp.zeros(cost.shape[-1])
    return Offer(low, high, cost, zero, span + zero, zero + 1, Direction(zero, zero + (kind < 2)))


def _finite(value: Array) -> tuple[Array, Array]:
    """The value with 1 for infinity, which has no derivative, and where it is finite."""
    return jnp.where(jnp.isinf(value), 1.0, value), ~jnp.isinf(value)


def without_gauges(at: Unknowns, rows: Rows) -> Unknowns:
    """The unknowns of the rows and the generators, with each gauge's multipliers at its bus."""
    count, offers = len(rows.parent), 2 * len(rows.gen_row)
    buses = jax.tree.map(lambda array: array[..., :count], at.buses)
    if len(rows.gauged):
        duals = (
            own.at[..., rows.gauged].add(all_[..., count:])
            for own, all_ in zip(buses.voltage_dual, at.buses.voltage_dual, strict=True)
        )
        buses = buses._replace(voltage_dual=Sides(*duals))
    return at._replace(
        buses=buses,
        offers=jax.tree.map(lambda x: x[..., :offers], at.offers),
    )


def penalty(problem: Problem, at: Unknowns, rows: Rows, unit: Scales) -> Array:
    """What the violations cost per hour. `problem` and `unit` are those of one hour."""
    own = slice(2 * len(rows.gen_row), problem.offers.cost.shape[-1])
    paid = problem.offers.cost[..., own] * at.offers.output[..., own]
    return jnp.sum(paid * (unit.power * unit.price), axis=-1)


def stretch(at: Unknowns, rows: Rows) -> Array:
    """For each row, what its elastic offer gives, or zero."""
    first = 2 * (len(rows.gen_row) + len(rows.gauged))
    given = at.offers.output[..., first : first + len(rows.elastic)]
    return jnp.zeros((*given.shape[:-1], len(rows.parent))).at[..., rows.elastic].set(given)


def violations(
    feeder: Feeder,
    rows: Rows,
    buses: Bus,
    at: BusUnknowns,
    voltage: Array,
    unit: Scales,
    options: Options,
) -> dict[str, Array]:
    """By how much the soft limits are broken, in pu and MVA."""
    of_voltage, of_flow = (
        jnp.zeros_like(voltage),
        jnp.zeros_like(voltage, shape=(*voltage.shape[:-1], len(rows.line_row))),
    )
    if len(rows.gauged):
        is_gauged = jnp.zeros(len(rows.parent), bool).at[rows.gauged].set(True)[rows.bus_row]
        excess = jnp.maximum(feeder.v_min - voltage, voltage - feeder.v_max)
        of_voltage = jnp.where(is_gauged & (excess > _NOISE), excess, 0.0)
    if len(rows.elastic):
        slope, v_above = (
            slope_of(options.equations, buses),
            gather(at.node.v, rows.parent),
        )
        size = (at.branch.p**2 + at.branch.q**2) / squared_limit(1.0, slope, v_above, 0.0)
        size = jnp.maximum(
            *(
                gather(size / rating_voltage(rows, unit, options) ** 2, end)
                for end in (rows.line_row, rows.downstream_row)
            )
        )
        is_over = (
            size * unit.power**2 > (feeder.flow_limit * (1 + _NOISE) + _NOISE * unit.power) ** 2
        )
        flow = jnp.sqrt(jnp.where(is_over, size, 1.0)) * unit.power
        of_flow = jnp.where(is_over, flow - feeder.flow_limit, 0.0)
    return {"voltage_violation": of_voltage, "flow_violation": of_flow}


def soften_start(warm: WarmStart, buses: Bus, rows: Rows, options: Options) -> WarmStart:
    """Give a warm start its gauges and elastic offers. `buses` has the gauges' rows."""
    if not (len(rows.gauged) or len(rows.elastic)):
        return warm
    count, (u, w, dual, _) = len(rows.parent), warm.buses
    v, (low, high) = gather((u.v, dual), rows.gauged)
    shift = jnp.clip(v, buses.v_low[..., count:], buses.v_high[..., count:]) - v
    zero, nu = jnp.zeros_like(shift), low - high
    gauges = BusUnknowns(
        Triple(zero, nu, v + shift), Triple(zero, -shift, nu), Sides(low, high), zero
    )
    own = warm.buses._replace(
        voltage_dual=jax.tree.map(lambda x: x.at[..., rows.gauged].set(0.0), dual)
    )

    slope, limit = gather((slope_of(options.equations, buses), buses.limit), rows.elastic)
    p, q, v_above = gather((w.p, w.q, gather(u.v, rows.parent)), rows.elastic)
    excess = (p * p + q * q - squared_limit(limit, slope, v_above, 0.0)) / (2 * limit)
    output: Any = warm.output
    for part in (jnp.maximum(shift, 0.0), jnp.minimum(shift, 0.0), jnp.maximum(excess, 0.0)):
        output = join(output, part)
    return warm._replace(buses=jax.tree.map(join, own, gauges), output=output)
