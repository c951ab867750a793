"""An idea that the solver does not use, tried on the xla driver with case141_der."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ldfjax
from experiments.benchmark.measure import print_table
from ldfjax.layer import units
from ldfjax.layer.options import check_options
from ldfjax.layer.rows import rows_of, topology
from ldfjax.layer.screening import screen
from ldfjax.solver.branches import lossless
from ldfjax.solver.kkt.blocks import Step, rating_rise
from ldfjax.solver.problem import Problem
from ldfjax.solver.triples import Triple, from_slot, minus, plus
from ldfjax.solver.xla import optimise, sweeps, tree
from ldfjax.solver.xla.sweeps import Sweeps, rows
from ldfjax.solver.xla.system import System, Vector, onward


def plan(feeder: ldfjax.Feeder, *, folded: bool = True) -> Sweeps:
    forest = topology(rows_of(feeder, "linear" if folded else None))
    return sweeps.plan(forest, check_options("solve", feeder, "linear", "xla").level_size, folded)


def scaled(feeder: ldfjax.Feeder, count: int, smoothing: float = 0.0) -> Problem:
    """The solver's problem, with arrays `[row, scenario]`."""
    options = check_options("solve", feeder, "linear", "xla", smoothing)
    index = rows_of(feeder, "linear")
    feeder = screen(feeder.numbers(), index, options).feeder
    power, price = units.power_and_price(feeder)
    unit = units.scales(feeder, index, power, price, options)
    problem = units.to_problem(feeder, index, unit, smoothing * power * price, 0.0, options)
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (count, array.shape[-1])).T, problem)


def feasible_scenarios(count: int) -> ldfjax.Feeder:
    batch = ldfjax.sample_scenarios(ldfjax.load("case141_der"), 2 * count)
    return batch.select(np.flatnonzero(ldfjax.solve(batch).ok)[:count])


class Float32(NamedTuple):
    """A KKT solver that factorises and sweeps in float32, and refines in float64."""

    refinements: int

    def factorise(self, model: Any, order: Sweeps, system: System) -> Any:
        return tree.factorise(model, order, _cast(system, "float32"))

    def solve(self, model: Any, order: Sweeps, system: System, factors: Any, rhs: Vector) -> Vector:
        forest, rating = order.tree, system.rating

        def outputs(step: Step) -> Any:
            prices = from_slot(forest.offer_slot[:, None], rows(step.node, forest.offer_bus))
            return system.response * (rhs.offers + prices)

        def improve(_: int, step: Step) -> Step:
            (u, w, eta), above = step, rows(step.node, forest.parent)
            sent, received, rise = model.multiply(None, system.jacobian, u, w, above)
            unmet = minus(onward(forest, sent, outputs(step)), received)
            unmet = unmet._replace(v=unmet.v - system.voltage_curvature * u.v)
            p, q = rating_rise(rating, w, eta)
            fall = plus(minus(above, u), Triple(rise.p + p, rise.q + q, rise.v))
            slack = rating.epsilon * eta - rating.normal_p * w.p - rating.normal_q * w.q
            missed = Step(plus(rhs.buses.node, unmet), plus(rhs.buses.branch, fall), slack)
            narrow = _cast((system, Vector(missed, 0 * rhs.offers, rhs.links)), "float32")
            correction = tree.solve(model, order, narrow[0], factors, narrow[1]).buses
            return jax.tree.map(jnp.add, step, _cast(correction, "float64"))

        nothing = jax.tree.map(jnp.zeros_like, rhs.buses)
        step = jax.lax.fori_loop(0, 1 + self.refinements, improve, nothing)
        return Vector(step, outputs(step), rhs.links)


def float32(count: int) -> None:
    batch = feasible_scenarios(count)
    order = plan(batch)
    solve = jax.jit(
        lambda problem, solver: optimise.run(lossless, solver, order, problem, None, 60)[1]
    )

    def table() -> Iterator[list[str]]:
        for smoothing in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 0.0):
            ends = [solve(scaled(batch, count, smoothing), Float32(steps)) for steps in (0, 2)]
            yield [f"{smoothing:g}", *(f"{np.mean(end.status == 0):.0%}" for end in ends)]

    print_table(["Smoothing", "Solved, no refinement", "Solved, two refinements"], table())


def _cast(record: Any, dtype: str) -> Any:
    return jax.tree.map(lambda array: jnp.clip(array, -1e30, 1e30).astype(dtype), record)
