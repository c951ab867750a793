"""Train a solar forecaster on the cost of its battery schedules, beside one on squared error.

A day ahead, `schedule` plans the batteries of case69_solar on a forecast of the sun, which also
moves the grid's price. On the day they keep to that plan, and `solve` dispatches the rest under the
real sun. So the day's cost has a gradient in the forecast. training/profiles.py credits the data.

    python -m training.forecast_for_schedules
"""

import argparse
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import ldfjax
import ldfjax.surrogate
from ldfjax import Feeder, Storage
from training.forecast_for_decisions import train
from training.profiles import read_load_and_sun, under

# isort: split
from flax import nnx  # after ldfjax.surrogate, which lets it import on the newest JAX

NAME, SHED_PRICE = "case69_solar", 1000.0


def cost_of_day(
    feeder: Feeder,
    storage: Storage,
    forecast: Float[Array, "day hour"],
    actual: Float[Array, "day 2 hour"],
    smoothing: float = 0.0,
) -> Float[Array, " day"]:
    """What each day costs if the batteries are scheduled for `forecast`. Its load is known."""
    load, sun = actual[:, 0], actual[:, 1]
    plan = ldfjax.schedule(under(feeder, load, forecast), storage, smoothing=smoothing)
    day = under(feeder, load, sun)
    drawn = day.p_demand.at[..., storage.bus_indices(feeder)].add(plan.charge - plan.discharge)
    hours = ldfjax.solve(day.replace(p_demand=drawn).with_load_shedding(SHED_PRICE))
    return (hours.cost + plan.discharge @ storage.wear_cost).sum(axis=-1)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Return each forecaster's mean cost of a held-out day."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=364)
    parser.add_argument("--steps", type=int, default=300, help="of training on cost")
    parser.add_argument("--batch", type=int, default=16, help="days in each of those steps")
    parser.add_argument("--smoothing", type=float, default=1e-3)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    feeder, storage = ldfjax.load(NAME), ldfjax.read_storage(NAME)
    load, sun = (year.reshape(-1, 24) for year in read_load_and_sun())
    days = np.linspace(2, len(sun) - 1, args.days).astype(int)
    season, past = 2 * np.pi * days / len(sun), [sun[days - lag].mean(axis=1) for lag in (1, 2)]
    features = np.column_stack([np.sin(season), np.cos(season), 5 * np.transpose(past)])
    actual, held_out = np.stack([load[days], sun[days]], axis=1), np.arange(len(days)) % 5 == 2
    seen = features[~held_out], actual[~held_out]

    rngs = nnx.Rngs(args.seed)
    layers = nnx.Linear(4, 16, rngs=rngs), nnx.silu, nnx.Linear(16, 24, rngs=rngs), nnx.sigmoid
    error = lambda forecast, actual: optax.squared_error(forecast, actual[:, 1])  # noqa: E731
    cost = partial(cost_of_day, feeder, storage, smoothing=args.smoothing)
    accurate = train(nnx.Sequential(*layers), error, *seen, 10 * args.steps, 1e-2)
    thrifty = train(accurate, cost, *seen, args.steps, 5e-3, args.batch)

    features, actual = features[held_out], actual[held_out]
    forecasts = {
        "yesterday's sun": sun[days[held_out] - 1],
        "squared error": accurate(features),
        "cost of schedules": thrifty(features),
        "perfect foresight": actual[:, 1],
    }
    exact = jax.jit(cost_of_day)
    daily = {name: exact(feeder, storage, jnp.asarray(f), actual) for name, f in forecasts.items()}
    idle = storage.replace(power=0.0)
    without = exact(feeder, idle, jnp.asarray(actual[:, 1]), actual).mean()
    print(f"{len(actual)} held-out days cost {without:.2f} each without batteries.")
    print(f"{'Forecast':20} {'RMS error':>9} {'cost a day':>11} {'less cost-trained':>18}")
    for name, forecast in forecasts.items():
        rms = np.sqrt(np.mean(error(forecast, actual)))
        extra = daily[name] - daily["cost of schedules"]
        difference = f"{extra.mean():+.2f} ± {extra.std() / np.sqrt(len(extra)):.2f}"
        print(f"{name:20} {rms:9.3f} {daily[name].mean():11.2f} {difference:>18}")
    return {name: float(costs.mean()) for name, costs in daily.items()}


if __name__ == "__main__":
    main()
