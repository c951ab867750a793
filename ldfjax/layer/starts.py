"""From an earlier result to the solver's warm start: `answers` backwards."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.layer import elastic
from ldfjax.layer.options import Options
from ldfjax.layer.rows import Rows, is_held, take
from ldfjax.layer.units import Scales, join, output_units, to_circuit
from ldfjax.network import Feeder
from ldfjax.solver.problem import Bus, BusUnknowns, Circuit, Sides, WarmStart
from ldfjax.solver.sums import gather
from ldfjax.solver.triples import Triple

Start = dict[str, Array] | None  # the fields of a result that a warm start is made from

_FIELDS = {
    "buses": ("voltage", "price_p", "price_q", "voltage_price"),
    "branches": ("p_flow", "q_flow", "flow_price", "flow_price_to"),
    "generators": ("p_gen", "q_gen", "s_price"),
    "batteries": ("charge", "discharge", "stored", "energy_price"),
}
_OPTIONAL = "s_price", "flow_price_to"  # a sweep in version 1 lacks them
_LARGEST = 1e9  # in the solver's units. A start with more in it is of no use.


def check(
    start: Any,
    kind: type,
    feeder: Feeder,
    batch: tuple[int, ...] | None = None,
    batteries: int = 0,
) -> Start:
    """Take the fields of a result that fits the feeder, and `batch` if that is not the feeder's."""
    if start is None:
        return None
    if not isinstance(start, kind):
        raise InputError(f"start must be a {kind.__name__}, not a {type(start).__name__}.")
    batch = feeder.batch_shape if batch is None else batch
    sizes = len(feeder.bus_ids), len(feeder.branch_ids), len(feeder.gen_ids), batteries
    fields = {}
    for (items, names), size in zip(_FIELDS.items(), sizes, strict=True):
        for name in names:
            if (value := getattr(start, name, None)) is None:
                if name in _OPTIONAL or not hasattr(start, name):
                    continue
                raise InputError(f"start has no {name}. A sweep must store every output for that.")
            *own, count = np.shape(value) or (1,)
            if count != size:
                raise InputError(
                    f"start is of another problem: it has {count} {items}, and this has {size}."
                )
            fits = [have in (1, want) for have, want in zip(own[::-1], batch[::-1], strict=False)]
            if len(own) > len(batch) or not all(fits):
                raise InputError(
                    f"start has the batch axes {tuple(own)}, which do not broadcast to the "
                    f"problem's {batch}."
                )
            fields[name] = value
    return fields


def to_warm_start(
    start: Any, feeder: Feeder, rows: Rows, buses: Bus, unit: Scales, options: Options
) -> WarmStart:
    """The warm start for a feeder without batteries."""
    given = {name: value.astype(float) for name, value in start.items()}
    free = given["q_gen"] - feeder.q_per_p * given["p_gen"]
    output = join(given["p_gen"], free) / output_units(feeder, unit, options)
    # A row that is no bus lies across a rating from its bus: an inverter's, or a line's far end.
    is_bus, is_inverter = rows.bus < len(rows.bus_row), rows.rating >= len(rows.line_row)
    far_end = take(rows.downstream_row, rows.line, 0)
    beside = jnp.where(is_inverter, rows.parent, far_end)
    bus = jnp.where(is_bus, rows.bus, gather(rows.bus, beside))
    squared = gather(given["voltage"], bus) ** 2 / unit.gain
    _, lines = to_circuit(feeder, rows, unit, options)
    flow, flow_price = _flows(given, rows, lines, squared, unit, options)

    p, q = (gather(given[name], bus) / unit.price for name in ("price_p", "price_q"))
    size = jnp.maximum(jnp.hypot(flow.p, flow.q), 1e-100)
    theta = flow.p * flow_price / size, flow.q * flow_price / size
    across = gather(theta, far_end)
    p += jnp.where(is_bus, 0.0, jnp.where(is_inverter, theta[0], -across[0]))
    q += jnp.where(is_bus, 0.0, jnp.where(is_inverter, theta[1], -across[1]))

    per_squared = given["voltage_price"] / (2 * jnp.maximum(given["voltage"], 1e-9))
    push = take(per_squared, rows.bus) * unit.gain / (unit.power * unit.price)
    sides = Sides(jnp.maximum(push, 0.0), jnp.maximum(-push, 0.0))
    v = jnp.where(is_held(rows), 0.0, squared - unit.v_root)  # no step would ever correct those
    at = BusUnknowns(Triple(p, q, v), flow, sides, flow_price)
    warm = WarmStart(at, output, jnp.zeros(0), jnp.ones(1))
    return usable(elastic.soften_start(warm, buses, rows, options))


def usable(warm: WarmStart) -> WarmStart:
    """Mark the scenarios of a failed or absurd start as cold, and cut off all derivatives."""
    sound = [(jnp.abs(array) < _LARGEST).all(-1, keepdims=True) for array in jax.tree.leaves(warm)]
    is_given = warm.is_given
    for flag in sound:
        is_given = jnp.where(flag, is_given, 0.0)
    return jax.lax.stop_gradient(warm._replace(is_given=is_given))


def _flows(
    given: dict[str, Array],
    rows: Rows,
    lines: Circuit,
    squared: Array,
    unit: Scales,
    options: Options,
) -> tuple[Triple, Array]:
    """Each row's flow at its parent's end, and the price of its rating."""
    direction = take(rows.direction, rows.rating, 0)  # zero at a root and an inverter
    p, q = (
        _by_rating(rows, given[f"{x}_flow"] * rows.direction, -given[f"{x}_gen"]) / unit.power
        for x in "pq"
    )
    s_price = given.get("s_price", 0 * given["p_gen"])
    price = _by_rating(rows, given["flow_price"], s_price)
    if options.equations.HAS_LOSSES:
        # The result has the flow at the `from` end, and a rated line has a row for each end.
        own = take(rows.line_row, rows.rating, 0)
        is_to = jnp.where(own == jnp.arange(len(own)), direction < 0, direction > 0)
        at_from = jnp.where(direction > 0, gather(gather(squared, rows.parent), own), squared)
        lost = jnp.where(is_to, 0.5 * direction * (p * p + q * q) / at_from, 0)
        p, q = p - lost * gather(lines.drop_p, own), q - lost * gather(lines.drop_q, own)
        if options.has_charging:
            near = gather(squared, rows.parent)
            p, q = (
                flow + (own_half - gather(own_half, rows.parent)) * near
                for flow, own_half in ((p, lines.charging_p), (q, lines.charging_q))
            )
        at_to = _by_rating(rows, given.get("flow_price_to", 0 * given["flow_price"]), 0 * s_price)
        price = jnp.where(is_to, at_to, price - at_to)
    return Triple(p, q, jnp.zeros_like(p)), jnp.maximum(price, 0.0) / unit.price


def _by_rating(rows: Rows, per_line: Array, per_generator: Array) -> Array:
    return take(join(per_line, per_generator), rows.rating)
