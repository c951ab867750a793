"""Compare ldfjax with its oracles, and print a table in Markdown. Exit with 1 after a lie."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import ldfjax
from experiments.agreement.ac_instances import FAMILIES, LAYOUTS, ac_instances
from experiments.agreement.conditions import broken, worst
from experiments.agreement.horizon_instances import TRAPS, horizon_instances
from experiments.agreement.verdicts import (
    AGREEMENTS,
    LAPSES,
    LIES,
    REFUSALS,
    Verdict,
    judge_ac,
    judge_horizons,
    pick,
)
from experiments.benchmark.measure import print_table
from experiments.benchmark.workload import STANDARD, standard_scenarios
from experiments.reliability.conditions import FEASIBLE
from ldfjax.cli.options import positive_integer

Batches = Iterator[tuple[str, str, list[Verdict]]]  # a row, where in it, and the verdicts


def ac(args: argparse.Namespace) -> Batches:
    """Random feeders in the AC model, against IPOPT."""
    for layout in range(args.layouts):
        for family in args.only or FAMILIES:
            feeder = ac_instances(args.seed, layout, family, args.size or 25)
            ours = ldfjax.solve(feeder, model="ac", backend=args.backend)
            yield family, f"layout {layout}", judge_ac(feeder, ours)


def workloads(args: argparse.Namespace) -> Batches:
    """The standard workloads in AC. IPOPT gets every failure, and the first `--sample` others."""
    for name in args.only or STANDARD:
        feeder = standard_scenarios(name, args.size or 4000, args.seed)
        ours = jax.device_get(ldfjax.solve(feeder, model="ac", backend=args.backend))
        sound = worst(broken(feeder, ours, "ac")) <= FEASIBLE
        print(
            f"{name}: {sound.sum():,} of {len(sound):,} solved and checked, "
            f"{ours.is_global.sum():,} proven global. Iterations: "
            f"{ours.iterations[sound].mean():.1f} on average, "
            f"{ours.iterations[sound].max()} at most.\n"
        )
        asked = np.flatnonzero(~sound | (np.cumsum(sound) <= args.sample))
        yield name, "among those asked", judge_ac(feeder.select(asked), pick(ours, asked))


def horizons(args: argparse.Namespace) -> Batches:
    """Horizons with batteries, against CVXPY or, with `--model ac`, IPOPT."""
    for layout in range(args.layouts):
        for trap in args.only or TRAPS:
            drawn = horizon_instances(args.seed, layout, trap, args.size or 10, args.periods)
            feeder, storage, hours = drawn
            ours = ldfjax.schedule(
                feeder, storage, hours=hours, model=args.model, backend=args.backend
            )
            yield trap, f"layout {layout}", judge_horizons(drawn, ours, args.model)


STUDIES = {study.__name__: study for study in (ac, workloads, horizons)}


def report(rows: dict[str, list[Verdict]]) -> None:
    rows = rows | {"**all**": [verdict for row in rows.values() for verdict in row]}
    counts = {label: Counter(verdict.name for verdict in row) for label, row in rows.items()}
    names = [name for name in AGREEMENTS + REFUSALS + LAPSES + LIES if counts["**all**"][name]]
    cells = (
        [label, f"{count.total():,}", *(f"{count[name]:,}" for name in names)]
        for label, count in counts.items()
    )
    print_table(["", "instances", *names], cells)
    for name in ("cheaper optimum", "dearer optimum", "not a minimum"):
        if gaps := [abs(verdict.excess) for verdict in rows["**all**"] if verdict.name == name]:
            median, most = np.median(gaps), max(gaps)
            print(f"\n{name}: by {median:.1e} of the cost (median), and {most:.1e} at most.")


def main(argv: Sequence[str] | None = None) -> int:
    epilog = " ".join(f"{name}: {study.__doc__}" for name, study in STUDIES.items())
    parser = argparse.ArgumentParser(
        "python -m experiments.agreement", description=__doc__, epilog=epilog
    )
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--size", type=positive_integer, help="instances per row and layout")
    parser.add_argument("--layouts", type=int, choices=range(1, 5), default=len(LAYOUTS))
    parser.add_argument("--only", nargs="+", metavar="ROW", help="some rows of the table")
    parser.add_argument("--sample", type=int, default=500, help="for workloads")
    parser.add_argument("--periods", type=positive_integer, default=24, help="for horizons")
    parser.add_argument("--model", choices=["linear", "ac"], default="linear", help="for horizons")
    parser.add_argument("--backend", choices=["cpu", "xla"], default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    rows: dict[str, list[Verdict]] = {}
    for label, where, verdicts in STUDIES[args.study](args):
        rows.setdefault(label, []).extend(verdicts)
        for index, verdict in enumerate(verdicts):
            if verdict.name in LIES + LAPSES:
                print(f"{verdict.name}: {label}, {where}, instance {index}", file=sys.stderr)
    report(rows)
    return int(any(verdict.name in LIES for row in rows.values() for verdict in row))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
