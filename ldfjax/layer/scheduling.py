"""The optimal power flow of a horizon, whose periods batteries join."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError
from ldfjax.layer import answers, batteries, directions, elastic, inverters, programs, starts, units
from ldfjax.layer.forests import by_period, forest, to_forest
from ldfjax.layer.options import (
    Backend,
    HasFeeder,
    Model,
    Options,
    check_options,
    feeder_of,
    may_hold,
)
from ldfjax.layer.rows import Rows, rows_of, topology
from ldfjax.layer.screening import Screened, flatten, mend, rounding_of, screen, with_status
from ldfjax.layer.solution import Schedule
from ldfjax.layer.solving import solve_screened
from ldfjax.layer.starts import Start
from ldfjax.network import Feeder, Storage
from ldfjax.network.arrays import Values, as_floats
from ldfjax.network.physics import dispatch_cost
from ldfjax.solver.implicit import optimal_value
from ldfjax.solver.problem import Problem, Unknowns, WarmStart
from ldfjax.solver.status import Status

_TIE_BREAK = 2e-6  # of the price: wear that stops charging and discharging at once for nothing
_BATTERY_SHARE = 0.1  # of the batteries' power, the least that the scale of power may be


def schedule(
    feeder: Feeder | HasFeeder,
    storage: Storage | None = None,
    *,
    hours: Values = None,
    model: Model = "linear",
    backend: Backend = "auto",
    smoothing: ArrayLike = 0.0,
    max_iterations: int = 500,
    start: Schedule | None = None,
) -> Schedule:
    """Find the cheapest dispatch of generators and batteries over a horizon, and its prices.

    The last batch axis is time, and any before it count horizons. Every output can be
    differentiated by every number in `feeder` and `storage`, and by `hours`.

    A battery charges or discharges in a period, and never both. Where doing both would pay, as at
    a negative price, one direction is closed. Prices and derivatives then hold for those
    directions, and `is_global` is false unless no other choice of them can be cheaper.

    Args:
        feeder: with fields of shape `[*horizon, period, ...]` where they vary, or what
            `read_scenarios` returns.
        storage: the batteries. Without any, each period is as in `solve`.
        hours: the length of every period, or `[*horizon, period]`. By default it is 1, or what
            the scenarios say.
        model, backend, max_iterations: as in `solve`.
        smoothing: as in `solve`, with the mean of the periods' scales. It closes no direction.
        start: a schedule of this feeder and these batteries with other numbers, as in `solve`.

    Returns:
        Each period's dispatch and prices, and for each horizon its cost and status.

    Examples:
        >>> day = Feeder.build(
        ...     bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 1.0], branch_from=[1], branch_to=[2],
        ...     r=0.01, x=0.01, gen_bus=[1], gen_cost=[[20.0], [80.0]],
        ... )
        >>> plan = schedule(day, Storage.build(bus=2, power=0.5, energy=2.0))
        >>> print(f"{plan.cost:.2f}", plan.stored[:, 0].round(3))
        70.00 [1.5 1. ]
    """
    feeder, hours = feeder_of(feeder), hours_of(feeder) if hours is None else hours
    options = check_options("schedule", feeder, model, backend, smoothing, max_iterations)
    if not isinstance(storage, Storage | None):
        raise InputError(f"schedule needs a Storage, not a {type(storage).__name__}.")
    hours = as_floats("hours", hours, None, "period", feeder.p_demand.dtype)
    if not may_hold(hours, lambda value: np.all((value > 0) & (value < np.inf))):
        raise InputError("hours must be positive and finite in every period.")
    batch = _batch_shape(feeder, storage, hours)
    sites = np.zeros(0, np.int32) if storage is None else storage.bus_indices(feeder)
    earlier = starts.check(start, Schedule, feeder, batch, len(sites))
    if storage is not None and storage.ids and storage.s_max is not None:
        feeder = inverters.add(feeder, storage)
        earlier = earlier and earlier | {"q_battery": cast(Schedule, start).q_battery}
    given = feeder.numbers(), rows_of(feeder, model, sites.tolist()), hours, smoothing, earlier
    if storage is None or not storage.ids:
        return programs.call(_schedule_apart, options, *given)
    return programs.call(_schedule, options, *given, storage.numbers(), sites)


def hours_of(given: Feeder | HasFeeder) -> Any:
    """The periods' lengths, where the caller does not state them."""
    return cast(HasFeeder, given).hours() if hasattr(given, "feeder") else 1.0


def _batch_shape(feeder: Feeder, storage: Storage | None, hours: Array) -> tuple[int, ...]:
    shapes = {"the feeder": feeder.batch_shape, "hours": hours.shape}
    if storage is not None:
        shapes["the storage"] = storage.batch_shape
    found = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
    try:
        batch = jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"The horizons and periods do not broadcast: {found}.") from None
    if not batch or not batch[-1]:
        raise InputError(
            f"A horizon needs periods, as the last batch axis, but {found}. Give a field such as "
            "p_demand or gen_cost one row for each period."
        )
    return batch


def _screen(
    numbers: dict[str, Array], rows: Rows, hours: Array, options: Options
) -> tuple[Screened, Array]:
    given = screen(numbers, rows, options)
    hours, wrong = mend(hours, lambda x: [(~((x > 0) & (x < jnp.inf)), "")], 1.0)
    return given._replace(valid=given.valid & ~wrong), hours


def _schedule_apart(
    numbers: dict[str, Array],
    rows: Rows,
    hours: Array,
    smoothing: Array,
    start: Start,
    options: Options,
) -> Schedule:
    given, hours = _screen(numbers, rows, hours, options)
    apart = solve_screened(given._replace(dtype=float), rows, smoothing, options, start=start)
    fields = dict(vars(apart))
    ok, status, iterations = (fields.pop(name) for name in ("ok", "status", "iterations"))
    fields.pop("model", None)
    none = jnp.zeros((*ok.shape, 0))
    fields |= dict.fromkeys(("charge", "discharge", "q_battery", "stored", "energy_price"), none)
    fields |= {
        "cost": jnp.sum(hours * jnp.where(ok, fields["cost"], 0.0), axis=-1),
        "is_global": fields["is_global"].all(axis=-1),
        "simultaneous": none.astype(bool),
    }
    # One infeasible period is a proof, but an unbounded one only if the rest can be met.
    is_infeasible = (status == int(Status.INFEASIBLE)).any(axis=-1)
    status = jnp.where(is_infeasible, int(Status.INFEASIBLE), status.max(axis=-1))
    fields = with_status(fields, status, given.valid.all(axis=-1), given.dtype)
    return Schedule(**fields, iterations=iterations.max(axis=-1), model=options.model)


class _Horizon(NamedTuple):
    """A horizon's screened numbers and its scales. Arrays are `[*horizon, period, item]`."""

    feeder: Feeder
    storage: Storage
    hours: Array
    hour: Array  # the unit of time: the mean period, without its derivative
    unit: units.Scales
    gap: Array  # what one unit of smoothing stands for, in currency per hour
    tie_break: Array  # the feigned wear
    is_exact: Array  # whether there is no smoothing
    share: Array  # of the smoothing, for each battery


def _schedule(
    numbers: dict[str, Array],
    rows: Rows,
    hours: Array,
    smoothing: Array,
    start: Start,
    stored_numbers: dict[str, Array],
    battery_bus: Array,
    options: Options,
) -> Schedule:
    (feeder, valid, dtype, rounding), hours = _screen(numbers, rows, hours, options)
    dtype = jnp.result_type(dtype, *(value.dtype for value in stored_numbers.values()))
    batch = jnp.broadcast_shapes(valid.shape, batteries.batch_shape(stored_numbers))
    storage, usable = batteries.screen(stored_numbers, batch)
    hours = jnp.broadcast_to(hours, batch)[..., None]
    horizon = _scaled(feeder, storage, hours, rows, smoothing == 0, options)
    low, high = batteries.limits(horizon.storage)
    valid = (valid & usable & (low.stored <= high.stored).all(axis=-1)).all(axis=-1)

    battery_row, has_inverters = rows.bus_row[battery_bus], horizon.storage.s_max is not None
    if has_inverters:
        feeder, battery_row = horizon.feeder, rows.gen_row[-len(battery_bus) :]
        start = start and inverters.join_start(start, battery_bus)

    grid = units.to_problem(feeder, rows, horizon.unit, smoothing * horizon.gap, rounding, options)
    grid = elastic.soften(grid, feeder, rows, horizon.unit, options)
    problem = _to_problem(horizon, rows, grid, rounding_of(stored_numbers.values()), options)
    warm = _to_warm_start(horizon, rows, grid, start, options) if start else None
    tree = forest(topology(rows), battery_row, batch[-1])
    method = options.method(len(rows.inverter_row), batch[-1])
    problem, at, outcome, is_global = directions.minimise(method, tree, problem, warm)

    fields = _from_unknowns(horizon, rows, grid, by_period(at, batch), options)
    if has_inverters:
        fields = inverters.remove(fields)
    if options.exact:
        value = optimal_value(method, tree, problem, at)
        slope = _cost_slope(horizon, value.reshape(batch[:-1]), fields["discharge"])
        fields["cost"] = answers.with_slope_of(slope, fields["cost"])
    fields["is_global"] = is_global.reshape(batch[:-1])
    return Schedule(
        **with_status(fields, outcome.status.reshape(batch[:-1]), valid, dtype),
        iterations=outcome.iterations.reshape(batch[:-1]).astype("int32"),
        model=options.model,
    )


def _scaled(
    feeder: Feeder, storage: Storage, hours: Array, rows: Rows, is_exact: Array, options: Options
) -> _Horizon:
    """One scale for the whole horizon, so that a night of no demand or a free hour sets none."""
    mean_hours = hours.mean(axis=-2, keepdims=True)
    hour = jax.lax.stop_gradient(mean_hours)
    power, price = (x * jnp.ones_like(hours) for x in units.power_and_price(feeder, rows))
    own_power = power.mean(axis=-2, keepdims=True)
    usable = batteries.usable_power(storage, mean_hours).sum(axis=-1, keepdims=True)
    power = jnp.maximum(power, _BATTERY_SHARE * usable)
    power, price = power.mean(axis=-2, keepdims=True), price.mean(axis=-2, keepdims=True)
    unit = units.scales(feeder, rows, power, price, options)
    storage = batteries.with_first_unit(storage, unit.power, hour)
    if storage.s_max is not None:
        feeder = inverters.sized(feeder, storage.s_max, unit.power)
    gap = own_power * price * (mean_hours / hour)
    share = jnp.ones_like(storage.power)
    if not options.exact:
        share = jnp.where(is_exact, share, batteries.smoothing_share(storage, own_power, hours))
        storage = batteries.with_useful_power(storage, unit.power, hours, is_exact)
    return _Horizon(feeder, storage, hours, hour, unit, gap, _TIE_BREAK * price, is_exact, share)


def _to_problem(
    horizon: _Horizon, rows: Rows, grid: Problem, rounding: float, options: Options
) -> Problem:
    _, storage, hours, hour, unit = horizon[:5]
    worn = dataclasses.replace(storage, wear_cost=storage.wear_cost + horizon.tie_break)
    span = grid.offers.span[..., :1]
    extra = batteries.to_offers(worn, rows, unit, hour, span, horizon.share, rounding)
    offers, weight = jax.tree.map(units.join, grid.offers, extra), hours / hour
    offers = offers._replace(cost=offers.cost * weight, curvature=offers.curvature * weight)
    parts = grid.buses, offers, batteries.to_balances(storage, hours, unit.power, hour)
    share = units.barrier_degree(rows, options) / units.barrier_degree(
        rows, options, extra.cost.shape[-1]
    )
    barrier = flatten(share * grid.barrier[..., 0, :], hours.shape[:-2])
    return Problem._make([*to_forest(parts, hours.shape[:-1]), barrier])


def _to_warm_start(
    horizon: _Horizon, rows: Rows, grid: Problem, start: Any, options: Options
) -> WarmStart:
    warm = starts.to_warm_start(
        start, horizon.feeder, rows, grid.buses, _per_hour(horizon), options
    )
    warm = batteries.join_start(warm, start, horizon.unit, horizon.hour)
    warm = starts.usable(to_forest(warm, horizon.hours.shape[:-1]))
    return warm._replace(is_given=warm.is_given.min(axis=-1, keepdims=True))


def _from_unknowns(
    horizon: _Horizon, rows: Rows, grid: Problem, at: Unknowns, options: Options
) -> dict[str, Array]:
    feeder, storage, hours, hour, unit = horizon[:5]
    generated, stored = jnp.split(at.offers.output, [grid.offers.cost.shape[-1]], axis=-1)
    at = at._replace(offers=at.offers._replace(output=generated))
    fields = answers.from_unknowns(feeder, rows, grid, at, _per_hour(horizon), options)
    fields |= batteries.from_outputs(storage, stored, unit.power, hour, horizon.is_exact)
    wear = jnp.sum(storage.wear_cost * fields["discharge"], axis=-1)
    hourly = dispatch_cost(feeder, fields["p_gen"], fields["q_gen"]) + feeder.fixed_cost + wear
    hourly += elastic.penalty(grid, at, rows, unit)
    cost = jnp.sum(hours[..., 0] * hourly, axis=-1)
    return fields | {"cost": cost, "energy_price": at.energy_price * unit.price}


def _cost_slope(horizon: _Horizon, value: Array, discharge: Array) -> Array:
    """The solver's optimal value as a cost, without the feigned wear."""
    feeder, _, hours, hour, unit = horizon[:5]
    feigned = jnp.sum(horizon.tie_break * jax.lax.stop_gradient(discharge), axis=-1)
    fixed = jnp.sum(hours[..., 0] * (feeder.fixed_cost - feigned), axis=-1)
    return value * (unit.power * unit.price * hour)[..., 0, 0] + fixed


def _per_hour(horizon: _Horizon) -> units.Scales:
    """The solver's prices are per period, and so follow its length."""
    return horizon.unit._replace(price=horizon.unit.price / (horizon.hours / horizon.hour))
