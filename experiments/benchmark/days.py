"""The benchmark's tables on horizons. Each function's docstring is its table's title."""

import multiprocessing
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple, cast

import cvxpy as cp
import jax
import numpy as np

import ldfjax
from experiments.agreement.conditions import broken_in_schedule, worst
from experiments.benchmark.measure import (
    Rows,
    best_time,
    best_times_in_turn,
    figure,
    memory_bytes,
    print_table,
)
from experiments.benchmark.moreau_batch import MoreauBatch
from experiments.benchmark.workload import STANDARD
from experiments.feeders import random_feeder
from experiments.oracle.convex import Program
from experiments.oracle.inputs import horizons
from ldfjax import Feeder
from ldfjax.io.stock import solar_day
from ldfjax.layer import Model
from ldfjax.network import Storage

_VARIANTS = [(24, 6), (96, 6), (24, 30), (24, 100)]  # periods and batteries


class Fleet(NamedTuple):
    """A day of case69_solar with many batteries, or of a feeder with twice as many buses."""

    size: int = 1000
    periods: int = 24
    vehicles: bool = False
    own_buses: bool = False
    inverters: bool = False
    negative_prices: bool = False
    model: Model = "linear"

    def __str__(self) -> str:
        parts = [f"{self.size:,} {'vehicles' if self.vehicles else 'batteries'}"]
        parts += [f"{self.periods} periods"] * (self.periods != 24)
        parts += ["each on its own bus"] * self.own_buses + ["with inverters"] * self.inverters
        parts += ["at negative prices"] * self.negative_prices + ["in AC"] * (self.model == "ac")
        return ", ".join(parts)

    def build(self) -> tuple[Feeder, Storage]:
        feeder, storage = standard_days("case69_solar", 1, self.periods, self.size)
        feeder, rng = jax.device_get(feeder.select(0)), np.random.default_rng(1)
        grid_price = np.array(feeder.gen_cost[:, :1])
        if self.negative_prices:
            grid_price[grid_price < np.quantile(grid_price, 0.2)] -= 60.0
        if self.own_buses:
            level = feeder.p_demand.sum(axis=1, keepdims=True)
            base, level = (
                random_feeder(0, 2 * self.size, generator_share=0.05),
                level / level.max(),
            )
            feeder = base.replace(p_demand=level * base.p_demand, q_demand=level * base.q_demand)
            power = 0.3 * float(base.p_demand.sum()) / self.size
            bus = rng.choice(base.bus_ids[1:], self.size, replace=False)
            storage = Storage.build(
                bus=bus, power=power, energy=3 * power, efficiency=0.95, wear_cost=2.0
            )
        is_grid = np.array(feeder.gen_bus) == feeder.slack_bus
        feeder = feeder.replace(gen_cost=np.where(is_grid, grid_price, feeder.gen_cost))
        if self.vehicles:
            storage = _as_vehicles(storage, self.periods, rng)
        if self.inverters:
            storage = storage.replace(s_max=1.1 * storage.power.reshape(-1, self.size).max(axis=0))
        return feeder, storage


_FLEETS = [
    *(Fleet(100), Fleet(), Fleet(vehicles=True), Fleet(periods=96)),
    *(Fleet(own_buses=True), Fleet(inverters=True), Fleet(negative_prices=True), Fleet(model="ac")),
]


def standard_days(name: str, count: int, periods: int, batteries: int) -> tuple[Feeder, Storage]:
    """A batch `[day, period]` around the day of case69_solar, with demand drawn for each bus.

    case141_der takes that day's prices and its shape of demand. Batteries other than that day's
    own six are spread evenly over the buses with demand, and have the same power and energy in all.
    """
    day, storage = solar_day()
    feeder = jax.device_get(day.select(np.arange(periods) * 24 // periods))
    if name != "case69_solar":
        base, level = ldfjax.load(name), feeder.p_demand.sum(axis=1, keepdims=True)
        level = 0.85 * level / level.max()  # its ratings leave little room above its own demand
        feeder = base.replace(
            p_demand=level * base.p_demand,
            q_demand=level * base.q_demand,
            gen_cost=np.where(np.arange(len(base.gen_ids)), base.gen_cost, feeder.gen_cost[:, :1]),
        )
    if name != "case69_solar" or batteries != len(storage.bus):
        loads = np.array(feeder.bus_ids)[np.flatnonzero(feeder.p_demand[0])]
        storage = Storage.build(
            bus=loads[np.linspace(0, len(loads) - 1, batteries).astype(int)],
            power=float(storage.power.sum()) / batteries,
            energy=float(storage.energy.sum()) / batteries,
            efficiency=0.95,
            wear_cost=2.0,
        )
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (count, *feeder.p_demand.shape))
    demand = {name: noise * np.asarray(getattr(feeder, name)) for name in ("p_demand", "q_demand")}
    return feeder.replace(**demand), storage


def _as_vehicles(storage: Storage, periods: int, rng: np.random.Generator) -> Storage:
    """No two are alike. Each stays for 8 to 14 hours, and must leave fuller than it came."""
    count, hour = len(storage.bus), 24 / periods * np.arange(periods)[:, None]
    power = np.asarray(storage.power) * rng.uniform(0.5, 1.5, count)
    energy, stay = power * rng.uniform(4, 8, count), rng.uniform(8, 14, count)
    arrival = rng.uniform(0, 24 - stay)
    return storage.replace(
        power=power * ((arrival <= hour) & (hour < arrival + stay)),
        discharge_power=np.where(rng.random(count) < 0.5, power, 0.0),
        energy=energy,
        initial=energy * rng.uniform(0.2, 0.5, count),
        final=energy * rng.uniform(0.6, 0.9, count),
        efficiency=rng.uniform(0.9, 0.97, count),
        wear_cost=rng.uniform(1, 5, count),
    )


def _gradient(schedule: Any, feeder: Feeder, storage: Storage) -> Any:
    """That of the dispatch's cost by the demand. Unlike that of `cost`, it takes a solve."""

    def cost_of_dispatch(p_demand: jax.Array, feeder: Feeder, storage: Storage) -> jax.Array:
        plan = schedule(feeder.replace(p_demand=p_demand), storage)
        return (plan.p_gen * feeder.gen_cost).sum() + (plan.discharge * storage.wear_cost).sum()

    return partial(jax.jit(jax.grad(cost_of_dispatch)), feeder.p_demand, feeder, storage)


def days(args: Namespace) -> None:
    """Days with batteries"""
    header = [f"ms per day, {args.days} at once", "ldfjax", "Moreau", "Speed-up"]
    header += ["Cost differs by", "Prices differ by"]
    rows = (row for size in _VARIANTS for name in STANDARD for row in _day_rows(name, *size, args))
    print_table(header, rows)


def _day_rows(name: str, periods: int, batteries: int, args: Namespace) -> Rows:
    feeder, storage = standard_days(name, args.days, periods, batteries)
    hours = 24 / periods
    schedule = partial(ldfjax.schedule, hours=hours, backend=args.backends[0])

    def times(ours: float, theirs: float) -> list[str]:
        return [*(figure(1e3 * t / args.days) for t in (ours, theirs)), f"{figure(theirs / ours)}×"]

    def apart(prices: Any) -> str:
        gaps = abs(prices - theirs.price_p) / np.max(feeder.gen_cost)
        return "{:.0e} ({:.0e})".format(*np.quantile(gaps, [0.5, 0.99]))

    peer = MoreauBatch(horizons(feeder, storage, hours)[1])
    race = partial(best_times_in_turn, seconds=args.seconds / 2, turns=2)
    forward = partial(jax.jit(schedule), feeder, storage)
    (our_time, ours), (their_time, theirs) = race([forward, peer.solve])
    cost = f"{np.max(abs(ours.cost / theirs.cost - 1)):.0e}"
    label = f"{name}, {periods} periods, {batteries} batteries"
    yield [label, *times(our_time, their_time), cost, apart(ours.price_p)]
    if (periods, batteries) == _VARIANTS[0]:
        gradient = _gradient(schedule, feeder, storage)
        (our_time, our_slopes), (their_time, their_slopes) = race([gradient, peer.gradient])
        both = f"ours {apart(our_slopes)}, Moreau's {apart(their_slopes)}"
        yield [f"{label}, with the gradient", *times(our_time, their_time), "", both]


def year(args: Namespace) -> None:
    """One long horizon"""
    header = [f"{24 * args.year:,} hours, 6 batteries", "Seconds", "Iterations", "µs per period"]
    header += ["Over one day's", "Peak memory, GB", "Constraints broken by"]
    _print_apart(header, partial(_year_row, args), STANDARD)


def _print_apart(header: list[str], row: Any, cases: Any) -> None:
    """Measure each row in a fresh process, so that the peak of memory is its own."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        print_table(header, pool.map(row, cases))


def _year_row(args: Namespace, name: str) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    feeder, storage = standard_days(name, args.year, 24, 6)
    schedule = jax.jit(partial(ldfjax.schedule, backend=args.backends[0]))
    one_day = best_time(partial(schedule, feeder.select(0), storage), args.seconds / 4)[0] / 24
    feeder = feeder.select(np.divmod(np.arange(24 * args.year), 24))
    best, plan = best_time(partial(schedule, feeder, storage), args.seconds / 4)
    peak = memory_bytes("VmHWM") / 1e9
    each = best / (24 * args.year)
    error = worst(broken_in_schedule(feeder, storage, 1.0, plan, "linear"))
    cells = figure(best), str(plan.iterations), figure(1e6 * each), f"{figure(each / one_day)}×"
    return [name, *cells, figure(peak), f"{error:.0e}"]


def fleets(args: Namespace) -> None:
    """One day with a fleet"""
    header = ["", "Seconds", "With the gradient", "Iterations", "Peak memory, GB"]
    header += ["Constraints broken by", "Clarabel's own seconds", "Speed-up", "Cost differs by"]
    _print_apart(header, partial(_fleet_row, args), _FLEETS)


def _fleet_row(args: Namespace, fleet: Fleet) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    (feeder, storage), hours = fleet.build(), 24 / fleet.periods
    schedule = partial(ldfjax.schedule, hours=hours, model=fleet.model, backend=args.backends[0])
    calls = partial(jax.jit(schedule), feeder, storage), _gradient(schedule, feeder, storage)
    (ours, plan), (with_gradient, _) = best_times_in_turn(calls, args.seconds / 2, turns=2)
    peak = memory_bytes("VmHWM") / 1e9
    at_buses = np.equal.outer(storage.bus, feeder.bus_ids)  # the check knows no inverters
    helped = feeder.replace(q_demand=feeder.q_demand - np.asarray(plan.q_battery) @ at_buses)
    error = worst(broken_in_schedule(helped, storage, hours, plan, fleet.model))
    cells = [str(fleet), figure(ours), figure(with_gradient), str(plan.iterations), figure(peak)]
    cells.append(f"{error:.0e}")
    is_plain = not (fleet.inverters or fleet.negative_prices or fleet.model == "ac")
    if args.skip_slow_peers or not is_plain or fleet.periods > 24:
        return [*cells, "", "", ""]
    peer = Program(horizons(feeder, storage, hours)[1][0])
    cost = peer.problem.solve(cp.CLARABEL) * peer.power_unit * peer.price_unit
    theirs = cast(float, peer.problem.solver_stats.solve_time)
    return [*cells, figure(theirs), f"{figure(theirs / ours)}×", f"{abs(plan.cost / cost - 1):.0e}"]
