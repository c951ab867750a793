"""`ldfjax sweep`: solve very many scenarios into Parquet files."""

import argparse
import time

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ldfjax import sweep
from ldfjax.cli import console, options
from ldfjax.cli.main import INFEASIBLE, CommandError
from ldfjax.errors import InputError
from ldfjax.io import load
from ldfjax.network import Feeder
from ldfjax.parallel import join_cluster
from ldfjax.solver.status import Status
from ldfjax.sweep.manifest import OUTPUTS, PARTS
from ldfjax.sweep.sources import Draw, default_draw


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "To resume after an interruption, run the same command without --overwrite."
    options.add_feeder(parser)
    parser.add_argument(
        "--count",
        metavar="N",
        type=options.positive_integer,
        help="draw this many scenarios of demand and ratings around the feeder, such as 1e6",
    )
    parser.add_argument("--seed", metavar="S", type=int, default=0, help="of the draw (default: 0)")
    options.add_scenarios(parser)
    options.add_shed_load(parser)
    options.add_out(parser, "the directory for the Parquet files", required=True)
    parser.add_argument(
        "--outputs",
        metavar="A,B",
        type=lambda text: [name.strip() for name in text.split(",")],
        help=f"store only these, of {', '.join(OUTPUTS)}",
    )
    parser.add_argument("--float64", action="store_true", help="store float64, not float32")
    parser.add_argument(
        "--chunk-size", metavar="N", type=options.positive_integer, help="scenarios per file"
    )
    parser.add_argument("--backend", choices=["auto", "cpu", "xla"], default="auto")
    options.add_json(parser)
    cluster = parser.add_argument_group("several processes, which share the directory")
    cluster.add_argument(
        "--distributed", action="store_true", help="join a job of Slurm, Open MPI or a TPU pod"
    )
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="or meet process 0 here")
    cluster.add_argument("--processes", metavar="N", type=int, help="with this many in all")
    cluster.add_argument("--process-id", metavar="I", type=int, help="as this one, from 0")


def run(args: argparse.Namespace) -> int:
    if (args.count is None) == (args.scenarios is None):
        raise InputError("Give either --count N, to draw scenarios, or --scenarios FILE.")
    place = args.coordinator, args.processes, args.process_id
    if args.distributed or place != (None, None, None):
        join_cluster(*place)

    scenarios = options.load_scenarios(args)
    scenarios = scenarios._replace(feeder=_in_stored_precision(scenarios.feeder, args))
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
            draw=_draw_with_shedding(args) if args.count and args.shed_load else None,
            outputs=args.outputs and [*args.outputs, "cost"],
            chunk_size=args.chunk_size,
            backend=args.backend,
            overwrite=args.overwrite,
            progress=report,
        )
    if jax.process_index() == 0:
        _summarise(store, args, resumed=first or 0)
    return 0


def _in_stored_precision(feeder: Feeder, args: argparse.Namespace) -> Feeder:
    """Round the inputs before solving, so that what is stored is exactly what was solved."""
    dtype = np.float64 if args.float64 else np.float32
    return feeder.replace(**{name: np.asarray(v, dtype) for name, v in feeder.numbers().items()})


def _draw_with_shedding(args: argparse.Namespace) -> Draw:
    """Each scenario may shed its own demand, which is only known once it is drawn."""
    plain = _in_stored_precision(load(args.feeder), args)

    def draw(feeder: Feeder, key: PRNGKeyArray) -> Feeder:
        buses = feeder.gen_bus[len(plain.gen_bus) :]
        return default_draw(plain, key).with_load_shedding(args.shed_load, buses=buses)

    return draw


def _summarise(store: sweep.Store, args: argparse.Namespace, resumed: int) -> None:
    counts, weight, cost = np.zeros(len(Status), int), 0.0, 0.0
    for chunk in store.finished:
        columns = store.columns(chunk, ["status", "cost", *(["weight"] if args.scenarios else [])])
        counts += np.bincount(columns["status"], minlength=len(Status))
        weights = (columns["status"] == Status.OK) * columns.get("weight", 1.0)
        weight += weights.sum()
        cost += np.nansum(weights * columns["cost"])
    mean_cost = cost / weight if weight else np.nan
    statuses = {status.name.lower(): int(counts[status]) for status in Status}
    size = sum(path.stat().st_size for path in store.directory.glob(PARTS))

    if args.json:
        summary = {"scenarios": len(store), "resumed": resumed, "statuses": statuses}
        console.print_json(summary | {"mean_cost": mean_cost, "bytes": size})
    else:
        earlier = f", {resumed:,} of them from an earlier run" if resumed else ""
        console.say(f"{store.directory} holds {len(store):,} scenarios{earlier}.\n")
        rows = [
            (name.replace("_", " "), f"{count:,}", f"{count / len(store):.2%}")
            for name, count in statuses.items()
            if count
        ]
        console.table(["Status", "Scenarios", "Share"], rows)
        console.say(f"\nMean cost of those that solved: {console.number(mean_cost)} per hour.")
        console.say(f"Parquet files: {len(store.finished):,}, {size / 1e6:,.1f} MB in all.")
    if counts[Status.INFEASIBLE] == len(store):
        raise CommandError(
            "Every scenario is infeasible. `ldfjax diagnose FEEDER` names the limits at fault, and "
            "--shed-load PRICE lets demand go unserved.",
            INFEASIBLE,
        )
