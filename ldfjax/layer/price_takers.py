"""When a battery that cannot move prices should charge, and when discharge.

This is dynamic programming over a grid of stored energies, for each battery by itself. Only the
directions are kept, and the solver then finds the amounts, so a coarse grid is enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_LEVELS = np.linspace(0.0, 1.0, 33)  # shares of the way from the least energy to the most
_MOVES = np.linspace(-1.0, 1.0, 9)  # shares of the power to discharge, and then to charge
_EAGER = 1e-6  # a price that makes it charge early in a tie, whatever the rounding


class Market(NamedTuple):
    """Prices and batteries in the solver's units, `[horizon, battery, period]`."""

    price: Array
    wear: Array
    charge_power: Array
    discharge_power: Array
    floor: Array
    ceiling: Array
    # As in `StorageBalance`
    retention: Array
    charging: Array
    discharging: Array
    initial: Array


class _Outlook(NamedTuple):
    """The energies from which the rest of a horizon can be met, and its cost at each level."""

    low: Array
    high: Array
    cost: Array


def directions(market: Market) -> Array:
    """1 where it charges, −1 where it discharges, and 0 where it rests."""
    before = market._replace(
        floor=jnp.roll(market.floor, 1, axis=-1), ceiling=jnp.roll(market.ceiling, 1, axis=-1)
    )
    return jax.vmap(jax.vmap(_directions))(jnp.stack(before, axis=-1))


def _directions(table: Array) -> Array:
    """A row is a period's `Market`, with the floor and the ceiling of the period before."""

    def backward(after: _Outlook, row: Array) -> tuple[_Outlook, _Outlook]:
        now = Market(*row)
        kept = jnp.where(now.retention > 0, now.retention, 1.0)
        low = jnp.maximum(now.floor, (after.low - now.charging * now.charge_power) / kept)
        high = jnp.minimum(now.ceiling, (after.high + now.discharging * now.discharge_power) / kept)
        _, cost = _moves(now, kept * (low + (high - low) * _LEVELS[:, None]), after)
        return _Outlook(low, high, cost.min(axis=-1)), after

    def forward(stored: Array, given: tuple[Array, _Outlook]) -> tuple[Array, Array]:
        now, after = Market(*given[0]), given[1]
        held = now.retention * stored + now.initial
        change, cost = _moves(now, held, after)
        best = change[jnp.argmin(cost - _EAGER * change)]
        return held + best, jnp.sign(best)

    first = Market(*table[0])  # it has the limits of the end
    zero = jnp.zeros_like(first.price)
    end = _Outlook(first.floor, first.ceiling, zero * _LEVELS)
    _, outlooks = jax.lax.scan(backward, end, table, reverse=True)
    return jax.lax.scan(forward, zero, (table, outlooks))[1]


def _moves(now: Market, held: Array, after: _Outlook) -> tuple[Array, Array]:
    """The changes of energy that one period allows, and the cost of each to the horizon's end."""
    up = jnp.minimum(now.charging * now.charge_power, after.high - held)
    down = jnp.minimum(now.discharging * now.discharge_power, held - after.low)
    stored = jnp.clip(held + _MOVES * jnp.where(_MOVES > 0, up, down), after.low, after.high)
    change = stored - held
    price = jnp.where(
        change > 0, now.price / now.charging, (now.price - now.wear) / now.discharging
    )

    last = len(_LEVELS) - 1
    level = last * (stored - after.low) / jnp.maximum(after.high - after.low, 1e-300)
    below = jnp.clip(jnp.floor(level), 0, last - 1).astype("int32")
    lower, upper = after.cost[below], after.cost[below + 1]
    return change, price * change + lower + jnp.clip(level - below, 0, 1) * (upper - lower)
