"""A batch of feasible scenarios, with the right answers."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

import ldfjax
from experiments.feeders import Shape, random_feeder
from experiments.oracle import solve_with_cvxpy
from ldfjax.io.stock import recipe_for
from ldfjax.network.sampling import VARIED_BY, Recipe

STANDARD = ("case141_der", "case69_solar")
VARYING = VARIED_BY["demand"]
Inputs = dict[str, NDArray[np.float64]]


@dataclass(frozen=True)
class Workload:
    """`inputs` are the fields of `feeder` that vary, and `price_p` comes from the oracle."""

    feeder: ldfjax.Feeder
    inputs: Inputs
    price_p: NDArray[np.float64]

    @classmethod
    def draw(cls, feeder: ldfjax.Feeder, count: int, recipe: Recipe = "demand") -> "Workload":
        """The first `count` scenarios of a recipe that Clarabel solves."""
        candidates = draw_inputs(feeder, 4 * count + 8, recipe)
        kept, prices = [], []
        for index in range(len(candidates["p_demand"])):
            solution = solve_with_cvxpy(feeder.replace(**select(candidates, index)))
            if solution.ok:
                kept.append(index)
                prices.append(solution.price_p)
            if len(kept) == count:
                return cls(feeder, select(candidates, kept), np.array(prices))
        raise ValueError(f"Only {len(kept)} scenarios of {feeder} are feasible, not {count}.")

    def __len__(self) -> int:
        return len(self.price_p)

    def errors(self, price_p: Any) -> NDArray[np.float64]:
        """Per scenario, the largest error of a price, as a share of the dearest offer."""
        error = np.nan_to_num(abs(np.asarray(price_p) - self.price_p), nan=np.inf)
        return error.max(axis=-1) / np.max(np.asarray(self.feeder.gen_cost))


def standard_scenarios(name: str, count: int, seed: int = 0) -> ldfjax.Feeder:
    """Scenarios of one of the `STANDARD` feeders, by its own recipe. Some may be infeasible."""
    return ldfjax.sample_scenarios(ldfjax.load(name), count, seed=seed, recipe=recipe_for(name))


def draw_inputs(feeder: ldfjax.Feeder, count: int, recipe: Recipe = "demand") -> Inputs:
    scenarios = jax.jit(partial(ldfjax.sample_scenarios, count=count, recipe=recipe))(feeder)
    return {name: np.asarray(getattr(scenarios, name)) for name in VARIED_BY[recipe]}


def select(inputs: Inputs, index: Any) -> Inputs:
    return {name: values[index] for name, values in inputs.items()}


def synthetic_feeder(buses: int, shape: Shape | ldfjax.Feeder = "tree") -> ldfjax.Feeder:
    """A congested feeder with as many generators to a bus as case141_der has."""
    return random_feeder(0, buses, shape=shape, generator_share=25 / 140)


def sparse_feeder() -> ldfjax.Feeder:
    """A large feeder with ten generators besides its substation's."""
    return random_feeder(0, 1500, generator_share=10 / 1500)
