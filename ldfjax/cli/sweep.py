"""`ldfjax sweep`: solve very many scenarios into Parquet files."""

import argparse
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import ldfjax
from ldfjax import sweep
from ldfjax.cli import changes, console, failures, options, outputs, phases, soft_limits
from ldfjax.cli.main import INFEASIBLE, CommandError
from ldfjax.cli.tables import caveats
from ldfjax.cli.tables.ac_check import AcReport
from ldfjax.cli.tables.phase_sweep import PhaseSweepReport
from ldfjax.cli.tables.violations import Violations, has_soft_limits
from ldfjax.errors import InputError
from ldfjax.io.scenarios import Scenarios
from ldfjax.io.stock import recipe_for
from ldfjax.layer.options import has_losses
from ldfjax.layer.settling import resting_settings
from ldfjax.network import ThreePhaseFeeder
from ldfjax.parallel import join_cluster, leave_cluster
from ldfjax.pricing.ac_check import check_dispatch
from ldfjax.solver.status import Status
from ldfjax.sweep.manifest import FEEDER, FIGURE, MANIFEST, OUTPUTS, part_path
from ldfjax.sweep.sources import Draw, default_draw

_VIOLATIONS = ["voltage_violation", "flow_violation"]
_DISPATCH = {"p_gen", "q_gen", "p_flow", "q_flow", "voltage"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "To resume after an interruption, run the same command without --overwrite."
    options.add_feeder(parser)
    parser.add_argument(
        "--count",
        metavar="N",
        type=options.positive_integer,
        help="draw this many scenarios around the feeder, such as 1e6: of demand and ratings, or "
        "on case69_solar of demand, sunshine and the grid's price",
    )
    parser.add_argument("--seed", metavar="S", type=int, default=0, help="of the draw (default: 0)")
    options.add_scenarios(parser)
    changes.add_options(parser)
    phases.add_options(parser)
    options.add_shed_load(parser)
    soft_limits.add_option(parser)
    phases.add_model(parser)
    outputs.add_out(parser, "the directory for the Parquet files", required=True)
    parser.add_argument(
        "--outputs",
        metavar="A,B",
        type=lambda text: [name.strip() for name in text.split(",")],
        help=f"store only these, of {', '.join(OUTPUTS)}; three phases have node_price_p and more",
    )
    parser.add_argument(
        "--multipliers",
        action="store_true",
        help="also store the cost's derivative by every demand and limit, and all else that varies",
    )
    parser.add_argument("--float64", action="store_true", help="store float64, not float32")
    parser.add_argument(
        "--chunk-size", metavar="N", type=options.positive_integer, help="scenarios per file"
    )
    parser.add_argument(
        "--no-ac-check",
        action="store_true",
        help="save the time of running each linear dispatch through the AC power flow",
    )
    options.add_backend(parser)
    options.add_json(parser)
    cluster = parser.add_argument_group("several processes, which share the directory")
    cluster.add_argument(
        "--distributed", action="store_true", help="join a job of Slurm, Open MPI or a TPU pod"
    )
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="or meet process 0 here")
    cluster.add_argument("--processes", metavar="N", type=int, help="with this many in all")
    cluster.add_argument("--process-id", metavar="I", type=int, help="as this one, from 0")


def run(args: argparse.Namespace) -> int:
    if (args.count is not None) == (args.scenarios is not None or args.shapes):
        raise InputError(
            "Give either --count N, to draw scenarios, or --scenarios FILE (or --shapes)."
        )
    outputs.spare_inputs(args, (MANIFEST, FEEDER, FIGURE, "part-*.parquet"))
    place = args.coordinator, args.processes, args.process_id
    if args.distributed or place != (None, None, None):
        join_cluster(*place)

    scenarios, draw = _scenarios(args)
    always = ["cost", *_VIOLATIONS * has_soft_limits(scenarios.feeder)]
    with console.progress("Solving", total=1) as update:
        started, first = time.monotonic(), None

        def report(done: int, total: int) -> None:
            nonlocal first
            first = done if first is None else first
            rate = (done - first) / max(time.monotonic() - started, 1e-9)
            update(done / max(total, 1), f"{done:,} of {total:,}, {rate:,.0f} a second")

        store = sweep.run(
            scenarios,
            args.out,
            count=args.count,
            seed=args.seed,
            draw=draw,
            outputs=args.outputs and [*args.outputs, *always],
            multipliers=args.multipliers,
            chunk_size=args.chunk_size,
            model=args.model,
            backend=args.backend,
            overwrite=args.overwrite,
            progress=report,
        )
    if leave_cluster() == 0:
        _summarise(store, args, scenarios.labels, resumed=first or 0)
    return 0


def _scenarios(args: argparse.Namespace) -> tuple[Scenarios, Draw | None]:
    table = phases.load_problem(args)
    feeder = _in_stored_precision(table.feeder, args)
    if not args.count:
        return table._replace(feeder=phases.with_controls_at_rest(feeder, args.backend)), None

    def draw(feeder: Any, key: Any) -> Any:
        drawn = default_draw(feeder, key, recipe_for(args.feeder))
        if isinstance(drawn, ThreePhaseFeeder):
            return drawn.replace(**resting_settings(drawn, args.backend))
        return drawn

    return table._replace(feeder=feeder), draw


def _in_stored_precision(feeder: Any, args: argparse.Namespace) -> Any:
    """Round the inputs before solving, so that what is stored is exactly what was solved."""
    dtype = np.float64 if args.float64 else np.float32
    return feeder.replace(**{name: np.asarray(v, dtype) for name, v in feeder.numbers().items()})


def _summarise(
    store: sweep.Store, args: argparse.Namespace, labels: Sequence[str], resumed: int
) -> None:
    means = [name for name in ("cost", "losses") if name in store.manifest.outputs]
    counts, weight, sums = np.zeros(len(Status), int), 0.0, np.zeros(len(means))
    for chunk in store.finished:
        columns = store.columns(chunk, ["status", *means, *(["weight"] if args.scenarios else [])])
        counts += np.bincount(columns["status"], minlength=len(Status))
        weights = (columns["status"] == Status.OK) * columns.get("weight", 1.0)
        weight += weights.sum()
        sums += [np.nansum(weights * columns[name]) for name in means]
    mean = {f"mean_{name}": x for name, x in zip(means, sums / (weight or np.nan), strict=True)}
    statuses = {status.name.lower(): int(counts[status]) for status in Status}
    size = sum(part_path(store.directory, chunk).stat().st_size for chunk in store.finished)
    gives_dispatch = not has_losses(args.model) and _DISPATCH & set(store.manifest.outputs)
    is_checked = gives_dispatch and counts[Status.OK] and not args.no_ac_check
    in_ac = _check_in_ac(store, args, labels) if is_checked else None
    violations = _violations(store, args, labels) if has_soft_limits(store.feeder) else None
    by_phase, is_drawn = None, False
    if isinstance(store.feeder, ThreePhaseFeeder) and counts[Status.OK]:
        by_phase = PhaseSweepReport(store, is_weighted=bool(args.scenarios))
        is_drawn = by_phase.draw(Path(args.feeder).name, store.directory / FIGURE)

    if args.json:
        summary = {"scenarios": len(store), "resumed": resumed, "statuses": statuses}
        check = {"ac_check": in_ac and in_ac.counts()}
        summary["break_a_soft_limit"] = violations.count if violations else 0
        console.print_json(summary | mean | check | {"bytes": size, "model": args.model})
    else:
        earlier = f", {resumed:,} of them from an earlier run" if resumed else ""
        console.say(f"{store.directory} holds {len(store):,} scenarios{earlier}.\n")
        rows = [
            (name.replace("_", " "), f"{count:,}", f"{count / len(store):.2%}")
            for name, count in statuses.items()
            if count
        ]
        console.table(["Status", "Scenarios", "Share"], rows)
        console.say()
        if weight:
            cost = console.number(mean["mean_cost"])
            console.say(f"Mean cost of those that solved: {cost} per hour.")
        if weight and "mean_losses" in mean:
            console.say(f"Mean losses: {mean['mean_losses']:.4g} MW.")
        if violations:
            violations.show()
        console.say(f"Parquet files: {len(store.finished):,}, {size / 1e6:,.1f} MB in all.")
        if in_ac:
            in_ac.show()
        if by_phase:
            caveats.optimality(np.zeros(counts[Status.OK], bool))
            by_phase.show()
    if is_drawn:
        console.note(f"\nDrew the mean prices and voltages in {store.directory / FIGURE}.")
    if not counts[Status.OK]:
        raise _failure(counts, store.feeder)


def _labelled(
    store: sweep.Store, args: argparse.Namespace, labels: Sequence[str]
) -> Iterator[tuple[int, Any, Any, Sequence[object]]]:
    """Each chunk's end, scenarios, solutions and labels. Drawn scenarios go by their numbers."""
    for chunk, (feeder, solution) in zip(store.finished, store.chunks(), strict=True):
        span = store.manifest.span(chunk)
        yield span.stop, feeder, solution, span if args.count else labels[span.start : span.stop]


def _violations(store: sweep.Store, args: argparse.Namespace, labels: Sequence[str]) -> Violations:
    violations = Violations("scenario")
    for _, feeder, solution, names in _labelled(store, args, labels):
        violations.add(feeder, solution, names)
    return violations


def _check_in_ac(store: sweep.Store, args: argparse.Namespace, labels: Sequence[str]) -> AcReport:
    needed = {"p_gen", "q_gen", *["voltage"] * bool(store.feeder.free_voltage)}
    report = AcReport("scenario")
    with console.progress("Checking the dispatch in AC", total=len(store)) as update:
        for end, feeder, solution, names in _labelled(store, args, labels):
            if not needed <= set(store.manifest.outputs):
                solution = ldfjax.solve(feeder, backend=args.backend)
            report.add(feeder, check_dispatch(feeder, solution, args.backend), solution.ok, names)
            update(end)
    return report


def _failure(counts: NDArray[np.int_], feeder: object) -> CommandError:
    """The error for a sweep without one solution, after its commonest status."""
    commonest = Status(int(counts.argmax()))
    if commonest not in failures.WITHOUT_DISPATCH:
        return failures.unexplained(commonest, "No scenario has a solution.")
    way_out = "--shed-load PRICE lets demand go unserved"
    if isinstance(feeder, ThreePhaseFeeder):
        way_out = "--soft-limits lets them be broken at a price"
    return CommandError(
        "No scenario has a solution. `ldfjax diagnose FEEDER` names the limits at fault, and "
        f"{way_out}.",
        INFEASIBLE,
    )
