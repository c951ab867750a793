"""The scenarios of a plan: one batch axis, and a price on overloads."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network import Feeder, batches
from ldfjax.network.arrays import sum_by
from ldfjax.network.layout import Label
from ldfjax.network.physics import forced_output

Vector = NDArray[np.float64]

SHED_MARKUP = 100.0  # the default price of shedding, in dearest offers


def check_scenarios(scenarios: Feeder) -> tuple[int, ...]:
    """Return their batch shape, or raise `InputError` if they cannot be planned for."""
    if not isinstance(scenarios, Feeder):
        raise InputError(
            f"scenarios must be a batched Feeder, not a {type(scenarios).__name__}. For a table "
            "from read_scenarios, pass table.feeder and weights=table.weights."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(scenarios)):
        raise InputError("Planning runs its own loop, so call it outside jit, grad and vmap.")
    shape = scenarios.validate().batch_shape
    if 0 in shape:
        raise InputError("There are no scenarios to plan for.")
    return shape


def in_a_row(scenarios: Feeder) -> Feeder:
    """Check the scenarios, and give them exactly one batch axis, in row-major order."""
    shape = check_scenarios(scenarios)
    if not shape:
        scenarios = scenarios.replace(p_demand=np.asarray(scenarios.p_demand)[None])
    return batches.take(scenarios, np.arange(np.prod(shape))) if shape[1:] else scenarios


def as_numbers(name: str, values: Any) -> Vector:
    """Convert an argument to float64, or say which argument is at fault."""
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from None


def as_count(name: str, value: int, least: int = 1) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more: {value!r}.")
    return int(value)


def peak_demand(scenarios: Feeder) -> float:
    """The most MVA that all buses ever draw, or 1 where none draws anything."""
    peaks = (np.abs(field).sum(axis=-1).max() for field in (scenarios.p_demand, scenarios.q_demand))
    return float(np.hypot(*peaks)) or 1.0


def dearest_offer(scenarios: Feeder) -> float:
    """The highest marginal cost that a generator could ask, shedding aside; 1 if all are free."""
    output = np.minimum(np.abs(scenarios.p_max), peak_demand(scenarios))
    offers = np.abs(scenarios.gen_cost) + 2 * np.asarray(scenarios.gen_cost_quadratic) * output
    return float(offers[..., ~scenarios.is_shedding].max(initial=0.0)) or 1.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shedding:
    """Lets demand, and output that generators are obliged to give, be cut at a price.

    It is applied to a few scenarios at a time, since its offers outweigh the rest of a feeder.
    """

    price: float
    demand_buses: tuple[Label, ...] = field(metadata={"static": True})
    must_run_buses: tuple[Label, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, scenarios: Feeder, price: float | None) -> "Shedding":
        """Find where the scenarios need shedding. A bus that has its own keeps that."""
        if price is None:
            price = SHED_MARKUP * dearest_offer(scenarios)
        if not 0 < price < np.inf:
            raise InputError(f"The price of shedding load must be positive and finite: {price}.")

        def where(labels: tuple[Label, ...], *conditions: Any) -> set[Label]:
            ever = [condition.reshape(-1, len(labels)).any(axis=0) for condition in conditions]
            return {labels[index] for index in np.flatnonzero(np.any(ever, axis=0))}

        given = batches.on_host(scenarios)
        demand = where(scenarios.bus_ids, given.p_demand != 0, given.q_demand != 0)
        demand -= where(scenarios.gen_bus, scenarios.is_shedding)
        must_run = where(scenarios.gen_bus, *(output != 0 for output in forced_output(given)))
        return cls(
            float(price),
            tuple(bus for bus in scenarios.bus_ids if bus in demand),
            tuple(bus for bus in scenarios.bus_ids if bus in must_run),
        )

    def __call__(self, feeder: Feeder) -> Feeder:
        relieved = feeder
        if self.must_run_buses:
            # Output that must be given is a negative demand, and is shed like one.
            p, q = (
                sum_by(feeder.tree.gen_bus, len(feeder.bus_ids), jax.lax.stop_gradient(output))
                for output in forced_output(feeder)
            )
            as_demand = feeder.replace(p_demand=-p, q_demand=-q)
            relieved = as_demand.with_load_shedding(self.price, buses=self.must_run_buses)
            relieved = relieved.replace(p_demand=feeder.p_demand, q_demand=feeder.q_demand)
        return relieved.with_load_shedding(self.price, buses=self.demand_buses)
