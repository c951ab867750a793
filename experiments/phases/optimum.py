"""Compare the three-phase OPF with IPOPT's, and replay each answer in OpenDSS.

    python -m experiments.phases.optimum FOLDER --random 20
    python -m experiments.phases.optimum FOLDER --benchmark

FOLDER holds the test feeders, as OpenDSS publishes them. OpenDSS runs them unscreened. The exit
status is 1 after a wrong answer, and 2 if none is wrong but too few scenarios solve.
"""

import argparse
import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ldfjax
from experiments.phases import differences
from experiments.phases.cases import MARKETS, PUBLIC, public_case, scenarios, solar_case
from experiments.phases.optimum_speed import report_speed
from experiments.phases.random_scripts import random_script
from experiments.phases.replay import each_scenario
from experiments.phases.verdicts import LAPSES, LIES, REFUSALS, Judge, Verdict, each_answer
from experiments.reliability.tally import table
from ldfjax import ThreePhaseFeeder
from ldfjax.cli.options import positive_integer

RATES = {"ordinary": 0.995, "free": 0.995, "negative": 0.95}
_FULL_NODES = 300  # a larger feeder has fewer scenarios, in proportion
_DIFFERENTIATED = 16  # scenarios


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    if not args.folder and (args.benchmark or not args.random):
        parser.error("give the folder of the test feeders" + ", or --random" * (not args.benchmark))
    usual = ["123", "european", "8500"] if args.benchmark else ["13", "37", "123", "european"]
    args.feeders = (usual if args.feeders is None else args.feeders) if args.folder else []
    for name in args.feeders:
        if not (args.folder / PUBLIC[name].script).is_file():
            parser.error(f"{args.folder} has no {PUBLIC[name].script}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ldfjax.InputWarning)
    if args.benchmark:
        for name in args.feeders:
            report_speed(args.folder, name, args.seed)
        return 0

    rows: dict[tuple[str, str], list[Verdict]] = defaultdict(list)
    slopes: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for row, name, script, case, share in _cases(args):
        judge = Judge(script, case)
        count, compared = (int(np.ceil(share * x)) for x in (args.scenarios, args.compared))
        for market in args.markets:
            batch = scenarios(case, count, args.seed, market)
            pairs = zip(each_scenario(batch), each_answer(ldfjax.solve(batch)), strict=True)
            for at, pair in enumerate(pairs):
                verdict = judge.verdict(*pair, "afresh" if at < compared else None)
                rows[row, market].append(verdict)
                if verdict.name in LIES + LAPSES:
                    print(f"{name}, {market}, scenario {at}: {verdict}", file=sys.stderr)
        if row != "random" or len(slopes[row]) < args.differentiated:
            batch = scenarios(case, _DIFFERENTIATED, args.seed)
            slopes[row] += [
                differences.errors(batch, args.seed) for _ in range(args.differentiated > 0)
            ]
    return _report(rows, {row: found for row, found in slopes.items() if found})


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m experiments.phases.optimum",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    add = parser.add_argument
    add("folder", nargs="?", type=Path)
    add("--benchmark", action="store_true", help="take the times instead")
    add("--feeders", nargs="*", choices=PUBLIC)
    add("--random", type=int, default=0, metavar="N", help="add N seeded scripts")
    add("--markets", nargs="+", choices=MARKETS, default=list(MARKETS))
    add("--scenarios", type=positive_integer, default=400, help="of a feeder, in each market")
    add("--compared", type=int, default=40, help="how many of them IPOPT solves too")
    add(
        "--differentiated",
        type=int,
        default=3,
        metavar="N",
        help="of the seeded scripts; 0: none at all",
    )
    add("--seed", type=int, default=0)
    return parser


def _cases(args: argparse.Namespace) -> Iterator[tuple[str, str, Path, ThreePhaseFeeder, float]]:
    """Each case's row and name, its script, and its share of the scenarios."""
    for name in args.feeders:
        case, script = public_case(args.folder, name), args.folder / PUBLIC[name].script
        yield name, name, script, case, min(1.0, _FULL_NODES / len(case.node_ids))
    with tempfile.TemporaryDirectory() as directory:
        for seed in range(args.seed, args.seed + args.random):
            (script := Path(directory, "random.dss")).write_text(random_script(seed))
            yield (
                "random",
                f"script {seed}",
                script,
                solar_case(ldfjax.load(script), seed=seed),
                0.1,
            )


def _report(rows: dict[tuple[str, str], list[Verdict]], slopes: dict[str, list[Any]]) -> int:
    counts = {key: Counter(verdict.name for verdict in found) for key, found in rows.items()}
    names = sorted({name for count in counts.values() for name in count})
    cells = {", ".join(k): [str(x[name]) for name in names] for k, x in counts.items()}
    print(table(["Verdicts", *names], cells))

    header = ["solved", "voltage", "limits", "reported cost", "cost", "prices", "not unique"]
    cells = {", ".join(k): [f"{_rate(counts[k]):.2%}", *_worst(x)] for k, x in rows.items()}
    print(table(["Worst", *header, "cheapest", "dearest"], cells))

    joined = {
        f"{row}, {kind}": np.concatenate([each[kind] for each in found])
        for row, found in slopes.items()
        for kind in differences.DIRECTIONS
    }
    cells = {
        label: [f"{np.sum(~np.isnan(x))} of {len(x)}", f"{_largest(x):.1e}"]
        for label, x in joined.items()
    }
    print(table(["Derivatives", "smooth", "worst error"], cells) if cells else "")
    is_off = any(not _largest(x) <= differences.AGREE for x in joined.values())
    if is_off or set(names) & set(LIES):
        return 1
    return 2 * any(_rate(count) < RATES[market] for (_, market), count in counts.items())


def _rate(counts: Counter[str]) -> float:
    """Of the scenarios that IPOPT does not show to be infeasible."""
    possible = counts.total() - sum(counts[name] for name in REFUSALS)
    return 1 - sum(counts[name] for name in LAPSES + LIES) / max(possible, 1)


def _worst(verdicts: list[Verdict]) -> list[str]:
    errors = np.array([(*x.misses, x.cost, x.price) for x in verdicts]).T
    excused, excess = np.array([(x.excused, x.excess) for x in verdicts]).T
    share = np.nansum(excused) / max(np.sum(~np.isnan(excused)), 1)
    others = f"{share:.2%}", f"{-_largest(-excess):.0e}", f"{_largest(excess):.0e}"
    return [*(f"{_largest(x):.0e}" for x in errors), *others]


def _largest(values: Any) -> float:
    """NaN only if all are."""
    return float(np.fmax.reduce(values))


if __name__ == "__main__":
    raise SystemExit(main())
