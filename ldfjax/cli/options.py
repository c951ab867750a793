"""The arguments that commands share, and what they mean."""

import argparse
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import ldfjax
from ldfjax.cli import console
from ldfjax.cli.main import BAD_INPUT, FAILED, INFEASIBLE, CommandError
from ldfjax.errors import InputError, listing
from ldfjax.io.files import refuse_to_overwrite
from ldfjax.io.scenarios import Scenarios, read_scenarios
from ldfjax.network import Feeder
from ldfjax.network.labels import shedding_offers
from ldfjax.solver.status import Status

if TYPE_CHECKING:
    from ldfjax.diagnosis import Diagnosis


def positive_number(text: str) -> float:
    """An argparse type."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def positive_integer(text: str) -> int:
    """An argparse type, which also takes 1e6 and 1_000_000."""
    value = positive_number(text)
    if not value.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(value)


def add_feeder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "feeder",
        metavar="FEEDER",
        help="a built-in name such as case141_der or case33bw, or a file: MATPOWER (.m, .mat), "
        "pandapower (.json) or a saved feeder",
    )


def add_scenarios(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scenarios",
        metavar="FILE",
        type=Path,
        help="a CSV file with a row per scenario and columns such as p_demand:5 and flow_limit:4-5",
    )


def add_shed_load(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--shed-load",
        metavar="PRICE",
        type=positive_number,
        help="let demand go unserved at this price per MWh and per MVArh",
    )


def add_out(
    parser: argparse.ArgumentParser,
    help: str,
    *,
    default: str | None = None,
    required: bool = False,
    metavar: str = "DIR",
) -> None:
    """Add --out and --overwrite."""
    help = f"{help} (default: {default})" if default else help
    parser.add_argument(
        "--out", metavar=metavar, type=Path, default=default, required=required, help=help
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")


def add_all(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="show every row of long tables")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, not tables")


def load_scenarios(args: argparse.Namespace) -> Scenarios:
    """FEEDER under --scenarios and --shed-load. With no file, `.feeder` has no batch axis."""
    feeder = ldfjax.load(args.feeder)
    path, batch = getattr(args, "scenarios", None), feeder.batch_shape
    if batch and path:
        raise InputError(f"{args.feeder} holds scenarios already, so --scenarios cannot add any.")
    if len(batch) > 1:
        feeder = feeder.select(np.unravel_index(np.arange(math.prod(batch)), batch))
    scenarios = read_scenarios(path, feeder) if path else Scenarios.of(feeder)
    return scenarios._replace(feeder=with_shedding(args, scenarios.feeder))


def with_shedding(args: argparse.Namespace, feeder: Feeder) -> Feeder:
    """Apply --shed-load, if it was given. Demand must be final by now."""
    price = getattr(args, "shed_load", None)
    return feeder if price is None else feeder.with_load_shedding(price)


def size_of(feeder: Feeder) -> str:
    """How many buses, lines and generators there are, not counting offers to shed load."""
    generators = set(np.array(feeder.gen_ids, object)[~shedding_offers(feeder)])
    sizes = {"bus": feeder.bus_ids, "line": feeder.branch_ids, "generator": generators}
    return listing(console.counted(len(labels), noun) for noun, labels in sizes.items())


def output_paths(args: argparse.Namespace, *names: str) -> list[Path]:
    """The files `names` under --out. Call it before the work, so that a refusal comes early."""
    existing = next(path for path in (args.out, *args.out.parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"--out needs a directory, but {existing} is a file.")
    paths = [args.out / name for name in names]
    if not args.overwrite:
        refuse_to_overwrite(*paths)
    return paths


def require_solved(feeder: Feeder, status: object, labels: Sequence[str] | None = None) -> None:
    """End the command, explaining why, unless every code of a `Solution.status` is OK."""
    codes = np.ravel(np.asarray(status))
    failed = np.flatnonzero(codes != Status.OK)
    if not failed.size:
        return
    first, lines = int(failed[0]), []
    if feeder.batch_shape:
        names = [labels[index] if labels else index for index in failed.tolist()]
        lines.append(f"No solution in {failed.size} of {codes.size} scenarios: {listing(names)}.")
        lines.append(f"In scenario {names[0]}:")
        feeder = feeder.select(np.unravel_index(first, feeder.batch_shape))

    code = Status(codes[first])
    if code == Status.INVALID:
        feeder.validate()
    if code in (Status.INFEASIBLE, Status.NOT_CONVERGED):
        with console.progress("Looking for the limits at fault"):
            diagnosis = ldfjax.diagnose(feeder)
        if not diagnosis.feasible:
            hints = _hints(diagnosis, is_batch=bool(lines))
            raise CommandError("\n".join([*lines, str(diagnosis), "", *hints]), INFEASIBLE)
        code = Status.NOT_CONVERGED
    exit_status = BAD_INPUT if code == Status.UNBOUNDED else FAILED
    raise CommandError("\n".join([*lines, code.advice]), exit_status)


def _hints(diagnosis: "Diagnosis", *, is_batch: bool) -> Iterator[str]:
    if is_batch:
        yield "`ldfjax diagnose FEEDER --scenarios FILE` examines every scenario."
    elif diagnosis.mendable:
        yield "`ldfjax diagnose FEEDER --out NEW.json` saves the feeder with these limits moved."
    overloaded = any(move.field not in ("p_min", "q_min", "v_max") for move in diagnosis.moves)
    if overloaded and not shedding_offers(diagnosis.feeder).any():
        yield "--shed-load PRICE lets demand go unserved at that price."
