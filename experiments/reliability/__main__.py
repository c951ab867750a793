"""Run the campaign, and print its table in Markdown. The exit status is 1 if a promise is broken."""

import argparse
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence

import jax
from rich.console import Console
from rich.progress import track

from experiments.reliability.instances import LAYOUTS, batches
from experiments.reliability.traps import TRAPS
from experiments.reliability.verdicts import FAILURES, judge

_COLUMNS = ("instances", "solved", "infeasible", "unbounded", "invalid", "undecided")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=320, help="instances per trap and layout")
    parser.add_argument("--layouts", type=int, default=len(LAYOUTS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", choices=["cpu", "xla"], default="cpu")
    args = parser.parse_args(arguments)

    counts: dict[str, Counter[str]] = defaultdict(Counter)
    console = Console(stderr=True)
    work = batches(args.seed, args.layouts, args.size)
    for trap, feeder in track(work, "Solving", args.layouts * len(TRAPS), console=console):
        verdicts = judge(feeder, args.backend)
        counts[trap].update({name: int(found.sum()) for name, found in verdicts.items()})
        counts[trap]["instances"] += args.size
        for failure in FAILURES:
            for index in verdicts[failure].nonzero()[0]:
                console.print(f"{failure}: {trap}, {len(feeder.bus_ids)} buses, instance {index}")

    total = counts["**all**"] = sum(counts.values(), Counter[str]())
    print("| Trap |", " | ".join(_COLUMNS), "|")
    print("|---" + "|--:" * len(_COLUMNS) + "|")
    for trap, count in counts.items():
        print(f"| {trap} |", " | ".join(f"{count[name]:,}" for name in _COLUMNS), "|")
    print("\n| Verdict | instances |\n|---|--:|")
    for name in verdicts:
        if name not in _COLUMNS:
            print(f"| {name} | {total[name]:,} |")
    lies = sum(total[name] for name in FAILURES if name != "unsolved")
    return int(lies > 0 or total["unsolved"] > 1e-4 * total["solved"])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
