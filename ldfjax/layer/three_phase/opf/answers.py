"""From the kernel's unknowns to a solution's voltages, currents and prices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.layer.three_phase.circuit import summed, take, total
from ldfjax.layer.three_phase.opf import implicit
from ldfjax.layer.three_phase.opf.problem import drops, units
from ldfjax.layer.three_phase.opf.system import System
from ldfjax.solver.models.three_phase.opf.limits import Local
from ldfjax.solver.phasors import (
    Block,
    Phasor,
    apply_transposed,
    conjugate,
    minus,
    plus,
    scaled,
    squared_size,
    times,
)
from ldfjax.solver.sums import path_sum, subtree_sum


def voltages(system: System, impedance: Phasor, unknowns: Phasor) -> Phasor:
    wires, order, link = system.wires, system.order, system.link_of[:-1]
    top = take(unknowns, order.voltage[wires.top[:-1]])
    if (wires.island >= 0).any():
        top = plus(top, take(unknowns, order.common[:-1]))
    if not len(system.links):
        return top
    own = take(drops(system, impedance), link[:, None] * wires.width + np.arange(wires.width))
    return minus(top, summed(times(own, take(unknowns, order.current[system.slots[link]]))))


def line_currents(system: System, unknowns: Phasor) -> Phasor:
    """`[scenario, line × wire]`, as `circuit.conductor_currents` takes them."""
    wires, count = system.wires, system.rows.wiring.line_wires
    of_lines = np.arange(wires.count).reshape(-1, wires.width)[:-1, :count].ravel()
    return scaled(
        take(unknowns, system.order.current[wires.carrier[of_lines]]), wires.sense[of_lines]
    )


def node_duals(system: System, impedance: Phasor, unknowns: Phasor, forces: Phasor) -> Phasor:
    """The multiplier of each node's current law, given each limit's times its gradient.

    A current that is drawn at a node that was taken out flows through the wires above it. There it
    loads their ratings, and lowers all the voltages below them.
    """
    wires, order, count = system.wires, system.order, system.wires.ground + 1
    top = take(unknowns, order.current_law[wires.top[:-1]])
    if not wires.lean.any():
        return top
    on_voltages = plus(*(take(forces, system.limits[name]) for name in ("v_min", "v_max")))
    of_laws = take(unknowns, order.voltage_law[wires.kept])
    on_nodes = Phasor(jnp.zeros((1, count)), jnp.zeros((1, count)))
    for pull, first, second in (
        (on_voltages, system.watched, system.reference[system.watched]),
        (of_laws, wires.start[wires.kept], wires.end[wires.kept]),
    ):
        on_nodes = plus(on_nodes, minus(total(pull, first, count), total(pull, second, count)))
    up: Any = wires.up
    below = Phasor(*(subtree_sum(up, part) * wires.lean for part in on_nodes))

    feed, wire_of = wires.feed[:, None], system.wire_of[system.rated]
    beside = np.where(
        feed < wires.count, feed - feed % wires.width + np.arange(wires.width), wires.count
    )
    fed = np.full(wires.count + 1, count)
    fed[wires.feed[wires.lean != 0]] = np.flatnonzero(wires.lean)
    ohms = conjugate(take(impedance, feed * wires.width + np.arange(wires.width)))
    rated = scaled(take(forces, system.limits["flow_limit"]), np.r_[wires.sense, 0][wire_of])
    own = take(total(rated, wire_of, wires.count), wires.feed)
    own = minus(own, summed(times(ohms, take(below, fed[beside]))))
    return plus(top, Phasor(*(path_sum(up, part * wires.lean)[:, :-1] for part in own)))


def node_prices(system: System, voltage: Phasor, duals: Phasor) -> Phasor:
    """The real and the reactive price, as the two parts of a record."""
    across, dual = (minus(x, take(x, system.reference)) for x in (voltage, duals))
    is_watched = system.rows.wiring.is_watched
    square = jnp.where(is_watched, squared_size(across), 1.0)
    return scaled(times(conjugate(dual), across), is_watched / jnp.where(square > 0, square, 1.0))


def load_prices(system: System, by_rated: Block, dual: Phasor) -> Phasor:
    """Likewise, given what `implicit.leg_slopes` returns."""
    wiring, legs = system.rows.wiring, system.rows.wiring.load_legs
    worth = jax.tree.map(lambda array: array[:, : len(legs)], apply_transposed(by_rated, dual))
    share = 1 / np.bincount(legs.owner)[legs.owner] / legs.kv**2
    return total(scaled(conjugate(worth), share), legs.owner, len(wiring.load_ids))


def limit_prices(system: System, here: Local, duals: Array) -> dict[str, Array]:
    wiring = system.rows.wiring
    # Once a limit on a size is broken, it moves by more than its bound does.
    worth = duals * (1 + here.value * here.curvature)
    own = {name: take(worth, system.limits[name]) * per for name, (_, per) in units(system).items()}
    shape = len(wiring.labels["branch"]), system.rows.branch_wires
    by_wire = total(own["flow_limit"], system.rated_wire, shape[0] * shape[1])
    by_wire = by_wire.reshape(len(by_wire), *shape)
    return {
        "voltage_price": total(own["v_min"] - own["v_max"], system.watched, len(wiring.nodes)),
        "wire_price": by_wire,
        "flow_price": by_wire.sum(axis=-1),
        "s_price": own["s_max"],
    }


def prices(
    system: System,
    impedance: Phasor,
    voltage: Phasor,
    at: implicit.Point,
    here: Local,
    sides: Array,
) -> dict[str, Array]:
    duals = node_duals(system, impedance, at.unknowns, scaled(here.gradient, at.duals))
    at_nodes = node_prices(system, voltage, duals)
    at_loads = load_prices(system, *implicit.leg_slopes(system, at.unknowns, sides))
    names = "node_price_p", "node_price_q", "price_p", "price_q"
    return dict(zip(names, (*at_nodes, *at_loads), strict=True)) | limit_prices(
        system, here, at.duals
    )
