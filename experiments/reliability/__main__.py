"""Run the campaign and print its tables in Markdown. Exit with 1 if a promise is broken."""

import argparse
import itertools
import multiprocessing
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from rich.console import Console
from rich.progress import track

from experiments.reliability.instances import LAYOUTS
from experiments.reliability.traps import TRAPS
from experiments.reliability.verdicts import LAPSES, LIES, trial

_COLUMNS = ("instances", "solved", "infeasible", "unbounded", "invalid", "undecided")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=320, help="instances per trap and layout")
    parser.add_argument("--layouts", type=int, default=len(LAYOUTS))
    parser.add_argument("--buses", type=int, help="give every layout this many")
    parser.add_argument("--traps", nargs="+", choices=TRAPS, default=list(TRAPS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", choices=["cpu", "xla"], default="cpu")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    args = parser.parse_args(arguments)

    counts: dict[str, Counter[str]] = defaultdict(Counter)
    console = Console(stderr=True)
    cases = list(itertools.product(range(args.layouts), args.traps))
    run = partial(trial, args.seed, args.size, args.buses, args.backend)
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        results = zip(cases, (pool.map if args.workers > 1 else map)(run, cases), strict=True)
        for (layout, trap), verdicts in track(results, "Solving", len(cases), console=console):
            counts[trap].update({name: int(found.sum()) for name, found in verdicts.items()})
            counts[trap]["instances"] += args.size
            for failure in LIES + LAPSES:
                for index in verdicts[failure].nonzero()[0]:
                    console.print(f"{failure}: {trap}, layout {layout}, instance {index}")

    total = counts["**all**"] = sum(counts.values(), Counter[str]())
    print("| Trap |", " | ".join(_COLUMNS), "|")
    print("|---" + "|--:" * len(_COLUMNS) + "|")
    for trap, count in counts.items():
        print(f"| {trap} |", " | ".join(f"{count[name]:,}" for name in _COLUMNS), "|")
    print("\n| Verdict | instances |\n|---|--:|")
    for name in verdicts:
        if name not in _COLUMNS:
            print(f"| {name} | {total[name]:,} |")
    lied = any(total[name] for name in LIES)
    return int(lied or any(total[name] > 1e-4 * total["solved"] for name in LAPSES))


if __name__ == "__main__":
    sys.exit(main())
