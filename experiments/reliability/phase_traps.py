"""Ways to make three-phase scenarios awkward. Each changes fields `[scenario, entry]` in place."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.reliability.traps import share

# A trap also gets the feeder, for its wiring.
PhaseTrap = Callable[[Any, Any, Generator], None]
TRAPS: dict[str, PhaseTrap] = {}


def trap(function: PhaseTrap) -> PhaseTrap:
    TRAPS[function.__name__.replace("_", " ")] = function
    return function


def _each(n: Any, rng: Generator, low: float, high: float) -> Any:
    return rng.uniform(low, high, (len(n.v_slack), 1))


@trap
def ordinary(n: Any, feeder: Any, rng: Generator) -> None:
    pass


@trap
def free_solar(n: Any, feeder: Any, rng: Generator) -> None:
    n.gen_cost[:, 1:] = 0.0


@trap
def negative_prices(n: Any, feeder: Any, rng: Generator) -> None:
    """The grid pays for what the feeder takes or burns, and subsidies pay some solar more."""
    n.gen_cost[:, 1:] *= 4
    n.gen_cost *= -1


@trap
def tight_ratings(n: Any, feeder: Any, rng: Generator) -> None:
    """A few are halved, which the inverters may be unable to make up for."""
    n.flow_limit *= np.where(share(rng, n.flow_limit, 0.15), rng.uniform(0.3, 0.7), 1.0)


@trap
def tight_voltages(n: Any, feeder: Any, rng: Generator) -> None:
    n.v_min += _each(n, rng, 0.0, 0.07)
    n.v_max -= _each(n, rng, 0.0, 0.025)


@trap
def limits_at_the_loads_edges(n: Any, feeder: Any, rng: Generator) -> None:
    """A script's default limits are the edges of its loads' default bands."""
    n.v_min[n.v_min >= 0.93] = 0.95


@trap
def soft_limits(n: Any, feeder: Any, rng: Generator) -> None:
    """Penalties from far under a limit's own price to far over it. Some limits stay hard."""
    price = abs(n.gen_cost[:, :1]) * 10 ** _each(n, rng, -1, 2)
    power = n.p_demand.sum(axis=1, keepdims=True)
    hard = {name: getattr(n, name).copy() for name in ("v_min", "v_max", "flow_limit")}
    tight_ratings(n, feeder, rng)
    tight_voltages(n, feeder, rng)
    for name, penalty, limits in [
        ("voltage_penalty", power * price, ("v_min", "v_max")),
        ("flow_penalty", price, ("flow_limit",)),
    ]:
        is_soft = share(rng, getattr(n, name), 0.8)
        setattr(n, name, np.where(is_soft, penalty * rng.uniform(0.5, 1.5, is_soft.shape), np.inf))
        for limit in limits:
            setattr(n, limit, np.where(is_soft, getattr(n, limit), hard[limit]))


@trap
def night(n: Any, feeder: Any, rng: Generator) -> None:
    """The inverters have only reactive power to give, and some have none of that."""
    n.p_max[:, 1:] = 0.0


@trap
def little_or_no_demand(n: Any, feeder: Any, rng: Generator) -> None:
    factor = rng.choice([1.0, 1e-3, 0.0], (len(n.v_slack), 1)) * share(rng, n.p_demand, 0.5)
    n.p_demand *= factor
    n.q_demand *= factor


@trap
def curved_costs(n: Any, feeder: Any, rng: Generator) -> None:
    price = n.gen_cost[:, :1] / n.p_demand.sum(axis=1, keepdims=True)
    n.gen_cost_quadratic += price * rng.uniform(0, 1, n.gen_cost.shape)
    n.reactive_cost_quadratic += price * rng.uniform(0, 0.3, n.gen_cost.shape)
    n.reactive_cost += n.gen_cost[:, :1] * rng.uniform(-0.05, 0.05, n.gen_cost.shape)


@trap
def limited_export(n: Any, feeder: Any, rng: Generator) -> None:
    """The source takes little or nothing back, and its reactive power is limited too."""
    demand = n.p_demand.sum(axis=1)
    n.p_min[:, 0] = -demand * rng.choice([0.0, 0.2], len(demand))
    n.q_min[:, 0], n.q_max[:, 0] = -demand, demand


@trap
def only_a_low_floor(n: Any, feeder: Any, rng: Generator) -> None:
    """With none at all, starving the loads would pay right up to a collapse."""
    n.v_min[:], n.v_max[:], n.flow_limit[:] = 0.75, np.inf, np.inf


@trap
def taps_differ(n: Any, feeder: Any, rng: Generator) -> None:
    """Half of the scenarios have other taps, and each has its own voltage at the source."""
    wiring = feeder.wiring
    is_regulated = np.isin(wiring.rows_of("transformer"), wiring.regulators.element)
    n.tap[::2] += 0.00625 * rng.integers(-2, 3, len(is_regulated)) * is_regulated
    n.v_slack += rng.uniform(-0.005, 0.005, n.v_slack.shape)


@trap
def not_a_number(n: Any, feeder: Any, rng: Generator) -> None:
    """Some scenarios get a NaN. The others must not notice."""
    for name, value in vars(n).items():
        value[share(rng, value, 0.02 / max(value[0].size, 1) * ("penalty" not in name))] = np.nan
