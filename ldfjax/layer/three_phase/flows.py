"""`power_flow` for a `ThreePhaseFeeder`."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.layer import programs
from ldfjax.layer.control import Control, Plant, closed_loop
from ldfjax.layer.dispatches import as_outputs
from ldfjax.layer.screening import with_status
from ldfjax.layer.three_phase import circuit as equations
from ldfjax.layer.three_phase import implicit, screening, state
from ldfjax.layer.three_phase.rows import rows_of
from ldfjax.layer.three_phase.state import ThreePhaseFlow
from ldfjax.layer.violations import of_generators, worst
from ldfjax.network.arrays import Values, any_rank
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.network.three_phase.fields import FIELDS, core_shape
from ldfjax.network.three_phase.wiring import Wiring
from ldfjax.solver.phasors import Phasor


class _Static(NamedTuple):
    wiring: Wiring
    backend: str


def power_flow(
    feeder: ThreePhaseFeeder,
    p_gen: Values,
    q_gen: Values,
    control: Control | None,
    model: str,
    backend: str,
) -> ThreePhaseFlow:
    screening.check_options(model, backend)
    p_gen, q_gen = (
        None if x is None else as_outputs(feeder, name, x)
        for name, x in (("p_gen", p_gen), ("q_gen", q_gen))
    )
    flow = partial(_open_loop, backend=backend)
    if control is None:
        return flow(feeder, p_gen, q_gen)
    start = any_rank(_dispatch)(feeder, p_gen, q_gen)
    return closed_loop(flow, feeder, start["p_gen"], start["q_gen"], control, _plant(feeder.wiring))


def _dispatch(
    feeder: ThreePhaseFeeder, p_gen: Array | None = None, q_gen: Array | None = None
) -> dict[str, Array]:
    """By default a generator gives all that it has, with the least free reactive power."""
    p, q = p_gen, q_gen
    if p is None:
        p = jnp.where(feeder.p_max < jnp.inf, feeder.p_max, worst(feeder.p_min))
    if q is None:
        # Where the two limits are one number, it is the upper that is followed.
        free = jnp.where(feeder.q_min > 0, feeder.q_min, 0)
        is_upper = (feeder.q_max < 0) | (feeder.q_min == feeder.q_max)
        q = feeder.q_per_p * jnp.where(jnp.isfinite(p), p, 0) + jnp.where(
            is_upper, feeder.q_max, free
        )
    return {"p_gen": p, "q_gen": q}


def _plant(wiring: Wiring) -> Plant:
    node = np.zeros(len(wiring.gen_ids), int)
    node[wiring.gen_legs.owner] = np.maximum(wiring.gen_legs.start, 0)
    shapes = {name: core_shape(wiring, name) for name in FIELDS}
    return Plant(np.arange(len(node)) == 0, node, lambda _: (1.0, 1.0), shapes)


def _open_loop(
    feeder: ThreePhaseFeeder, p_gen: Array | None, q_gen: Array | None, backend: str
) -> ThreePhaseFlow:
    static: Any = _Static(feeder.wiring, backend)
    outputs = {name: x for name, x in (("p_gen", p_gen), ("q_gen", q_gen)) if x is not None}
    return programs.call(_three_phase_flow, static, feeder.numbers(), outputs)


def _three_phase_flow(
    numbers: dict[str, Array], outputs: dict[str, Array], options: _Static
) -> ThreePhaseFlow:
    rows, given = (
        rows_of(options.wiring),
        screening.screen(options.wiring, numbers, outputs, _dispatch),
    )
    feeder, dispatch = given.feeder, Phasor(*given.outputs.values())
    circuit, has_impedance = screening.circuit_of(rows, feeder, dispatch)
    voltage, devices, status = implicit.solve(rows, options.backend, circuit)

    found = state.measure(rows, equations.with_devices(rows, circuit, devices), voltage)
    found |= state.against_limits(feeder, found)
    is_source = np.arange(len(feeder.gen_ids)) == 0
    asked = (jnp.where(is_source, found[name], x) for name, x in given.outputs.items())
    found["gen_violation"] = of_generators(feeder, *asked)
    found = {name: given.whole(array) for name, array in found.items()}
    valid = given.valid & given.whole(has_impedance)
    return ThreePhaseFlow(**with_status(found, given.whole(status), valid, given.dtype))
