"""`power_flow` for a `ThreePhaseFeeder`."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.layer import programs
from ldfjax.layer.control import Control, Plant, closed_loop
from ldfjax.layer.screening import mend, with_status
from ldfjax.layer.three_phase import circuit as equations
from ldfjax.layer.three_phase import implicit, state
from ldfjax.layer.three_phase.circuit import Circuit
from ldfjax.layer.three_phase.rows import rows_of
from ldfjax.layer.three_phase.state import ThreePhaseFlow
from ldfjax.layer.violations import of_branches, of_generators, worst
from ldfjax.network.arrays import Values, any_rank
from ldfjax.network.three_phase import fields
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.network.three_phase.fields import FIELDS, core_shape
from ldfjax.network.three_phase.wiring import Wiring
from ldfjax.network.validation import LIMIT_PAIRS, crossed
from ldfjax.solver.phasors import Phasor
from ldfjax.solver.targets.processes import refuse_after_fork

_BACKENDS = "auto", "cpu", "cuda"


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
    refuse_after_fork()
    if model != "ac":
        raise InputError(f"A ThreePhaseFeeder has only the exact model, and no model={model!r}.")
    if backend not in _BACKENDS:
        raise InputError(
            f'A ThreePhaseFeeder\'s backend is "auto", "cpu" or "cuda", not {backend!r}.'
        )
    p_gen, q_gen = _as_outputs(feeder, "p_gen", p_gen), _as_outputs(feeder, "q_gen", q_gen)
    flow = partial(_open_loop, backend=backend)
    if control is None:
        return flow(feeder, p_gen, q_gen)
    start = any_rank(_dispatch)(feeder, p_gen, q_gen)
    return closed_loop(flow, feeder, *start, control, _plant(feeder.wiring))


def _as_outputs(feeder: ThreePhaseFeeder, name: str, outputs: Values) -> Array | None:
    try:
        return None if outputs is None else feeder.replace(p_max=outputs).p_max
    except InputError as error:
        raise InputError(str(error).replace("p_max", name)) from None


def _dispatch(feeder: ThreePhaseFeeder, p: Array | None, q: Array | None) -> tuple[Array, Array]:
    """By default a generator gives all that it has, with the least free reactive power."""
    if p is None:
        p = jnp.where(feeder.p_max < jnp.inf, feeder.p_max, worst(feeder.p_min))
    if q is None:
        # Where the two limits are one number, it is the upper that is followed.
        free = jnp.where(feeder.q_min > 0, feeder.q_min, 0)
        is_upper = (feeder.q_max < 0) | (feeder.q_min == feeder.q_max)
        q = feeder.q_per_p * jnp.where(jnp.isfinite(p), p, 0) + jnp.where(
            is_upper, feeder.q_max, free
        )
    return p, q


def _plant(wiring: Wiring) -> Plant:
    node = np.zeros(len(wiring.gen_ids), int)
    node[wiring.gen_legs.owner] = np.maximum(wiring.gen_legs.start, 0)
    shapes = {name: core_shape(wiring, name) for name in FIELDS}
    return Plant(np.arange(len(node)) == 0, node, lambda _: (1.0, 1.0), shapes)


def _open_loop(
    feeder: ThreePhaseFeeder, p_gen: Array | None, q_gen: Array | None, backend: str
) -> ThreePhaseFlow:
    static: Any = _Static(feeder.wiring, backend)
    return programs.call(_three_phase_flow, static, feeder.numbers(), p_gen, q_gen)


def _three_phase_flow(
    numbers: dict[str, Array], p_gen: Array | None, q_gen: Array | None, options: _Static
) -> ThreePhaseFlow:
    wiring, rows = options.wiring, rows_of(options.wiring)
    given = [x for x in (*numbers.values(), p_gen, q_gen) if x is not None]
    dtype, is_source = (
        jnp.result_type(*(x.dtype for x in given)),
        np.arange(len(wiring.gen_ids)) == 0,
    )
    feeder, valid = _screen(wiring, numbers)
    outputs: list[Array] = []
    for output in _dispatch(feeder, p_gen, q_gen):
        output, wrong = mend(
            jnp.where(is_source, 0, output), lambda x: [(~jnp.isfinite(x), "")], 0.0
        )
        outputs, valid = [*outputs, output], valid & ~wrong.any(axis=-1)
    batch, count = valid.shape, math.prod(valid.shape)

    def flat(array: Array, rank: int = 1) -> Array:
        """`[scenario, ...]`, with one scenario for an array that all share."""
        core = array.shape[array.ndim - rank :]
        if array.ndim == rank:
            return array[None]
        return jnp.broadcast_to(array, batch + core).reshape(count, *core)

    series, has_impedance = equations.series_admittance(rows, flat(feeder.r, 3), flat(feeder.x, 3))
    demand = Phasor(*jnp.broadcast_arrays(flat(feeder.p_demand), flat(feeder.q_demand)))
    legs = equations.rated_admittance(rows, demand, Phasor(*map(flat, outputs)))
    settings = flat(feeder.tap), flat(feeder.capacitor_state)
    circuit = Circuit(series, *settings, flat(feeder.v_slack[..., None]), legs)
    voltage, devices, status = implicit.solve(rows, options.backend, circuit)

    found = state.measure(rows, equations.with_devices(rows, circuit, devices), voltage)

    def whole(array: Array) -> Array:
        return jnp.broadcast_to(array, (count, *array.shape[1:])).reshape(batch + array.shape[1:])

    found = {name: whole(array) for name, array in found.items()}
    v, is_neutral = found["voltage"], wiring.nodes.is_neutral
    found["voltage_violation"] = jnp.where(
        is_neutral, 0.0, worst(feeder.v_min - v, v - feeder.v_max)
    )
    found["loading"], found["flow_violation"] = of_branches(feeder, found.pop("carried"))
    asked = (
        jnp.where(is_source, found[name], x)
        for name, x in zip(("p_gen", "q_gen"), outputs, strict=True)
    )
    found["gen_violation"] = of_generators(feeder, *asked)
    return ThreePhaseFlow(**with_status(found, whole(status), valid & whole(has_impedance), dtype))


def _screen(wiring: Wiring, numbers: dict[str, Array]) -> tuple[ThreePhaseFeeder, Array]:
    """The feeder in float64 with harmless numbers for impossible ones, and where it had none."""
    clean: dict[str, Any] = {}
    valid = jnp.ones((), bool)
    for name, value in numbers.items():
        clean[name], wrong = mend(value, partial(fields.faults, name), FIELDS[name].default)
        valid &= ~wrong.any(axis=tuple(range(-len(core_shape(wiring, name)), 0)))
    for lower, upper in LIMIT_PAIRS.items():
        valid &= ~crossed(wiring.nodes.is_neutral, lower, clean[lower], clean[upper]).any(axis=-1)
    return ThreePhaseFeeder(wiring=wiring, **clean), valid
