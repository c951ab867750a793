"""The xla driver's sequential steps, which on a GPU are launches that must wait for each other."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import ldfjax
from experiments.benchmark.measure import print_table
from experiments.benchmark.workload import STANDARD, sparse_feeder
from experiments.feeders import random_feeder
from experiments.solver.problems import plan
from ldfjax.solver.xla import sweeps
from ldfjax.solver.xla.sweeps import Sweeps


def steps(_: int) -> None:
    feeders = {name: ldfjax.load(name) for name in STANDARD} | {"a tree": sparse_feeder()}
    feeders["a chain"] = random_feeder(0, 1500, shape="chain", generator_share=10 / 1500)

    def rows() -> Iterator[list[str]]:
        for name, feeder in feeders.items():
            core, whole = plan(feeder), plan(feeder, presolved=False)
            sizes = len(feeder.bus_ids), int(core.end), per_iteration(whole), per_iteration(core)
            yield [f"{name}, {len(feeder.gen_ids)} generators", *(f"{size:,}" for size in sizes)]

    print_table(["", "Buses", "Kept", "Steps per iteration", "With presolve"], rows())


def per_iteration(order: Sweeps) -> int:
    """An iteration sweeps up to factorise, and then up and down for each of its two solves."""
    taken = []

    def visit(total: Any, _: Any) -> Any:
        taken.append(1)
        return total

    ones = jnp.ones((len(order.topology.parent), 1))
    with jax.disable_jit():  # so that a loop calls `visit` at each step
        sweeps.downward(order, visit, ones[: order.roots], ones)
        down = len(taken)
        sweeps.upward(order, lambda total, given: (visit(total, given), total), ones, ones)
    up = len(taken) - down - 1  # one call only finds the shapes
    return 3 * up + 2 * down
