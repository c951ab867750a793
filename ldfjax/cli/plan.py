"""`ldfjax plan`: which lines to upgrade."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ldfjax
from ldfjax.cli import console, options
from ldfjax.errors import listing
from ldfjax.io.results import write_csv, write_json
from ldfjax.io.scenarios import Scenarios
from ldfjax.network import Feeder
from ldfjax.planning import Plan, upgrade_lines
from ldfjax.planning.cost_table import read_upgrade_costs
from ldfjax.planning.operation import NothingSolved
from ldfjax.planning.scenarios import dearest_offer

VERSION = 1
FILES = ("plan.json", "upgrades.csv", "plan.png")
_DEFAULT_COST = 0.05  # per MVA and hour, as a share of the dearest offer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    source = parser.add_mutually_exclusive_group()
    options.add_scenarios(source)  # type: ignore[arg-type]
    source.add_argument(
        "--samples",
        metavar="N",
        type=options.positive_integer,
        default=256,
        help="without a file, draw this many scenarios around the feeder (default: 256)",
    )
    costs = parser.add_mutually_exclusive_group()
    costs.add_argument(
        "--upgrade-cost",
        metavar="COST",
        type=options.positive_number,
        help="per MVA added and per hour, for every line (default: 5%% of the dearest offer)",
    )
    costs.add_argument(
        "--upgrade-costs",
        metavar="FILE",
        type=Path,
        help="a CSV file with the columns line and cost; other lines are left as they are",
    )
    parser.add_argument(
        "--budget", metavar="COST", type=options.positive_number, help="the most to invest per hour"
    )
    parser.add_argument(
        "--shed-load",
        dest="shed_price",
        metavar="PRICE",
        type=options.positive_number,
        help="the price of an overload, per MWh and MVArh (default: 100 times the dearest offer)",
    )
    parser.add_argument("--seed", type=_seed, default=0, help="for the scenarios and minibatches")
    options.add_out(parser, f"write {listing(FILES)}, which draws the upgrades on the feeder")
    options.add_all(parser)
    options.add_json(parser)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)


def run(args: argparse.Namespace) -> int:
    paths = options.output_paths(args, *FILES) if args.out else []
    scenarios = options.load_scenarios(args)
    source = f"from {args.scenarios or args.feeder}"
    if not scenarios.feeder.batch_shape:
        drawn = ldfjax.sample_scenarios(scenarios.feeder, args.samples, seed=args.seed)
        scenarios, source = Scenarios.of(drawn), f"drawn around {args.feeder}"
    feeder, count = scenarios.feeder, console.counted(len(scenarios.labels), "scenario")
    if args.upgrade_costs:
        cost = read_upgrade_costs(args.upgrade_costs, feeder)
    else:
        each = args.upgrade_cost or _DEFAULT_COST * dearest_offer(feeder)
        cost = np.full(len(feeder.branch_ids), each)

    try:
        with console.progress(f"Planning over {count}"):
            plan = upgrade_lines(
                feeder,
                cost,
                weights=scenarios.weights,
                budget=args.budget,
                shed_price=args.shed_price,
                seed=args.seed,
            )
    except NothingSolved as error:
        options.require_solved(feeder, error.status, scenarios.labels)
        raise

    record = _record(feeder, scenarios.labels, cost, plan)
    if paths:
        _write(paths, feeder, record, plan, args.overwrite)
    if args.json:
        console.print_json(record)
        return 0
    console.say(f"{count} {source}", style="bold")
    _print_assumptions(args, scenarios.labels, cost, plan)
    _print_lines(feeder, cost, plan, None if args.all else console.MOST_ROWS)
    _print_saving(scenarios.labels, plan)
    _print_prices(feeder, plan)
    console.note(
        f"\nWrote {listing(paths)}." if paths else "\n--out DIR draws the plan on the feeder."
    )
    return 0


def _print_assumptions(
    args: argparse.Namespace, labels: Sequence[str], cost: np.ndarray, plan: Plan
) -> None:
    if not (args.upgrade_cost or args.upgrade_costs):
        console.say(f"Assumed: an MVA costs {cost[0]:g} per hour. Set yours with --upgrade-cost.")
    if not args.shed_price:
        console.say(f"Assumed: shed load costs {plan.shed_price:g} per MWh (--shed-load).")
    if plan.failed:
        names = listing(labels[index] for index in plan.failed)
        console.say(f"Left out, since even shedding cannot solve them: {names}.", style="yellow")


def _print_lines(feeder: Feeder, cost: np.ndarray, plan: Plan, most: int | None) -> None:
    added = plan.added_capacity
    lines = np.argsort(-added)[: np.count_nonzero(added)]
    rating = np.atleast_2d(feeder.flow_limit).mean(axis=0)
    if not np.isfinite(feeder.flow_limit).any():
        console.heading("No line has a rating, so none can be upgraded. `ldfjax edit` sets them.")
    elif not len(lines):
        console.heading("No upgrade pays for itself.")
    else:
        decimals = int(np.clip(2 - np.floor(np.log10(added.max())), 3, 9))
        console.table(
            ["Line", "Mean rating\nMVA", "Add\nMVA", "Investment\nper h"],
            [
                [
                    feeder.branch_ids[line],
                    *(console.number(mva[line], decimals) for mva in (rating, added)),
                    console.number(cost[line] * added[line], 3),
                ]
                for line in lines
            ],
            title=f"Upgrade {len(lines)} of {len(added)} lines",
            most=most,
        )


def _print_saving(labels: Sequence[str], plan: Plan) -> None:
    before, after = plan.before, plan.after
    console.table(
        ["Mean per hour", "Before", "After"],
        [
            ["Running cost", before.cost, after.cost],
            ["Investment", 0.0, plan.investment],
            ["Total", before.cost, plan.objective],
            ["MWh shed", console.number(before.shed, 5), console.number(after.shed, 5)],
            ["Scenarios that shed", len(before.overloaded), len(after.overloaded)],
        ],
        title=f"Saving: {console.number(plan.saving)} per hour",
    )
    console.say(
        f"No plan costs less than {console.number(plan.lower_bound)}: the gap is {plan.gap:.2g}."
    )
    if len(after.overloaded):
        console.say(f"Still shedding in: {listing(labels[index] for index in after.overloaded)}.")


def _print_prices(feeder: Feeder, plan: Plan) -> None:
    if not plan.added_capacity.any():
        return
    before, after = plan.before.price_p, plan.after.price_p
    order = np.argsort(after - before)
    rows = [
        ("Mean of buses", before.mean(), after.mean()),
        ("Highest", before.max(), after.max()),
        ("Lowest", before.min(), after.min()),
    ]
    for name, bus, sign in [("fall", order[0], -1), ("rise", order[-1], 1)]:
        if sign * (after[bus] - before[bus]) >= 0.005:
            rows.append((f"Largest {name}: bus {feeder.bus_ids[bus]}", before[bus], after[bus]))
    console.table(
        ["Per MWh", "Before", "After", "Change"],
        [[name, old, new, new - old] for name, old, new in rows],
        title="Mean prices",
    )


def _record(feeder: Feeder, labels: Sequence[str], cost: np.ndarray, plan: Plan) -> dict[str, Any]:
    record: dict[str, Any] = {"format": "ldfjax-plan", "version": VERSION}
    record |= {"bus_ids": feeder.bus_ids, "branch_ids": feeder.branch_ids, "upgrade_cost": cost}
    figures = [
        "added_capacity",
        "investment",
        "objective",
        "saving",
        "lower_bound",
        "gap",
        "shed_price",
    ]
    record |= {name: getattr(plan, name) for name in figures}
    for name, operation in [("before", plan.before), ("after", plan.after)]:
        record[name] = vars(operation) | {"overloaded": [labels[i] for i in operation.overloaded]}
    return record | {"failed": [labels[index] for index in plan.failed]}


def _write(
    paths: Sequence[Path], feeder: Feeder, record: dict[str, Any], plan: Plan, overwrite: bool
) -> None:
    import pandas as pd

    from ldfjax.plots import save_figure
    from ldfjax.plots.planning import plot_upgrades

    columns = {
        "line": feeder.branch_ids,
        "from_bus": feeder.branch_from,
        "to_bus": feeder.branch_to,
        "added_capacity_mva": plan.added_capacity,
        "cost_per_mva_h": record["upgrade_cost"],
    }
    write_json(record, paths[0], overwrite=overwrite)
    write_csv(pd.DataFrame(columns)[plan.added_capacity > 0], paths[1], overwrite=overwrite)
    save_figure(plot_upgrades(feeder, plan), paths[2], overwrite=overwrite)
