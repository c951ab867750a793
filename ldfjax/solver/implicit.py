"""The optimum, and the power flow, as differentiable functions of the problem.

At the optimum `∇L(u, θ) = 0`, so `∇²L · du = −∂θ∇L · dθ`: one more solve on the tree. The matrix is
symmetric, so reverse mode is the same solve, and JAX derives higher orders from `lagrangian`.
"""

import dataclasses
import itertools
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ldfjax.solver import flow_tables, line_ends
from ldfjax.solver.dispatch import run, standard_rules
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.sensitivity import PathPoint
from ldfjax.solver.kkt.blocks import INDEFINITE
from ldfjax.solver.lagrangian import lagrangian, objective
from ldfjax.solver.models.distflow import power_flow as flow
from ldfjax.solver.models.distflow.power_flow import Demand, Shares, Voltage
from ldfjax.solver.packing import Job, Method, pack, unpack
from ldfjax.solver.problem import (
    FAR,
    Bus,
    BusUnknowns,
    Offer,
    OfferUnknowns,
    Outcome,
    Problem,
    Sides,
    StorageBalance,
    Topology,
    Unknowns,
    WarmStart,
)
from ldfjax.solver.status import Status
from ldfjax.solver.triples import Direction, Triple

_OK = float(Status.OK)


def optimum(
    method: Method, topology: Topology, problem: Problem, start: WarmStart | None
) -> tuple[Unknowns, Outcome]:
    """Solve a problem whose arrays are `[scenario, row]`, with derivatives."""
    found = find_optimum(method, *jax.lax.stop_gradient((topology, problem, start)))
    return with_derivatives(method, topology, problem, found)


def find_optimum(
    method: Method, topology: Topology, problem: Problem, start: WarmStart | None
) -> tuple[Unknowns, Outcome]:
    """The same without derivatives, so that it can run in a loop.

    The unknowns of a scenario that fails are all 1, which keeps its derivatives finite.
    """

    def solve(problem: Problem) -> tuple[Unknowns, Outcome]:
        given = [pack(part) for part in (*problem, *(start or ()))]
        *tables, summary = run(Job.OPTIMISE, method, topology, given)
        return _unknowns(tables), unpack(Outcome, summary)

    at, outcome = line_ends.charged_once(method.model, topology, problem, solve)
    ok = outcome.status == _OK
    # As whole tables, which a derivative then takes as they are.
    unknowns = _unknowns([jnp.where(ok[..., None], pack(part), 1.0) for part in at])
    return unknowns, outcome._replace(barrier=jnp.where(ok, outcome.barrier, 1.0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    method: Method, topology: Topology, problem: Problem, found: tuple[Unknowns, Outcome]
) -> tuple[Unknowns, Outcome]:
    """What `find_optimum` has found for this problem, as a function of the problem."""
    return found


@with_derivatives.defjvp
@standard_rules()
def _with_derivatives_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (topology, problem, found), (_, change, _) = primals, tangents
    at, outcome = with_derivatives(method, topology, problem, found)
    smoothed = outcome.barrier == problem.barrier
    change = _follow_active_bounds(problem, change, at)
    change = change._replace(barrier=jnp.where(smoothed, change.barrier, 0.0))
    min_curvature = jnp.where(is_convex(method, problem, at)[:, None], 0.0, INDEFINITE)
    point = PathPoint(
        outcome.barrier, jnp.where(smoothed, 0.0, 1.0), min_curvature, 0 * min_curvature
    )
    problem = problem._replace(barrier=outcome.barrier)
    ok = outcome.status == _OK
    moved = _tangent(method, topology, problem, at, point, ok, change)
    still = jnp.zeros_like(outcome.barrier)
    return (at, outcome), (moved, Outcome(still, still, change.barrier))


def is_global(
    method: Method, topology: Topology, problem: Problem, at: Unknowns
) -> Bool[Array, " scenario"]:
    """Whether an optimum is proven to be the best."""
    return is_convex(method, problem, at) & line_ends.is_settled(
        method.model, topology, problem, at
    )


def is_convex(method: Method, problem: Problem, at: Unknowns) -> Bool[Array, " scenario"]:
    """Whether the Lagrangian is convex at these multipliers."""
    if method.model.IS_CONVEX:
        return jnp.ones(problem.barrier.shape[:1], bool)
    concavity = method.model.concavity(problem.buses.parameters, at.buses.node, at.buses.branch)
    return jnp.all(concavity <= 0, axis=-1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimal_value(
    method: Method, topology: Topology, problem: Problem, at: Unknowns
) -> Float[Array, " scenario"]:
    """The cost at an exact optimum, whose gradient needs no solve: it is in the multipliers."""
    return objective(problem.offers, at.offers.output)


@optimal_value.defjvp
@standard_rules()
def _optimal_value_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (topology, problem, at), (_, change, _) = primals, tangents
    change = _follow_active_bounds(problem, change, at)

    def value(buses: Any, offers: Offer, balances: StorageBalance) -> Array:
        return lagrangian(method.model, topology, Problem(buses, offers, balances, 0.0), at)

    return optimal_value(method, topology, problem, at), jax.jvp(value, problem[:3], change[:3])[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def power_flow(
    method: Method, topology: Topology, buses: Bus, shares: Shares, load: Demand, generation: Demand
) -> tuple[Triple, Voltage, Array]:
    """The `PowerFlowOutputs` when the roots supply all that is missing. A failure has zeros.

    A record that all scenarios share may have a single one.
    """
    method = dataclasses.replace(method, max_iterations=flow.MAX_ITERATIONS)
    tables = [pack(part) for part in (buses, shares, *load, generation)]
    lines, voltage, status = run(Job.POWER_FLOW, method, topology, tables)
    found, status = (unpack(Triple, lines), unpack(Voltage, voltage)), status[:, 0]
    flows, voltages = jax.tree.map(lambda array: jnp.where(status == _OK, array, 0.0), found)
    return flows, voltages, status


@power_flow.defjvp
@standard_rules()
def _power_flow_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Any, Any]:
    topology, (lines, voltage, status) = primals[0], power_flow(method, *primals)
    found = flow_tables.state_of(topology, lines, voltage)

    def with_demand(*given: Any) -> Bus:
        buses, (p, q) = flow_tables.loaded(topology, *given)
        buses = buses._replace(demand_p=buses.demand_p + p, demand_q=buses.demand_q + q)
        return jax.tree.map(lambda array: jnp.broadcast_to(array, found.v.shape), buses)

    buses, change = jax.jvp(with_demand, tuple(primals[1:]), tuple(tangents[1:]))
    moved = _flow_tangent(method, topology, buses, found, status, change)
    _, results = jax.jvp(partial(flow_tables.read_off, topology), (buses, found), (change, moved))
    return (lines, voltage, status), (*results, jnp.zeros_like(status))


def _flow_tangent(
    method: Method, topology: Topology, buses: Bus, found: Triple, status: Array, change: Bus
) -> Triple:
    """A power flow is the optimum of a problem whose only offers balance it, with no limits."""
    roots = np.arange(len(topology.free_root), dtype=np.int32)
    topology = topology._replace(
        free_root=jnp.zeros_like(topology.free_root),
        offer_bus=jnp.tile(roots, 2),
        offer_weight=jnp.ones(2 * len(roots)),
    )
    zero, one = jnp.zeros_like(found.v), jnp.ones_like(status)
    idle, none = jnp.repeat(0 * one, 2 * len(roots), axis=-1), zero[:, :0]
    is_real = idle + np.repeat([1.0, 0.0], len(roots))
    problem = Problem(
        buses,
        Offer(
            idle - FAR,
            idle + FAR,
            idle,
            idle + 1.0,
            idle + 1.0,
            idle + 1.0,
            Direction(is_real, 1 - is_real),
        ),
        StorageBalance(none, none, none, none),
        one,
    )
    tiny = zero + 1 / FAR
    at = Unknowns(
        BusUnknowns(Triple(zero, zero, found.v), found._replace(v=zero), Sides(tiny, tiny), tiny),
        OfferUnknowns(idle, Sides(idle + 1 / FAR, idle + 1 / FAR)),
        none,
    )
    by = jax.tree.map(jnp.zeros_like, problem)._replace(buses=change)
    point = PathPoint(one, 0 * one, 0 * one, 0 * one)
    moved = _tangent(method, topology, problem, at, point, status == _OK, by)
    u, w, _, _ = moved.buses
    return Triple(w.p, w.q, u.v)


def _tangent(
    method: Method,
    topology: Topology,
    problem: Problem,
    at: Unknowns,
    point: PathPoint,
    ok: Array,
    change: Problem,
) -> Unknowns:
    """How a stationary point of the Lagrangian follows a change of the problem."""

    def gradient(problem: Problem, at: Unknowns) -> Array:
        slopes = jax.grad(lambda at: lagrangian(method.model, topology, problem, at).sum())(at)
        return _flatten([pack(part) for part in slopes])

    def hessian_times(vector: Array) -> Array:
        return jax.jvp(partial(gradient, problem), (at,), (_unknowns(_split(vector, at)),))[1]

    # Packed here, beside the optimum's own tables, XLA makes them once for both.
    data, optimum = [pack(part) for part in problem[:3]], [pack(part) for part in at]

    def solve(is_transposed: float, _: Any, rhs: Array) -> Array:
        tables = *data, pack(point._replace(is_transposed=is_transposed)), *optimum
        results = run(Job.DIFFERENTIATE, method, topology, [*tables, *_split(rhs, at)])
        return jnp.where(ok, _flatten(results), 0.0)

    _, push = jax.jvp(lambda problem: gradient(problem, at), (problem,), (change,))
    solves = partial(solve, 0.0), partial(solve, 1.0)
    vector = jax.lax.custom_linear_solve(hessian_times, -push, *solves, symmetric=True)
    return _unknowns(_split(vector, at))


def _follow_active_bounds(problem: Problem, change: Problem, at: Unknowns) -> Problem:
    """Move both bounds of a fixed value with the one that it presses on.

    Only the difference of its two multipliers means anything, and this gives all of it to the bound
    whose loosening would pay.
    """

    def follow(low: Array, high: Array, by_low: Array, by_high: Array, dual: Sides) -> Any:
        pinned = high - low < settings.PINNED * (0.05 + jnp.abs(high))
        active = jnp.where(dual.high > dual.low, by_high, by_low)
        return jnp.where(pinned, active, by_low), jnp.where(pinned, active, by_high)

    (bus, offer, _, _), (by_bus, by_offer, _, _), duals = problem, change, at.buses.voltage_dual
    v_low, v_high = follow(bus.v_low, bus.v_high, by_bus.v_low, by_bus.v_high, duals)
    low, high = follow(offer.low, offer.high, by_offer.low, by_offer.high, at.offers.bound_dual)
    by_bus = by_bus._replace(v_low=v_low, v_high=v_high)
    return change._replace(buses=by_bus, offers=by_offer._replace(low=low, high=high))


def _unknowns(tables: list[Array]) -> Unknowns:
    return Unknowns(*map(unpack, Unknowns.__annotations__.values(), tables))


def _flatten(tables: list[Array]) -> Array:
    """Join tables into one vector, since JAX cannot transpose a solve if part of it is constant."""
    return jnp.concatenate([jax.lax.collapse(table, 1) for table in tables], axis=1)


def _split(vector: Array, like: Unknowns) -> list[Array]:
    shapes = [(len(leaves), leaves[0].shape[1]) for leaves in map(jax.tree.leaves, like)]
    parts = jnp.split(vector, list(itertools.accumulate(map(math.prod, shapes[:-1]))), axis=1)
    pairs = zip(parts, shapes, strict=True)
    return [part.reshape(part.shape[0], *shape) for part, shape in pairs]
