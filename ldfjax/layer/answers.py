"""From the solver's unknowns back to the user's units and order."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer import elastic
from ldfjax.layer.options import Options
from ldfjax.layer.rows import Rows, is_held
from ldfjax.layer.units import Scales, output_units, rating_voltage
from ldfjax.network import Feeder
from ldfjax.solver.constraints.rating import slope_of
from ldfjax.solver.models import Model
from ldfjax.solver.problem import Bus, Problem, Unknowns
from ldfjax.solver.sums import gather
from ldfjax.solver.triples import Triple


def from_unknowns(
    feeder: Feeder, rows: Rows, problem: Problem, at: Unknowns, unit: Scales, options: Options
) -> dict[str, Array]:
    """The float fields of `Solution`, other than the cost."""
    buses = jax.tree.map(lambda array: array[..., : len(rows.parent)], problem.buses)
    stretch, at = elastic.stretch(at, rows), elastic.without_gauges(at, rows)
    (u, w, voltage_dual, rating_price), power, price = at.buses, unit.power, unit.price
    p_gen, q_gen = jnp.split(at.offers.output * output_units(feeder, unit, options), 2, axis=-1)
    p_gen, q_gen = clip(p_gen, feeder.p_min, feeder.p_max), clip(q_gen, feeder.q_min, feeder.q_max)
    state = from_state(rows, buses, Triple(w.p, w.q, u.v), unit, options.equations)
    per_squared = jnp.where(is_held(rows), 0.0, (voltage_dual.low - voltage_dual.high) / unit.gain)
    magnitude = jnp.abs(state["voltage"])  # a floor of zero, once loosened, lets it be negative
    if options.has_current_ratings or len(rows.elastic):
        growth = 1 + slope_of(options.equations, buses) * gather(u.v, rows.parent)
        growth += stretch / buses.limit
        rating_price = rating_price * growth * rating_voltage(rows, unit, options)

    def at_rows(limit: Array, index: Array, exists: Any = True) -> Array:
        return jnp.where(jnp.isinf(limit) | ~jnp.asarray(exists), 0.0, gather(rating_price, index))

    flow_price = at_rows(feeder.flow_limit, rows.line_row)
    flow_price_to = jnp.zeros_like(flow_price)
    if options.equations.HAS_LOSSES:
        far = at_rows(feeder.flow_limit, rows.downstream_row, rows.downstream_row != rows.line_row)
        flow_price, flow_price_to = flow_price + far, jnp.where(rows.direction > 0, far, flow_price)
    return {
        "p_gen": p_gen,
        "q_gen": q_gen + feeder.q_per_p * p_gen if options.has_tied_offers else q_gen,
        **{name: state[name] for name in ("p_flow", "q_flow", "voltage", "losses")},
        "price_p": gather(u.p, rows.bus_row) * price,
        "price_q": gather(u.q, rows.bus_row) * price,
        "flow_price": flow_price * price,
        "flow_price_to": flow_price_to * price,
        "s_price": at_rows(feeder.s_max, rows.gen_row) * price,
        "voltage_price": gather(per_squared, rows.bus_row) * (2 * power * price) * magnitude,
        **elastic.violations(feeder, rows, buses, at.buses, state["voltage"], unit, options),
    }


def from_state(
    rows: Rows, buses: Bus, state: Triple, unit: Scales, model: Model
) -> dict[str, Array]:
    """The voltages, flows and losses, given each row's two flows and `v`."""
    squared = gather(unit.gain * (unit.v_root + state.v), rows.bus_row)
    found = model.flow_and_losses(buses.parameters, state, gather(state, rows.parent))
    return oriented(
        rows, squared, *jax.tree.map(lambda x: x * unit.power, gather(found, rows.line_row))
    )


def oriented(rows: Rows, squared: Array, flow: Any, losses: Any) -> dict[str, Array]:
    """The same from each bus's squared voltage, and each line's pairs at its upstream end."""
    (p, q), (p_loss, q_loss) = flow, losses
    voltage = jnp.sqrt(jnp.maximum(jnp.abs(squared), 1e-30))  # negative only if v_min is
    return {
        "voltage": jnp.where(squared < 0, -voltage, voltage),
        "p_flow": jnp.where(rows.direction > 0, p, p_loss - p),
        "q_flow": jnp.where(rows.direction > 0, q, q_loss - q),
        "p_loss": p_loss,
        "q_loss": q_loss,
        "losses": p_loss.sum(axis=-1),
    }


def with_slope_of(slope: Array, value: Array) -> Array:
    """`value`, with the derivatives of `slope`."""
    return jax.lax.stop_gradient(value) + (slope - jax.lax.stop_gradient(slope))


def clip(value: Array, low: Any, high: Any) -> Array:
    """Take back the bounds' loosening, so that an idle generator shows 0 and costs nothing."""
    return with_slope_of(value, jnp.clip(*jax.lax.stop_gradient((value, low, high))))
