"""The arithmetic of one iteration, against what this machine's cores can do."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numba

from experiments.benchmark.measure import best_time, figure, print_table
from experiments.solver.problems import feasible_scenarios, plan, scaled
from ldfjax import solve
from ldfjax.solver.kernel.tables import lanes_set
from ldfjax.solver.models import lindistflow
from ldfjax.solver.targets.cpu.tables import Lanes
from ldfjax.solver.targets.cpu.threads import LANES, cores
from ldfjax.solver.targets.numbers import zero_of
from ldfjax.solver.xla import independent, optimise

_OPERATIONS = {"add", "sub", "mul", "div", "sqrt", "max", "min"}
_REDUCTIONS = {"reduce_sum": 0, "reduce_max": 0, "scatter-add": 2}  # and which argument they add up
_zero = zero_of(Lanes(LANES))


def arithmetic(count: int) -> None:
    batch = feasible_scenarios(count)
    # With a window as wide as the feeder, the body of a sweep holds each branch's arithmetic once.
    order, problem = plan(batch)._replace(width=len(batch.branch_ids)), scaled(batch, count)
    program = jax.make_jaxpr(
        lambda given: optimise.run(lindistflow, independent, order, given, None, 1)
    )(problem)
    (loop,) = (step for step in program.eqns if step.primitive.name == "while")
    # The traced program computes every row, and the kernel only those that presolve keeps.
    per_bus = _count(loop.params["body_jaxpr"]) / count / len(batch.bus_ids)
    per_iteration = per_bus * int(order.end)

    seconds, solution = best_time(lambda: solve(batch), 2.0)
    iterations = float(solution.iterations.mean())
    rate, peak = per_iteration * iterations * count / seconds, _peak()
    rows = [
        ["Operations per kept bus and iteration", figure(per_bus)],
        ["Iterations", figure(iterations)],
        ["GFLOP/s through `solve`", figure(rate / 1e9)],
        ["GFLOP/s of nothing but fused multiply-adds", figure(peak / 1e9)],
        ["Share of that peak", f"{rate / peak:.0%}"],
    ]
    print_table(["case141_der", ""], rows)


def _count(program: Any) -> float:
    """The floating-point operations of a traced program."""
    total = 0.0
    for step in program.eqns:
        name = step.primitive.name
        if inner := step.params.get("jaxpr", step.params.get("body_jaxpr")):
            total += _count(inner)
        elif name in _REDUCTIONS:
            total += math.prod(step.invars[_REDUCTIONS[name]].aval.shape)
        elif name in _OPERATIONS and step.outvars[0].aval.dtype.kind == "f":
            total += math.prod(step.outvars[0].aval.shape)
    return total


@numba.njit(nogil=True)
def _multiply_and_add(steps: int, seed: float) -> int:
    """Twelve independent chains in full registers, enough to hide the latency."""
    x = _zero() + seed
    a, b, c, d, e, f = x + 1, x + 2, x + 3, x + 4, x + 5, x + 6
    g, h, i, j, k, m = x + 7, x + 8, x + 9, x + 10, x + 11, x + 12
    for _ in range(steps):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
        g, h, i, j, k, m = g * x + x, h * x + x, i * x + x, j * x + x, k * x + x, m * x + x
    return lanes_set(a + b + c + d + e + f + g + h + i + j + k + m > 0.0)


def _peak(steps: int = 20_000_000) -> float:
    with ThreadPoolExecutor(cores()) as pool:
        work = [steps] * cores(), [0.5] * cores()
        seconds, _ = best_time(lambda: list(pool.map(_multiply_and_add, *work)), 1.0)
    return cores() * steps * 12 * 2 * LANES / seconds
