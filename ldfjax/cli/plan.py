"""`ldfjax plan`: which lines to upgrade."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ldfjax
from ldfjax.cli import console, options, outputs
from ldfjax.cli.failures import unsolved
from ldfjax.cli.tables.ac_check import AcReport
from ldfjax.errors import listing
from ldfjax.io.cost_table import read_upgrade_costs
from ldfjax.io.scenarios import Scenarios
from ldfjax.io.writing import write_csv, write_json
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.planning import Plan, upgrade_lines
from ldfjax.planning.operation import FailedScenarios
from ldfjax.planning.record import to_record, upgrades_table
from ldfjax.planning.scenarios import Shedding, dearest_offer
from ldfjax.pricing.ac_check import AcCheck, check_dispatch
from ldfjax.pricing.running import in_chunks, joined

FILES = ("plan.json", "upgrades.csv", "plan.png")
_DEFAULT_COST = 0.05  # per MVA and hour, as a share of the dearest offer
_LARGE = 2500  # buses, beyond which a step of the descent solves fewer scenarios


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    source = parser.add_mutually_exclusive_group()
    options.add_scenarios(parser, source)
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
        help="a table with the columns line and cost; other lines are left as they are",
    )
    parser.add_argument(
        "--budget", metavar="COST", type=options.positive_number, help="the most to invest per hour"
    )
    parser.add_argument(
        "--shed-load",
        dest="shed_price",
        metavar="PRICE",
        type=options.positive_number,
        help="the price of unserved demand, per MWh (default: 100 times the dearest offer)",
    )
    parser.add_argument(
        "--drop-failed",
        action="store_true",
        help="leave out the scenarios that even shedding cannot solve",
    )
    options.add_model(parser)
    parser.add_argument("--seed", type=_seed, default=0, help="for the scenarios and minibatches")
    outputs.add_out(parser, f"write {listing(FILES)}, which draws the upgrades on the feeder")
    options.add_all(parser)
    options.add_json(parser)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)


def run(args: argparse.Namespace) -> int:
    with outputs.publishing(args, FILES) as draft:
        scenarios = options.load_scenarios(args)
        source = f"from {options.scenario_files(args) or args.feeder}"
        if not scenarios.feeder.batch_shape:
            drawn = options.sample(args, scenarios.feeder, args.samples, seed=args.seed)
            scenarios, source = Scenarios.of(drawn), f"drawn around {args.feeder}"
        feeder, cost = scenarios.feeder, _costs(args, scenarios.feeder)
        plan = _plan(args, scenarios, cost)
        ok, check = (None, None) if has_losses(args.model) else _check_in_ac(feeder, plan)
        record = to_record(feeder, scenarios.labels, cost, plan)
        record["ac_check"] = check and check.numbers()
        if draft:
            _write(draft, feeder, record, plan)
    if args.json:
        console.print_json(record)
        return 0
    model = ", in the AC model" if has_losses(args.model) else ""
    console.say(
        f"{console.counted(len(scenarios.labels), 'scenario')} {source}{model}", style="bold"
    )
    _print_assumptions(args, scenarios.labels, cost, plan)
    _print_lines(feeder, cost, plan, options.most_rows(args))
    _print_saving(scenarios.labels, plan)
    _print_prices(feeder, plan)
    if not has_losses(args.model):
        report = AcReport("scenario", "The dispatch after the upgrades,")
        report.add(_upgraded(feeder, plan), check, ok, scenarios.labels).show()
    outputs.report_written(args, FILES)
    if not args.out:
        console.note("\n--out DIR draws the plan on the feeder.")
    return 0


def _costs(args: argparse.Namespace, feeder: Feeder) -> np.ndarray:
    if args.upgrade_costs:
        return read_upgrade_costs(args.upgrade_costs, feeder)
    each = args.upgrade_cost or _DEFAULT_COST * dearest_offer(feeder)
    return np.full(len(feeder.branch_ids), each)


def _plan(args: argparse.Namespace, scenarios: Scenarios, cost: np.ndarray) -> Plan:
    """Plan under a spinner on a terminal, and with a line for each stage in a log."""
    feeder, count = scenarios.feeder, console.counted(len(scenarios.labels), "scenario")

    def show(stage: str) -> None:
        update(0, stage)
        if not sys.stderr.isatty():
            console.note(f"Planning: {stage}")

    try:
        with console.progress(f"Planning over {count}") as update:
            return upgrade_lines(
                feeder,
                cost,
                weights=scenarios.weights,
                budget=args.budget,
                shed_price=args.shed_price,
                batch_size=64 if len(feeder.bus_ids) <= _LARGE else 16,
                seed=args.seed,
                model=args.model,
                drop_failed=args.drop_failed,
                on_progress=show,
            )
    except FailedScenarios as error:
        shedding = Shedding.of(feeder, args.shed_price, args.model)
        hints = ["Even shedding load does not help."]
        if not (args.drop_failed or error.status.all()):
            hints.append("--drop-failed plans for the other scenarios alone.")
        failure = unsolved(shedding(feeder), error.status, scenarios.labels, args.model, hints)
        raise failure from None


def _upgraded(feeder: Feeder, plan: Plan) -> Feeder:
    grown = feeder.replace(flow_limit=feeder.flow_limit + plan.added_capacity)
    return Shedding.of(feeder, plan.shed_price, plan.model)(grown)


def _check_in_ac(feeder: Feeder, plan: Plan) -> tuple[np.ndarray, AcCheck | None]:
    """Which scenarios the upgraded feeder solves, and how their dispatch fares in AC."""

    def check(chunk: Feeder) -> tuple[Any, AcCheck | None]:
        solution = ldfjax.solve(chunk)
        return solution.ok, check_dispatch(chunk, solution, "auto")

    with console.progress("Checking the dispatch in AC"):
        return joined([found for *_, found in in_chunks(check, _upgraded(feeder, plan))])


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
    bound = console.number(plan.lower_bound)
    gap = console.number(plan.gap) if plan.gap >= 1 else f"{plan.gap:.2g}"
    console.say(
        f"No plan costs less than {bound}: the gap is {gap}."
        if plan.bound_proven
        else f"The lower bound of {bound}, a gap of {gap}, is unproven: the proof holds "
        "only for the linear model."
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


def _write(draft: Path, feeder: Feeder, record: dict[str, Any], plan: Plan) -> None:
    from ldfjax.plots import save_figure
    from ldfjax.plots.planning import plot_upgrades

    write_json(record, draft / FILES[0])
    write_csv(upgrades_table(feeder, record["upgrade_cost"], plan), draft / FILES[1])
    save_figure(plot_upgrades(feeder, plan), draft / FILES[2])
