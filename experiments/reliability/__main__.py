"""Run the campaign and print its tables in Markdown.

Exit with 1 after a wrong answer, and with 2 if none is wrong but too few feasible instances solve.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from experiments.reliability.grids import SHAPES
from experiments.reliability.instances import PARTS
from experiments.reliability.running import run_all
from experiments.reliability.tally import Tally, quality_table, verdict_table
from ldfjax.cli.options import positive_integer


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    rows: dict[str, Tally] = defaultdict(Tally)
    by_trap: dict[str, Tally] = defaultdict(Tally)
    found = [item for tallies in run_all(args) for item in tallies.items()]
    for (part, way, trap), tally in sorted(found, key=lambda x: (args.part.index(x[0][0]), x[0])):
        label = part if way == "exact" else f"{part}, {way}"
        rows[label] += tally
        by_trap[f"{label}: {trap}"] += tally
    for title, table in [("Part", rows)] + [("Trap", by_trap)] * args.by_trap:
        print(verdict_table(title, table), quality_table(title, table), sep="\n")
    if any(tally.wrong for tally in rows.values()):
        return 1
    return 2 * any(tally.rate < PARTS[label.split(",")[0]].rate for label, tally in rows.items())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m experiments.reliability", description=__doc__)
    add = parser.add_argument
    add("--part", nargs="+", choices=PARTS, default=list(PARTS))
    add("--share", type=float, default=1.0, help="run this share of each part")
    add("--seed", type=int, default=0)
    add("--workers", type=positive_integer, default=1, help="processes")
    add("--group", nargs="+", type=int, help="run these groups alone, to replay a fault")
    add("--faults", type=Path, default=Path("build/faults"), help="the folder to save them in")
    add("--by-trap", action="store_true", help="also print a row for each trap")
    add("--backend", choices=["cpu", "cuda", "xla"], default="cpu")
    add("--size", type=positive_integer, help="instances in a group")
    add("--buses", type=positive_integer, help="give every tree this many, and at least 3")
    add("--shape", choices=SHAPES, help="give every tree this one")
    add("--smoothed", type=float, help="the share of the groups to solve with smoothing too")
    return parser


if __name__ == "__main__":
    sys.exit(main())
