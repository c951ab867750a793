"""Train a demand forecaster on the cost of its decisions, and compare it with squared error.

A day ahead, the operator buys from the local generators what an optimal power flow on the forecast
asks of them. On the day they can be turned down, with no refund, but not up: the dearer substation
covers a shortfall, and load is shed where the lines cannot carry it. Both stages are `solve`.

Demand is the feeder's, shaped by the 2016 load profiles of SimBench (https://simbench.de, Open
Database License). It needs `pip install ldfjax[simbench]`.

    python -m training.forecast_for_decisions
"""

import argparse
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import ldfjax
import ldfjax.surrogate
from ldfjax.network import Feeder
from training.profiles import read_loads

# isort: split
from flax import nnx  # after ldfjax.surrogate, which lets it import on the newest JAX

PROFILES = ["lv_rural1", "lv_rural2", "lv_rural3", "lv_semiurb4", "lv_semiurb5", "lv_urban6"]
SHED_PRICE = 1000.0
DAY, WEEK = 24, 168


def known_a_day_ahead(profiles: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """The features: demand a day, two days and a week before, the time of day, and the weekday."""
    lags = [profiles[hours - lag] for lag in (DAY, 2 * DAY, WEEK)]
    angle = 2 * np.pi * hours[:, None] / DAY * np.arange(1, 4)
    return np.hstack([*lags, np.sin(angle), np.cos(angle), np.eye(7)[hours // DAY % 7]])


def cost_of_acting(feeder: Feeder, forecast: Array, actual: Array, smoothing: float = 0.0) -> Array:
    """What each hour costs when the generators are scheduled for `forecast`."""

    def under(profiles: Array) -> Feeder:
        share = profiles[:, np.arange(len(feeder.bus_ids)) % len(PROFILES)]
        demand = {"p_demand": share * feeder.p_demand, "q_demand": share * feeder.q_demand}
        return feeder.replace(**demand)

    local = ~np.isin(feeder.tree.gen_bus, feeder.tree.roots)
    ahead = ldfjax.solve(under(forecast).with_load_shedding(SHED_PRICE), smoothing=smoothing)
    bought = jnp.where(local, jnp.maximum(ahead.p_gen[:, : len(local)], feeder.p_min), 0)
    on_the_day = under(actual).replace(
        p_max=jnp.where(local, bought, feeder.p_max), gen_cost=jnp.where(local, 0, feeder.gen_cost)
    )
    return bought @ feeder.gen_cost + ldfjax.solve(on_the_day.with_load_shedding(SHED_PRICE)).cost


def train(
    model: nnx.Module,
    loss: Callable[[Array, Array], Array],
    features: np.ndarray,
    actual: np.ndarray,
    steps: int,
    rate: float,
    batch: int = 64,
) -> nnx.Module:
    """Return a copy of `model`, trained to lower `loss(forecast, actual)`."""
    graph, weights = nnx.split(model)
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @jax.jit
    def step(weights: nnx.State, state: optax.OptState, x: Array, y: Array) -> tuple:
        gradient = jax.grad(lambda weights: loss(nnx.merge(graph, weights)(x), y).mean())(weights)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state

    state = optimiser.init(weights)
    for rows in np.random.default_rng(0).integers(len(actual), size=(steps, batch)):
        weights, state = step(weights, state, features[rows], actual[rows])
    return nnx.merge(graph, weights)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Return each forecaster's mean cost per hour on the held-out days."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feeder", default="case141_der")
    parser.add_argument("--days", type=int, default=359)
    parser.add_argument("--steps", type=int, default=300, help="of training on cost")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    feeder, profiles = ldfjax.load(args.feeder), read_loads(PROFILES)
    hours = np.arange(WEEK, len(profiles))[: args.days * DAY]
    features, actual = known_a_day_ahead(profiles, hours), profiles[hours]
    held_out = hours // DAY % 5 == 0  # every fifth day, so all seasons and weekdays
    seen = features[~held_out], actual[~held_out]

    rngs = nnx.Rngs(args.seed)
    layers = nnx.Linear(features.shape[1], 64, rngs=rngs), nnx.Linear(64, len(PROFILES), rngs=rngs)
    untrained = nnx.Sequential(layers[0], nnx.silu, layers[1], nnx.softplus)
    accurate = train(untrained, optax.squared_error, *seen, 5 * args.steps, 1e-2)
    smooth_cost = lambda forecast, actual: cost_of_acting(feeder, forecast, actual, 1e-4)  # noqa: E731
    thrifty = train(accurate, smooth_cost, *seen, args.steps, 2e-3)

    # A fair rival: the accurate forecast, raised by the margin that is best on the training days.
    exact_cost = jax.jit(lambda forecast, actual: cost_of_acting(feeder, forecast, actual))
    rows = np.linspace(0, len(seen[1]) - 1, held_out.sum()).astype(int)
    margin = min(
        np.arange(1.0, 1.31, 0.025),
        key=lambda margin: exact_cost(margin * accurate(seen[0][rows]), seen[1][rows]).mean(),
    )

    features, actual = features[held_out], actual[held_out]
    forecasts = {
        "squared error": accurate(features),
        f"squared error, plus {margin - 1:.1%}": margin * accurate(features),
        "cost of decisions": thrifty(features),
        "perfect foresight": actual,
    }
    daily = {name: exact_cost(f, actual).reshape(-1, DAY).mean(1) for name, f in forecasts.items()}
    print(f"{len(actual) // DAY} held-out days. The difference has its standard error over days.")
    print(f"{'Trained on':28} {'RMS error':>9} {'cost per hour':>14} {'less cost-trained':>18}")
    for name, forecast in forecasts.items():
        error = np.sqrt(np.mean((forecast - actual) ** 2)) / actual.mean()
        extra = daily[name] - daily["cost of decisions"]
        difference = f"{extra.mean():+.2f} ± {extra.std() / np.sqrt(len(extra)):.2f}"
        print(f"{name:28} {error:9.1%} {daily[name].mean():14.2f} {difference:>18}")
    return {name: float(costs.mean()) for name, costs in daily.items()}


if __name__ == "__main__":
    main()
