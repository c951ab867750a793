"""The benchmark's tables on the linear model. Each function's docstring is its table's title."""

import statistics
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import cvxpy as cp
import jax
import numpy as np

import ldfjax
from experiments.benchmark import contenders
from experiments.benchmark.contenders import HAS_MOREAU, Contender, programs
from experiments.benchmark.measure import (
    Rows,
    best_time,
    best_times_in_turn,
    figure,
    print_table,
    spread,
)
from experiments.benchmark.workload import VARYING, Workload, draw_inputs, select, synthetic_feeder
from experiments.feeders import Shape

_SHAPES: tuple[Shape, ...] = ("chain", "star", "tree")


def _baseline(work: Workload) -> Contender:
    return contenders.moreau(work) if HAS_MOREAU else contenders.cvxpylayers(work, clarabel=True)


def _comparison(entrants: list[Contender], work: Workload, seconds: float) -> Rows:
    """A row for each entrant. Speed-ups are over the first."""
    calls = [call for entrant in entrants for call in (entrant.forward, entrant.gradient) if call]
    timed = dict(zip(calls, best_times_in_turn(calls, seconds), strict=True))
    for name, *own in entrants:
        row = [name]
        for call, base in zip(own, entrants[0][1:], strict=True):
            if call is None:
                row += ["", "", ""]
                continue
            best, errors = timed[call][0], work.errors(timed[call][1])
            row += [
                figure(1e3 * best / len(work)),
                f"{figure(timed[base][0] / best)}×" if base else "",
                spread(errors),
            ]
        yield row


_COMPARISON = [
    *("Forward, ms", "Speed-up", "Price error"),
    *("With gradient, ms", "Speed-up", "Gradient error"),
]


def standard(args: Namespace) -> None:
    """The standard workload"""
    work = Workload.draw(ldfjax.load("case141_der"), args.scenarios)
    entrants = [_baseline(work), *(contenders.ours(work, backend) for backend in args.backends)]
    if not args.skip_slow_peers:
        entrants += [contenders.cvxpy(work), contenders.cvxpylayers(work, clarabel=False)]
        entrants += [contenders.cvxpylayers(work, clarabel=True)] if HAS_MOREAU else []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solved/Inaccurate")  # the table shows by how much
        header = [f"case141_der, {len(work)} scenarios", *_COMPARISON]
        print_table(header, _comparison(entrants, work, args.seconds))


def solar(args: Namespace) -> None:
    """The solar workload"""
    if not HAS_MOREAU:
        print('This table needs Moreau: pip install ".[benchmark]".')
        return
    work = Workload.draw(ldfjax.load("case69_solar"), args.scenarios, "solar")
    entrants = [_baseline(work), *(contenders.ours(work, backend) for backend in args.backends)]
    header = [f"case69_solar, {len(work)} scenarios", *_COMPARISON]
    print_table(header, _comparison(entrants, work, args.seconds))


def batches(args: Namespace) -> None:
    """Larger batches"""
    feeder = ldfjax.load("case141_der")
    counts = [args.scenarios * factor for factor in (1, 8, 64)]
    drawn = draw_inputs(feeder, counts[-1])

    def rows() -> Rows:
        for backend in args.backends:
            solve, each, row = programs(feeder, backend)[0], 0.0, [f"ldfjax, {backend}"]
            for count in counts:
                if each * count > 3:
                    row.append("skipped")
                    continue
                inputs = jax.device_put(select(drawn, slice(count)))
                each = best_time(partial(solve, inputs), args.seconds / 2)[0] / count
                row.append(figure(1e3 * each))
            yield row

    print_table(["Forward, ms per scenario", *(f"{count:,} at once" for count in counts)], rows())


def sizes(args: Namespace) -> None:
    """Other sizes"""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldfjax.InputWarning)  # only their trees are used
        trees = {33: ldfjax.load("case33bw"), 1197: ldfjax.load("case1197")}

    def rows() -> Rows:
        for buses, share in [(33, 1), (1197, 8), (10_000, 16)]:
            if buses <= args.max_buses:
                feeder = synthetic_feeder(buses, trees.get(buses, "tree"))
                work = Workload.draw(feeder, max(1, args.scenarios // share))
                entrants = [_baseline(work), contenders.ours(work, args.backends[0])]
                for name, *cells in _comparison(entrants, work, args.seconds / 2):
                    yield [f"{buses:,} buses, {len(work)} scenarios: {name}", *cells]

    print_table(["", *_COMPARISON], rows())


def single(args: Namespace) -> None:
    """One scenario at a time"""
    work = Workload.draw(ldfjax.load("case141_der"), min(16, args.scenarios))
    model, values = contenders.parametrised(work)
    solve = programs(work.feeder, args.backends[0])[0]
    theirs, ours = [], []
    for scenario in range(len(work)):
        contenders.assign(model, values, scenario)
        runs: list[Any] = []
        for _ in range(5):
            model.problem.solve(cp.CLARABEL)
            runs.append(model.problem.solver_stats.solve_time)
        theirs.append(min(runs))
        inputs = jax.device_put(select(work.inputs, scenario))
        ours.append(best_time(partial(solve, inputs), args.seconds / len(work))[0])
    clarabel = statistics.fmean(theirs)
    times = {
        "Clarabel's own solve time": clarabel,
        f"ldfjax, {args.backends[0]}, the whole call": statistics.fmean(ours),
    }
    rows = [[name, figure(1e3 * t), f"{figure(clarabel / t)}×"] for name, t in times.items()]
    print_table(["case141_der", "ms", "Speed-up"], rows)


def scaling(args: Namespace) -> None:
    """Growth with the feeder"""
    counts = sorted({1, max(1, args.scenarios // 8)})
    rows = (row for count in counts for shape in _SHAPES for row in _growth(shape, count, args))
    header = [f"ldfjax, {args.backends[0]}", "Solved", "Iterations"]
    print_table([*header, "ns per bus", "Growth", "Bytes per bus", "Growth"], rows)


def _growth(shape: Shape, count: int, args: Namespace) -> Rows:
    sizes = [size for size in (141, 10_000, 100_000) if size <= args.max_buses]
    calls = [_compiled_call(synthetic_feeder(size, shape), count, args) for size in sizes]
    timed = best_times_in_turn(calls, args.seconds, turns=4 if count == 1 else 2)
    first: list[float] = []
    for buses, call, (best, solution) in zip(sizes, calls, timed, strict=True):
        xla = call.func.memory_analysis()
        held = xla.argument_size_in_bytes + xla.temp_size_in_bytes + xla.output_size_in_bytes
        each = [value / (count * buses) for value in (1e9 * best, held + _scratch_bytes(call))]
        first = first or each
        row = [f"{shape}, {buses:,} buses", f"{np.sum(np.asarray(solution.ok))} of {count}"]
        row.append(f"{np.mean(np.asarray(solution.iterations)):.1f}")
        for value, base in zip(each, first, strict=True):
            row += [figure(value), f"{value / base:.2f}×"]
        yield row


def _compiled_call(feeder: ldfjax.Feeder, count: int, args: Namespace) -> Any:
    """A `partial` of the compiled solve and its `count` scenarios."""
    # A drawn scenario may be infeasible, but the feeder's own demand never is.
    own = {name: np.asarray(getattr(feeder, name)) for name in VARYING}
    inputs = jax.device_put(draw_inputs(feeder, count) if count > 1 else own)
    return partial(programs(feeder, args.backends[0])[0].lower(inputs).compile(), inputs)


def _scratch_bytes(call: Callable[[], Any]) -> int:
    """The most that the kernel allocates in a call, were it to keep nothing from earlier ones."""
    with mock.patch("ldfjax.solver.targets.cpu.threads._kept", threading.local()):
        tracemalloc.start()
        jax.block_until_ready(call())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak


def compiling(args: Namespace) -> None:
    """Compiling the xla back end"""

    def rows() -> Rows:
        feeders = [ldfjax.load("case141_der")]
        feeders += [synthetic_feeder(10_000)] if args.max_buses >= 10_000 else []
        for feeder in feeders:
            inputs = draw_inputs(feeder, args.scenarios)
            row = [f"{len(feeder.bus_ids):,} buses"]
            for program in programs(feeder, "xla"):
                jax.clear_caches()
                start = time.perf_counter()
                lowered = program.lower(inputs)
                lowered.compile()
                row += [figure(time.perf_counter() - start), f"{lowered.as_text().count(' = '):,}"]
            yield row

    header = ["Tracing and compiling", "Forward, s", "Operations", "With gradient, s", "Operations"]
    print_table(header, rows())


def command(args: Namespace) -> None:
    """The command line"""
    times = []
    for _ in range(10):
        start = time.perf_counter()
        arguments = [sys.executable, "-m", "ldfjax", "prices", "case141_der"]
        subprocess.run(arguments, check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    later = [figure(pick(times[1:])) for pick in (statistics.median, min, max)]
    header = ["Seconds, in nine runs after the first", "Median", "Least", "Most"]
    print_table(header, [["`ldfjax prices case141_der`", *later]])
