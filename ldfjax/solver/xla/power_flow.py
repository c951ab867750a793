"""Newton's method for the AC power flow on whole arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import flow_tables
from ldfjax.solver.models.distflow import power_flow as flow
from ldfjax.solver.models.distflow.power_flow import Demand, Health, Subtree, Voltage
from ldfjax.solver.packing import PowerFlowInputs
from ldfjax.solver.problem import Bus
from ldfjax.solver.status import RUNNING
from ldfjax.solver.triples import Triple, nothing
from ldfjax.solver.xla.sweeps import Sweeps, downward, rows, upward


def run(
    sweeps: Sweeps, given: PowerFlowInputs, max_iterations: int
) -> tuple[Triple, Voltage, Array]:
    buses, shares, p, q, generation = _transposed(given)
    buses, demand = flow_tables.loaded(sweeps.topology, buses, shares, Demand(p, q), generation)
    at, status = _solve(sweeps, _transposed(buses), _transposed(demand), max_iterations)
    lines, voltage = _transposed(flow_tables.read_off(sweeps.topology, buses, _transposed(at)))
    return lines, voltage, status


def _transposed(record: Any) -> Any:
    return jax.tree.map(jnp.transpose, record)


def _solve(sweeps: Sweeps, buses: Bus, demand: Demand, max_iterations: int) -> tuple[Triple, Array]:
    """Iterate until every scenario has ended. One that has ended stays where it is."""
    parent, roots = sweeps.topology.parent, sweeps.roots

    def eliminate(below: Subtree, given: Any) -> Any:
        bus, extra, at, v_above = given
        reduced, health = flow.eliminate(bus, extra, at, v_above, below)
        return (reduced, health), reduced.subtree

    def advance(above: Triple, given: Any) -> Triple:
        reduced, v_above = given
        return flow.advance(reduced, above.v - v_above)

    def iterate(state: Any) -> Any:
        iterations, before, at = state
        given = buses, demand, at, at.v[parent]
        _, (reduced, health) = upward(sweeps, eliminate, flow.leaf(jnp.zeros_like(at.v)), given)
        imbalance, power, error, least = rows(health, slice(roots, None))
        health = Health(imbalance.sum(0), power.sum(0), error.sum(0), least.min(0, initial=1.0))
        status = flow.check_termination(health, len(parent), iterations, max_iterations)
        status = jnp.where(before == RUNNING, status, before)
        moved = downward(sweeps, advance, rows(at, slice(roots)), (reduced, at.v[parent]))
        at = jax.tree.map(lambda new, old: jnp.where(status == RUNNING, new, old), moved, at)
        return iterations + 1, status, at

    start = nothing(demand.p)
    first = 0, jnp.full_like(start.v[0], RUNNING), start
    _, status, at = jax.lax.while_loop(lambda state: jnp.any(state[1] == RUNNING), iterate, first)
    return at, status[None]
