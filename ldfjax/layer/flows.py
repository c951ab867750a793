"""The power flow: the state of a feeder under a given dispatch."""

import dataclasses
from functools import partial
from typing import Any, overload

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.layer import answers, programs, units, violations
from ldfjax.layer.control import Control, closed_loop, plant_of
from ldfjax.layer.dispatches import as_outputs, is_balancing, screen_outputs
from ldfjax.layer.options import Backend, Model, Options, check_options
from ldfjax.layer.rows import Rows, is_held, rows_of, take, topology
from ldfjax.layer.screening import flatten, screen, unflatten, with_status
from ldfjax.layer.solution import PowerFlow
from ldfjax.layer.three_phase import flows as three_phase
from ldfjax.layer.three_phase.state import ThreePhaseFlow
from ldfjax.layer.units import Scales
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.arrays import Values, sum_by
from ldfjax.network.physics import magnitude, rated_flows, voltage_law
from ldfjax.solver import implicit
from ldfjax.solver.models import distflow
from ldfjax.solver.models.distflow import NO_LOSSES
from ldfjax.solver.models.distflow.power_flow import Demand, Shares
from ldfjax.solver.problem import FAR, Bus, Topology
from ldfjax.solver.status import Status
from ldfjax.solver.sums import gather, path_sum


@overload
def power_flow(feeder: Feeder, p_gen: Values, q_gen: Values, **options: Any) -> PowerFlow: ...
@overload
def power_flow(
    feeder: ThreePhaseFeeder, p_gen: Values = None, q_gen: Values = None, **options: Any
) -> ThreePhaseFlow: ...
def power_flow(  # type: ignore[misc]
    feeder: Feeder | ThreePhaseFeeder,
    p_gen: Values = None,
    q_gen: Values = None,
    *,
    control: Control | None = None,
    model: Model = "ac",
    backend: Backend = "auto",
) -> PowerFlow | ThreePhaseFlow:
    """Find the voltages, flows and losses under a dispatch, and by how much it breaks each limit.

    The first generator at each substation balances its tree, whatever is given for it. Every
    substation is at `v_slack`, even one whose voltage `solve` may choose. Every output can be
    differentiated by the dispatch and by every number in `feeder`, to any order.

    Args:
        feeder: one scenario, or a batch. A `ThreePhaseFeeder` gives a `ThreePhaseFlow`, in which
            its regulators and switched capacitors have followed their controls.
        p_gen, q_gen: `[*batch, generator]`, the outputs in MW and MVAr. For a `ThreePhaseFeeder`
            they may be left out: each generator then gives its `p_max`, with the reactive power
            that `q_per_p` and its limits call for.
        control: a function from one scenario's voltages, `[bus]` or `[node]`, to the generators'
            MW and MVAr as `(p, q)`. The result is then the closed loop's equilibrium, searched from
            `p_gen` and `q_gen`, and derivatives reach whatever the function closes over. It may
            return None for `p` or `q` to keep that as given. Each call compiles anew, so repeat
            it under `jit`.
        model: "ac" for the exact equations, or "linear" for LinDistFlow.
        backend: as in `solve`.

    Returns:
        The state, with the batch axes of all three arguments. Where the lines cannot carry the
        power, the status is `Status.COLLAPSED`, and where a control finds no equilibrium it is
        `Status.NOT_CONVERGED`.

    Examples:
        >>> import ldfjax
        >>> state = power_flow(ldfjax.load("case33bw"), 0.0, 0.0)
        >>> print(f"{1000 * state.losses:.1f} kW, {state.voltage.min():.4f} pu")
        202.7 kW, 0.9131 pu
    """
    feeder = getattr(feeder, "feeder", feeder)  # of the result of `read_scenarios`
    if isinstance(feeder, ThreePhaseFeeder):
        return three_phase.power_flow(feeder, p_gen, q_gen, control, model, backend)
    options = check_options("power_flow", feeder, model, backend)
    if p_gen is None or q_gen is None:
        raise InputError("power_flow needs p_gen and q_gen for a Feeder, such as 0.0 and 0.0.")
    for bus, first in zip(feeder.layout.slack_buses, feeder.tree.balancing_generators, strict=True):
        if first < 0:
            raise InputError(
                f"Substation {bus} has no generator to balance its feeder. Add one at that bus."
            )
    outputs = as_outputs(feeder, "p_gen", p_gen), as_outputs(feeder, "q_gen", q_gen)
    if control is None:
        return _open_loop(feeder, *outputs, options=options)
    flow = partial(_open_loop, options=options)
    return closed_loop(flow, feeder, *outputs, control, plant_of(feeder))


def _open_loop(feeder: Feeder, p_gen: Array, q_gen: Array, options: Options) -> PowerFlow:
    given = feeder.numbers(), rows_of(feeder, None), is_balancing(feeder)
    return programs.call(_power_flow, options, *given, p_gen, q_gen)


def _power_flow(
    numbers: dict[str, Array],
    rows: Rows,
    balancing: Array,
    p_gen: Array,
    q_gen: Array,
    options: Options,
) -> PowerFlow:
    given, p_gen = screen_outputs(screen(numbers, rows, options), balancing, p_gen)
    given, q_gen = screen_outputs(given, balancing, q_gen)
    feeder, batch, model = given.feeder, given.valid.shape, options.equations

    # Newton's method needs no scaling. Without it, scenarios that differ in demand share the rest.
    unit = units.scales(feeder, rows, jnp.ones(1), jnp.ones(1), options)
    buses, shares = _unloaded(feeder, rows, unit, options)
    circuit = buses.parameters
    if not model.HAS_LOSSES:
        buses = buses._replace(parameters=circuit._replace(v_root=circuit.v_root + NO_LOSSES))
    load, generation = Demand(feeder.p_demand, feeder.q_demand), Demand(p_gen, q_gen)
    tables = _shared(buses, batch), _shared(shares, batch), *flatten((load, generation), batch)
    method = dataclasses.replace(options.method(), model=distflow)
    lines, found, status = unflatten(implicit.power_flow(method, _tree(rows), *tables), batch)

    sent = jax.tree.map(lambda array: array[..., : len(rows.line_row)], lines)
    carried = model.flow_and_losses(model.parameters(gather(circuit, rows.line_row)), sent, sent)
    gain, v_root = gather(jnp.broadcast_arrays(unit.gain, unit.v_root), rows.bus_row)
    fields = answers.oriented(rows, gain * (v_root + found.v), *carried)
    for name, *part in zip(
        ("p_gen", "q_gen"), buses[:2], shares.constant, load, generation, sent[:2], strict=True
    ):
        fields[name] = _balanced(rows, balancing, *part)
    ends = _end_voltages(rows, fields["voltage"])
    angle = found.angle if model.HAS_LOSSES else _angles(feeder, rows, fields, ends[0])
    fields["angle"] = jnp.degrees(angle)
    fields["current"], fields["current_to"], rated = _carried(feeder, rows, fields, ends, options)
    fields |= _violations(feeder, rows, fields, rated)
    status = jnp.where(fields["voltage"].min(axis=-1) < 0, int(Status.COLLAPSED), status[..., 0])
    return PowerFlow(**with_status(fields, status, given.valid, given.dtype), model=options.model)


def _unloaded(feeder: Feeder, rows: Rows, unit: Scales, options: Options) -> tuple[Bus, Shares]:
    """Each row without its load, and what a unit of that adds."""
    # Every substation holds its voltage, and with no ratings the lines' own shunts can stay put.
    held = rows._replace(is_free=0 * rows.is_free)
    plain = options._replace(has_charging=False, has_current_ratings=False)
    zero, far = jnp.zeros(len(rows.parent)), jnp.full(len(rows.parent), FAR)
    idle = dataclasses.replace(feeder, p_demand=zero, q_demand=zero)
    one = dataclasses.replace(
        feeder, p_demand=zero + 1, q_demand=zero + 1, shunt_p=zero, shunt_q=zero
    )
    ((p, q), circuit), (constant, each) = (
        units.to_circuit(x, held, unit, plain) for x in (idle, one)
    )
    shunt, current = Demand(each.shunt_p, each.shunt_q), Demand(each.current_p, each.current_q)
    return Bus(p, q, far, -far, far, circuit), Shares(Demand(*constant), shunt, current)


def _shared(record: Any, batch: tuple[int, ...]) -> Any:
    return flatten(record, batch if any(x.ndim > 1 for x in jax.tree.leaves(record)) else ())


def _tree(rows: Rows) -> Topology:
    """The job's tables are in the user's order, with the roots' flows after the lines'."""
    lines, roots = len(rows.line_row), len(rows.is_free)
    line_place = jnp.append(lines + jnp.arange(roots, dtype="int32"), rows.line[roots:])
    return topology(rows)._replace(
        offer_bus=rows.gen_row, bus_place=rows.bus, line_place=line_place
    )


def _balanced(
    rows: Rows, balancing: Array, own: Array, share: Array, load: Array, output: Array, flow: Array
) -> Array:
    """The outputs. A generator that balances a tree makes what its root takes and sends on."""
    roots = len(rows.is_free)
    taken = own[..., :roots] + share[..., :roots] * gather(load, rows.bus[:roots])
    for index, power in (rows.gen_row, -output), (gather(rows.parent, rows.line_row), flow):
        if roots == 1:
            taken += jnp.sum(power, axis=-1, keepdims=True, where=index == 0)
        else:
            taken += sum_by(jnp.minimum(index, roots), roots + 1, power)[..., :roots]
    return output + take(taken, jnp.where(balancing, rows.gen_row, roots))


def _end_voltages(rows: Rows, voltage: Array) -> tuple[Array, Array]:
    """At each branch's `from` end, and at its `to` end."""
    lower, upper = (
        gather(voltage, gather(rows.bus, row))
        for row in (rows.line_row, gather(rows.parent, rows.line_row))
    )
    return jnp.where(rows.direction > 0, upper, lower), jnp.where(rows.direction > 0, lower, upper)


def _angles(feeder: Feeder, rows: Rows, state: dict[str, Array], at_from: Array) -> Array:
    """The linear model's: the exact lag of each branch, at its `from` end and behind the tap."""
    law, p, q = voltage_law(feeder), state["p_flow"], state["q_flow"]
    along = 2 * law.ratio * at_from**2 - law.drop_p * p - law.drop_q * q
    lag = jnp.arctan2(law.drop_q * p - law.drop_p * q, along)
    by_row = path_sum(rows.parent, take(-rows.direction * lag, rows.line))
    return gather(by_row, rows.bus_row)


def _carried(
    feeder: Feeder, rows: Rows, state: dict[str, Array], ends: tuple[Array, Array], options: Options
) -> tuple[Array, Array, Array]:
    """The currents at each branch's two ends, and what the rating limits at the fuller one."""
    flow, losses = (state["p_flow"], state["q_flow"]), (state["p_loss"], state["q_loss"])
    if not options.equations.HAS_LOSSES:
        apparent = magnitude(flow[0] ** 2 + flow[1] ** 2)
        return apparent, apparent, apparent
    rated = rated_flows(feeder, flow, losses, ends, rows.is_current_rated > 0)
    return *rated_flows(feeder, flow, losses, ends, True), jnp.maximum(*rated)


def _violations(
    feeder: Feeder, rows: Rows, state: dict[str, Array], flow: Array
) -> dict[str, Array]:
    v = state["voltage"]
    voltage = violations.worst(feeder.v_min - v, v - feeder.v_max)
    loading, flow_violation = violations.of_branches(feeder, flow)
    return {
        "loading": loading,
        "voltage_violation": jnp.where(is_held(rows)[rows.bus_row], 0.0, voltage),
        "flow_violation": flow_violation,
        "gen_violation": violations.of_generators(feeder, state["p_gen"], state["q_gen"]),
    }
