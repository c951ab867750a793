"""Compare a GPU's answers with the CPU's, and time every route. Exit with 1 if the kernel fails."""

import argparse
import importlib.metadata
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax

from experiments.benchmark.measure import best_time, figure, print_table
from experiments.gpu import kernels
from experiments.gpu.cases import CHECKED, TIMED, Answer, Case, count_differing
from ldfjax.solver.targets import choice
from ldfjax.solver.targets.cpu.threads import cores
from ldfjax.solver.targets.cuda import bridge
from ldfjax.solver.targets.recipes import ALL_RECIPES

ROUTES = "cpu", "cuda", "xla"  # the first gives the answers that the others must match
BATCHES = 256, 1_024, 4_096, 16_384, 65_536
_RARE = 1e-3  # of the scenarios may differ: at a kink, rounding decides which derivative is found
_START = time.monotonic()

Run = tuple[Case, int, str]  # with a batch, on a route


@dataclass
class Findings:
    """It is printed at the end, or as it stands when the time is up."""

    trusted: dict[str, bool] = field(default_factory=dict)
    seconds: dict[Run, float] = field(default_factory=dict)
    differing: dict[Run, int] = field(default_factory=dict)
    errors: dict[Run, str] = field(default_factory=dict)
    expected: dict[tuple[Case, int], Answer] = field(default_factory=dict)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m experiments.gpu", description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=BATCHES, help="to time")
    parser.add_argument("--minutes", type=float, default=7.5, help="to stop after")
    args = parser.parse_args(argv)
    if (gpu := bridge.device()) is None:
        parser.exit(2, 'JAX finds no NVIDIA GPU. Install "jax[cuda13]" on a machine with one.\n')
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numba"))
    memory = bridge.card().memory / 2**30
    print(f"{gpu.device_kind} with {memory:.0f} GiB for JAX, {cores()} host cores, {versions}.")

    findings, batches = Findings(), sorted(args.batches)

    def give_up() -> None:  # from a thread of its own, which also ends a kernel that never returns
        print(f"\nStopped after {args.minutes:g} minutes. A dash marks what was not reached.")
        for worker in multiprocessing.active_children():
            worker.terminate()
        os._exit(report(findings, batches))

    timer = threading.Timer(60 * args.minutes, give_up)
    timer.start()
    try:
        _say("Compiling the kernels")
        kernels.compile_all(ALL_RECIPES)
        _say('Testing them as "auto" does')
        with ThreadPoolExecutor(cores()) as pool:
            verdicts = pool.map(choice.is_trusted, ALL_RECIPES)
            findings.trusted.update(zip(map(str, ALL_RECIPES), verdicts, strict=True))
        for cases, sizes, routes in _rounds(batches):
            _say(f"Running {' and '.join(routes)} on batches of {', '.join(map(str, sizes))}")
            measure(
                [(case, n, route) for case in cases for n in sizes for route in routes], findings
            )
    finally:
        timer.cancel()
    return report(findings, batches)


def _rounds(batches: list[int]) -> Iterator[tuple[list[Case], list[int], Sequence[str]]]:
    """What matters most comes first. Every other batch only shows where the routes cross."""
    yield CHECKED + TIMED, batches[:1], ROUTES[:2]
    for sizes, routes in (
        (batches[2::2], ROUTES[:2]),
        (batches[::2], ROUTES[2:]),
        (batches[1::2], ROUTES[:2]),
        (batches[1::2], ROUTES[2:]),
    ):
        if sizes and routes:
            yield TIMED, sizes, routes


def measure(runs: list[Run], findings: Findings) -> None:
    """Compile all side by side, and then time each with nothing else running."""

    def compile_run(case: Case, batch: int, route: str) -> Any:
        return case.program(route).lower(case.inputs(batch)).compile()

    with ThreadPoolExecutor(cores()) as pool:
        programs = [pool.submit(compile_run, *run) for run in runs]
    for run, program in zip(runs, programs, strict=True):
        case, batch, route = run
        try:
            seconds, answer = _time(program.result(), case.inputs(batch))
        except Exception as error:  # as when the card has too little memory for this batch
            findings.errors[run] = f"{type(error).__name__}: {str(error).strip()[:300]}"
            continue
        findings.seconds[run] = seconds
        if route == ROUTES[0]:
            findings.expected[case, batch] = answer
        elif (case, batch) in findings.expected:
            findings.differing[run] = count_differing(answer, findings.expected[case, batch])


def _time(program: Any, inputs: Any) -> tuple[float, Answer]:
    """The first call loads the kernel, and so does not count."""
    seconds, answer = best_time(lambda: program(inputs), seconds=0.1)
    return seconds, jax.device_get(answer)


def report(findings: Findings, batches: list[int]) -> int:
    passed = [name for name, is_trusted in findings.trusted.items() if is_trusted]
    print(f'\n{len(passed)} of {len(ALL_RECIPES)} kernels passed the test that "auto" runs.\n')
    first = {case: findings.differing.get((case, batches[0], "cuda")) for case in CHECKED + TIMED}
    header = "Call", "Model", "Feeder", "Gradient", f"Of {batches[0]:,} scenarios, unlike the CPU's"
    print_table(
        header, ([*_names(case), "–" if n is None else str(n)] for case, n in first.items())
    )

    print("\nScenarios a second:\n")
    rows = (
        [*_names(case), route, *(_rate((case, batch, route), findings) for batch in batches)]
        for case in TIMED
        for route in ROUTES
    )
    print_table([*header[:4], "Route", *(f"{batch:,}" for batch in batches)], rows)
    print(f'\n"auto" takes "cuda" from a batch of {choice.LEAST_THREADS:,} on, and "cpu" below.')

    faults = {
        run: f"{n} scenarios differ" for run, n in findings.differing.items() if n > _RARE * run[1]
    }
    faults |= findings.errors
    for (case, batch, route), fault in faults.items():
        print(f"{route}, {case.call}, {case.model}, {case.feeder}, batch of {batch:,}: {fault}")
    is_checked = len(passed) == len(ALL_RECIPES) and None not in first.values()
    is_right = is_checked and not any(route == "cuda" for _, _, route in faults)
    print(
        "The CUDA kernel matches the CPU's." if is_right else "THE CUDA KERNEL DID NOT PASS.",
        flush=True,
    )
    return 0 if is_right else 1


def _names(case: Case) -> list[str]:
    return [case.call, case.model, case.feeder, "yes" if case.has_gradient else "no"]


def _rate(run: Run, findings: Findings) -> str:
    if run in findings.seconds:
        return figure(run[1] / findings.seconds[run])
    return "failed" if run in findings.errors else "–"


def _say(step: str) -> None:
    print(f"{time.monotonic() - _START:3.0f} s: {step}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
