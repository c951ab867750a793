"""Where to build batteries, and how large.

A day's cost is convex in each battery's power and energy, since both enter its limits linearly. So
the days are the subproblems of the same Benders decomposition, each solved by `schedule`. That
holds only until `schedule` must keep a battery from charging and discharging at once, and the bound
is then an estimate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.layer import Model, Schedule, schedule
from ldfjax.network import Feeder, Storage
from ldfjax.network.batches import on_host, probabilities, take
from ldfjax.network.layout import Label
from ldfjax.planning.capacity import candidate_buses, outlets, per_item, priced_region
from ldfjax.planning.descent import minibatches, quiet
from ldfjax.planning.operation import Investment, Outcomes, Study, outcomes
from ldfjax.planning.plans import Plan, best_plan
from ldfjax.planning.scenarios import (
    Shedding,
    Vector,
    as_count,
    as_numbers,
    check_scenarios,
    peak_demand,
)

_FIRST_UNIT = 2e-6  # of the peak demand


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class StoragePlan(Plan):
    """A `Plan` of batteries. Its `added_capacity` is their power, and its scenarios are days.

    Attributes:
        storage: a battery for each candidate, ready for `ldfjax.schedule`. Its `power` (MW) and
            `energy` (MWh) are zero at a site that does not pay.
    """

    storage: Storage


def size_storage(
    days: Feeder,
    buses: Sequence[Label],
    power_cost: ArrayLike,
    energy_cost: ArrayLike,
    *,
    hours: ArrayLike = 1.0,
    efficiency: ArrayLike = 1.0,
    wear_cost: ArrayLike = 0.0,
    self_discharge: ArrayLike = 0.0,
    duration: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    budget: float | None = None,
    max_power: ArrayLike = np.inf,
    max_energy: ArrayLike = np.inf,
    shed_price: float | None = None,
    drop_failed: bool = False,
    tolerance: float = 1e-3,
    steps: int = 100,
    batch_size: int = 16,
    seed: int = 0,
    model: Model = "linear",
    on_progress: Callable[[str], None] | None = None,
) -> StoragePlan:
    """Choose the MW and MWh to build at each site, for the least cost per hour plus investment.

    A battery starts each day half full, and ends it with no less than if it had stood idle. Every
    number of a battery is one for all candidates, or one for each.

    Args:
        days: a feeder with the batch axes `[*day, period]`. A day may have any length.
        buses: the candidates' buses. List a bus twice to offer it two technologies.
        power_cost: per MW and hour. `inf` rules a candidate out.
        energy_cost: per MWh and hour.
        hours: `[*day, period]` or a number, the length of each period.
        efficiency, wear_cost, self_discharge: as in `ldfjax.Storage.build`.
        duration: hours at full power, if a battery's energy is tied to its power.
        weights: `[*day]`, how often each day occurs. By default they are equal.
        max_power, max_energy: the most MW and MWh to build at a site.
        batch_size: the number of days in a step of the descent.
        budget, shed_price, drop_failed, tolerance: as in `upgrade_lines`.
        steps, seed, model, on_progress: likewise.

    Returns:
        The plan, with its batteries in `storage`.

    Raises:
        InputError: as in `upgrade_lines`, or if every further battery pays for itself.

    Examples:
        Power costs 20 for two hours and then 80 for two. A battery can move the 2 MWh that the dear
        hours draw. It starts half full, so it needs 4 MWh:

        >>> day = Feeder.build(
        ...     bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 1.0],
        ...     branch_from=[1], branch_to=[2], r=0.001, x=0.001,
        ...     gen_bus=[1], gen_cost=[[20.0], [20.0], [80.0], [80.0]],
        ... )
        >>> plan = size_storage(day, [2], power_cost=2.0, energy_cost=3.0)
        >>> print(f"{plan.storage.power[0]:.1f} MW, {plan.storage.energy[0]:.1f} MWh")
        1.0 MW, 4.0 MWh
    """
    days, hours, shares = _in_rows(days, hours, weights)
    buses = candidate_buses(buses)
    owners = [f"the candidate at bus {bus}" for bus in buses]

    def each(**given: Any) -> list[Vector]:
        return [per_item(name, values, owners) for name, values in given.items()]

    kind = {"efficiency": efficiency, "wear_cost": wear_cost, "self_discharge": self_discharge}
    kind = dict(zip(kind, each(**kind), strict=True))
    batteries = Storage.build(bus=buses, power=0.0, energy=0.0, **kind)
    size = outlets(days)[batteries.bus_indices(days)] / 4
    cost = each(power_cost=power_cost, energy_cost=energy_cost)
    upper = each(max_power=max_power, max_energy=max_energy)
    if duration is None:
        allowed = np.tile(np.isfinite(cost).all(axis=0), 2)
        region = priced_region(np.ravel(cost), np.where(allowed, np.ravel(upper), 0), budget)
        scale = np.append(size, size * min(4.0, hours.sum(axis=1).mean() / 2))
    else:
        [duration] = each(duration=duration)
        if not (np.isfinite(duration) & (duration > 0)).all():
            raise InputError(f"duration must be positive and finite, in hours: {duration}.")
        most = np.minimum(upper[0], upper[1] / duration)
        region, scale = priced_region(cost[0] + duration * cost[1], most, budget), size
    region = region._replace(scale=np.where(region.upper > 0, scale.clip(max=region.upper), scale))

    candidates = on_host(_Candidates(batteries, duration), days.p_demand.dtype)
    investment = Investment(_unchanged, Shedding.of(days, shed_price, model), model)
    batch_size, say = as_count("batch_size", batch_size), on_progress or quiet
    study: Study = _Days(
        days,
        shares,
        investment,
        batch_size,
        say,
        hours,
        candidates,
        _FIRST_UNIT * peak_demand(days),
    )
    study, before = study.begin(len(region.cost), drop_failed)
    batches = minibatches(study.weights, steps, batch_size, seed)
    plan = best_plan(study, before, region, batches, tolerance)
    storage = candidates.sized(plan.added_capacity, hours.sum(axis=1).max())
    if not np.any(batteries.self_discharge):
        storage = storage.replace(final=None)  # so that it follows a change of `energy`
    plan = replace(plan, added_capacity=plan.added_capacity[: len(buses)])
    return StoragePlan(**vars(plan), storage=jax.device_put(storage))


def _in_rows(days: Feeder, hours: Any, weights: Any) -> tuple[Feeder, Vector, Vector]:
    """The feeder and the hours as `[day, period]`, and each day's share of all time."""
    if not (shape := check_scenarios(days)):
        raise InputError(
            "days needs a period axis, as in feeder.replace(p_demand=[day, period, bus]). "
            "In a single period a battery can do nothing."
        )
    rows, hours = (math.prod(shape[:-1]), shape[-1]), as_numbers("hours", hours)
    try:
        hours = np.broadcast_to(hours, shape).reshape(rows)
    except ValueError:
        raise InputError(f"hours has shape {hours.shape}, but the days have {shape}.") from None
    if not (np.isfinite(hours) & (hours > 0)).all():
        raise InputError("hours must be positive and finite.")
    time = probabilities(weights, shape[:-1]) * hours.sum(axis=1)
    return take(days, np.arange(hours.size).reshape(rows)), hours, time / time.sum()


class _Candidates(NamedTuple):
    """The capacity holds each one's power and then, unless it has a `duration`, its energy."""

    batteries: Storage
    duration: Any

    def sized(self, capacity: Any, day_length: Any) -> Storage:
        count = len(self.batteries.ids)
        power = capacity[..., :count]
        energy = capacity[..., count:] if self.duration is None else power * self.duration
        # Were it to make up for self-discharge, energy with too little power would be infeasible.
        kept = (1 - self.batteries.self_discharge) ** day_length
        final = (kept * energy / 2).astype(energy.dtype)
        if power.ndim > 1:  # one row for each day
            power, energy = power[:, None], energy[:, None]
        return replace(self.batteries, power=power, energy=energy, final=final)


@dataclass(frozen=True, eq=False)
class _Days(Study):
    """A study whose scenarios are horizons. Each counts by its means over time."""

    hours: Vector
    candidates: _Candidates
    least: float  # MW or MWh

    def solve(self, capacity: Vector, index: NDArray[np.intp]) -> Outcomes:
        periods = self.hours.shape[1]
        days = take(self.scenarios, index[:, None] * periods + np.arange(periods))
        hours = self.hours[index].astype(capacity.dtype)
        # At zero size the duals are not unique, so follow the tangent of the first unit back there.
        sized = np.maximum(capacity, self.least)
        given = self.investment, self.candidates, sized, days, hours
        found = self.starts.solve(_operate, *given, index=index, afresh=not capacity.any())
        found = jax.device_get(found)
        return found._replace(cost=found.cost + found.slope @ (capacity - sized))


def _unchanged(feeder: Feeder, capacity: Array) -> Feeder:
    return feeder


@jax.jit
def _operate(
    investment: Investment,
    candidates: _Candidates,
    capacity: Array,
    days: Feeder,
    hours: Array,
    start: Schedule | None,
) -> tuple[Outcomes, Schedule]:
    length = hours.sum(axis=1, keepdims=True)

    def run(capacities: Array) -> Any:
        storage = candidates.sized(capacities, length)
        feeder = investment.shedding(days)
        return schedule(feeder, storage, hours=hours, model=investment.model, start=start)

    def mean(values: Array) -> Array:
        return jnp.einsum("dt,dt...->d...", hours / length, values)

    each, result = outcomes(run, capacity, days, investment)
    means = Outcomes(
        status=each.status,
        cost=each.cost / length[:, 0],
        slope=each.slope / length,
        price_p=mean(each.price_p),
        bill=mean(each.bill),
        sheds=each.sheds.any(axis=1),
        shed=mean(each.shed),
        overload=each.overload.max(axis=1),
        is_global=each.is_global,
    )
    return means, result
