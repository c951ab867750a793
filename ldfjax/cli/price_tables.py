"""The tables of `ldfjax prices`. With several scenarios they show weighted means."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ldfjax.cli import console
from ldfjax.cli.console import counted, number
from ldfjax.io.scenarios import Scenarios
from ldfjax.layer import Solution, Status
from ldfjax.pricing import Binding, PriceComponents, price_causes

_ADDS = ["Real\nper MWh", "Reactive\nper MVArh"]


@dataclass(frozen=True)
class Priced:
    scenarios: Scenarios
    solution: Solution
    components: PriceComponents
    binding: Binding

    @property
    def is_batch(self) -> bool:
        return bool(np.ndim(self.solution.ok))

    def mean(self, values: Any) -> NDArray[np.float64]:
        """The weighted mean, over the scenarios that were solved, of a result."""
        values, ok = np.asarray(values, np.float64), np.asarray(self.solution.ok)
        if not self.is_batch:
            return values
        weights = self.scenarios.weights[ok]
        return np.average(values[ok], axis=0, weights=weights if weights.any() else None)

    @cached_property
    def decimals(self) -> int:
        return console.decimals(self.mean(self.solution.price_p))


def show(priced: Priced, *, bus: int | None, most: int | None) -> None:
    _summary(priced)
    if priced.is_batch:
        _scenarios(priced, most)
    _prices(priced, most)
    _lines(priced, most)
    _voltages(priced, most)
    if bus is None and np.any(priced.binding.lines) | np.any(priced.binding.voltages):
        added = priced.mean(priced.components.congestion + priced.components.voltage)
        bus = int(np.argmax(np.hypot(*added).round(priced.decimals)))
    if bus is not None:
        _causes(priced, bus, most)


def _summary(priced: Priced) -> None:
    feeder, solution = priced.scenarios.feeder, priced.solution
    demand, cost = priced.mean(_total_demand(priced)), priced.mean(solution.cost)
    lead = "Demand of"
    if priced.is_batch:
        lead = f"Over {counted(int(np.sum(solution.ok)), 'solved scenario')}, a mean demand of"
    console.say(f"{lead} {number(demand, 3)} MW costs {number(cost, priced.decimals)} per hour.")
    prices = np.asarray(solution.price_p)
    low, high = (number(f(prices), priced.decimals) for f in (np.nanmin, np.nanmax))
    span = f"is {low} everywhere" if low == high else f"runs from {low} to {high}"
    lines, voltages = (int(np.atleast_2d(mask).any(axis=0).sum()) for mask in priced.binding)
    limits = [counted(n, noun) for n, noun in [(lines, "line"), (voltages, "voltage limit")] if n]
    verb = "bind" if lines + voltages > 1 else "binds"
    when = " in some scenario" if priced.is_batch and limits else ""
    binding = f"{' and '.join(limits) or 'No line or voltage limit'} {verb}{when}"
    console.say(f"The price per MWh {span}. {binding}.")

    sheds = feeder.is_shedding
    if sheds.any():
        p, q = (priced.mean(np.abs(out)[..., sheds]) for out in (solution.p_gen, solution.q_gen))
        buses = np.array(feeder.gen_bus, object)[sheds][p + q > 1e-6 * abs(demand)]
        amount = f"{p.sum():.3f} MW and {q.sum():.3f} MVAr{' on average' * priced.is_batch}"
        where = "bus" if buses.size == 1 else "buses"
        shed = f"Load is shed: {amount}, at {where} {console.ranges(buses.tolist(), 60)}."
        console.say(shed if buses.size else "No load is shed.", style="yellow")


def _total_demand(priced: Priced) -> NDArray[np.float64]:
    demand = np.asarray(priced.scenarios.feeder.p_demand).sum(axis=-1)
    return np.broadcast_to(demand, np.shape(priced.solution.ok))


def _scenarios(priced: Priced, most: int | None) -> None:
    solution, demand = priced.solution, _total_demand(priced)
    money = np.column_stack([solution.cost, solution.price_p.min(-1), solution.price_p.max(-1)])
    rows = [
        [
            label,
            number(demand[index], 3),
            *(number(value, priced.decimals) for value in money[index]),
            priced.binding.lines[index].sum()
            if solution.ok[index]
            else Status(int(solution.status[index])).name.lower().replace("_", " "),
        ]
        for index, label in enumerate(priced.scenarios.labels)
    ]
    columns = ["Scenario", "Demand\nMW", "Cost\nper h", "Lowest\nprice", "Highest\nprice"]
    console.table([*columns, "Congested\nlines"], rows, title="Scenarios", most=most)


def _prices(priced: Priced, most: int | None) -> None:
    """A row for each set of buses that share a price and its parts, dearest first."""
    solution, parts, decimals = priced.solution, priced.components, priced.decimals
    split = np.stack([priced.mean(p) for p in (parts.energy, parts.congestion, parts.voltage)])
    titles = {"real price per MWh": solution.price_p, "reactive price per MVArh": solution.price_q}
    for row, (title, price) in enumerate(titles.items()):
        values = np.vstack([priced.mean(price), split[:, row]]).T.round(decimals)
        if row and not values.any():
            console.say("\nThe reactive price is zero everywhere.")
            continue
        zones = defaultdict(list)
        for label, key in zip(priced.scenarios.feeder.bus_ids, values.tolist(), strict=True):
            zones[tuple(key)].append(label)
        rows = [
            [console.ranges(zones[key], 32 if most else None), *(number(v, decimals) for v in key)]
            for key in sorted(zones, reverse=True)
        ]
        title = f"Mean {title}" if priced.is_batch else title[0].upper() + title[1:]
        columns = ["Buses", "Price", "= Energy", "+ Congestion", "+ Voltage"]
        console.table(columns, rows, title=title, most=most)


def _lines(priced: Priced, most: int | None) -> None:
    feeder, solution, decimals = priced.scenarios.feeder, priced.solution, priced.decimals
    share, worth = priced.mean(priced.binding.lines), priced.mean(solution.flow_price)
    congestion = priced.mean(priced.components.congestion)
    step = congestion[:, feeder.tree.downstream] - congestion[:, feeder.tree.upstream]
    rating = priced.mean(np.broadcast_to(feeder.flow_limit, solution.flow_price.shape))
    rows = [
        [
            feeder.branch_ids[line],
            f"{share[line]:.1%}" if priced.is_batch else number(rating[line], 3),
            *(number(value, decimals) for value in (worth[line], *step[:, line])),
        ]
        for line in np.argsort(-worth.round(decimals), kind="stable")
        if share[line]
    ]
    if rows:
        columns = ["Line", "Binds" if priced.is_batch else "Rating\nMVA", "Flow price\nper MVAh"]
        title = "Congested lines, and what each adds to the prices below it"
        console.table([*columns, *_ADDS], rows, title=title, most=most)


def _voltages(priced: Priced, most: int | None) -> None:
    solution, rows = priced.solution, []
    voltage = priced.mean(solution.voltage)
    for limit, sign in (("v_min", 1), ("v_max", -1)):
        worth = np.where(priced.binding.voltages, np.maximum(sign * solution.voltage_price, 0), 0)
        share, worth = priced.mean(worth > 0), priced.mean(worth)
        rows += [
            [
                priced.scenarios.feeder.bus_ids[bus],
                limit,
                f"{share[bus]:.1%}" if priced.is_batch else number(voltage[bus], 4),
                number(worth[bus] / 100, priced.decimals),
            ]
            for bus in np.argsort(-worth, kind="stable")
            if share[bus]
        ]
    if rows:
        columns = ["Bus", "Limit", "Binds" if priced.is_batch else "Voltage\npu"]
        title = "Voltage limits that bind"
        console.table([*columns, "Saving per h\nper 0.01 pu"], rows, title=title, most=most)


def _causes(priced: Priced, bus: int, most: int | None) -> None:
    feeder, solution = priced.scenarios.feeder, priced.solution
    causes = jax.device_get(price_causes(feeder, solution, feeder.bus_ids[bus]))
    terms = [
        (
            f"Energy at substation {feeder.bus_ids[feeder.tree.root[bus]]}",
            priced.mean(causes.energy),
        )
    ]
    for noun, labels, values in [
        ("Line", feeder.branch_ids, priced.mean(causes.lines)),
        ("Voltage limit at bus", feeder.bus_ids, priced.mean(causes.voltage_limits)),
    ]:
        terms += [(f"{noun} {labels[i]}", values[:, i]) for i in np.flatnonzero(values.any(axis=0))]
    total = np.array([priced.mean(price)[bus] for price in (solution.price_p, solution.price_q)])
    rows = [
        [name, *(number(value, priced.decimals) for value in pair)]
        for name, pair in [*terms, ("Price", total)]
    ]
    title = f"What makes the {'mean ' * priced.is_batch}prices at bus {feeder.bus_ids[bus]}"
    console.table(["Cause", *_ADDS], rows, title=title, most=most)
