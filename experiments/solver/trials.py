"""Two ideas that the solver does not use, tried on the xla driver with case141_der."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import ldfjax
from experiments.benchmark.measure import print_table
from ldfjax.layer import units
from ldfjax.solver import circuit
from ldfjax.solver.circuit import Drive, Move, Triple
from ldfjax.solver.problem import Problem, Topology
from ldfjax.solver.xla import optimise, sweeps


def scaled(feeder: ldfjax.Feeder, count: int, smoothing: float = 0.0) -> Problem:
    """The solver's problem, with arrays `[row, scenario]`."""
    problem, _ = units.to_problem(feeder, jnp.asarray(smoothing), has_taps=False)
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (count, array.shape[-1])).T, problem)


def feasible_scenarios(count: int) -> ldfjax.Feeder:
    batch = ldfjax.sample_scenarios(ldfjax.load("case141_der"), 2 * count)
    return batch.select(np.flatnonzero(ldfjax.solve(batch).ok)[:count])


def float32(count: int) -> None:
    """Factorise and sweep in float32, keep the rest in float64, and refine each solve."""
    batch = feasible_scenarios(count)
    tree = units.topology(batch.tree)

    @jax.jit
    def solve(problem: Problem, refinements: int) -> Any:
        factorise = partial(_factorise_in_float32, sweeps.factorise)
        refine = partial(_solve_and_refine, sweeps.solve, tree, refinements)
        with mock.patch.multiple(sweeps, factorise=factorise, solve=refine):
            return optimise.run(tree, problem, 60)[1]

    def rows() -> Iterator[list[str]]:
        for smoothing in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 0.0):
            outcomes = [solve(scaled(batch, count, smoothing), steps) for steps in (0, 2)]
            yield [f"{smoothing:g}", *(f"{np.mean(end.status == 0):.0%}" for end in outcomes)]

    print_table(["Smoothing", "Solved, no refinement", "Solved, two refinements"], rows())


def _cast(record: Any, dtype: str) -> Any:
    return jax.tree.map(lambda array: jnp.clip(array, -1e30, 1e30).astype(dtype), record)


def _factorise_in_float32(factorise: Any, plan: Any, own: Any, impedance: Any) -> Any:
    return factorise(plan, *_cast((own, impedance), "float32")), own, impedance


def _solve_and_refine(
    solve: Any, tree: Topology, refinements: int, plan: Any, system: Any, drive: Drive
) -> Move:
    factors, own, z = system
    no_output = jnp.zeros((len(tree.offer_bus), drive.offset.shape[1]))

    def improve(_: int, move: Move) -> Move:
        u, w, tension = move
        unmet = circuit.minus(sweeps.onward(tree, w, no_output), w)
        drawn = Triple(own.pp * u.p, own.qq * u.q, own.vv * u.v)
        rise = circuit.minus(sweeps.rows(u, tree.parent), u)
        missed = Drive(
            circuit.plus(drive.source, circuit.minus(unmet, drawn)),
            circuit.plus(drive.emf, circuit.plus(rise, circuit.across(z, w, tension))),
            z.give * tension - z.normal_p * w.p - z.normal_q * w.q,
        )
        correction = _cast(solve(plan, factors, _cast(missed, "float32")), "float64")
        return jax.tree.map(jnp.add, move, correction)

    nothing = jax.tree.map(jnp.zeros_like, Move(*drive))
    return jax.lax.fori_loop(0, 1 + refinements, improve, nothing)


def warm_start(count: int) -> None:
    """Change each bus's demand at random, and start from a point on the old central path."""
    batch = feasible_scenarios(count)
    tree, exact = units.topology(batch.tree), scaled(batch, count)
    follow = jax.jit(lambda problem, point: optimise.follow_path(tree, problem, point, 200))
    cold = optimise.start(tree, exact)
    starts = {"cold": cold} | {
        f"from smoothing {share:g}": follow(scaled(batch, count, share), cold)[0]
        for share in (1e-1, 1e-3, 0.0)
    }
    noise = np.random.default_rng(0).uniform(-1, 1, exact.buses.demand_p.shape)

    def rows() -> Iterator[list[str]]:
        for change in (0.001, 0.01, 0.15):
            factor, old = 1 + change * noise, exact.buses
            buses = old._replace(demand_p=factor * old.demand_p, demand_q=factor * old.demand_q)
            ends = [follow(exact._replace(buses=buses), point)[1] for point in starts.values()]
            cells = [f"{end.iterations.mean():.1f} ({end.iterations.max():.0f})" for end in ends]
            yield [f"±{change:.1%}", *cells]

    print_table(["Demand changes by", *starts], rows())
