"""From predicted prices to a dispatch that keeps every limit and agrees with those prices.

At an optimum, a limit that has a price is reached, and a generator that gains or loses at its price
is at one of its own limits. So the prices leave only the marginal generators free. A few steps of
projected conjugate gradients move those from the predicted dispatch until both rules hold. The
search proves nothing: `optimality.py` judges where it ends, by a power flow.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ldfjax.layer import Model, PowerFlow, power_flow
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.arrays import pair
from ldfjax.network.physics import squared_voltage_limits
from ldfjax.pricing.offers import earnings, marginal_offers
from ldfjax.surrogate.examples import Prediction
from ldfjax.surrogate.scope import Scope, sag, voltage_drops

Decisions = Float[Array, "*batch 2 generator"]  # real output, and reactive beyond `q_per_p`

_EXACT, _CURVED = (1, 16), (3, 7)  # power flows and steps after each, by whether one is enough
_TURNING = 0.4  # of the steps, in which reactive output turns a full line's flow to its heading
_LAST_STEPS = 3  # these only keep the limits
_REACHED = 3e-5  # of the spread of the total demand: a limit with less room than this binds
_LONGEST = 0.02  # of that spread: the most that a generator moves in one step
_STEERS = 0.01  # the least mobility of reactive output that counts as free
# These four are shares of the mean price.
_PRICED = 0.02  # a limit with a lower price need not be reached
_ALIKE = 5e-3  # nor one whose neighbour would give the same prices to within this
_MARGINAL = 3e-3  # a generator with a lower margin moves freely
_DECIDED = 0.15  # one with a higher margin goes all the way to its limit


class Conditions:
    """What predicted prices ask of a dispatch, at the watched lines and buses.

    Any shedding is plain offers in `feeder` and in `usual`, the model's own scenario, whose lines
    tell which way to move.
    """

    def __init__(self, feeder: Feeder, prediction: Prediction, scope: Scope, usual: Feeder) -> None:
        self.feeder, self.price, self.power = feeder, scope.price, scope.power
        tree, self.lines, self.buses = feeder.tree, scope.lines, scope.buses
        self.is_local = ~np.isin(np.arange(len(tree.gen_bus)), tree.balancing_generators)
        self.prices = pair(prediction.price_p, prediction.price_q)
        self.drops, self.sag = voltage_drops(usual, self.buses), sag(usual)
        self.near = _REACHED * scope.power  # MW
        self.near_voltage = jnp.maximum(2 * self.sag[self.buses] * self.near, 2e-6)  # squared

        # What a generator's MW or MVAr does to each limit, in the linear model.
        below = tree.subtree_sum(np.float32(tree.gen_bus[:, None] == np.arange(len(tree.parent))))
        self.by_flow = -jnp.asarray(below[:, tree.downstream] * tree.direction, "f")[:, self.lines]
        self.by_voltage = self.drops[..., tree.gen_bus].transpose(1, 2, 0)
        self.by_import = -below[:, tree.roots]

        self.rating = feeder.flow_limit[..., self.lines]
        self.flow_price = jnp.where(
            self.rating < jnp.inf, prediction.flow_price[..., self.lines], 0
        )
        self.floor, self.ceiling = (x[..., self.buses] for x in squared_voltage_limits(feeder))
        self.voltage_price = prediction.voltage_price[..., self.buses]

        # A full line carries its power the way that it raises the prices.
        start, end = (jnp.asarray(buses)[self.lines] for buses in (tree.start, tree.end))
        by_drop = self.voltage_price / 2 * jax.lax.rsqrt(self._limit(self.voltage_price))
        by_voltages = jnp.tensordot(by_drop, self.drops[..., end] - self.drops[..., start], 1)
        self.heading = unit(self.prices[..., end] - self.prices[..., start] - by_voltages)

    def voltage_prices(self, state: PowerFlow) -> Float[Array, "*batch watched"]:
        """Each voltage's price, handed to whichever of its near equals is closest to that limit."""
        if not len(self.buses):
            return self.voltage_price
        real, price = self.drops[:, 0], self.voltage_price[..., None]
        apart = jax.lax.map(lambda row: abs(real - row).mean(axis=-1), real)
        squared = state.voltage[..., None, self.buses] ** 2
        room = jnp.where(
            price > 0, squared - self.floor[..., None, :], self.ceiling[..., None, :] - squared
        )
        heir = jnp.where(abs(price) / 2 * apart <= _ALIKE * self.price, room, jnp.inf).argmin(-1)
        return jnp.where(heir[..., None] == np.arange(len(real)), price, 0).sum(axis=-2)

    def flows(self, state: PowerFlow) -> tuple[Float[Array, "*batch 2 line"], Array]:
        """The MW and MVAr on the watched lines, and the MVA that their ratings limit."""
        is_rated = (self.rating > 0) & (self.rating < jnp.inf)
        rating, loading = (
            jnp.where(is_rated, x, 0) for x in (self.rating, state.loading[..., self.lines])
        )
        return pair(state.p_flow[..., self.lines], state.q_flow[..., self.lines]), rating * loading

    def limits(self, real: Array) -> tuple[Decisions, Decisions]:
        """The least and the most of each decision. Real output takes an inverter's room first."""
        feeder, spare = self.feeder, self._spare(real)
        tied = feeder.q_per_p * real
        low = pair(
            jnp.maximum(feeder.p_min, -feeder.s_max), jnp.maximum(feeder.q_min, -spare - tied)
        )
        high = pair(
            jnp.minimum(feeder.p_max, feeder.s_max), jnp.minimum(feeder.q_max, spare - tied)
        )
        return low, high

    def margins(self, decisions: Decisions, prices: Float[Array, "*batch 2 bus"]) -> Decisions:
        """What one more unit of each decision gains, as a share of the mean price."""
        feeder, real = self.feeder, decisions[..., 0, :]
        gains = earnings(feeder, prices[..., feeder.tree.gen_bus])
        by_p, by_q = jnp.unstack(gains - marginal_offers(feeder, decisions), axis=-2)
        # At an inverter's limit, a MW takes the place of some MVAr.
        spare, tied = self._spare(real), feeder.q_per_p * real
        is_full = jnp.where(by_q > 0, spare - tied < feeder.q_max, -spare - tied > feeder.q_min)
        displaced = real / jnp.maximum(spare, self.near)
        by_p -= jnp.where(is_full, abs(by_q) * displaced + by_q * feeder.q_per_p, 0)
        return pair(by_p, by_q) / self.price

    def within_limits(self, wish: Decisions) -> Decisions:
        real = jnp.clip(wish, *self.limits(wish[..., 0, :]))[..., 0, :]
        return jnp.clip(wish, *self.limits(real))

    def outputs(self, decisions: Decisions) -> tuple[Array, Array]:
        real, free = jnp.unstack(decisions, axis=-2)
        return real, self.feeder.q_per_p * real + free

    def decisions(self, p_gen: Array, q_gen: Array) -> Decisions:
        return pair(p_gen, q_gen - self.feeder.q_per_p * p_gen)

    def _limit(self, voltage_price: Array) -> Array:
        return jnp.clip(jnp.where(voltage_price > 0, self.floor, self.ceiling), 0.25, 4)

    def _spare(self, real: Array) -> Array:
        return jnp.sqrt(jnp.maximum(self.feeder.s_max**2 - real**2, 0))


def repair(conditions: Conditions, start: Decisions, model: Model) -> Decisions:
    """The local generators' decisions."""
    margins = conditions.margins(start, conditions.prices)
    push = conditions.power * margins * abs(margins) / _DECIDED**2
    low, high = conditions.limits(start[..., 0, :])
    push *= jnp.minimum((high - low) / conditions.power, jnp.where(abs(margins) < _DECIDED, 1, 1e3))
    is_open = conditions.is_local & (high > low) & (abs(margins) < _DECIDED)
    mobility: Any = is_open / (1 + (margins / _MARGINAL) ** 2) ** 2
    feeder = conditions.feeder
    other_lines = max(feeder.r.ndim, feeder.x.ndim, feeder.tap.ndim, feeder.base_mva.ndim + 1) > 1
    rounds, steps = _CURVED if has_losses(model) or other_lines else _EXACT
    steps += len(conditions.lines) // 2

    def improve(done: Array, decisions: Decisions) -> Decisions:
        state = power_flow(feeder, *conditions.outputs(decisions), model=model)
        pulled = steps - _LAST_STEPS * (done == rounds - 1)
        return _descend(_Linearised(conditions, state, decisions, mobility), steps, pulled)

    first = conditions.within_limits(start + push * conditions.is_local)
    return jax.lax.fori_loop(0, rounds, improve, first.astype(mobility.dtype))


class _Rows(NamedTuple):
    """A number for each watched limit, and for those of the generators that balance."""

    flow: Float[Array, "*batch line"]  # MVA
    sideways: Float[Array, "*batch line"]  # the part of it across the line's heading
    voltage: Float[Array, "*batch watched"]  # squared
    imports: Float[Array, "*batch 2 substation"]


class _Linearised:
    """The rows near one power flow, their limits, and the side to which a price pulls each."""

    def __init__(
        self, conditions: Conditions, state: PowerFlow, origin: Decisions, mobility: Decisions
    ) -> None:
        self.conditions, self.origin, self.mobility = conditions, origin, mobility
        self._steers = mobility[..., 1, :] > _STEERS
        tree, near = conditions.feeder.tree, conditions.near
        self._flow, rated = conditions.flows(state)
        self._beyond_series = rated - length(self._flow)
        self._across = conditions.heading[..., ::-1, :] * np.array([[-1], [1]], "f")
        self._voltage = state.voltage[..., conditions.buses] ** 2
        decided, balancing = (
            conditions.decisions(state.p_gen, state.q_gen),
            tree.balancing_generators,
        )
        self._imports = decided[..., balancing]

        # Half the room that still counts as binding is left free, so that rounding breaks nothing.
        least, most = (limit[..., balancing] for limit in conditions.limits(state.p_gen))
        floor = conditions.floor + conditions.near_voltage / 2
        ceiling = conditions.ceiling - conditions.near_voltage / 2
        endless = jnp.full_like(rated, jnp.inf)
        low = _Rows(-endless, -endless, floor, least + near / 2)
        high = _Rows(conditions.rating - near / 2, endless, ceiling, most - near / 2)
        self.allowed = low, high

        priced, margins = (
            _PRICED * conditions.price,
            conditions.margins(decided, conditions.prices)[..., balancing],
        )
        is_full = conditions.flow_price > priced
        sideways = jnp.where(is_full, 0, endless)
        voltage = conditions.voltage_prices(state) * conditions.sag[conditions.buses]
        never = jnp.zeros_like(is_full)
        rises = _Rows(is_full, never, voltage < -priced, margins > _DECIDED / 2)
        falls = _Rows(never, never, voltage > priced, margins < -_DECIDED / 2)
        self.wanted = (
            jax.tree.map(_pulled, rises, low, high)._replace(sideways=-sideways),
            jax.tree.map(_pulled, falls, high, low)._replace(sideways=sideways),
        )

    def __call__(self, decisions: Decisions) -> _Rows:
        conditions = self.conditions
        change = pair(*conditions.outputs(decisions - self.origin))
        flow = self._flow + change @ conditions.by_flow
        # Only free reactive output turns a flow. Where there is none, the heading was a little off.
        turn = jnp.where(self._steers, change[..., 1, :], 0) @ conditions.by_flow
        turn = self._across[..., 1, :] * (turn - jax.lax.stop_gradient(turn))
        return _Rows(
            length(flow) + self._beyond_series,
            jax.lax.stop_gradient(inner(flow, self._across)) + turn,
            self._voltage + jnp.tensordot(change, conditions.by_voltage),
            self._imports + change @ conditions.by_import,
        )

    def weights(self) -> _Rows:
        """They make each row as easy to move as any other: Jacobi's preconditioner."""
        conditions, mobility = self.conditions, self.mobility
        flow = mobility @ conditions.by_flow**2
        ease = _Rows(
            inner(flow, unit(self._flow) ** 2),
            (mobility[..., 1, :] * self._steers) @ conditions.by_flow**2,
            jnp.tensordot(mobility, conditions.by_voltage**2),
            mobility @ conditions.by_import**2,
        )
        return jax.tree.map(lambda x: jnp.where(x > 1e-12, 1 / x, 0), ease)


def _pulled(is_pulled: Array, own: Array, other: Array) -> Array:
    return jnp.where(is_pulled & jnp.isfinite(other), other, own)


def _descend(rows: _Linearised, steps: int, pulled: Array) -> Decisions:
    """Polak and Ribière's method on the weighted squares of how far the rows are out of range."""
    conditions, mobility, weights = rows.conditions, rows.mobility, rows.weights()
    rank = mobility.ndim - 2

    def dot(left: Any, right: Any) -> Array:
        products = jax.tree.leaves(jax.tree.map(jnp.multiply, left, right))
        totals = [x.sum(axis=tuple(range(rank, x.ndim))) for x in products]
        return sum(totals[1:], totals[0])[..., None, None]

    def step(done: Array, carry: tuple[Decisions, ...]) -> tuple[Decisions, ...]:
        decisions, direction, last = carry
        ranges = jax.tree.map(partial(jnp.where, done < pulled), rows.wanted, rows.allowed)
        sideways = (
            jnp.where(done < _TURNING * steps, x.sideways, y.sideways)
            for x, y in zip(rows.wanted, rows.allowed, strict=True)
        )
        ranges = [x._replace(sideways=y) for x, y in zip(ranges, sideways, strict=True)]
        values, slope = jax.linearize(rows, decisions)
        pulls = jax.tree.map(
            lambda x, low, high, w: w * (jnp.clip(x, low, high) - x),
            *(values, *ranges, weights),
        )
        (force,) = jax.linear_transpose(slope, decisions)(pulls)
        low, high = conditions.limits(decisions[..., 0, :])

        def unblocked(move: Decisions) -> Decisions:
            return jnp.where(jnp.where(move > 0, decisions < high, decisions > low), move, 0)

        force = unblocked(force)
        steepest, before = dot(mobility * force, force), dot(mobility * last, last)
        memory = _ratio(steepest - dot(mobility * force, last), before)
        conjugate = unblocked(mobility * force + memory * direction)
        # Where a limit has come into play or left it, the last direction misleads.
        is_sound = (memory > 0) & (abs(dot(force, conjugate) - steepest) < steepest / 2)
        direction = jnp.where(is_sound, conjugate, mobility * force)
        change = slope(direction)
        stiffness = jax.tree.map(
            lambda pull, low, high, w, x: jnp.where((pull != 0) | (low == high), w * x, 0),
            *(pulls, *ranges, weights, change),
        )
        size = _ratio(dot(force, direction), dot(stiffness, change))
        longest = abs(direction).max(axis=(-2, -1), keepdims=True)
        size = jnp.minimum(size, _ratio(_LONGEST * conditions.power, longest))
        return conditions.within_limits(decisions + size * direction), direction, force

    nothing = jnp.zeros_like(rows.origin)
    return jax.lax.fori_loop(0, steps, step, (rows.origin, nothing, nothing))[0]


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below > 0, above / below, 0)


def inner(left: Float[Array, "*batch 2 item"], right: Array) -> Float[Array, "*batch item"]:
    return left[..., 0, :] * right[..., 0, :] + left[..., 1, :] * right[..., 1, :]


def length(vectors: Float[Array, "*batch 2 item"]) -> Float[Array, "*batch item"]:
    return jnp.sqrt(inner(vectors, vectors) + 1e-20)


def unit(vectors: Float[Array, "*batch 2 item"]) -> Float[Array, "*batch 2 item"]:
    return vectors / length(vectors)[..., None, :]
