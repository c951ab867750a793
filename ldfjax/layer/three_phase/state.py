"""What a three-phase power flow returns, and how that follows from the voltages."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ldfjax.layer.three_phase import circuit as equations
from ldfjax.layer.three_phase.circuit import Circuit, take, total
from ldfjax.layer.three_phase.rows import Rows, grouped
from ldfjax.layer.violations import of_branches, worst
from ldfjax.network.physics import magnitude
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.network.three_phase.wiring import GROUND, Wiring
from ldfjax.solver.phasors import Phasor, conjugate, minus, plus, scaled, squared_size, times

_BLOCK_NUMBERS = 20_000  # conductors times scenarios
_DEAD = 1e-9  # pu, under which a neutral's angle would be only rounding


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class ThreePhaseFlow:
    """The state of a `ThreePhaseFeeder` under a given dispatch.

    A scenario that failed has `ok` false, NaN in every float field, and zero derivatives. A broken
    limit is no failure: it shows in the violations, which are zero where the limit holds.

    Attributes:
        voltage: each node's voltage to ground, in pu of its bus's base.
        angle: its angle, in degrees.
        service_voltage: the voltage that `v_min` and `v_max` bound. It is `voltage`, except where
            nothing leads to ground, as on a delta system. There it is taken to the bus's neutral,
            or without one to its next phase, in pu of the base between phases.
        unbalance: each bus's negative-sequence voltage, as a share of the positive one. It is zero
            at a bus that lacks one of the nodes 1, 2 and 3.
        current: the amperes in each wire of each branch's first terminal, in the order in which the
            script gives the nodes. It is zero for a wire that the branch does not have.
        p_flow, q_flow: the MW and MVAr that enter each branch at that terminal, over all wires.
        loading: its largest current as a share of its rating, and zero without one. A line counts
            at both ends, and a transformer at its first winding.
        p_loss, q_loss: what it loses, in MW and MVAr.
        losses: the sum of `p_loss`.
        other_losses: the MW that the source's own impedance takes, and any reactor or capacitor
            that is no branch.
        p_load, q_load: what each load draws at its voltage, in MW and MVAr.
        p_gen, q_gen: what each generator gives. The source's is taken behind its own impedance.
            Another's differs from the dispatch only outside the band of voltage in its script.
        tap: each transformer's tap, once the controls have come to rest.
        capacitor_state: the share of each capacitor that is then in service.
        voltage_violation: how far `service_voltage` is below `v_min` or above `v_max`, in pu.
        flow_violation: how far a branch's current is above `flow_limit`, in MVA at 1 pu.
        gen_violation: the most by which a dispatch breaks any of its limits, in MW, MVAr or MVA.
        status: a code of `ldfjax.Status`: `OK`, `COLLAPSED`, `INVALID`, or `NOT_CONVERGED` where
            controls or loads go round in circles.
        ok: whether the status is `Status.OK`.
    """

    voltage: Float[Array, "*batch node"]
    angle: Float[Array, "*batch node"]
    service_voltage: Float[Array, "*batch node"]
    unbalance: Float[Array, "*batch bus"]
    current: Float[Array, "*batch branch wire"]
    p_flow: Float[Array, "*batch branch"]
    q_flow: Float[Array, "*batch branch"]
    loading: Float[Array, "*batch branch"]
    p_loss: Float[Array, "*batch branch"]
    q_loss: Float[Array, "*batch branch"]
    losses: Float[Array, "*batch"]
    other_losses: Float[Array, "*batch"]
    p_load: Float[Array, "*batch load"]
    q_load: Float[Array, "*batch load"]
    p_gen: Float[Array, "*batch generator"]
    q_gen: Float[Array, "*batch generator"]
    tap: Float[Array, "*batch transformer"]
    capacitor_state: Float[Array, "*batch capacitor"]
    voltage_violation: Float[Array, "*batch node"]
    flow_violation: Float[Array, "*batch branch"]
    gen_violation: Float[Array, "*batch generator"]
    status: Int[Array, "*batch"]
    ok: Bool[Array, "*batch"]


def measure(
    rows: Rows, circuit: Circuit, voltage: Phasor, series: Phasor | None = None
) -> dict[str, Array]:
    """The fields that no limit enters, and "carried", which is what `flow_limit` bounds.

    `series` is as in `circuit.conductor_currents`.
    """

    def of_block(circuit: Circuit, voltage: Phasor, series: Phasor | None) -> dict[str, Array]:
        found: dict[str, Any] = _in_elements(rows, circuit, voltage, series)
        found["unbalance"] = _unbalance(rows, voltage)
        return found | _in_legs(rows, circuit, voltage, found.pop("supplied"))

    wiring, square = rows.wiring, squared_size(voltage)
    is_live = square > (_DEAD * wiring.node_kv) ** 2
    return _in_blocks(of_block, (circuit, voltage, series), len(square), len(rows.node)) | {
        "voltage": magnitude(square) * (1 / wiring.node_kv),
        "service_voltage": service_voltage(wiring, voltage),
        "angle": jnp.degrees(
            jnp.arctan2(voltage.im * is_live, jnp.where(is_live, voltage.re, 1.0))
        ),
        "tap": circuit.taps,
        "capacitor_state": circuit.states,
    }


def service_voltage(wiring: Wiring, voltage: Phasor) -> Array:
    if (wiring.reference != GROUND).any():
        voltage = minus(voltage, take(voltage, wiring.reference % (len(wiring.nodes) + 1)))
    return magnitude(squared_size(voltage)) * (1 / wiring.service_kv)


def against_limits(feeder: ThreePhaseFeeder, found: dict[str, Array]) -> dict[str, Array]:
    """The loadings and violations, in exchange for "carried"."""
    voltage, (loading, overload) = (
        found["service_voltage"],
        of_branches(feeder, found.pop("carried")),
    )
    beyond = jnp.where(
        feeder.wiring.is_watched, worst(feeder.v_min - voltage, voltage - feeder.v_max), 0.0
    )
    return {"loading": loading, "flow_violation": overload, "voltage_violation": beyond}


def _in_blocks(function: Callable[..., Any], given: Any, count: int, rows: int) -> Any:
    """Take a few scenarios at a time on a CPU, so that all the arrays between stay in its cache."""
    size = max(8, _BLOCK_NUMBERS // rows // 8 * 8)
    if count <= 2 * size or jax.default_backend() != "cpu":
        return function(*given)
    leaves, structure = jax.tree.flatten(given)

    def split(array: Array) -> Array:
        spare = jnp.repeat(array[:1], -count % size, axis=0)
        return jnp.concatenate([array, spare]).reshape(-(-count // size), size, *array.shape[1:])

    def of_block(own: dict[int, Array]) -> Any:
        block = [own.get(*leaf) for leaf in enumerate(leaves)]
        found = function(*jax.tree.unflatten(structure, block))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), found)

    blocks = {at: split(leaf) for at, leaf in enumerate(leaves) if len(leaf) == count}
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], jax.lax.map(of_block, blocks))


def _unbalance(rows: Rows, voltage: Phasor) -> Array:
    wiring = rows.wiring
    bus, number = wiring.nodes.bus, wiring.nodes.number
    abc = np.full((len(wiring.buses), 3), len(bus))
    abc[bus[number <= 3], number[number <= 3] - 1] = np.flatnonzero(number <= 3)
    abc[(abc == len(bus)).any(axis=1)] = len(bus)
    phases, turns = [take(voltage, nodes) for nodes in abc.T], np.exp(2j * np.pi / 3 * np.arange(3))
    sequences = [
        squared_size(reduce(plus, map(times, phases, map(Phasor, turns.real, sign * turns.imag))))
        for sign in (1, -1)
    ]
    # Phases that are numbered the other way round swap the two.
    less, more = jnp.minimum(*sequences), jnp.maximum(*sequences)
    return magnitude(less / jnp.where(more > 0, more, 1.0))


def _in_elements(
    rows: Rows, circuit: Circuit, voltage: Phasor, series: Phasor | None
) -> dict[str, Any]:
    """The source's power is "supplied", beside the fields."""
    wiring, conductors = rows.wiring, rows.wiring.conductors
    driving = equations.terminal_voltages(rows, circuit, voltage)
    current = equations.conductor_currents(rows, circuit, driving, series)
    power, size = times(driving, conjugate(current)), magnitude(squared_size(current))

    count = len(wiring.rows_of("branch"))
    branch = np.where(wiring.elements.is_branch, np.cumsum(wiring.elements.is_branch) - 1, count)
    branch = branch[conductors.element]
    first, rated = (
        np.where(x, branch, count) for x in (conductors.terminal == 0, conductors.is_rated)
    )
    flow, loss = total(power, first, count), total(power, branch, count)
    kv = wiring.buses.kv[wiring.branch_buses]
    mva_per_ka = np.r_[(kv[:, 0] * wiring.elements.phases[wiring.rows_of("branch")]), 0][rated]

    own = np.flatnonzero(conductors.element == len(wiring.elements) - 1)
    emf = scaled(Phasor(conductors.emf_re[own], conductors.emf_im[own]), -circuit.v_slack)
    supplied = times(emf, conjugate(take(current, own)))
    return {
        "current": 1e3 * take(size, grouped(first, count)),
        "p_flow": flow.re,
        "q_flow": flow.im,
        "p_loss": loss.re,
        "q_loss": loss.im,
        "losses": loss.re.sum(axis=-1),
        "other_losses": take(power.re, np.flatnonzero(branch == count)).sum(axis=-1),
        "carried": reduce(
            jnp.maximum, (take(size * mva_per_ka, x) for x in grouped(rated, count).T)
        ),
        "supplied": Phasor(*(part.sum(axis=-1, keepdims=True) for part in supplied)),
    }


def _in_legs(rows: Rows, circuit: Circuit, voltage: Phasor, supplied: Phasor) -> dict[str, Array]:
    wiring, across = rows.wiring, equations.leg_voltages(rows, voltage)
    power = times(across, conjugate(equations.leg_currents(rows, circuit, across)))
    count, is_source = len(wiring.load_legs), np.arange(len(wiring.gen_ids)) == 0
    loads = total(
        Phasor(*(x[:, :count] for x in power)), wiring.load_legs.owner, len(wiring.load_ids)
    )
    plants = total(Phasor(*(x[:, count:] for x in power)), wiring.gen_legs.owner, len(is_source))
    return {
        "p_load": loads.re,
        "q_load": loads.im,
        "p_gen": jnp.where(is_source, supplied.re, -plants.re),
        "q_gen": jnp.where(is_source, supplied.im, -plants.im),
    }
