"""`ldfjax bounds`: the change that congestion makes to prices, beside both bounds."""

import argparse
import sys
from pathlib import Path

import numpy as np

from ldfjax.cli import console, failures, options, outputs
from ldfjax.cli.tables.bounds import BoundTables
from ldfjax.errors import InputError, listing
from ldfjax.io import bounds as files
from ldfjax.io.scenarios import Scenarios
from ldfjax.layer.options import has_losses
from ldfjax.pricing.bounds_overview import BoundsOverview

FILES = (*files.FILES, "bounds.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    options.add_model(parser, "only linear: the bounds are proven for no other")
    options.add_shed_load(parser)
    options.add_all(parser)
    outputs.add_out(parser, f"write {listing(FILES)} there")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if has_losses(args.model):
        raise InputError(
            "Theorem 1 and the path bound are proven for the linear model only, so leave out "
            "--model ac. `ldfjax prices --model ac` shows what congestion adds to AC prices."
        )
    # The files come first, so that a closed pipe loses nothing.
    with outputs.publishing(args, FILES) as draft, files.BoundsWriter(draft) as writer:
        scenarios = options.load_scenarios(args)
        feeder, weights, labels = scenarios.feeder, scenarios.weights, scenarios.labels
        overview = BoundsOverview(feeder, weights)
        with console.solving(len(labels), "Solving with and without the ratings") as update:
            for rows, chunk, bounds in overview.chunks():
                if draft or args.json:
                    writer.add(Scenarios(chunk, weights[rows], labels[rows]), bounds)
                update(rows.stop)
        if not overview.totals.ok.any():
            if args.json:
                writer.dump(sys.stdout)
            _require_solved(overview, labels)
        if draft:
            _draw(overview, Path(args.feeder).name, draft / FILES[-1])

    if args.json:
        writer.dump(sys.stdout)
    else:
        options.introduce(args, feeder)
        BoundTables(overview, labels, options.most_rows(args)).show()
    outputs.report_written(args, FILES)
    _require_solved(overview, labels)
    return 0


def _require_solved(overview: BoundsOverview, labels: tuple[str, ...]) -> None:
    rated, unrated = overview.totals.status.T
    failures.require_solved(overview.feeder, rated, labels)
    if unrated.any():
        console.note("There is nothing to compare with once the ratings are lifted.")
        failures.require_solved(overview.feeder.replace(flow_limit=np.inf), unrated, labels)


def _draw(overview: BoundsOverview, name: str, path: Path) -> None:
    from ldfjax.plots import save_figure
    from ldfjax.plots.bounds import plot_bounds

    title = name + ", mean over the scenarios" * bool(overview.feeder.batch_shape)
    save_figure(plot_bounds(overview.mean, title=title), path)
