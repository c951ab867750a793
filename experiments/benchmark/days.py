"""The benchmark's tables on horizons. Each function's docstring is its table's title."""

import multiprocessing
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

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
from experiments.oracle.inputs import horizons
from ldfjax import Feeder
from ldfjax.io.stock import solar_day
from ldfjax.network import Storage

_VARIANTS = [(24, 6), (96, 6), (24, 30), (24, 100)]  # periods and batteries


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

    def cost_of_dispatch(p_demand: jax.Array, feeder: Feeder, storage: Storage) -> jax.Array:
        plan = schedule(feeder.replace(p_demand=p_demand), storage)
        return (plan.p_gen * feeder.gen_cost).sum() + (plan.discharge * storage.wear_cost).sum()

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
        gradient = partial(jax.jit(jax.grad(cost_of_dispatch)), feeder.p_demand, feeder, storage)
        (our_time, our_slopes), (their_time, their_slopes) = race([gradient, peer.gradient])
        both = f"ours {apart(our_slopes)}, Moreau's {apart(their_slopes)}"
        yield [f"{label}, with the gradient", *times(our_time, their_time), "", both]


def year(args: Namespace) -> None:
    """One long horizon"""
    header = [f"{24 * args.year:,} hours, 6 batteries", "Seconds", "Iterations", "µs per period"]
    header += ["Over one day's", "Peak memory, GB", "Constraints broken by"]
    # A fresh process for each, so that the peak is its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        print_table(header, pool.map(partial(_year_row, args), STANDARD))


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
