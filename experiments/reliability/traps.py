"""Ways to make a batch of ordinary feeders awkward. Each takes and returns a batched feeder."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import ldfjax
from ldfjax import Feeder
from ldfjax.layer import Model

Trap = Callable[..., Feeder]  # of a feeder, a generator and, if it solves, the model
TRAPS: dict[str, Trap] = {}
_POWERS = (
    *("p_demand", "q_demand", "shunt_p", "shunt_q", "flow_limit", "base_mva"),
    *("p_min", "p_max", "q_min", "q_max", "s_max"),
)
_LOADS = _POWERS[:4]
_COSTS = ("gen_cost", "reactive_cost", "gen_cost_quadratic", "reactive_cost_quadratic")


def trap(function: Trap) -> Trap:
    TRAPS[function.__name__.replace("_", " ")] = function
    return function


def changed(feeder: Feeder, **values: Any) -> Feeder:
    """`Feeder.replace` that keeps each field's shape, and stays in NumPy to compile nothing."""
    new: Any = {k: np.broadcast_to(x, getattr(feeder, k).shape) for k, x in values.items()}
    return dataclasses.replace(feeder, **new)


def solved(feeder: Feeder, model: Model, smoothing: float = 0.0) -> Any:
    return jax.device_get(ldfjax.solve(feeder, model=model, smoothing=smoothing))


@np.errstate(invalid="ignore")
def apparent_flow(feeder: Feeder, at: Any) -> Any:
    """Each branch's MVA, or current where that is rated, at the end where it is larger."""
    sent = at.p_flow + 1j * at.q_flow
    impedance = (feeder.r + 1j * feeder.x) / feeder.base_mva[:, None] * (at.model == "ac")
    current = abs(sent * feeder.tap / at.voltage[:, feeder.tree.start])
    per_volt = feeder.is_current_rated & (at.model == "ac")
    near, far = (at.voltage[:, end] ** per_volt for end in (feeder.tree.start, feeder.tree.end))
    return np.maximum(abs(sent) / near, abs(sent - impedance * current**2) / far)


def some(feeder: Feeder, where: NDArray[np.bool_], **values: Any) -> Feeder:
    """Set fields where a mask says so."""
    old = feeder.numbers()
    return changed(
        feeder, **{name: np.where(where, new, old[name]) for name, new in values.items()}
    )


def _times(feeder: Feeder, factor: NDArray[Any], *names: str) -> Feeder:
    """Multiply fields by a factor per scenario."""
    old = {name: np.asarray(getattr(feeder, name)) for name in names}
    return changed(feeder, **{name: (value.T * factor).T for name, value in old.items()})


def share(rng: Generator, like: Any, fraction: float) -> NDArray[np.bool_]:
    return rng.random(like.shape) < fraction


def at_substation(feeder: Feeder) -> NDArray[np.bool_]:
    return np.isin(feeder.tree.gen_bus, feeder.tree.roots)


@trap
def ordinary(feeder: Feeder, rng: Generator) -> Feeder:
    return feeder


@trap
def equal_costs(feeder: Feeder, rng: Generator) -> Feeder:
    """Two prices in all, so that nearly every dispatch ties with another."""
    dear = share(rng, feeder.gen_cost, 0.5) & share(rng, feeder.gen_cost[:, :1], 0.5)
    return changed(feeder, **dict.fromkeys(_COSTS, 0.0) | {"gen_cost": np.where(dear, 50.0, 20.0)})


@trap
def zero_costs(feeder: Feeder, rng: Generator) -> Feeder:
    free = share(rng, feeder.gen_cost, 0.7) | share(rng, feeder.gen_cost[:, :1], 0.5)
    return some(feeder, free, **dict.fromkeys(_COSTS, 0.0))


@trap
def negative_costs(feeder: Feeder, rng: Generator) -> Feeder:
    return some(feeder, share(rng, feeder.gen_cost, 0.5), gen_cost=-feeder.gen_cost)


@trap
def penalty_costs(feeder: Feeder, rng: Generator) -> Feeder:
    dear = feeder.gen_cost * 10 ** rng.uniform(1, 5, feeder.gen_cost.shape)
    return some(feeder, share(rng, dear, 0.3), gen_cost=dear)


@trap
def negative_demand(feeder: Feeder, rng: Generator) -> Feeder:
    where = share(rng, feeder.p_demand, 0.3)
    return some(feeder, where, p_demand=-feeder.p_demand, q_demand=-feeder.q_demand)


@trap
def reverse_flow(feeder: Feeder, rng: Generator) -> Feeder:
    """The substation pays well, and only ratings and voltage ceilings limit the export."""
    feeder = some(feeder, at_substation(feeder), gen_cost=200.0, p_min=-np.inf)
    return changed(feeder, p_max=10 * feeder.p_max, flow_limit=5 * feeder.flow_limit)


@trap
def little_or_no_demand(feeder: Feeder, rng: Generator) -> Feeder:
    feeder = some(feeder, share(rng, feeder.p_demand, 0.5), **dict.fromkeys(_LOADS, 0.0))
    factor = rng.choice([1.0, 1.0, 1e-3, 1e-6, 1e-12, 0.0], feeder.batch_shape)
    return _times(feeder, factor, *_LOADS)


@trap
def zero_impedance(feeder: Feeder, rng: Generator) -> Feeder:
    everywhere = share(rng, feeder.r[:, :1], 0.1)
    feeder = some(feeder, share(rng, feeder.r, 0.4) | everywhere, r=0.0, x=0.0)
    return some(feeder, share(rng, feeder.r, 0.1), x=-0.5 * feeder.x)


@trap
def tight_voltage(feeder: Feeder, rng: Generator) -> Feeder:
    feeder = _times(feeder, rng.uniform(1, 4, feeder.batch_shape), "r", "x")
    return some(feeder, share(rng, feeder.r[:, :1], 0.5), flow_limit=np.inf)


@trap
def equal_bounds(feeder: Feeder, rng: Generator, model: Model = "linear") -> Feeder:
    """Fix some outputs and voltages, and sometimes all outputs, where they were."""
    at, before = solved(feeder, model, smoothing=1e-2), feeder
    everywhere = share(rng, at.p_gen[:, :1], 0.1)
    feeder = some(feeder, share(rng, at.p_gen, 0.4) | everywhere, p_min=at.p_gen, p_max=at.p_gen)
    feeder = some(feeder, share(rng, at.q_gen, 0.4) | everywhere, q_min=at.q_gen, q_max=at.q_gen)
    feeder = some(feeder, share(rng, at.voltage, 0.1), v_min=at.voltage, v_max=at.voltage)
    return jax.tree.map(lambda new, old: np.where(np.isnan(new), old, new), feeder, before)


@trap
def no_reactive_support(feeder: Feeder, rng: Generator) -> Feeder:
    feeder = some(feeder, ~at_substation(feeder), q_min=0.0, q_max=0.0)
    return _times(feeder, rng.choice([0.0, 0.3], feeder.batch_shape), "q_demand")


@trap
def infinite_bounds(feeder: Feeder, rng: Generator) -> Feeder:
    """Infinity itself, or a placeholder for it."""
    far = rng.choice([np.inf, np.inf, 9999.0, 1e9], (*feeder.batch_shape, 1))
    for name in ("p_max", "q_min", "q_max", "flow_limit", "v_min", "v_max"):
        where = share(rng, getattr(feeder, name), 0.4)
        feeder = some(feeder, where, **{name: -far if name.endswith("min") else far})
    return feeder


@trap
def rating_of_exactly_the_flow(feeder: Feeder, rng: Generator, model: Model = "linear") -> Feeder:
    at = solved(feeder, model)
    flow = apparent_flow(feeder, at)
    return some(feeder, share(rng, flow, 0.3) & at.ok[:, None], flow_limit=flow)


@trap
def zero_ratings(feeder: Feeder, rng: Generator) -> Feeder:
    feeder = some(feeder, share(rng, feeder.r, 0.1), flow_limit=0.0)
    return _times(feeder, rng.choice([0.0, 0.1], feeder.batch_shape), *_LOADS)


@trap
def watts_to_gigawatts(feeder: Feeder, rng: Generator) -> Feeder:
    power, money, base = 10 ** rng.uniform([[-6], [-4], [-3]], [[4], [4], [3]], (3, len(feeder.r)))
    feeder = _times(_times(feeder, power, *_POWERS), base, "base_mva", "r", "x")
    return _times(_times(feeder, money, *_COSTS, "fixed_cost"), 1 / power, *_COSTS[2:])


@trap
def uneven_demand(feeder: Feeder, rng: Generator) -> Feeder:
    """Loads that span six orders of magnitude within one feeder."""
    factor = 10 ** rng.uniform(-6, 0, feeder.p_demand.shape)
    return changed(feeder, **{name: factor * getattr(feeder, name) for name in _LOADS})


@trap
def edge_of_feasibility(feeder: Feeder, rng: Generator, model: Model = "linear") -> Feeder:
    """Demand within 1e-2 to 1e-7 of the most that can be served, on either side."""
    low, high = np.ones(feeder.batch_shape), np.full(feeder.batch_shape, 16.0)
    for _ in range(30):
        middle = (low + high) / 2
        ok = solved(_times(feeder, middle, "p_demand", "q_demand"), model).ok
        low, high = np.where(ok, middle, low), np.where(ok, high, middle)
    margin = rng.choice([-1, 1], low.shape) * 10 ** rng.uniform(-7, -2, low.shape)
    return _times(feeder, low * (1 + margin), "p_demand", "q_demand")


@trap
def unbounded(feeder: Feeder, rng: Generator) -> Feeder:
    """Generators trade with the substation without limit, unless a quadratic cost stops them."""
    feeder = some(feeder, share(rng, feeder.p_max, 0.5), p_max=np.inf)
    feeder = some(feeder, at_substation(feeder), p_min=-np.inf, p_max=np.inf)
    return changed(feeder, flow_limit=np.inf, v_min=-np.inf, v_max=np.inf)


@trap
def not_a_number(feeder: Feeder, rng: Generator) -> Feeder:
    """Some scenarios get a NaN. The others must not notice."""
    for name, value in feeder.numbers().items():
        feeder = some(feeder, share(rng, value, 0.02 * len(value) / value.size), **{name: np.nan})
    return feeder
