"""What can be built: line ratings and generators."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError, branch_title
from ldfjax.layer import Model
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.batches import chunks, on_host
from ldfjax.network.layout import Label
from ldfjax.planning.descent import Region, minibatches
from ldfjax.planning.operation import Pass, Study
from ldfjax.planning.plans import Plan, best_plan
from ldfjax.planning.scenarios import Vector, as_numbers, check_scenarios, peak_demand


def upgrade_lines(
    scenarios: Feeder,
    upgrade_cost: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    budget: float | None = None,
    max_capacity: ArrayLike = np.inf,
    shed_price: float | None = None,
    drop_failed: bool = False,
    tolerance: float = 1e-3,
    steps: int = 200,
    batch_size: int = 64,
    seed: int = 0,
    model: Model = "linear",
    on_progress: Callable[[str], None] | None = None,
) -> Plan:
    """Choose the MVA to add to each rating, for the least mean cost per hour plus investment.

    Args:
        scenarios: a batched feeder.
        upgrade_cost: per MVA and hour, for all branches or for each. `inf` rules a branch out.
        weights: `[*batch]`, in any unit, such as hours. By default they are equal.
        budget: the most that the investment may cost per hour.
        max_capacity: the most MVA to add, for all branches or for each.
        shed_price: per MWh of demand that is shed. By default it is 100 times the dearest offer.
        drop_failed: leave out the scenarios that cannot be solved even with shedding.
        tolerance: stop once the gap is this share of the saving, and of the investment too.
        steps, batch_size, seed: of the descent, whose plan Benders decomposition then refines.
        model: "linear" or "ac". In AC the lower bound is unproven.
        on_progress: called now and then with a few words on how far it has come.

    Returns:
        The plan, with `added_capacity` in MVA for each branch.

    Raises:
        InputError: if a scenario cannot be solved even with shedding, unless it is dropped.

    Examples:
        A line of 1 MVA feeds a town whose own plant asks 50 more per MWh than the grid. A second
        MVA would always be used, and a third only half of the time, which does not repay 30:

        >>> town = Feeder.build(
        ...     bus_ids=[1, 2], slack_bus=1, p_demand=[[0.0, 2.0], [0.0, 3.0]],
        ...     branch_from=[1], branch_to=[2], r=0.001, x=0.001, flow_limit=1.0,
        ...     gen_bus=[1, 2], gen_cost=[20.0, 70.0],
        ... )
        >>> plan = upgrade_lines(town, upgrade_cost=30.0)
        >>> print(plan.added_capacity.round(2), round(plan.saving, 1))
        [1.] 20.0
    """
    study = Study.of(scenarios, weights, add_ratings, shed_price, model, batch_size, on_progress)
    region = region_of_lines(study.scenarios, upgrade_cost, max_capacity, budget)
    study, before = study.begin(len(region.cost), drop_failed)
    unlimited = study.run(region.upper)
    region = scaled_to_overloads(region, study, unlimited)
    batches = minibatches(study.weights, steps, batch_size, seed)
    useful = np.inf if has_losses(model) else _worst_overloads(study.scenarios)
    return best_plan(study, before, region, batches, tolerance, unlimited=unlimited, useful=useful)


def size_generators(
    scenarios: Feeder,
    buses: Sequence[Label],
    investment_cost: ArrayLike,
    *,
    availability: ArrayLike = 1.0,
    running_cost: ArrayLike = 0.0,
    reactive_range: ArrayLike = 0.0,
    s_max: ArrayLike = np.inf,
    weights: ArrayLike | None = None,
    budget: float | None = None,
    max_capacity: ArrayLike = np.inf,
    shed_price: float | None = None,
    drop_failed: bool = False,
    tolerance: float = 1e-3,
    steps: int = 200,
    batch_size: int = 64,
    seed: int = 0,
    model: Model = "linear",
    on_progress: Callable[[str], None] | None = None,
) -> Plan:
    """Choose the MW to build at each candidate site. A site that does not pay gets none.

    Args:
        scenarios: a batched feeder.
        buses: the candidates' buses. List a bus twice to offer it two technologies.
        investment_cost: per MW and hour, for all candidates or for each.
        availability: the share of its capacity that a candidate can give, with the axes
            (*scenario, candidate). For one profile that all share, pass `profile[:, None]`.
        running_cost: per MWh, with the same axes.
        reactive_range: the MVAr that a candidate can give or take per MW built, likewise.
        s_max: the MVA of its inverter per MW built, likewise.
        max_capacity: the most MW to build, for all candidates or for each.
        weights, budget, shed_price, drop_failed, tolerance: as in `upgrade_lines`.
        steps, batch_size, seed, model, on_progress: likewise.

    Returns:
        The plan, with `added_capacity` in MW for each candidate.

    Raises:
        InputError: as in `upgrade_lines`, or if every further MW pays for itself.
    """
    buses, batch = candidate_buses(buses), check_scenarios(scenarios)
    per_megawatt = {
        name: _per_candidate(name, values, (*batch, len(buses)))
        for name, values in [
            ("availability", availability),
            ("running_cost", running_cost),
            ("reactive_range", reactive_range),
            ("s_max", s_max),
        ]
    }
    offered = scenarios.add_generator(
        buses,
        label=[f"candidate {number}" for number in range(len(buses))],
        cost=per_megawatt["running_cost"],
        p_max=per_megawatt["availability"],
        q_min=-per_megawatt["reactive_range"],
        q_max=per_megawatt["reactive_range"],
        s_max=per_megawatt["s_max"],
    )
    study = Study.of(offered, weights, _size_candidates, shed_price, model, batch_size, on_progress)
    owners = [f"the candidate at bus {bus}" for bus in buses]
    cost = per_item("investment_cost", investment_cost, owners)
    region = priced_region(cost, per_item("max_capacity", max_capacity, owners), budget)
    region = region._replace(scale=_first_sizes(study.scenarios, region.upper))
    study, before = study.begin(len(buses), drop_failed)
    batches = minibatches(study.weights, steps, batch_size, seed)
    return best_plan(study, before, region, batches, tolerance)


def candidate_buses(buses: Sequence[Label]) -> list[Label]:
    listed = list(buses) if np.ndim(buses) else [buses]
    if not listed:
        raise InputError("There are no candidate buses to build at.")
    return listed  # type: ignore[return-value]


def add_ratings(feeder: Feeder, capacity: Array) -> Feeder:
    return feeder.replace(flow_limit=feeder.flow_limit + capacity)


def region_of_lines(
    scenarios: Feeder, upgrade_cost: ArrayLike, max_capacity: ArrayLike, budget: float | None
) -> Region:
    """Check the user's costs and limits. A line with no rating has nothing to upgrade."""
    if not scenarios.branch_ids:
        raise InputError("The feeder has no lines to upgrade.")
    owners = [branch_title(label) for label in scenarios.branch_ids]
    cost = per_item("upgrade_cost", upgrade_cost, owners)
    region = priced_region(cost, per_item("max_capacity", max_capacity, owners), budget)
    rated = np.isfinite(_over_scenarios(scenarios.flow_limit).min(axis=0))
    return region._replace(upper=np.where(rated, region.upper, 0))


def scaled_to_overloads(region: Region, study: Study, unlimited: Pass) -> Region:
    """Take each line's scale from what it would carry if every rating were raised in full."""
    rating = _over_scenarios(study.scenarios.flow_limit).min(axis=0)
    demand = peak_demand(study.scenarios)
    scale = np.maximum(unlimited.overload, 0.1 * np.clip(rating, 0.01 * demand, demand))
    return region._replace(scale=scale)


def _worst_overloads(scenarios: Feeder) -> Vector:
    """The most by which any dispatch could overload each line, if there are no losses."""
    tree, worst = scenarios.tree, np.zeros(len(scenarios.branch_ids))

    def most_flow(demand: Any, shunt: Any, least: Any, most: Any) -> Vector:
        def below(sign: float, at_generators: Vector) -> Vector:
            # Shedding only brings a demand nearer to zero, and a shunt stays.
            total = np.zeros((count, len(tree.parent))) + np.maximum(sign * demand, 0)
            each = np.where(scenarios.is_shedding, 0, np.maximum(at_generators, 0))
            np.add.at(total.T, tree.gen_bus, np.broadcast_to(each, (count, each.shape[-1])).T)
            return tree.subtree_sum(total + np.maximum(sign * shunt, 0))[:, tree.downstream]

        return np.maximum(below(1, -least), below(-1, most))

    for chunk in chunks(scenarios, 256):
        some, count = on_host(chunk.scenarios, float), chunk.scenarios.batch_shape[0]
        tied = [some.q_per_p * np.where(some.q_per_p, p, 0) for p in (some.p_min, some.p_max)]
        least = np.minimum(some.q_min, 0) + np.minimum(np.minimum(tied[0], tied[1]), 0)
        most = np.maximum(some.q_max, 0) + np.maximum(np.maximum(tied[0], tied[1]), 0)
        p = most_flow(some.p_demand, some.shunt_p, some.p_min, some.p_max)
        q = most_flow(some.q_demand, some.shunt_q, least, most)
        with np.errstate(invalid="ignore"):  # no limit on the flow, and none on the line
            worst = np.fmax(worst, np.fmax.reduce(np.hypot(p, q) - some.flow_limit))
    return worst


def _size_candidates(feeder: Feeder, capacity: Array) -> Feeder:
    """The last generators are the candidates, and hold their limits per MW built."""
    count = capacity.shape[-1]

    def sized(limit: Array) -> Array:
        limit = jnp.broadcast_to(limit, (*feeder.batch_shape, limit.shape[-1]))
        own, unlimited = limit[..., -count:], jnp.isinf(limit[..., -count:])
        own = jnp.where(unlimited, own, jnp.where(unlimited, 0, own) * capacity)
        return jnp.concatenate([limit[..., :-count], own], axis=-1)

    limits = "p_max", "q_min", "q_max", "s_max"
    return feeder.replace(**{name: sized(getattr(feeder, name)) for name in limits})


def _first_sizes(offered: Feeder, upper: Vector) -> Vector:
    peak = _over_scenarios(offered.p_max).max(axis=0)[-len(upper) :]
    size = outlets(offered)[offered.tree.gen_bus[-len(upper) :]] / np.where(peak > 0, peak, 1) / 4
    return np.where(upper > 0, np.minimum(size, upper), size)


def outlets(scenarios: Feeder) -> Vector:
    """About the MW that each bus could sell: the demand below it, and what its line can export."""
    tree, demand = scenarios.tree, peak_demand(scenarios)
    below = tree.subtree_sum(abs(_over_scenarios(scenarios.p_demand)).max(axis=0))
    rating = np.append(_over_scenarios(scenarios.flow_limit).min(axis=0), np.inf)
    return np.clip(below + rating[tree.feeding_branch], 0.01 * demand, demand)


def priced_region(cost: Vector, upper: Vector, budget: float | None) -> Region:
    """What may be built. An item that costs `inf` may not."""
    if budget is not None and not budget >= 0:
        raise InputError(f"The budget must be a number, and cannot be negative: {budget}.")
    allowed = np.isfinite(cost)
    return Region(
        scale=np.ones(len(cost)),
        lower=np.zeros(len(cost)),
        upper=np.where(allowed, upper, 0),
        cost=np.where(allowed, cost, 0),
        budget=np.inf if budget is None else float(budget),
    )


def per_item(name: str, values: ArrayLike, owners: list[str]) -> Vector:
    values = as_numbers(name, values)
    if values.shape not in ((), (1,), (len(owners),)):
        raise InputError(f"{name} has shape {values.shape}, but needs 1 or {len(owners)} entries.")
    values = np.broadcast_to(values, len(owners))
    for index in np.flatnonzero(~(values >= 0)):
        raise InputError(f"{name} is {values[index]:g} for {owners[index]}, but must be 0 or more.")
    return values


def _per_candidate(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Vector:
    values = as_numbers(name, values)
    try:
        np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {values.shape}, which does not fit (*scenario, candidate) = "
            f"{shape}. For one profile that all candidates share, pass profile[:, None]."
        ) from None
    if not (np.isfinite(values) | (name == "s_max") & (values == np.inf)).all():
        raise InputError(f"{name} must be finite.")
    if name != "running_cost" and (values < 0).any():
        raise InputError(f"{name} cannot be negative, but holds {values.min():g}.")
    return values


def _over_scenarios(field: Array) -> Vector:
    *batch, items = np.shape(field)
    return np.asarray(field).reshape(math.prod(batch), items)
