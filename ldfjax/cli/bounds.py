"""`ldfjax bounds`: the change that congestion makes to prices, beside both bounds."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ldfjax.cli import bound_tables, console, options
from ldfjax.errors import listing
from ldfjax.io import results
from ldfjax.io.scenarios import Scenarios
from ldfjax.pricing import CongestionBounds, congestion_bounds, price_distribution

VERSION = 1
FILES = ("bounds.json", "bounds.csv", "bounds.png")
_COLUMNS = {
    "change_p": "change_p_per_mwh",
    "path_p": "path_p_per_mwh",
    "change_q": "change_q_per_mvarh",
    "path_q": "path_q_per_mvarh",
    **{name: name for name in ("theorem1", "path_applies", "theorem1_applies", "unique", "ok")},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    options.add_shed_load(parser)
    options.add_all(parser)
    options.add_out(parser, f"write {listing(FILES)} there")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    paths = options.output_paths(args, *FILES) if args.out else []
    scenarios = options.load_scenarios(args)
    feeder = scenarios.feeder
    with console.progress("Solving with and without the ratings"):
        bounds = jax.device_get(congestion_bounds(feeder))
    # The tables, the CSV file and the picture take one scenario as a batch of one.
    rows = bounds if feeder.batch_shape else jax.tree.map(lambda field: field[None], bounds)

    if rows.ok.any():
        weights = scenarios.weights if scenarios.weights[rows.ok].any() else None
        spread = price_distribution(rows, weights=weights)
        if paths:  # first, so that a closed pipe loses nothing
            from ldfjax.plots import save_figure
            from ldfjax.plots.bounds import plot_bounds

            title = Path(args.feeder).name + ", mean over the scenarios" * bool(feeder.batch_shape)
            results.write_json(_record(scenarios, bounds), paths[0], overwrite=args.overwrite)
            results.write_csv(_frame(scenarios, rows), paths[1], overwrite=args.overwrite)
            save_figure(plot_bounds(spread, title=title), paths[2], overwrite=args.overwrite)
            console.note(f"Wrote {listing(FILES)} in {args.out}.")
        if not args.json:
            console.say(f"{args.feeder}: {options.size_of(feeder)}", style="bold")
            bound_tables.show(scenarios, rows, spread, most=None if args.all else console.MOST_ROWS)
    if args.json:
        console.print_json(_record(scenarios, bounds))

    options.require_solved(feeder, bounds.congested.status, scenarios.labels)
    if not rows.ok.all():
        console.note("There is nothing to compare with once the ratings are lifted.")
        unrated = feeder.replace(flow_limit=np.inf)
        options.require_solved(unrated, bounds.uncongested.status, scenarios.labels)
    return 0


def _record(scenarios: Scenarios, bounds: CongestionBounds) -> dict[str, Any]:
    feeder = scenarios.feeder
    record: dict[str, Any] = {"format": "ldfjax-bounds", "version": VERSION}
    record |= {"bus_ids": feeder.bus_ids, "branch_ids": feeder.branch_ids}
    if feeder.batch_shape:
        record |= {"scenarios": scenarios.labels, "weights": scenarios.weights}
    record |= vars(bounds)
    for side in ("congested", "uncongested"):
        names = "status", "cost", "price_p", "price_q", "flow_price"
        record[side] = {name: getattr(record[side], name) for name in names}
    return record


def _frame(scenarios: Scenarios, rows: CongestionBounds) -> Any:
    import pandas as pd

    labels = [scenarios.labels, scenarios.feeder.bus_ids]
    index = pd.MultiIndex.from_product(labels, names=["scenario", "bus"])
    shape = rows.change_p.shape
    cells = {
        column: np.broadcast_to(getattr(rows, name).reshape(shape[0], -1), shape).ravel()
        for name, column in _COLUMNS.items()
    }
    return pd.DataFrame(cells, index)
