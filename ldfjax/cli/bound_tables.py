"""What `ldfjax bounds` prints. The bounds here always have one batch axis."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.cli.console import counted, number
from ldfjax.errors import listing
from ldfjax.io.scenarios import Scenarios
from ldfjax.layer import Status
from ldfjax.network import Feeder
from ldfjax.pricing import CongestionBounds, PriceDistribution

_PRICES = {"real price per MWh": "p", "reactive price per MVArh": "q"}


def show(
    scenarios: Scenarios, bounds: CongestionBounds, spread: PriceDistribution, *, most: int | None
) -> None:
    feeder = scenarios.feeder
    decimals = console.decimals(spread.price_p.mean)
    if not bounds.binding.any():
        why = "No line binds" if np.isfinite(feeder.flow_limit).any() else "No line has a rating"
        console.say(f"{why}, so congestion changes no price.")
    elif feeder.batch_shape:
        _several(scenarios, bounds, spread, decimals, most)
    else:
        _one(feeder, bounds, decimals, most)

    open_prices = ~bounds.unique[bounds.ok]
    if open_prices.any():
        buses = np.array(feeder.bus_ids, object)[open_prices.any(axis=0)].tolist()
        when = np.array(scenarios.labels)[bounds.ok][open_prices.any(axis=1)]
        console.say(
            f"\nPrices are not unique at bus {console.ranges(buses, 60)}"
            f"{f', in scenario {listing(when, 6)}' if feeder.batch_shape else ''}. The dispatch "
            "just touches a limit, so a range of prices, and of changes, is equally right.",
            style="yellow",
        )


def _one(feeder: Feeder, bounds: CongestionBounds, decimals: int, most: int | None) -> None:
    lines = np.array(feeder.branch_ids, object)[bounds.binding[0]]
    verb = "bind" if len(lines) > 1 else "binds"
    console.say(f"{counted(len(lines), 'line')} {verb}: {listing(lines, 6)}.")

    def largest(real: Any, reactive: Any) -> list[str]:
        return [number(np.abs(values).max(), decimals) for values in (real, reactive)]

    console.table(
        ["", "Real\nper MWh", "Reactive\nper MVArh", "Proven here"],
        [
            ["Actual change", *largest(bounds.change_p, bounds.change_q), ""],
            ["Path bound", *largest(bounds.path_p, bounds.path_q), _path_verdict(bounds, 0)],
            [
                f"Theorem 1 (K = {bounds.k[0]:.4g})",
                *largest(bounds.theorem1, bounds.theorem1),
                _theorem1_verdict(bounds, 0),
            ],
        ],
        title="The largest change from lifting every rating, and its bounds",
        left=(0, 3),
    )
    for name, price in _PRICES.items():
        columns = {
            "Change": getattr(bounds, f"change_{price}")[0],
            "Path\nbound": getattr(bounds, f"path_{price}")[0],
            "Price": getattr(bounds.congested, f"price_{price}")[0],
            "Price without\nratings": getattr(bounds.uncongested, f"price_{price}")[0],
        }
        if columns["Change"].round(decimals).any():
            _by_zone(feeder, columns, f"What congestion adds to the {name}", decimals, most)


def _several(
    scenarios: Scenarios,
    bounds: CongestionBounds,
    spread: PriceDistribution,
    decimals: int,
    most: int | None,
) -> None:
    feeder, congested = scenarios.feeder, bounds.binding.any(axis=1)
    solved = counted(int(bounds.ok.sum()), "solved scenario")
    console.say(
        f"A line binds in {congested.sum():,} of {solved}. "
        f"The path bound is proven in {(bounds.path_applies & congested).sum():,} of those, and "
        f"Theorem 1 in {bounds.theorem1_applies.sum():,}."
    )
    sizes = [bounds.change_p, bounds.path_p, bounds.change_q, bounds.path_q]
    largest = np.column_stack([*(np.abs(size).max(axis=1) for size in sizes), bounds.theorem1])
    rows = [
        [
            label,
            bounds.binding[index].sum(),
            *(number(value, decimals) for value in largest[index]),
            _proven(bounds, index),
        ]
        for index, label in enumerate(scenarios.labels)
    ]
    headings = ["Scenario", "Lines\nbinding", "Real\nchange", "Path\nbound", "Reactive\nchange"]
    headings += ["Its path\nbound", "Theorem 1", "Proven"]
    title = "The largest change in each scenario, and its bounds"
    console.table(headings, rows, title=title, left=(0, 7), most=most)

    for name, suffix in _PRICES.items():
        price, change, path = (
            getattr(spread, f"{x}_{suffix}") for x in ("price", "change", "path")
        )
        columns = {"Mean size\nof change": change.mean, "Mean path\nbound": path.mean}
        columns |= {"Mean\nprice": price.mean, "Standard\ndeviation": price.std}
        columns |= {f"{x:.0%}": row for x, row in zip(spread.levels, price.quantiles, strict=True)}
        if np.abs(price.quantiles).max().round(decimals) or change.mean.max().round(decimals):
            _by_zone(feeder, columns, f"The distribution of the {name}", decimals, most)

    chances = [
        [feeder.branch_ids[line], f"{spread.binding[line]:.1%}"]
        for line in np.argsort(-spread.binding, kind="stable")
        if spread.binding[line]
    ]
    console.table(["Line", "Chance"], chances, title="Lines that bind", most=most)


def _by_zone(
    feeder: Feeder, columns: dict[str, Any], title: str, decimals: int, most: int | None
) -> None:
    """A row for each set of buses that share every number, in falling order of the first."""
    zones = defaultdict(list)
    values: Sequence[Any] = np.column_stack(list(columns.values())).round(decimals).tolist()
    for label, key in zip(feeder.bus_ids, values, strict=True):
        zones[tuple(key)].append(label)
    rows = [
        [
            console.ranges(zones[key], 24 if most else None),
            *(number(value, decimals) for value in key),
        ]
        for key in sorted(zones, reverse=True)
    ]
    console.table(["Buses", *columns], rows, title=title, most=most)


def _path_verdict(bounds: CongestionBounds, index: int) -> str:
    return "yes" if bounds.path_applies[index] else "no: prices without ratings are not unique"


def _theorem1_verdict(bounds: CongestionBounds, index: int) -> str:
    if bounds.k[index] < 1:
        return "no: no load bus lies below a binding line"
    return (
        "no: a voltage limit binds" if bounds.voltage_binds[index] else _path_verdict(bounds, index)
    )


def _proven(bounds: CongestionBounds, index: int) -> str:
    if not bounds.ok[index]:
        status = bounds.congested.status[index] or bounds.uncongested.status[index]
        return f"({Status(int(status)).name.lower().replace('_', ' ')})"
    if bounds.theorem1_applies[index]:
        return "both"
    return "path" if bounds.path_applies[index] else "neither"
