"""From a feeder's numbers to the kernel's problem. Arrays are `[scenario, row]`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.layer.three_phase import circuit as equations
from ldfjax.layer.three_phase.circuit import Circuit, join, take, total
from ldfjax.layer.three_phase.opf.system import Sparse, System
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.solver.models.three_phase.opf import settings
from ldfjax.solver.models.three_phase.opf.draws import edges_of
from ldfjax.solver.models.three_phase.opf.problem import Offer, Problem
from ldfjax.solver.phasors import Block, Phasor, as_block, scaled
from ldfjax.solver.problem import FAR
from ldfjax.solver.sums import path_sum

_ROOM = 1e-9  # on each side of a fixed value, as a share of the power or of 1 pu
_SOURCE_ROOM = 1e-7  # in pu, at the bus that a stiff source may hold right at its limit
_JUMP_ROOM = 1e-8  # in pu, which is more than a power flow is off by
_COINCIDES = 1e-6  # in pu
_LEAST_SIZE = 1e-6  # in pu or MVA: a limit on a size needs some room


def power_and_price(feeder: ThreePhaseFeeder) -> tuple[Array, Array]:
    """The demand, or else the supply, and the root mean square of the marginal costs at that."""
    demand = jnp.sum(abs(feeder.p_demand) + 0.5 * abs(feeder.q_demand), axis=1, keepdims=True)
    most = jnp.minimum(jnp.maximum(abs(feeder.p_min), abs(feeder.p_max)), feeder.s_max)[:, 1:]
    supply = jnp.sum(jnp.where(most < FAR, most, 0.0), axis=1, keepdims=True)
    power = jnp.maximum(demand, 1e-3 * jnp.minimum(supply, 1e3))
    power = jnp.where(power > 0, power, 1.0)
    costs = feeder.gen_cost, feeder.reactive_cost
    slopes = *costs, power * feeder.gen_cost_quadratic, power * feeder.reactive_cost_quadratic
    square = sum(jnp.mean(slope**2, axis=1, keepdims=True) for slope in slopes)
    # Where only the soft limits cost anything, the cheapest of them sets the scale.
    voltage, flow = (
        x.min(axis=1, keepdims=True, initial=FAR)
        for x in (feeder.voltage_penalty, feeder.flow_penalty)
    )
    least = jnp.minimum(
        jnp.where(voltage < FAR, settings.VOLTAGE_SCALE * voltage / power, FAR), flow
    )
    idle = jnp.where(least < FAR, least, 1.0)
    return power, jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), idle)


def impedances(system: System, feeder: ThreePhaseFeeder) -> Phasor:
    """`[scenario, wire × width]`, from each current of a wire's line to the wire's own drop."""
    width, source = system.wires.width, system.wires.source_impedance

    def flat(lines: Array, source: Any) -> Array:
        padded = (
            jnp.pad(x, [(0, 0), (0, 0), *[(0, width - x.shape[-1])] * 2])
            for x in ((lines + lines.mT) / 2, source[None, None])
        )
        return join(*(jax.lax.collapse(x, 1) for x in padded))

    r, x = jnp.broadcast_arrays(feeder.r, feeder.x)
    return Phasor(flat(r, source.real), flat(x, source.imag))


def drops(system: System, impedance: Phasor) -> Phasor:
    """`[scenario, link × width]`: from each current of a chain to the drop down to each link."""
    wires, links, width = system.wires, system.links, system.wires.width
    feed, beside = wires.feed[links, None], np.arange(width)
    others = feed - feed % width + beside
    link, place = np.nonzero(wires.sense[others])
    slot = wires.carrier[others[link, place]] % width
    value, sign = np.zeros((len(links) + 1, width), int), np.zeros((len(links) + 1, width))
    value[link, slot] = feed[link, 0] * width + place
    sign[link, slot] = wires.lean[links[link]] * wires.sense[others[link, place]]
    above = np.r_[system.link_of[wires.up[links]], len(links)]
    parent: Any = (above[:, None] * width + beside).ravel()
    own = scaled(take(impedance, value.ravel()), sign.ravel())
    return Phasor(*(path_sum(parent, part) for part in own)) if len(links) else own


def to_problem(
    system: System, feeder: ThreePhaseFeeder, circuit: Circuit, limits: dict[str, Array], gap: Array
) -> Problem:
    """`limits` are those of `loosened`, and `gap` is where smoothing stops."""
    rows, wiring = system.rows, system.rows.wiring
    impedance, one = impedances(system, feeder), Phasor(np.ones((1, 1)), np.zeros((1, 1)))

    def entries(matrix: Sparse, scale: Any) -> Block:
        terms = equations.scaled_terms(rows, circuit, scale)
        values = join(one, terms, impedance, drops(system, impedance))
        signed = scaled(take(values, matrix.value), matrix.sign)
        return as_block(total(signed, matrix.entry, len(matrix.row)))

    tie = feeder.q_per_p
    ones, zeros = jnp.ones_like(tie), jnp.zeros_like(tie)
    # From a generator's unknown to itself, to its MW and MVAr, and to the conjugate of its draw
    same, outputs, drawn = (
        Block(Phasor(sign * ones, tied), Phasor(zeros, ones))
        for sign, tied in ((1, zeros), (1, tie), (-1, tie))
    )
    ends = wiring.conductors[system.wires.conductors[1, system.source_wires]]
    emf = scaled(Phasor(ends.emf_re, ends.emf_im), circuit.v_slack)
    sold = Block(emf, Phasor(emf.im, -emf.re))
    bought = jax.tree.map(lambda array: -array[:, :1], outputs)
    owner = wiring.gen_legs.owner
    share = 1 / np.bincount(owner)[owner] / wiring.gen_legs.kv**2

    bounds, penalties = to_bounds(system, limits), _penalties(system, feeder)
    weights = jnp.where(abs(bounds) < FAR, system.forest.limit_weight, 0.0).sum(
        axis=1, keepdims=True
    )
    curvature = scaled(Phasor(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic), 2.0)
    return Problem(
        demand=circuit.legs,
        # No line has a setting, so the gauges stay shared where the taps are not.
        couplings=join(entries(system.couplings, rows.scale), sold, bought),
        terms=join(entries(system.terms, 0 * rows.scale), same, outputs),
        feeds=jax.tree.map(lambda array: array * share, take(drawn, owner)),
        emf=emf,
        offers=Offer(
            Phasor(feeder.gen_cost, feeder.reactive_cost), curvature, *[Phasor(zeros, zeros)] * 2
        ),
        bounds=bounds,
        penalties=penalties,
        barrier=gap / jnp.where(weights > 0, weights, 1.0),
    )


def loosened(
    system: System, feeder: ThreePhaseFeeder, power: Array, rounding: float
) -> dict[str, Array]:
    """The feeder's limits, finite, and with room between any two that are the same."""
    limits = {name: jnp.clip(getattr(feeder, name), -FAR, FAR) for name in units(system)}
    for low, high, room in (
        ("p_min", "p_max", power),
        ("q_min", "q_max", power),
        ("v_min", "v_max", 1.0),
    ):
        room = jnp.where(is_fixed(limits[low], limits[high], room), _ROOM * room, 0.0)
        limits[low], limits[high] = limits[low] - room, limits[high] + room
    is_wide = limits["v_max"] - limits["v_min"] > 4 * _JUMP_ROOM
    under, over = (_room(system, feeder, limits[name], is_wide) for name in ("v_min", "v_max"))
    limits["v_min"] = jnp.where(limits["v_min"] > _LEAST_SIZE, limits["v_min"] - under, -FAR)
    limits["v_max"] += over
    limits["s_max"] *= 1 + 2 * (_ROOM + rounding)
    for name in ("v_max", "flow_limit", "s_max"):
        limits[name] += jax.lax.stop_gradient(jnp.maximum(_LEAST_SIZE - limits[name], 0.0))
    return limits


def _room(system: System, feeder: ThreePhaseFeeder, limit: Array, is_wide: Array) -> Array:
    """A voltage limit moves out at the source's own voltage, and in where its load's curve jumps.

    No other moves, since a limit can be so dear that even this would show in the prices.
    """
    wiring, legs = system.rows.wiring, system.rows.legs[system.jump_legs].view(np.recarray)
    per_unit = legs.kv / wiring.service_kv[np.maximum(legs.start, legs.end)]
    edges = np.stack([wiring.curves.v_min, wiring.curves.v_max])[:, legs.curve]
    ends, count = np.r_[legs.start, legs.end] % (len(wiring.nodes) + 1), len(wiring.nodes)
    distance = abs(take(limit, ends)[:, None] - np.tile(edges * per_unit, 2)[None]).min(axis=1)
    is_at_jump = (total(1.0 * (distance < _COINCIDES), ends, count) > 0) & is_wide
    is_held = abs(limit - feeder.v_slack.reshape(-1, 1)) < _COINCIDES
    is_held &= (system.wires.bus[:-1] == system.wires.source_bus)[None]
    return jnp.where(is_held, _SOURCE_ROOM, jnp.where(is_at_jump, -_JUMP_ROOM, 0.0))


def is_fixed(low: Array, high: Array, scale: Any) -> Array:
    return high - low < 2 * _ROOM * scale


def units(system: System) -> dict[str, Any]:
    """For each field's limits, their owners, and the kV or kA of one unit of the field."""
    wiring = system.rows.wiring
    phases = wiring.elements.phases[wiring.rows_of("branch")][system.rated_branch]
    nodes, offers = system.watched, (np.arange(len(wiring.gen_ids)), 1.0)
    return {
        **dict.fromkeys(("v_min", "v_max"), (nodes, wiring.service_kv[nodes])),
        "flow_limit": (system.rated_branch, 1 / (phases * system.rated_kv)),
        **dict.fromkeys(("p_min", "p_max", "q_min", "q_max", "s_max"), offers),
    }


def to_bounds(system: System, limits: dict[str, Array], sides: Array | None = None) -> Array:
    """Until the legs' `sides` are known, their edges are no limits."""
    bounds, legs = {}, system.jump_legs
    for name, (owner, unit) in units(system).items():
        own = take(limits[name], owner)
        bounds[name] = jnp.where(abs(own) < 0.5 * FAR, own * unit, jnp.sign(own) * FAR)
    edges: Any = np.full((2, 1, len(legs)), FAR) * [[[-1]], [[1]]]
    if sides is not None:
        band = jax.tree.map(lambda array: array[system.forest.leg_curve[legs]], system.bands)
        edges = edges_of(band, take(sides, legs), system.forest.leg_per_kv[legs])
    bounds["low_edge"], bounds["high_edge"] = edges
    return take(join(*(bounds[name] for name in system.limits)), system.limit_order)


def _penalties(system: System, feeder: ThreePhaseFeeder) -> Array:
    """The two ends of a wire each pay half."""
    unit, ends = units(system), np.bincount(system.rated_wire)[system.rated_wire]
    voltage, flow = (
        jnp.where(
            take(given, owner) < FAR, take(jnp.minimum(given, FAR), owner) / (per * count), FAR
        )
        for given, (owner, per), count in (
            (feeder.voltage_penalty, unit["v_min"], 1),
            (feeder.flow_penalty, unit["flow_limit"], ends),
        )
    )
    hard = jnp.full((1, 2 * len(system.jump_legs) + 5 * len(system.order.offer)), FAR)
    return take(join(voltage, voltage, flow, hard), system.limit_order)


def has_no_output(feeder: ThreePhaseFeeder, limits: dict[str, Array]) -> Array:
    """Whether some generator's least output is over its `s_max`."""
    tie, low, high = feeder.q_per_p, limits["q_min"], limits["q_max"]

    def square(p: Any) -> Array:
        p = jnp.clip(p, limits["p_min"], limits["p_max"])
        return p**2 + (tie * p + jnp.clip(-tie * p, low, high)) ** 2

    nearest = [square(-tie * q / (1 + tie**2)) for q in (0.0, low, high)]
    return (jnp.minimum(jnp.minimum(*nearest[:2]), nearest[2]) > limits["s_max"] ** 2).any(axis=1)
