"""Time and memory of `upgrade_lines` or `two_stage` against one CVXPY program.

Each run is a fresh process, so its time includes compiling. A method gives out when it passes the
cap on time or on memory, or its solver fails; it is not tried on more scenarios. Linux only.

    python -m experiments.planning_benchmark
    python -m experiments.planning_benchmark --planner two_stage --scenarios 1000 --tail 0.1
"""

import argparse
import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

import ldfjax
from experiments.benchmark.measure import describe_machine, figure, print_table

PLANNERS = ("upgrade_lines", "two_stage")
UPGRADE_COST, SHED_PRICE = 7.5, 15_000.0  # what `ldfjax plan case141_der` assumes


def plan_once(method: str, feeder: str, count: int, tail: float = 1.0) -> dict[str, float]:
    """What a child process does. Each imports only its own method, which memory would show."""
    scenarios = jax.block_until_ready(ldfjax.sample_scenarios(ldfjax.load(feeder), count))
    if method == "cvxpy":
        from experiments.planning_program import solve_as_one_program

        started = time.perf_counter()
        best = solve_as_one_program(
            scenarios.with_load_shedding(SHED_PRICE), UPGRADE_COST, tail=tail
        )
        result = {"objective": best.objective}
    elif method == "two_stage":
        from ldfjax.planning import two_stage

        def upgrade(scenarios: ldfjax.Feeder, added: jax.Array) -> ldfjax.Feeder:
            return scenarios.replace(flow_limit=scenarios.flow_limit + added)

        started = time.perf_counter()
        cost = np.full(len(scenarios.branch_ids), UPGRADE_COST)
        found = two_stage(scenarios.with_load_shedding(SHED_PRICE), upgrade, cost=cost, tail=tail)
        result = {"objective": found.cost, "gap": found.gap}
    else:
        from ldfjax.planning import upgrade_lines

        started = time.perf_counter()
        plan = upgrade_lines(scenarios, UPGRADE_COST, shed_price=SHED_PRICE)
        result = {"objective": plan.objective, "saving": plan.saving, "gap": plan.gap}
    return result | {"seconds": time.perf_counter() - started, "GB": peak_memory("self")}


def peak_memory(process: int | str) -> float:
    """In GB, or 0 for a process that has just ended."""
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(peak[1]) * 1024 / 1e9 if peak else 0.0


def in_a_child(method: str, count: int, args: argparse.Namespace) -> dict[str, float] | str:
    """The figures of one run, or why it gave out."""
    command = [sys.executable, "-m", "experiments.planning_benchmark", "--feeder", args.feeder]
    command += ["--child", method, "--scenarios", str(count), "--tail", str(args.tail)]
    deadline = time.monotonic() + args.seconds
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1]) as child:
        try:
            while child.poll() is None:
                if peak_memory(child.pid) > args.memory:
                    return f"over {args.memory:g} GB"
                if time.monotonic() > deadline:
                    return f"over {args.seconds:g} s"
                time.sleep(0.05)
            return "failed" if child.returncode else json.loads(child.communicate()[0])
        finally:
            child.kill()


def rows(args: argparse.Namespace) -> Iterator[list[str]]:
    results: dict[str, dict[str, float] | str] = {}
    methods = args.planner, "cvxpy"
    for count in args.scenarios:
        cells = [f"{count:,}"]
        for method in methods:
            gave_out = isinstance(results.get(method), str)
            result = results[method] = "" if gave_out else in_a_child(method, count, args)
            if isinstance(result, str):
                cells += [result, ""]
            else:
                cells += [figure(result["seconds"]), f"{result['GB']:.2f}"]
        ours, theirs = (results[method] for method in methods)
        ratio = share = gap = ""
        if isinstance(ours, dict):
            saving = ours.get("saving")
            gap = f"{ours['gap'] / max(saving or ours['objective'], ours['gap']):.3%}"
            if isinstance(theirs, dict):
                ratio = f"{theirs['seconds'] / ours['seconds']:.2g}"
                excess = ours["objective"] - theirs["objective"]
                share = f"{excess / theirs['objective']:.3%}"
                if saving is not None:
                    share = f"{saving / (saving + excess):.2%}"
        yield [*cells, ratio, share, gap]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feeder", default="case141_der")
    counts = [10, 100, 300, 1000, 3000, 30_000]
    parser.add_argument("--scenarios", type=int, nargs="+", default=counts)
    parser.add_argument("--seconds", type=float, default=90.0, help="the cap on a process's time")
    parser.add_argument("--memory", type=float, default=4.0, help="the cap on its memory, in GB")
    parser.add_argument("--planner", choices=PLANNERS, default=PLANNERS[0])
    parser.add_argument("--tail", type=float, default=1.0, help="of two_stage's CVaR")
    parser.add_argument("--child", choices=(*PLANNERS, "cvxpy"), help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    if args.tail != 1 and args.planner != "two_stage" and not args.child:
        parser.error("--tail needs --planner two_stage.")
    if args.child:
        jax.config.update("jax_enable_x64", True)
        print(json.dumps(plan_once(args.child, args.feeder, args.scenarios[0], args.tail)))
        return
    print(describe_machine())
    header = ["Scenarios", "ldfjax, s", "GB", "CVXPY, s", "GB", "Time ratio"]
    quality = ["Share of the best saving", "Gap over saving"]
    if args.planner == "two_stage":
        quality = ["Cost over CVXPY's", "Gap over cost"]
    print_table([*header, *quality], rows(args))


if __name__ == "__main__":
    main()
