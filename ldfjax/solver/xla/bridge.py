"""From packed tables to this driver's records, and back."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.dispatch import Method
from ldfjax.solver.packing import Job, count_scenarios, pack, resolve, unpack
from ldfjax.solver.problem import Guess, Problem, Topology, Unknowns
from ldfjax.solver.xla import differentiate, horizon, optimise, power_flow, sweeps
from ldfjax.solver.xla import tree as separate_trees


def run(job: Job, method: Method, tree: Topology, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables."""
    model, solver = method.model, horizon if tree.battery_bus.size else separate_trees
    tables = [jnp.broadcast_to(x, (count_scenarios(tables), *x.shape[1:])) for x in tables]
    given = [
        unpack(resolve(record, model), jnp.moveaxis(table, 0, 2), axis=0)
        for record, table in zip(job.value[0], tables, strict=False)
    ]
    plan, limit = sweeps.plan(tree, method.level_size, job is Job.OPTIMISE), method.max_iterations
    results: Any
    if job is Job.POWER_FLOW:
        results = power_flow.run(plan, given[0], given[1], given[2], limit)
    elif job is Job.OPTIMISE:
        guess = Guess(*given[4:]) if given[4:] else None
        unknowns, outcome = optimise.run(model, solver, plan, Problem(*given[:4]), guess, limit)
        results = *unknowns, outcome
    else:
        vectors = Unknowns(*given[4:7]), Unknowns(*given[7:])
        results = differentiate.run(model, solver, plan, Problem(*given[:4]), *vectors)
    return [jnp.moveaxis(pack(record, axis=0), 2, 0) for record in results]
