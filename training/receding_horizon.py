"""Run batteries by receding-horizon (model predictive) control, inside one `lax.scan`.

Each hour the controller measures the present, takes the hours ahead from a forecast, schedules the
batteries of case69_solar over them, and carries out the first hour only. training/profiles.py
credits the data.

    python -m training.receding_horizon
"""

import argparse
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import ldfjax
from ldfjax import Feeder, Storage
from training.profiles import read_load_and_sun, under

NAME, DAY = "case69_solar", 24


@partial(jax.jit, static_argnames="horizon")
def control(
    feeder: Feeder,
    storage: Storage,
    actual: Float[Array, "2 hour"],
    forecast: Float[Array, "2 longer"],
    horizon: int,
) -> Float[Array, " hour"]:
    """The cost of each hour, NaN from any that fails. The profiles hold load and sun."""
    half_full = storage.energy / 2

    def step(stored: Array, hour: Array) -> tuple[Array, Array]:
        ahead = jax.lax.dynamic_slice_in_dim(forecast, hour, horizon, axis=1)
        hours = under(feeder, *ahead.at[:, 0].set(actual[:, hour]))
        plan = ldfjax.schedule(hours, storage.replace(initial=stored, final=half_full))
        cost = plan.p_gen[0] @ hours.gen_cost[0] + plan.discharge[0] @ storage.wear_cost
        return jnp.clip(plan.stored[0], 0, storage.energy), cost

    return jax.lax.scan(step, half_full, jnp.arange(actual.shape[1]))[1]


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Return what each controller saves a day."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-day", type=int, default=91, help="of 2016, counting from 0")
    parser.add_argument("--days", type=int, default=91)
    parser.add_argument("--horizons", type=int, nargs="+", default=[6, 12, 24], help="in hours")
    args = parser.parse_args(argv)
    if not (
        1 <= args.first_day <= 365 - args.days
        and 1 < min(args.horizons) <= max(args.horizons) <= DAY
    ):
        parser.error("The days must lie within 1 to 364, and a horizon within 2 to 24 hours.")

    feeder, storage = ldfjax.load(NAME), ldfjax.read_storage(NAME)
    year = np.stack(read_load_and_sun())
    hours = np.arange(DAY * args.first_day, DAY * (args.first_day + args.days + 1))
    actual = year[:, hours[:-DAY]]
    forecasts = {"yesterday again": year[:, hours - DAY], "perfect": year[:, hours]}

    costs = {
        f"{horizon} h ahead, {name}": control(feeder, storage, actual, forecast, horizon).sum()
        for horizon in args.horizons
        for name, forecast in forecasts.items()
    }
    # No controller can beat one schedule that knows every hour, and may end empty.
    best = ldfjax.schedule(under(feeder, *actual), storage.replace(final=0.0)).cost
    without = ldfjax.solve(under(feeder, *actual)).cost.sum()
    savings = {name: float(without - cost) / args.days for name, cost in costs.items()}
    savings["all hours at once"] = most = float(without - best) / args.days

    print(f"{args.days} days cost {without / args.days:.2f} each without batteries.")
    print(f"{'Controller':30} {'saves a day':>12} {'of the most':>12}")
    for name, saving in savings.items():
        print(f"{name:30} {saving:12.2f} {saving / most:12.1%}")
    return savings


if __name__ == "__main__":
    main()
