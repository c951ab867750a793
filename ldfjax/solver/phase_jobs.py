"""The three-phase model's two jobs, on records of arrays `[scenario, row]`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.solver.dispatch import run
from ldfjax.solver.kernel.three_phase.forest import Forest
from ldfjax.solver.models import three_phase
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


def _run(job: Job, backend: str, forest: Forest, records: Any) -> list[Array]:
    model: Any = three_phase
    method = Method(model, backend, MAX_ITERATIONS, level_size=0, rating_leaves=0)
    return run(job, method, jax.tree.map(jnp.asarray, forest), list(map(pack, records)))
