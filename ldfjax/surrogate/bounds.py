"""Predicted changes of price under congestion, against Theorem 1 and the path bound."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from ldfjax import pricing
from ldfjax.network import Feeder
from ldfjax.network.arrays import pair
from ldfjax.network.shedding import as_offers
from ldfjax.surrogate.examples import Prediction
from ldfjax.surrogate.model import Surrogate, scope_of

NOISE = 1e-3  # of the mean price: a flow price below it is zero, and so is an excess over a bound


class Pair(NamedTuple):
    """Prices with the feeder's ratings, and with none."""

    congested: Prediction
    free: Prediction

    @property
    def change(self) -> Float[Array, "*batch 2 bus"]:
        """What congestion does to the real and the reactive price."""
        congested, free = (pair(prices.price_p, prices.price_q) for prices in self)
        return congested - free


def with_shedding(model: Surrogate, feeder: Feeder) -> Feeder:
    """The problem whose solutions the model learned, with any shedding as plain offers."""
    price = model.shed_price
    return as_offers(feeder if price is None else feeder.with_load_shedding(price))


def path_bound(model: Surrogate, feeder: Feeder, prices: Pair) -> Float[Array, "*batch 2 bus"]:
    """The path bound on both prices, from the flow and voltage prices in `prices`."""
    congested, free = (
        pricing.Multipliers.from_prices(feeder, 0.0, 0.0, each.voltage_price).voltage_part(feeder)
        for each in prices
    )
    problem, flow_price = with_shedding(model, feeder), prices.congested.flow_price
    return jax.vmap(
        lambda change: pricing.path_bound(problem, flow_price, voltage_change=change), -2, -2
    )(congested - free)


def theorem1_bound(model: Surrogate, feeder: Feeder, prices: Pair) -> Float[Array, "*batch"]:
    """Theorem 1, from the flow prices in `prices`."""
    flow_price = prices.congested.flow_price
    binding = flow_price > NOISE * scope_of(model).price
    return pricing.theorem1_bound(feeder, flow_price, binding=binding)
