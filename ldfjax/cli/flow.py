"""`ldfjax flow`: the voltages, overloads and losses of a balanced or a three-phase feeder."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ldfjax.cli import changes, console, failures, options, outputs, phases
from ldfjax.cli.main import CommandError
from ldfjax.cli.tables.flow import FlowTables
from ldfjax.errors import listing
from ldfjax.io import flows
from ldfjax.layer import Status
from ldfjax.layer.flow_overview import FlowOverview
from ldfjax.network import ThreePhaseFeeder

FILES = (*flows.FILES, "profile.png", "feeder.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    changes.add_options(parser)
    phases.add_options(parser)
    parser.add_argument(
        "--dispatch",
        choices=["most", "least"],
        help="what the generators give: all they have (default for three phases), or the least "
        "that their limits allow (default for a balanced feeder)",
    )
    options.add_backend(parser)
    options.add_all(parser)
    outputs.add_out(parser, "write CSV tables and two pictures there")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    with outputs.publishing(args, FILES) as draft:
        scenarios = phases.load_scenarios(args)
        feeder, labels = scenarios.feeder, scenarios.labels
        dispatch: Any = args.dispatch or (
            "most" if isinstance(feeder, ThreePhaseFeeder) else "least"
        )
        overview = FlowOverview(feeder, dispatch, args.backend)
        with console.solving(len(labels)) as update:
            for rows, fields in overview.chunks():
                if draft:
                    flows.append_tables(draft, overview, labels[rows], fields)
                update(rows.stop)
        if overview.each["status"].all():
            if args.json:
                console.print_json(flows.summary(overview, labels))
            _require_solved(overview, labels)
        if draft:
            flows.write_scenarios(draft, overview, labels)
            _draw(overview, labels, Path(args.feeder).name, draft)
        written = [name for name in FILES if draft and (draft / name).exists()]

    if args.json:
        console.print_json(flows.summary(overview, labels))
    else:
        FlowTables(overview, scenarios, options.most_rows(args)).show(args.feeder, dispatch)
    outputs.report_written(args, written)
    _require_solved(overview, labels)
    return 0


def _draw(overview: FlowOverview, labels: Sequence[str], name: str, directory: Path) -> None:
    from ldfjax.plots import save_figure
    from ldfjax.plots.flow import plot_map, plot_profile

    save_figure(plot_profile(overview, labels, name), directory / FILES[-2])
    save_figure(plot_map(overview, name), directory / FILES[-1])


def _require_solved(overview: FlowOverview, labels: Sequence[str]) -> None:
    codes = overview.each["status"]
    if not (failed := np.flatnonzero(codes)).size:
        return
    code, lines = Status(codes[failed[0]]), []
    if overview.count > 1:
        names = listing(labels[at] for at in failed.tolist())
        lines.append(f"No solution in {failed.size} of {codes.size} scenarios: {names}.")
    if code == Status.INVALID:
        overview.feeder.validate()
    if code == Status.NOT_CONVERGED:
        advice = "The controls, or loads whose models jump, did not come to rest. Try --hold."
        raise CommandError("\n".join([*lines, advice]))
    raise failures.unexplained(code, *lines)
