"""Telling when a prediction should not be trusted, and solving those scenarios instead."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ldfjax import pricing
from ldfjax.errors import InputError
from ldfjax.network import Feeder
from ldfjax.network.arrays import pair, sum_by
from ldfjax.network.physics import squared_voltage_limits, voltage_drop, voltage_gain
from ldfjax.surrogate.bounds import path_bound, predict_pair, with_shedding
from ldfjax.surrogate.calibration import raw_features
from ldfjax.surrogate.data import label_rows, rows_of, take
from ldfjax.surrogate.examples import Prediction
from ldfjax.surrogate.model import Surrogate

TOLERANCE = 0.01

_SOLVED_AT_ONCE = 64
_NUDGE = 0.002  # of each bus's demand
_GAP_PER_TOLERANCE = 0.1  # near the optimum the dual function is flat, so its gap is held tighter


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Doubts:
    """The reasons to distrust a prediction. The numbers are shares of the mean training price.

    Attributes:
        outside: an input lies outside the training range.
        overloaded: a rating or a voltage limit is out of every dispatch's reach.
        bound: how far the predicted change under congestion exceeds the path bound.
        gap: how far the cost is from the dual bound of the predicted prices, per MW of demand.
        jump: how far the prices move, on average, when demand moves by 0.2%.
    """

    outside: Bool[Array, "*batch"]
    overloaded: Bool[Array, "*batch"]
    bound: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    jump: Float[Array, "*batch"]

    def flags(self, tolerance: float = TOLERANCE) -> dict[str, Bool[Array, "*batch"]]:
        """Apply each check. NaN is always flagged.

        Args:
            tolerance: a share of the mean training price.

        Returns:
            `[*batch]` for each attribute's name: which scenarios it flags.
        """
        return {
            "outside": self.outside,
            "overloaded": self.overloaded,
            "bound": ~(self.bound <= tolerance),
            "gap": ~(self.gap <= _GAP_PER_TOLERANCE * tolerance),
            "jump": ~(self.jump <= tolerance),
        }

    def flagged(self, tolerance: float = TOLERANCE) -> Bool[Array, "*batch"]:
        """Apply all checks.

        Args:
            tolerance: a share of the mean training price.

        Returns:
            `[*batch]`, which scenarios any of them flags.
        """
        return sum(self.flags(tolerance).values()) > 0  # type: ignore[return-value]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedPrediction(Prediction):
    """A prediction in which the solver has replaced every doubtful scenario.

    Attributes:
        solved: whether the scenario was handed to the solver.
        ok: false where the solver found no solution. The values are NaN there.
        doubts: why each scenario was, or was not, handed over.
    """

    solved: Bool[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    doubts: Doubts


def predict_checked(
    model: Surrogate, feeder: Feeder, *, tolerance: float = TOLERANCE
) -> CheckedPrediction:
    """Predict, and solve the scenarios that `Doubts.flagged` distrusts.

    How many those are depends on the data, so this cannot run under `jit`. `check` can.

    Args:
        model: a trained surrogate.
        feeder: scenarios of its feeder.
        tolerance: of the checks, as a share of the mean training price. It bounds no error.

    Returns:
        The cost and prices, and which scenarios were solved.
    """
    if not tolerance >= 0:
        raise InputError(f"tolerance must be zero or more, not {tolerance}.")
    prediction, doubts = check(model, feeder)
    solved = np.asarray(jax.device_get(doubts).flagged(tolerance))
    ok, values = np.ones(solved.shape, bool), jax.tree.map(np.array, prediction)
    if solved.any():
        rows = rows_of(feeder, model.feeder, model.inputs, values.cost.dtype)
        chunk = min(solved.size, _SOLVED_AT_ONCE)
        exact = label_rows(model.feeder, take(rows, solved.ravel()), model.shed_price, chunk=chunk)
        ok[solved] = exact.ok
        for name, value in vars(values).items():
            value[solved] = getattr(exact.target, name)
    fields = jax.device_put(vars(values) | {"solved": solved, "ok": ok})
    return CheckedPrediction(**fields, doubts=doubts)


def check(model: Surrogate, feeder: Feeder) -> tuple[Prediction, Doubts]:
    """Predict and look for reasons to distrust the result, with no solve. It works under `jit`.

    Args:
        model: a trained surrogate.
        feeder: scenarios of its feeder.

    Returns:
        The prediction and the doubts about it.
    """
    model.require_same(feeder)
    return _check(model, feeder)


@jax.jit
def _check(model: Surrogate, feeder: Feeder) -> tuple[Prediction, Doubts]:
    price, batch = model.calibration.get_value().price, feeder.batch_shape
    prices, shedding = predict_pair(model, feeder), with_shedding(model, feeder)
    prediction = prices.congested

    multipliers = pricing.Multipliers.from_prices(
        feeder, prediction.price_p, prediction.price_q, prediction.voltage_price
    )
    gap = abs(prediction.cost - pricing.cost_lower_bound(_limited(model, shedding), multipliers))
    demand = abs(feeder.p_demand).sum(axis=-1)

    def moved(factor: float) -> Array:
        more = feeder.replace(p_demand=factor * feeder.p_demand, q_demand=factor * feeder.q_demand)
        return abs(model(more).price_p - prediction.price_p).mean(axis=-1)

    excess = abs(prices.change) - path_bound(model, feeder, prices)
    doubts = Doubts(
        outside=_outside(model, feeder),
        overloaded=_overloaded(shedding),
        bound=excess.max(axis=(-2, -1), initial=0) / price,
        gap=gap / (price * jnp.where(demand > 0, demand, 1)),
        jump=jnp.maximum(moved(1 - _NUDGE), moved(1 + _NUDGE)) / price,
    )
    return prediction, jax.tree.map(lambda doubt: jnp.broadcast_to(doubt, batch), doubts)


def _limited(model: Surrogate, feeder: Feeder) -> Feeder:
    """Give every generator limits, or the least error in a price would make the dual bound −inf."""
    ample = model.calibration.get_value().ample
    limits = {name: getattr(feeder, name) for name in ("p_min", "p_max", "q_min", "q_max")}
    return feeder.replace(**{name: jnp.clip(x, -ample, ample) for name, x in limits.items()})


def _outside(model: Surrogate, feeder: Feeder) -> Bool[Array, "*batch"]:
    known = model.calibration.get_value()
    values = {name: getattr(feeder, name) for name in model.inputs}
    values["p_demand"], values["q_demand"] = jnp.broadcast_arrays(feeder.p_demand, feeder.q_demand)
    values["below"] = raw_features(model.design, known.drops, values)["below"]
    inside = jnp.ones((), bool)
    for name, value in values.items():
        within = (known.low[name] <= value) & (value <= known.high[name])
        if name == "flow_limit":  # training also covers the feeder with no ratings at all
            within |= (value == jnp.inf).all(axis=-1, keepdims=True)
        inside &= within.all(axis=tuple(range(-known.low[name].ndim, 0)))
    return ~inside


def _overloaded(feeder: Feeder) -> Bool[Array, "*batch"]:
    """Whether some limit fails even if every generator serves that limit alone."""
    tree, buses = feeder.tree, len(feeder.bus_ids)
    demand, inverter = pair(feeder.p_demand, feeder.q_demand), feeder.s_max[..., None, :]
    least, most = (
        tree.subtree_sum(
            demand - sum_by(tree.gen_bus, buses, jnp.clip(output, -inverter, inverter))
        )
        for output in (pair(feeder.p_max, feeder.q_max), pair(feeder.p_min, feeder.q_min))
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
