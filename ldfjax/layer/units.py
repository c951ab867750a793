"""Between a feeder in the user's units and order, and the solver's scaled problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ldfjax.network import Feeder
from ldfjax.network.tree import Tree
from ldfjax.solver.control import count_bounds
from ldfjax.solver.problem import FAR, Bus, Offer, Problem, Topology, Unknowns

# Every bound is loosened by this share, so that equal bounds and a rating of exactly the flow still
# leave an interior. Bounds at zero share ten times as much of the total demand between them.
_SLACK = 1e-9
_SHALLOW = 50  # lines from a substation to its farthest bus


class Scales(NamedTuple):
    """What one of the solver's units is worth. The answer does not depend on the first two."""

    power: Array  # MW
    price: Array  # currency per MWh
    gain: Array  # per bus, what the taps above it multiply the squared voltage by
    v_root: Array  # per bus, its substation's squared voltage


def topology(tree: Tree) -> Topology:
    rank = np.argsort(tree.order)
    parent = np.where(tree.parent < 0, np.arange(len(rank)), tree.parent)
    is_real = np.repeat([True, False], len(tree.gen_bus))
    # On a deep tree thousands of nearly parallel limits bend the central path, and every generator
    # then crosses its range in an iteration of its own. Weights straighten it.
    tilt = max(1.0, float(tree.depth.max()) / _SHALLOW) ** 0.5
    return Topology(
        roots=len(tree.roots),
        parent=rank[parent[tree.order]],
        offer_bus=np.tile(rank[tree.gen_bus], 2),
        offer_is_real=is_real,
        offer_weight=np.where(is_real, tilt, 1.0),
        band_weight=tilt**-2,
    )


def to_problem(feeder: Feeder, smoothing: Array, has_taps: bool) -> tuple[Problem, Scales]:
    """Scale and reorder. Arrays keep their own batch axes, so shared work is done once."""
    tree = feeder.tree
    low, high = _join(feeder.p_min, feeder.q_min), _join(feeder.p_max, feeder.q_max)
    cost = _join(feeder.gen_cost, feeder.reactive_cost)
    curvature = 2 * _join(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic)
    trade = _trade_scale(low, high)
    power = _power_scale(feeder, low, high, trade)
    price = _price_scale(cost, curvature, power)
    money = power * price
    power, price = jax.lax.stop_gradient((power, price))

    gain = jnp.ones(len(tree.order))
    if has_taps:
        gain = jnp.exp(tree.path_sum(tree.to_buses(-2.0 * tree.direction * jnp.log(feeder.tap))))
    v_root = _per_bus(feeder, feeder.v_slack) ** 2
    to_end = np.where(tree.direction > 0, tree.downstream, tree.upstream)
    per_mw = 2 / (feeder.base_mva[..., None] * gain[..., to_end])

    count = 4 * len(tree.order) + 4 * len(tree.gen_bus)
    is_root = tree.parent[tree.order] < 0

    def upper(bound: Array, unit: Array | float = 1.0, infinite: ArrayLike = False) -> Array:
        infinite = jnp.isinf(bound) | infinite
        bound = jnp.where(infinite, 0.0, bound) * unit
        bound += jax.lax.stop_gradient(_SLACK * (jnp.abs(bound) + 10 / count))
        return jnp.where(infinite | (bound > FAR), FAR, bound)

    # Fixed voltages that move together turn a rounding error into a force, by the barrier over the
    # square of their room. So the room grows with the smoothing.
    room = _SLACK * jnp.sqrt(jnp.minimum(jax.lax.stop_gradient(smoothing), 1.0))[..., None]

    def voltage_bound(magnitude: Array, sign: float) -> Array:
        infinite = jnp.isinf(magnitude)
        finite = jnp.where(infinite, 0.0, magnitude)
        deviation = (finite * jnp.abs(finite) / gain - v_root)[..., tree.order]
        return sign * upper(sign * deviation + room, infinite=is_root | infinite[..., tree.order])

    def by_bus(per_branch: Array) -> Array:
        return tree.to_buses(per_branch)[..., tree.order]

    buses = Bus(
        demand_p=feeder.p_demand[..., tree.order] * (1 / power),
        demand_q=feeder.q_demand[..., tree.order] * (1 / power),
        drop_p=by_bus(feeder.r * per_mw) * power,
        drop_q=by_bus(feeder.x * per_mw) * power,
        limit=upper(by_bus(feeder.flow_limit), 1 / power, is_root),
        v_low=voltage_bound(feeder.v_min, -1.0),
        v_high=voltage_bound(feeder.v_max, 1.0),
    )
    offers = Offer(
        low=-upper(-low, 1 / power),
        high=upper(high, 1 / power),
        cost=cost / price,
        curvature=curvature * (power / price),
        span=jnp.repeat(30 * (1 + trade / power), cost.shape[-1], axis=-1),
    )
    barrier = smoothing[..., None] * money / (power * price * count_bounds(topology(tree)))
    return Problem(buses, offers, barrier), Scales(power, price, gain, v_root)


def from_unknowns(feeder: Feeder, at: Unknowns, scales: Scales) -> dict[str, Array]:
    """The fields of `Solution` other than the cost and the status."""
    tree, (power, price, gain, v_root) = feeder.tree, scales
    rank = np.argsort(tree.order)
    fed = rank[tree.downstream]
    (u, w, band_price, flow_price), output = at.buses, at.offers.output * power
    p_gen, q_gen = jnp.split(output, 2, axis=-1)
    squared = gain * (v_root + u.v[..., rank])  # negative only where v_min is
    voltage = jnp.sqrt(jnp.maximum(jnp.abs(squared), 1e-30))
    band = (band_price.low - band_price.high)[..., rank] * (tree.parent >= 0).astype(float)
    return {
        "p_gen": _clip(p_gen, feeder.p_min, feeder.p_max),
        "q_gen": _clip(q_gen, feeder.q_min, feeder.q_max),
        "p_flow": w.p[..., fed] * (power * tree.direction.astype(float)),
        "q_flow": w.q[..., fed] * (power * tree.direction.astype(float)),
        "voltage": jnp.where(squared < 0, -voltage, voltage),
        "price_p": u.p[..., rank] * price,
        "price_q": u.q[..., rank] * price,
        "flow_price": jnp.where(jnp.isinf(feeder.flow_limit), 0.0, flow_price[..., fed] * price),
        "voltage_price": band * (power * price) * 2 * voltage / gain,
    }


def _join(real: Array, reactive: Array) -> Array:
    return jnp.concatenate(jnp.broadcast_arrays(real, reactive), axis=-1)


def _size(value: Array) -> Array:
    """`abs`, with the derivative at zero that a central difference finds."""
    return value * jnp.sign(value)


def _per_bus(feeder: Feeder, per_substation: Array) -> Array:
    tree = feeder.tree
    if not isinstance(feeder.slack_bus, tuple):
        return per_substation[..., None]
    return per_substation[..., np.argsort(tree.order)[tree.root]]


def _trade_scale(low: Array, high: Array) -> Array:
    """The mean range of the generators other than the largest.

    Each counts for 1 MW at most, since files write 9999 for a limit that does not exist.
    """
    widths = jnp.clip(jax.lax.stop_gradient(high - low), 0.0, 1.0)
    sizes = jnp.maximum(*jnp.split(widths, 2, axis=-1))
    return (sizes.sum(axis=-1) - sizes.max(axis=-1))[..., None] / max(sizes.shape[-1] - 1, 1)


def _power_scale(feeder: Feeder, low: Array, high: Array, trade: Array) -> Array:
    """All demand and all output that cannot be turned off, unless trade dwarfs them."""
    forced = jnp.where(low > 0, low, jnp.where(high < 0, -high, 0.0))
    demand = _size(feeder.p_demand) + _size(feeder.q_demand)
    total = demand.sum(axis=-1, keepdims=True) + forced.sum(axis=-1, keepdims=True)
    total = jnp.maximum(total, 1e-3 * trade)
    return jnp.where(total > 0, total, 1e-3)


def _price_scale(cost: Array, curvature: Array, power: Array) -> Array:
    """The root mean square of the generators' marginal costs."""
    square = 2 * (
        jnp.mean(cost**2, axis=-1, keepdims=True)
        + jnp.mean(curvature**2, axis=-1, keepdims=True) * power**2
    )
    return jnp.sqrt(jnp.where(square > 0, square, 1.0))


def _clip(value: Array, low: Array, high: Array) -> Array:
    """Take back `_SLACK`, so that an idle generator shows 0, and leave the derivative alone."""
    fixed = jax.lax.stop_gradient(value)
    return jnp.clip(fixed, *jax.lax.stop_gradient((low, high))) + (value - fixed)
