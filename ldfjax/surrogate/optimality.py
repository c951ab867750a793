"""How far predicted prices are from the optimality (KKT) conditions of their own scenario.

The measure is a backward error. If a feasible dispatch reaches every limit that has a price, the
prices are exact for offers that differ from the true ones by the generators' margins. Prices jump
with demand, but not with offers, so small margins mean nearly right prices. Nothing here knows the
network that predicted, or the scenarios that it saw, but for two scales and which limits to seek.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ldfjax.layer import Model, PowerFlow, power_flow
from ldfjax.network import Feeder
from ldfjax.network.arrays import pair
from ldfjax.network.physics import slack_voltage, squared_voltage_limits
from ldfjax.surrogate.examples import Prediction
from ldfjax.surrogate.repair import Conditions, repair, unit
from ldfjax.surrogate.scope import Scope

_WEAK = 0.01  # of the strongest effect on a voltage: a generator with less cannot fix its price
_ASLANT = 0.1  # of a line's flow: with less of it reactive, MVAr cannot fix the line's price
_DIRECT = 2.0  # the weight of an unexplained price, which is an error at every bus and not at one


class Verdict(NamedTuple):
    """The dispatch that was found, whether it still breaks a limit, and the prices' residual."""

    p_gen: Float[Array, "*batch generator"]
    q_gen: Float[Array, "*batch generator"]
    overloaded: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]  # a share of the mean price


def judge(
    problem: Feeder, prediction: Prediction, scope: Scope, usual: Feeder, model: Model
) -> Verdict:
    """`problem` and `usual`, the model's own scenario, have any shedding as their last offers."""
    if (problem.tree.balancing_generators < 0).any():  # then there is no power flow
        nowhere = jnp.full_like(prediction.cost, jnp.inf)
        return Verdict(prediction.p_gen, prediction.q_gen, nowhere > 0, nowhere)
    conditions, count = Conditions(problem, prediction, scope, usual), prediction.p_gen.shape[-1]
    guess = jnp.nan_to_num(pair(prediction.p_gen, prediction.q_gen))
    guess = jnp.pad(guess, [(0, 0)] * (guess.ndim - 1) + [(0, len(problem.gen_ids) - count)])
    start = conditions.decisions(*jnp.unstack(guess, axis=-2))
    dispatch = conditions.outputs(repair(conditions, start, model))

    def lagrangian(fields: dict[str, Any]) -> tuple[Array, PowerFlow]:
        state = power_flow(dataclasses.replace(problem, **fields), *dispatch, model=model)
        return jnp.where(state.ok, _priced(conditions, state), 0).sum(), state

    every = problem.broadcast()
    names = "p_demand", "q_demand", *["v_slack"] * bool(problem.free_voltage)
    slopes, state = jax.grad(lagrangian, has_aux=True)({n: getattr(every, n) for n in names})

    # The prices must be the Lagrangian's slopes by demand, and no generator may gain by moving.
    loaded, implied = scope.loaded(), pair(slopes["p_demand"], slopes["q_demand"])
    unexplained = (abs(implied - conditions.prices) @ loaded).max(axis=-1) / loaded.sum()
    residual = jnp.maximum(
        _DIRECT * unexplained / scope.price, _largest_gain(conditions, state, implied)
    )
    if problem.free_voltage:
        by_voltage = slack_voltage(dataclasses.replace(problem, v_slack=slopes["v_slack"]))
        residual = jnp.maximum(residual, _gain_by_voltage(conditions, state, by_voltage))
    residual = jnp.where(jnp.isnan(residual + prediction.cost), jnp.inf, residual)
    overloaded = ~_keeps_every_limit(conditions, state)
    return Verdict(state.p_gen[..., :count], state.q_gen[..., :count], overloaded, residual)


def _priced(conditions: Conditions, state: PowerFlow) -> Float[Array, "*batch"]:
    """The Lagrangian's terms that follow the demand. A limit with room has lost its price.

    So has one whose price no generator sets, for then it is about to jump.
    """
    tree, fixed = conditions.feeder.tree, jax.lax.stop_gradient(state)
    imports = pair(state.p_gen, state.q_gen)[..., tree.balancing_generators]

    flow, rated = conditions.flows(state)
    is_full, is_free = _full_lines_and_free_generators(conditions, fixed)
    by_p, by_q = _price_setters(conditions, is_full, is_free, conditions.by_flow)
    is_set = by_p | (by_q & (abs(unit(flow)[..., 1, :]) > _ASLANT))
    lines = jnp.where(is_full & is_set, conditions.flow_price, 0)
    is_set, _ = _price_setters(conditions, is_full, is_free, conditions.by_import)
    energy = jnp.where(is_set[..., None, :], conditions.prices[..., tree.roots], 0)

    free, hold = is_free.astype(rated.dtype), abs(conditions.by_voltage)
    voltage, voltages = state.voltage[..., conditions.buses], conditions.voltage_prices(fixed)
    limit = jnp.where(voltages > 0, conditions.floor, conditions.ceiling)
    binds = abs(voltage**2 - limit) < conditions.near_voltage
    binds &= jnp.tensordot(free, hold > _WEAK * hold.max(axis=(0, 1))) > 0
    voltages = jnp.where(binds, voltages, 0)
    return (
        (energy * imports).sum(axis=(-2, -1))
        + (lines * rated).sum(axis=-1)
        - (voltages * voltage).sum(axis=-1)
    )


def _full_lines_and_free_generators(
    conditions: Conditions, state: PowerFlow
) -> tuple[Array, Array]:
    """A free decision has more room on both sides than the repair left on all the full lines."""
    room = conditions.rating - conditions.flows(state)[1]
    is_full = (room < conditions.near) & (conditions.flow_price > 0)
    left = conditions.near * (1 + is_full.sum(axis=-1).astype(room.dtype) / 2)[..., None, None]
    decisions = conditions.decisions(state.p_gen, state.q_gen)
    low, high = conditions.limits(state.p_gen)
    return is_full, jnp.minimum(decisions - low, high - decisions) > left


def _price_setters(
    conditions: Conditions, is_full: Array, is_free: Array, effects: Float[Array, "generator limit"]
) -> tuple[Array, ...]:
    """Whether a real output is free, and a reactive one, behind the fewest full lines per limit."""
    behind = is_full.astype(conditions.rating.dtype) @ abs(conditions.by_flow).T
    behind = jnp.where(effects != 0, behind[..., None], jnp.inf)
    is_nearest = (behind == behind.min(axis=-2, keepdims=True)) & (effects != 0)
    return jnp.unstack((is_free[..., None] & is_nearest[..., None, :, :]).any(axis=-2), axis=-2)


def _largest_gain(
    conditions: Conditions, state: PowerFlow, prices: Array
) -> Float[Array, "*batch"]:
    """The highest margin of a generator that has room to follow it."""
    decisions = conditions.decisions(state.p_gen, state.q_gen)
    margins, (low, high) = conditions.margins(decisions, prices), conditions.limits(state.p_gen)
    room = jnp.where(margins > 0, high - decisions, decisions - low)
    return jnp.where(room < conditions.near, 0, abs(margins)).max(axis=(-2, -1))


def _gain_by_voltage(conditions: Conditions, state: PowerFlow, slope: Array) -> Array:
    """The same for a substation that chooses its voltage, which the power flow held."""
    feeder = conditions.feeder
    voltage = state.voltage**2
    floor, ceiling = (limit - voltage for limit in squared_voltage_limits(feeder))
    room = jnp.where(slope < 0, ceiling[..., feeder.tree.roots], -floor[..., feeder.tree.roots])
    gains = jnp.where(room < 1e-6, 0, abs(slope))
    return gains.max(axis=-1) * conditions.sag.max() / conditions.price


def _keeps_every_limit(conditions: Conditions, state: PowerFlow) -> Bool[Array, "*batch"]:
    """Exactly, but that a generator's own circle and power factor may be rounded."""
    rounding = np.float32(1e-6) * conditions.is_local * jnp.hypot(state.p_gen, state.q_gen)
    return (
        state.ok
        & (state.gen_violation <= rounding).all(axis=-1)
        & (state.flow_violation == 0).all(axis=-1)
        & (state.voltage_violation == 0).all(axis=-1)
    )
