"""From packed tables to this driver's records, and back."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.packing import Job, Method, count_scenarios, pack, unpack
from ldfjax.solver.problem import Problem, Topology, Unknowns, WarmStart
from ldfjax.solver.xla import differentiate, horizon, independent, optimise, power_flow, sweeps
from ldfjax.solver.xla.assembly import KktSolver


def run(job: Job, method: Method, topology: Topology, tables: Sequence[Array]) -> list[Array]:
    """Do a job on packed tables."""
    model, limit = method.model, method.max_iterations
    solver: KktSolver = horizon if topology.battery_bus.size else independent
    tables = [jnp.broadcast_to(x, (count_scenarios(tables), *x.shape[1:])) for x in tables]
    records: list[Any] = [
        unpack(record, jnp.moveaxis(table, 0, 2), model, axis=0)
        for record, table in zip(job.inputs.__annotations__.values(), tables, strict=False)
    ]
    given = job.inputs(*records, *[None] * (len(job.inputs._fields) - len(records)))
    plan = sweeps.plan(topology, method.level_size, job is Job.OPTIMISE)
    results: Any
    if job is Job.POWER_FLOW:
        results = power_flow.run(plan, given, limit)
    elif job is Job.OPTIMISE:
        problem = Problem(given.buses, given.offers, given.balances, given.barrier)
        warm = given.start_buses, given.start_output, given.start_energy_price, given.is_warm
        start = None if given.is_warm is None else WarmStart(*warm)
        unknowns, outcome = optimise.run(model, solver, plan, problem, start, limit)
        results = *unknowns, outcome
    else:
        problem = Problem(given.buses, given.offers, given.balances, given.point.barrier)
        optimum = Unknowns(given.at_buses, given.at_offers, given.at_energy_price)
        rhs = Unknowns(given.rhs_buses, given.rhs_offers, given.rhs_energy_price)
        results = differentiate.run(model, solver, plan, problem, given.point, optimum, rhs)
    return [jnp.moveaxis(pack(record, axis=0), 2, 0) for record in results]
