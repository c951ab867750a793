"""Sharing the groups among processes, and reporting each fault as it is found."""

import argparse
import math
import multiprocessing
import sys
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

from experiments.reliability import instances, verdicts
from experiments.reliability.faults import save_fault
from experiments.reliability.instances import PARTS, THREE_PHASES, Part
from experiments.reliability.tally import Tally
from experiments.reliability.verdicts import LAPSES, LIES

Tallies = dict[tuple[str, str, str], Tally]  # by part, way of solving and trap
_SAVED = 3  # faults of one kind in one group, whose instances may be nearly the same
_PROGRESS = 100  # groups between two lines
_CHANGES = ("size", "buses", "shape", "smoothed")  # the options that a replay needs too


def _adjusted(part: Part, args: argparse.Namespace) -> Part:
    plans = part.plans
    if args.buses:
        plans = (plans[0]._replace(buses=max(args.buses, 3), generators=args.buses // 5 + 2),)
    if args.shape:
        plans = tuple(plan._replace(shapes=(args.shape,)) for plan in plans)
    smoothed = part.smoothed if args.smoothed is None else args.smoothed
    return part._replace(plans=plans, size=args.size or part.size, smoothed=smoothed)


def run_all(args: argparse.Namespace) -> Iterator[Tallies]:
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
    draw, trial = _methods(part)
    changes = "".join(f" --{k} {v}" for k in _CHANGES if (v := getattr(args, k)) is not None)
    for count, number in enumerate(groups, 1):
        group = draw(args.seed, part, number)
        plan, trap = part.plan_of(number), part.trap_of(number)
        for way, found in trial(group, args.backend, plan.differentiated).items():
            tallies[part.name, way, trap] += Tally.of(found)
            for verdict in sorted(set(found.names) & {*LIES, *LAPSES}):
                faults = np.flatnonzero(found.names == verdict)
                where = f"--seed {args.seed} --part {part.name} --group {number}{changes}"
                _say(f"{verdict}: {len(faults)} in {trap!r}, {way}, {plan.buses} buses ({where})")
                for at in faults[:_SAVED]:
                    facts = {"verdict": verdict, "trap": trap, "replay": where, "model": part.model}
                    facts |= {"smoothing": group.smoothing if way == "smoothed" else 0.0}
                    facts |= {k: error[at] for k, error in found.errors._asdict().items()}
                    name = f"{part.name}-{args.seed}-{number}-{at}-{way}"
                    save_fault(args.faults, name, group, at, facts)
        if count % _PROGRESS == 0 or count == len(groups):
            _say(f"{part.name}, {plan.buses} buses: {count} of {len(groups)} groups")
    return tallies


def _methods(part: Part) -> tuple[Any, Any]:
    """How to draw a group, and how to solve and judge it."""
    if part.name != THREE_PHASES:
        return instances.draw, verdicts.trial
    from experiments.reliability import three_phases  # it needs CasADi and OpenDSS

    return three_phases.draw, three_phases.trial


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
