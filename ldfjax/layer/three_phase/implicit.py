"""The voltages as a function of the circuit, with derivatives by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer.three_phase import circuit as equations
from ldfjax.layer.three_phase.circuit import Circuit
from ldfjax.layer.three_phase.rows import Rows
from ldfjax.solver import phase_jobs
from ldfjax.solver.dispatch import standard_rules
from ldfjax.solver.packing import pack, unpack
from ldfjax.solver.phasors import Block, Phasor
from ldfjax.solver.status import Status


class Solved(NamedTuple):
    voltage: Phasor  # in kV. A scenario that failed has harmless numbers.
    devices: Array  # their settings
    status: Array


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(rows: Rows, backend: str, circuit: Circuit) -> Solved:
    inputs = equations.kernel_inputs(rows, circuit)
    voltage, devices, status = phase_jobs.power_flow(backend, rows.forest, inputs)
    ok = status[:, None] == int(Status.OK)
    return Solved(Phasor(*(jnp.where(ok, part, 1.0) for part in voltage)), devices, status)


@solve.defjvp
@standard_rules()
def _tangent(rows: Rows, backend: str, primals: Any, tangents: Any) -> tuple[Solved, Solved]:
    (circuit,), (change,) = primals, tangents
    solved = voltage, devices, status = solve(rows, backend, circuit)

    # A control moves its device by whole steps, so the setting follows its start, up to a stop.
    start, by_start = (
        equations.take(equations.settings_of(x), rows.devices) for x in (circuit, change)
    )
    common = rows.controls[0]
    is_stopped = (devices != start) & ((devices <= common.low) | (devices >= common.high))
    by_devices = jnp.where(is_stopped, 0.0, by_start)

    def mismatch(circuit: Circuit, devices: Array, voltage: Phasor) -> Array:
        settled = equations.with_devices(rows, circuit, devices)
        return pack(equations.mismatch(rows, settled, voltage))

    @standard_rules()
    def jacobian_times(vector: Array) -> Array:
        return jax.jvp(partial(mismatch, circuit, devices), (voltage,), (unpack(Phasor, vector),))[
            1
        ]

    def by_kernel(job: Callable[..., Phasor], _: Any, right: Array) -> Array:
        found = job(backend, rows.forest, jacobian, unpack(Phasor, right))
        return jnp.where(status[:, None, None] == int(Status.OK), pack(found), 0.0)

    jacobian = jax.lax.stop_gradient(_jacobian(rows, circuit, solved))
    _, push = jax.jvp(partial(mismatch, voltage=voltage), (circuit, devices), (change, by_devices))
    solves = partial(by_kernel, phase_jobs.solve), partial(by_kernel, phase_jobs.solve_transposed)
    by_voltage = unpack(Phasor, jax.lax.custom_linear_solve(jacobian_times, -push, *solves))
    return solved, Solved(by_voltage, by_devices, jnp.zeros_like(status))


def _jacobian(rows: Rows, circuit: Circuit, at: Solved) -> phase_jobs.Jacobian:
    inputs, across = (
        equations.kernel_inputs(rows, circuit),
        equations.leg_voltages(rows, at.voltage),
    )
    _, slope = jax.linearize(partial(equations.leg_currents, rows, circuit), across)
    one, zero = jnp.ones_like(across.re), jnp.zeros_like(across.re)
    slopes = Block(slope(Phasor(one, zero)), slope(Phasor(zero, one)))
    stamped = jax.tree.map(lambda array: array[:, : len(rows.forest.term_entry)], inputs.terms)
    return phase_jobs.Jacobian(at.devices, inputs.matrix, stamped, slopes)
