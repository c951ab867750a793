"""Run the campaign and print its tables in Markdown.

Exit with 1 after a wrong answer, and with 2 if none is wrong but too few feasible instances solve.
"""

import argparse
import math
import multiprocessing
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import jax
import numpy as np

from experiments.reliability.faults import save_fault
from experiments.reliability.grids import SHAPES
from experiments.reliability.instances import PARTS, Part, draw
from experiments.reliability.tally import Tally, quality_table, verdict_table
from experiments.reliability.verdicts import LAPSES, LIES, trial
from ldfjax.cli.options import positive_integer

Tallies = dict[tuple[str, str, str], Tally]  # by part, way of solving and trap
_SAVED = 3  # faults of one kind in one group, whose instances may be nearly the same
_PROGRESS = 100  # groups between two lines


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    rows: dict[str, Tally] = defaultdict(Tally)
    by_trap: dict[str, Tally] = defaultdict(Tally)
    found = [item for tallies in _run_all(args) for item in tallies.items()]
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
    add("--backend", choices=["cpu", "xla"], default="cpu")
    add("--size", type=positive_integer, help="instances in a group")
    add("--buses", type=positive_integer, help="give every tree this many, and at least 3")
    add("--shape", choices=SHAPES, help="give every tree this one")
    add("--smoothed", type=float, help="the share of the groups to solve with smoothing too")
    return parser


def _adjusted(part: Part, args: argparse.Namespace) -> Part:
    plans = part.plans
    if args.buses:
        plans = (plans[0]._replace(buses=max(args.buses, 3), generators=args.buses // 5 + 2),)
    if args.shape:
        plans = tuple(plan._replace(shapes=(args.shape,)) for plan in plans)
    smoothed = part.smoothed if args.smoothed is None else args.smoothed
    return part._replace(plans=plans, size=args.size or part.size, smoothed=smoothed)


def _run_all(args: argparse.Namespace) -> Iterator[Tallies]:
    """A worker takes all the groups of a plan, so that no program is compiled twice."""
    jobs = []
    for part in (_adjusted(PARTS[name], args) for name in args.part):
        groups = args.group or range(math.ceil(round(args.share * part.instances) / part.size))
        for plan in part.plans:
            if own := [group for group in groups if part.plan_of(group) is plan]:
                jobs.append((part, own))
    jobs.sort(key=lambda job: -job[0].plan_of(job[1][0]).buses)
    if args.workers == 1:
        yield from (_run(args, *job) for job in jobs)
        return
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        for done in as_completed([pool.submit(_run, args, *job) for job in jobs]):
            yield done.result()


def _run(args: argparse.Namespace, part: Part, groups: list[int]) -> Tallies:
    jax.config.update("jax_enable_x64", True)
    tallies: Tallies = defaultdict(Tally)
    for count, number in enumerate(groups, 1):
        group, plan, trap = (
            draw(args.seed, part, number),
            part.plan_of(number),
            part.trap_of(number),
        )
        for way, verdicts in trial(group, args.backend, plan.differentiated).items():
            tallies[part.name, way, trap] += Tally.of(verdicts)
            for verdict in sorted(set(verdicts.names) & {*LIES, *LAPSES}):
                faults = np.flatnonzero(verdicts.names == verdict)
                where = f"--seed {args.seed} --part {part.name} --group {number}"
                _say(f"{verdict}: {len(faults)} in {trap!r}, {way}, {plan.buses} buses ({where})")
                for at in faults[:_SAVED]:
                    facts = {"verdict": verdict, "trap": trap, "replay": where, "model": part.model}
                    facts |= {"smoothing": group.smoothing if way == "smoothed" else 0.0}
                    facts |= {k: error[at] for k, error in verdicts.errors._asdict().items()}
                    name = f"{part.name}-{args.seed}-{number}-{at}-{way}"
                    save_fault(args.faults, name, group, at, facts)
        if count % _PROGRESS == 0 or count == len(groups):
            _say(f"{part.name}, {plan.buses} buses: {count} of {len(groups)} groups")
    return tallies


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main())
