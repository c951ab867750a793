"""The programs that are run on each route, and how two routes' answers are compared."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ldfjax
from ldfjax.network.sampling import VARIED_BY, Recipe

FEEDERS: dict[str, Recipe] = {"case141_der": "demand", "case69_solar": "solar"}
_PERIODS = 4
_TOLERANCE = 1e-6  # of the largest number in an array


class Answer(NamedTuple):
    status: Any
    values: Any
    gradient: Any  # of their sum, by the demand


class Case(NamedTuple):
    call: str  # a function of the layer, "warm start" or "soft limits"
    model: str
    feeder: str
    has_gradient: bool

    def inputs(self, batch: int) -> dict[str, Any]:
        """The fields that vary."""
        shape = (batch, _PERIODS) if self.call == "schedule" else (batch,)
        drawn = _draw(self.feeder, int(np.prod(shape)))
        return {name: array.reshape(*shape, -1) for name, array in drawn.items()}

    def program(self, backend: str) -> Any:
        """A jitted function from the inputs to an `Answer`."""
        feeder = load(self.feeder)

        def run(inputs: dict[str, Any]) -> Answer:
            def total(demand: Any) -> Any:
                result = self._solve(feeder.replace(**inputs | {"p_demand": demand}), backend)
                values = result.voltage if self.call == "power_flow" else result.price_p
                return jnp.nansum(values), (result.status, values)

            if not self.has_gradient:
                return Answer._make((*total(inputs["p_demand"])[1], None))
            gradient, (status, values) = jax.grad(total, has_aux=True)(inputs["p_demand"])
            return Answer(status, values, gradient)

        return jax.jit(run)

    def _solve(self, scenarios: ldfjax.Feeder, backend: str) -> Any:
        options: Any = {"model": self.model, "backend": backend}
        wish = jnp.minimum(scenarios.p_max, 0.1)
        match self.call:
            case "power_flow":
                return ldfjax.power_flow(scenarios, wish, 0.0, **options)
            case "project":
                return ldfjax.project(scenarios, p_gen=wish, smoothing=0.01, **options)
            case "schedule":
                storage = ldfjax.Storage.build(bus=[27, 65], power=0.3, energy=0.9, efficiency=0.95)
                return ldfjax.schedule(scenarios, storage, smoothing=0.01, **options)
            case "soft limits":
                tight = scenarios.replace(v_min=1.0, flow_limit=0.5 * scenarios.flow_limit)
                soft = tight.with_soft_limits(voltage=1e3, flow=1e2)
                return ldfjax.solve(soft, smoothing=0.01, **options)
            case "warm start":
                nearby = scenarios.replace(p_demand=0.99 * scenarios.p_demand)
                return ldfjax.solve(scenarios, start=ldfjax.solve(nearby, **options), **options)
        return ldfjax.solve(scenarios, **options)


TIMED = [
    Case("solve", model, feeder, has_gradient)
    for feeder in FEEDERS
    for model in ("linear", "ac")
    for has_gradient in (False, True)
]
CHECKED = [
    Case("warm start", "linear", "case141_der", False),
    Case("soft limits", "linear", "case69_solar", True),
    Case("soft limits", "ac", "case69_solar", True),
    Case("power_flow", "ac", "case141_der", True),
    Case("project", "ac", "case69_solar", True),
    Case("schedule", "linear", "case69_solar", True),
    Case("schedule", "ac", "case69_solar", True),
]


@cache
def load(name: str) -> ldfjax.Feeder:
    return ldfjax.load(Path(__file__).with_name(f"{name}.json"))


@cache
def _draw(name: str, count: int) -> dict[str, Any]:
    scenarios = ldfjax.sample_scenarios(load(name), count, recipe=FEEDERS[name])
    return {field: getattr(scenarios, field) for field in VARIED_BY[FEEDERS[name]]}


def count_differing(found: Answer, expected: Answer) -> int:
    """The scenarios whose status differs, or one of whose numbers does."""
    differs = np.asarray(found.status) != np.asarray(expected.status)
    for ours, theirs in zip(*map(jax.tree.leaves, (found[1:], expected[1:])), strict=True):
        slack = _TOLERANCE * np.abs(np.nan_to_num(theirs)).max(initial=1)
        is_close = np.isclose(ours, theirs, rtol=0, atol=slack, equal_nan=True)
        differs |= ~is_close.reshape(len(differs), -1).all(axis=1)
    return int(differs.sum())
