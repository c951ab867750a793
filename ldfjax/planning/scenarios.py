"""The scenarios of a plan: one batch axis, and a price on overloads."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.layer import Model
from ldfjax.layer.options import check_options
from ldfjax.network import Feeder, batches, editing
from ldfjax.network.layout import Label
from ldfjax.network.physics import forced_output, nominal_demand
from ldfjax.network.three_phase.feeder import refuse_three_phases

Vector = NDArray[np.float64]

SHED_MARKUP = 100.0  # the default price of shedding, in dearest offers


def check_scenarios(scenarios: Feeder) -> tuple[int, ...]:
    """Return their batch shape, or raise `InputError` if they cannot be planned for."""
    refuse_three_phases("Planning", scenarios)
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
    peaks = (
        np.abs(field).sum(axis=-1).max() for field in nominal_demand(batches.on_host(scenarios))
    )
    return float(np.hypot(*peaks)) or 1.0


def rounding_of(scenarios: Feeder) -> float:
    """The share of a cost that the solver's tolerance or the feeder's precision can explain."""
    return max(1e-7, 4 * float(np.finfo(scenarios.p_demand.dtype).eps))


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
    must_run: tuple[int, ...] = field(metadata={"static": True})  # positions of generators

    @classmethod
    def of(cls, scenarios: Feeder, price: float | None, model: Model) -> "Shedding":
        """Find where the scenarios need shedding. A bus that has its own keeps that."""
        if price is None:
            price = SHED_MARKUP * dearest_offer(scenarios)
        if not 0 < price < np.inf:
            raise InputError(f"The price of shedding load must be positive and finite: {price}.")

        def ever(*fields: Any) -> NDArray[np.bool_]:
            return np.any([x.reshape(-1, x.shape[-1]).any(axis=0) for x in fields], axis=0)

        given = batches.on_host(scenarios)
        can_shed = ever(given.p_demand, given.q_demand)
        can_shed[given.tree.gen_bus[given.is_shedding]] = False
        if check_options("solve", scenarios, model, "auto").equations.HAS_LOSSES:
            # Such a model cannot shed a demand that follows the voltage.
            can_shed &= ~ever(given.const_z_p, given.const_z_q, given.const_i_p, given.const_i_q)
        must_run = ever(*forced_output(given)) & ~given.is_shedding
        buses = tuple(given.bus_ids[index] for index in np.flatnonzero(can_shed))
        return cls(float(price), buses, tuple(np.flatnonzero(must_run).tolist()))

    def __call__(self, feeder: Feeder) -> Feeder:
        if self.must_run:
            feeder = self._with_spilling(feeder)
        return feeder.with_load_shedding(self.price, buses=self.demand_buses)

    def is_cut(self, feeder: Feeder) -> NDArray[np.bool_]:
        """For each generator that the feeder has after this, whether its output is a cut."""
        added = len(self.must_run) + len(self.demand_buses)
        return np.append(feeder.is_shedding, np.ones(added, bool))

    def _with_spilling(self, feeder: Feeder) -> Feeder:
        """Beside each generator that must run, put one that takes that output back."""
        index = np.array(self.must_run)
        p, q = (jax.lax.stop_gradient(output[..., index]) for output in forced_output(feeder))
        offer = {"q_per_p": feeder.q_per_p[..., index]}
        for part, forced, cost in ("p", p, "gen_cost"), ("q", q, "reactive_cost"):
            offer[f"{part}_min"], offer[f"{part}_max"] = (
                jnp.minimum(-forced, 0),
                jnp.maximum(-forced, 0),
            )
            offer[cost] = -jnp.sign(forced) * self.price
        buses = [feeder.gen_bus[at] for at in self.must_run]
        added = editing.append_generators(feeder.layout, feeder.numbers(), buses, None, offer)
        return dataclasses.replace(feeder, **added)
