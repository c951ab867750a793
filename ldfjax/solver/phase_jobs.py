"""The three-phase model's jobs, on records of arrays `[scenario, row]`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.solver.dispatch import run
from ldfjax.solver.kernel.three_phase.forest import Forest
from ldfjax.solver.models import three_phase
from ldfjax.solver.models.three_phase.opf.answer import Ending, Multiplier
from ldfjax.solver.models.three_phase.opf.draws import Band
from ldfjax.solver.models.three_phase.opf.problem import Problem, Scales
from ldfjax.solver.models.three_phase.ordering import Indices, Pattern
from ldfjax.solver.models.three_phase.termination import MAX_ITERATIONS
from ldfjax.solver.packing import Job, Method, PhaseFlowInputs, pack, unpack
from ldfjax.solver.phasors import Block, Phasor, conjugate


class Jacobian(NamedTuple):
    """The fields of `PhaseTangentInputs`, but for the right-hand side."""

    settings: Array
    matrix: Phasor
    terms: Phasor
    slopes: Block


def kept_entries(pattern: Pattern, first: Indices, second: Indices) -> Indices:
    """The entries between pairs of kept nodes. A pair with the ground in it has the ground's."""
    ground = len(pattern.start) - 1
    is_grounded = (first == ground) | (second == ground)
    entries = pattern.entries(*(np.where(is_grounded, 0, nodes) for nodes in (first, second)))
    return np.where(is_grounded, pattern.start[len(pattern.parent)], entries)


def leg_entries(pattern: Pattern, start: Indices, end: Indices) -> Indices:
    ground = len(pattern.start) - 1
    start, end = (np.where(start == end, ground, nodes) for nodes in (start, end))
    pairs = (start, start), (end, end), (start, end)
    return np.stack([kept_entries(pattern, *pair) for pair in pairs], axis=1).ravel()


def power_flow(
    backend: str, forest: Forest, inputs: PhaseFlowInputs
) -> tuple[Phasor, Array, Array]:
    """The voltages, the settings at which the controls came to rest, and the status."""
    voltage, settings, status = _run(Job.PHASE_FLOW, backend, forest, inputs)
    return unpack(Phasor, voltage), settings[:, 0], status[:, 0, 0]


def solve(backend: str, forest: Forest, jacobian: Jacobian, current: Phasor) -> Phasor:
    """The change of the voltages that draws this much more current from each node."""
    (voltage,) = _run(Job.PHASE_TANGENT, backend, forest, (current, *jacobian))
    return unpack(Phasor, voltage)


def solve_transposed(backend: str, forest: Forest, jacobian: Jacobian, right: Phasor) -> Phasor:
    """As a real matrix, the transpose of a complex symmetric one is its conjugate."""
    (a, c), (b, d) = jacobian.slopes
    mirrored = jacobian._replace(slopes=Block(Phasor(a, -b), Phasor(-c, d)))
    return conjugate(solve(backend, forest, mirrored, conjugate(right)))


def optimise(
    backend: str, steps: int, forest: Any, bands: Band, start: Any, problem: Problem, scales: Scales
) -> tuple[Phasor, Multiplier, Array, Ending]:
    """The fields of `PhaseOptimiseOutputs`. `start` has the first two of the inputs."""
    records = *start, *_constants(problem, bands), problem.penalties, scales
    unknowns, multipliers, sides, ending = _run(Job.PHASE_OPTIMISE, backend, forest, records, steps)
    return (
        unpack(Phasor, unknowns),
        unpack(Multiplier, multipliers),
        sides[:, 0],
        unpack(Ending, ending),
    )


def differentiate(
    backend: str, forest: Any, bands: Band, right: Any, point: Any, problem: Problem
) -> tuple[Phasor, Array]:
    """`right` and `point` have the first fields of `PhaseDifferentiateInputs`."""
    records = *right, *point, *_constants(problem, bands)
    unknowns, duals = _run(Job.PHASE_DIFFERENTIATE, backend, forest, records)
    return unpack(Phasor, unknowns), duals[:, 0]


def _constants(problem: Problem, bands: Band) -> tuple[Any, ...]:
    demand, couplings, terms, feeds, emf, offers, bounds, _, _ = problem
    return demand, couplings, terms, feeds, emf, bands, offers, bounds


def _run(
    job: Job, backend: str, forest: Any, records: Any, steps: int = MAX_ITERATIONS
) -> list[Array]:
    model: Any = three_phase
    method = Method(model, backend, steps, level_size=0, rating_leaves=0)
    return run(job, method, jax.tree.map(jnp.asarray, forest), list(map(pack, records)))
