"""The branch equations (DistFlow, of Baran and Wu), a dispatch's cost, and the scale of power.

With v the squared voltage and (P, Q) the flow into a branch at its `from` end,

    v_to = ratio * v_from - drop_p * P - drop_q * Q + (drop_p * p_loss + drop_q * q_loss) / 2
    (p_loss, q_loss) = (drop_p, drop_q) / 2 * (P² + Q²) / (ratio * v_from)

The linear model (LinDistFlow) leaves out the losses. A feeder of NumPy arrays gives NumPy arrays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ldfjax.network.arrays import any_rank, pair
from ldfjax.network.feeder import Feeder


class VoltageLaw(NamedTuple):
    """The coefficients above, each `[*#batch, branch]`. The drops are per MW and per MVAr."""

    ratio: Any
    drop_p: Any
    drop_q: Any


@any_rank
def voltage_law(feeder: Feeder) -> VoltageLaw:
    per_mw = 2 / feeder.base_mva[..., None]
    return VoltageLaw(feeder.tap**-2, feeder.r * per_mw, feeder.x * per_mw)


@any_rank
def branch_losses(feeder: Feeder, p_flow: Any, q_flow: Any, voltage: Any) -> tuple[Any, Any]:
    """The MW and MVAr that each branch loses, given the flows at its `from` end."""
    law = voltage_law(feeder)
    squared_current = (p_flow**2 + q_flow**2) / (law.ratio * voltage[..., feeder.tree.start] ** 2)
    return law.drop_p / 2 * squared_current, law.drop_q / 2 * squared_current


@any_rank
def terminal_flows(feeder: Feeder, p_flow: Any, q_flow: Any, voltage: Any) -> tuple[Any, Any]:
    """What an AC rating limits at each branch's `from` end and at its `to` end, in MVA."""
    losses, tree = branch_losses(feeder, p_flow, q_flow, voltage), feeder.tree
    ends = voltage[..., tree.start], voltage[..., tree.end]
    return rated_flows(feeder, (p_flow, q_flow), losses, ends, feeder.is_current_rated)


def rated_flows(
    feeder: Feeder, flow: Any, losses: Any, voltages: Any, is_current_rated: Any
) -> tuple[Any, Any]:
    """The same from pairs: of real and reactive flows and losses, and of the two ends' voltages."""
    half, (start, end) = (feeder.charging_p / 2, feeder.charging_q / 2), voltages
    sent = [f + y * (start / feeder.tap) ** 2 for f, y in zip(flow, half, strict=True)]
    received = [f - lost - y * end**2 for f, lost, y in zip(flow, losses, half, strict=True)]
    at_start, at_end = (
        magnitude(p**2 + q**2) / jnp.where(is_current_rated, voltage, 1.0)
        for (p, q), voltage in ((sent, start), (received, end))
    )
    return at_start, at_end


@any_rank
def nominal_demand(feeder: Feeder) -> tuple[Any, Any]:
    """`[*#batch, bus]`, the MW and MVAr that demand and shunts draw at 1 pu."""
    return feeder.p_demand + feeder.shunt_p, feeder.q_demand + feeder.shunt_q


@any_rank
def demand_at(feeder: Feeder, voltage: Any) -> tuple[Any, Any]:
    """`[*batch, bus]`, the MW and MVAr that demand and shunts draw in the AC model."""
    p, q = (
        demand * (1 + i * (voltage - 1) + z * (voltage**2 - 1)) + shunt * voltage**2
        for demand, i, z, shunt in (
            (feeder.p_demand, feeder.const_i_p, feeder.const_z_p, feeder.shunt_p),
            (feeder.q_demand, feeder.const_i_q, feeder.const_z_q, feeder.shunt_q),
        )
    )
    return p, q


@any_rank
def voltage_gain(feeder: Feeder) -> Any:
    """`[*#batch, bus]`, the squared voltage over the substation's when nothing flows."""
    tree, xp = feeder.tree, _namespace(feeder.tap)
    turns = xp.log(voltage_law(feeder).ratio)
    return xp.exp(tree.path_sum(tree.to_buses(xp.where(tree.direction > 0, turns, -turns))))


@any_rank
def voltage_drop(feeder: Feeder) -> Float[Array, "*#batch 2 branch"]:
    """The fall in squared voltage along each line per MW and MVAr, referred to the substation."""
    law, gain = voltage_law(feeder), voltage_gain(feeder)[..., feeder.tree.end]
    return pair(law.drop_p / gain, law.drop_q / gain)


@any_rank
def dispatch_cost(feeder: Any, p_gen: Any, q_gen: Any) -> Any:
    """`[*batch]`, per hour and without the fixed cost. See `shedding.as_offers` first."""
    q_gen = q_gen - feeder.q_per_p * p_gen
    real = p_gen * (feeder.gen_cost + feeder.gen_cost_quadratic * p_gen)
    reactive = q_gen * (feeder.reactive_cost + feeder.reactive_cost_quadratic * q_gen)
    return (real + reactive).sum(axis=-1)


def magnitude(square: Array) -> Array:
    """The square root, with a slope of zero at zero."""
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def slack_voltage(feeder: Feeder) -> Any:
    """`[*#batch, substation]`: `v_slack`, with that axis even if there is one substation."""
    return feeder.v_slack if isinstance(feeder.slack_bus, tuple) else feeder.v_slack[..., None]


def signed_square(voltage: Any) -> Any:
    """A limit on a voltage as one on its square, so that a floor of -inf is still none."""
    xp = _namespace(voltage)
    finite = xp.where(xp.isinf(voltage), 0, voltage)  # or its derivative would be 0 × inf
    return xp.where(xp.isinf(voltage), voltage, finite * abs(finite))


@any_rank
def squared_voltage_limits(feeder: Feeder) -> tuple[Any, Any]:
    """`[*#batch, bus]`, the floor and the ceiling. Both are `v_slack`² where that is fixed."""
    xp, fixed = _namespace(feeder.v_min), feeder.layout.has_fixed_voltage
    held = slack_voltage(feeder)[..., feeder.tree.substation] ** 2
    low, high = (xp.where(fixed, held, signed_square(v)) for v in (feeder.v_min, feeder.v_max))
    return low, high


@any_rank
def forced_output(feeder: Feeder) -> tuple[Any, Any]:
    """`[*#batch, generator]`, the real and the reactive output that cannot be turned off."""
    xp = _namespace(feeder.p_min)
    limits = (feeder.p_min, feeder.p_max), (feeder.q_min, feeder.q_max)
    p, q = (xp.where(low > 0, low, xp.where(high < 0, high, 0)) for low, high in limits)
    return p, q


@any_rank
def power_scale(feeder: Feeder, is_shedding: Any = None) -> Any:
    """`[*#batch]`, in MW: all demand and all forced output, unless trade dwarfs them."""
    xp = _namespace(feeder.p_demand)
    powers = *nominal_demand(feeder), *forced_output(feeder)
    # This is `abs`, with the derivative at zero that a central difference finds.
    total = sum((power * xp.sign(power)).sum(axis=-1) for power in powers)
    total = xp.maximum(total, 1e-3 * trade_scale(feeder, is_shedding))
    return xp.where(total > 0, total, 1e-3)


@any_rank
def trade_scale(feeder: Feeder, is_shedding: Any = None) -> Any:
    """`[*#batch]`, in MW: the mean range of the generators other than the largest.

    Each counts for 1 MW at most, since files write 9999 for a limit that does not exist.
    Shedding does not count. A feeder without its layout must be told where that is.
    """
    xp = _namespace(feeder.p_max)
    widths = xp.maximum(feeder.p_max - feeder.p_min, feeder.q_max - feeder.q_min)
    sizes = xp.clip(widths if xp is np else jax.lax.stop_gradient(widths), 0, 1)
    counts = ~(feeder.is_shedding if is_shedding is None else is_shedding)
    sizes = xp.where(counts, sizes, 0)
    others = xp.maximum(counts.sum() - 1, 1).astype(sizes.dtype)
    return (sizes.sum(axis=-1) - sizes.max(axis=-1)) / others


def _namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp
