"""The signs of a wrong prediction that need no solve, and no knowledge of the network."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ldfjax import pricing
from ldfjax.files.old_feeders import SHUNT_OF
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.arrays import pair, sum_by
from ldfjax.network.physics import (
    nominal_demand,
    squared_voltage_limits,
    voltage_drop,
    voltage_gain,
)
from ldfjax.surrogate.bounds import Pair, path_bound, with_shedding
from ldfjax.surrogate.demand import as_read
from ldfjax.surrogate.examples import Prediction
from ldfjax.surrogate.model import Surrogate, scope_of

_NUDGE = 0.002  # of each bus's demand


def inconsistencies(
    model: Surrogate, feeder: Feeder, prediction: Prediction
) -> dict[str, Float[Array, "*batch"]]:
    """The "bound", "gap" and "jump" of `Doubts`, which take three more predictions."""
    every = feeder.broadcast()
    factors = 1, 1 - _NUDGE, 1 + _NUDGE
    ratings = jnp.full_like(every.flow_limit, jnp.inf), every.flow_limit, every.flow_limit
    others = model(
        feeder.replace(
            p_demand=jnp.stack([factor * every.p_demand for factor in factors]),
            q_demand=jnp.stack([factor * every.q_demand for factor in factors]),
            flow_limit=jnp.stack(ratings),
        )
    )
    prices = Pair(prediction, Prediction(**{name: x[0] for name, x in vars(others).items()}))
    excess = abs(prices.change) - path_bound(model, feeder, prices)
    sizes = {
        "bound": excess.max(axis=(-2, -1), initial=0),
        "gap": _gap(model, feeder, prediction),
        "jump": abs(others.price_p[1:] - prediction.price_p).mean(axis=-1).max(axis=0),
    }
    return {name: size / scope_of(model).price for name, size in sizes.items()}


def _gap(model: Surrogate, feeder: Feeder, prediction: Prediction) -> Float[Array, "*batch"]:
    if has_losses(model.model):
        return jnp.full_like(prediction.cost, jnp.nan)
    multipliers = pricing.Multipliers.from_prices(
        feeder, prediction.price_p, prediction.price_q, prediction.voltage_price
    )
    # Without limits on every generator, the least error in a price would make the bound −inf.
    problem, ample = with_shedding(model, feeder), scope_of(model).ample
    limits = {name: getattr(problem, name) for name in ("p_min", "p_max", "q_min", "q_max")}
    problem = problem.replace(**{name: jnp.clip(x, -ample, ample) for name, x in limits.items()})
    gap = abs(prediction.cost - pricing.cost_lower_bound(problem, multipliers))
    demand = abs(nominal_demand(feeder)[0]).sum(axis=-1)
    return gap / jnp.where(demand > 0, demand, 1)


def outside(model: Surrogate, feeder: Feeder) -> Bool[Array, "*batch"]:
    known, feeder = scope_of(model), as_read(feeder, model.feeder, model.inputs)
    values = {name: getattr(feeder, name) for name in model.inputs}
    values["below"] = pair(feeder.p_demand, feeder.q_demand) @ known.below.T
    inside = jnp.ones((), bool)
    for name, value in values.items():
        within = (known.low[name] <= value) & (value <= known.high[name])
        if name == "flow_limit":  # training also covers the feeder with no ratings at all
            within |= (value == jnp.inf).all(axis=-1, keepdims=True)
        inside &= within.all(axis=tuple(range(-known.low[name].ndim, 0)))
    if model.shed_price is not None:  # a shunt cannot be shed, so it is no demand like any other
        for name in [name for name in SHUNT_OF.values() if name not in model.inputs]:
            same = jnp.isclose(getattr(feeder, name), getattr(model.feeder, name), 1e-5, 0)
            inside &= same.all(axis=-1)
    return ~inside


def overloaded(feeder: Feeder) -> Bool[Array, "*batch"]:
    """Whether some limit fails even if every generator serves that limit alone."""
    tree, buses = feeder.tree, len(feeder.bus_ids)
    demand = pair(*nominal_demand(feeder))
    least, most = (
        tree.subtree_sum(demand - sum_by(tree.gen_bus, buses, output))
        for output in reversed(_output_range(feeder))
    )
    unavoidable = jnp.linalg.norm(jnp.clip(0, least, most), axis=-2)
    capacity = tree.to_buses(feeder.flow_limit)  # zero at a substation, where all must balance

    rating = feeder.flow_limit[..., None, :]
    flows = (jnp.clip(flow[..., tree.downstream], -rating, rating) for flow in (least, most))
    drop = voltage_drop(feeder)
    ends = [jnp.where(drop == 0, 0, drop * flow) for flow in flows]
    floor, ceiling = squared_voltage_limits(feeder)
    highest, lowest = (
        voltage_gain(feeder)
        * (source[..., tree.root] - tree.path_sum(tree.to_buses(fall.sum(axis=-2))))
        for source, fall in [(ceiling, jnp.minimum(*ends)), (floor, jnp.maximum(*ends))]
    )
    sags = (highest < jnp.maximum(floor, 0)) | (lowest > ceiling)
    return ((unavoidable > capacity) | (sags & (tree.parent >= 0))).any(axis=-1)


def _output_range(feeder: Feeder) -> tuple[Array, Array]:
    """`[*batch, 2, generator]`, the least and the most real and reactive output."""
    radius, ratio = feeder.s_max, feeder.q_per_p
    real = [jnp.clip(limit, -radius, radius) for limit in (feeder.p_min, feeder.p_max)]
    tied = [jnp.where(ratio == 0, 0, ratio * limit) for limit in real]
    reactive = feeder.q_min + jnp.minimum(*tied), feeder.q_max + jnp.maximum(*tied)
    low, high = (pair(p, jnp.clip(q, -radius, radius)) for p, q in zip(real, reactive, strict=True))
    return low, high
