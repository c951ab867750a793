"""The solver's own view of a feeder, as the xla driver takes it."""

import jax
import jax.numpy as jnp
import numpy as np

import ldfjax
from ldfjax.layer import units
from ldfjax.layer.options import check_options
from ldfjax.layer.rows import rows_of, topology
from ldfjax.layer.screening import screen
from ldfjax.solver.problem import Problem
from ldfjax.solver.xla import sweeps
from ldfjax.solver.xla.sweeps import Sweeps


def plan(feeder: ldfjax.Feeder, *, presolved: bool = True) -> Sweeps:
    forest = topology(rows_of(feeder, "linear" if presolved else None))
    return sweeps.plan(
        forest, check_options("solve", feeder, "linear", "xla").level_size, presolved
    )


def scaled(feeder: ldfjax.Feeder, count: int, smoothing: float = 0.0) -> Problem:
    """The solver's problem, with arrays `[row, scenario]`."""
    options = check_options("solve", feeder, "linear", "xla", smoothing)
    index = rows_of(feeder, "linear")
    feeder = screen(feeder.numbers(), index, options).feeder
    power, price = units.power_and_price(feeder, index)
    unit = units.scales(feeder, index, power, price, options)
    problem = units.to_problem(feeder, index, unit, smoothing * power * price, 0.0, options)
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (count, array.shape[-1])).T, problem)


def feasible_scenarios(count: int) -> ldfjax.Feeder:
    batch = ldfjax.sample_scenarios(ldfjax.load("case141_der"), 2 * count)
    return batch.select(np.flatnonzero(ldfjax.solve(batch).ok)[:count])
