"""Closed loops: the outputs x at which a control C agrees with the voltages V that they cause.

Newton's method solves x = C(v) and v = V(x) together, with GMRES for its steps, so no matrix is
formed. The implicit function theorem on x = C(V(x)) gives the derivatives.

Full steps would leap across a steep curve and back. For curves that fall with their own bus's
voltage, the linear model's equilibrium is the minimum of a convex function, whose gradient by those
voltages is x − C(v). A step therefore ends where its slope along the step may turn positive. That
rule is ours, and needs only the control to be evaluated.

The control runs in the precision of the caller's program, and so does this file.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError
from ldfjax.layer.dispatches import is_balancing
from ldfjax.layer.krylov import gmres
from ldfjax.network import Feeder
from ldfjax.network.arrays import pair
from ldfjax.network.batches import fill_failed
from ldfjax.network.fields import core_shape
from ldfjax.solver.status import Status

Control = Callable[[Array], tuple[ArrayLike | None, ArrayLike | None]]
OpenLoop = Callable[[Any, Array, Array], Any]  # to a state with `voltage`, `status` and `ok`

_TOLERANCE = 1e-11  # of a Newton step in pu of voltage, unless rounding is coarser
_MOST_STEPS = 100  # and two more for each generator, since a step may cross only one kink
_MOST_COLLAPSES = 20
_BISECTIONS = 30
_RUNNING = -1


class Plant(NamedTuple):
    """All that a loop needs to know of a kind of network.

    Attributes:
        balancing: per generator, whether the power flow ignores its outputs.
        gen_voltage: per generator, the position of its own voltage.
        impedance: from one scenario to a typical resistance and reactance. Only their ratio counts.
        core_shapes: by field, its shape in one scenario.
    """

    balancing: Any
    gen_voltage: Any
    impedance: Callable[[Any], tuple[Any, Any]]
    core_shapes: Mapping[str, tuple[int, ...]]


def plant_of(feeder: Feeder) -> Plant:
    shapes = {name: core_shape(feeder.layout, name) for name in feeder.numbers()}
    return Plant(
        is_balancing(feeder),
        feeder.tree.gen_bus,
        lambda one: (abs(one.r).sum(), abs(one.x).sum()),
        shapes,
    )


def closed_loop(
    flow: OpenLoop, feeder: Any, p_gen: Array, q_gen: Array, control: Control, plant: Plant
) -> Any:
    """The result of `flow` at each scenario's equilibrium, searched from the given outputs."""
    if not callable(control):
        raise InputError(
            "control must be a function from one scenario's voltages to the generators' outputs, "
            "such as lambda voltage: (p, q)."
        )
    numbers, cores = feeder.numbers(), plant.core_shapes
    start = pair(p_gen, q_gen).astype(jnp.result_type(p_gen, q_gen, *numbers.values()))
    batch = jnp.broadcast_shapes(feeder.batch_shape, start.shape[:-2])

    def flat(array: Any, core: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core)

    def settle(own: dict[str, Any], start: Array) -> tuple[Array, Array]:
        return _Loop(flow, dataclasses.replace(feeder, **own), start, control, plant).equilibrium()

    own = {name: flat(x, cores[name]) for name, x in numbers.items() if x.ndim > len(cores[name])}
    outputs, status = jax.vmap(settle)(own, flat(start, start.shape[-2:]))
    outputs, status = outputs.reshape(batch + start.shape[-2:]), status.reshape(batch)
    state = flow(feeder, outputs[..., 0, :], outputs[..., 1, :])
    status = jnp.where(status == int(Status.OK), state.status, status)
    ok = status == int(Status.OK)
    return dataclasses.replace(fill_failed(ok, state, jnp.nan), status=status, ok=ok)


class _Search(NamedTuple):
    """Outputs are `[2, generator]`, and voltages `[bus]`."""

    outputs: Array
    voltage: Array  # what the control sees, which only in the end is what the outputs cause
    last: tuple[Array, Array]  # where to retreat from a collapse: the latest such pair with a flow
    steps: Any
    collapses: Any
    status: Any


@dataclasses.dataclass(frozen=True)
class _Loop:
    """One scenario and its control."""

    flow: OpenLoop
    feeder: Any
    start: Array
    control: Control
    plant: Plant

    def equilibrium(self) -> tuple[Array, Array]:
        """The outputs, and a status. A scenario that fails has outputs of zero."""

        def disagreement(outputs: Array) -> Array:
            return outputs - self.wish(self.voltage(outputs)[0])

        guess = jax.lax.stop_gradient(self.start)
        outputs, status = jax.lax.custom_root(
            disagreement, guess, lambda _, guess: self.search(guess), _solve_tangent, has_aux=True
        )
        return outputs, status.astype("int32")

    def voltage(self, outputs: Array) -> tuple[Array, Array]:
        """V and its status. The control is never shown NaN."""
        state = self.flow(self.feeder, outputs[0], outputs[1])
        return jnp.where(state.ok, state.voltage, 1).astype(outputs.dtype), state.status

    def wish(self, voltage: Array) -> Array:
        """C, with zero for the generators that balance."""
        answer, count = self.control(voltage), len(self.plant.balancing)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InputError(
                "control must return a pair (p, q): the MW and MVAr of the generators."
            )
        rows = []
        for name, wished, given in zip("pq", answer, self.start, strict=True):
            row = given if wished is None else jnp.asarray(wished, given.dtype)
            if row.shape not in ((), (count,)):
                raise InputError(
                    f"control returned {name} of shape {row.shape}, but needs one entry for each "
                    f"of the {count} generators, those at substations included. It sees one "
                    "scenario: to give each its own data, call power_flow under jax.vmap."
                )
            rows.append(jnp.where(self.plant.balancing, 0, row))
        return jnp.stack(rows)

    def search(self, outputs: Array) -> tuple[Array, Array]:
        outputs = jnp.where(self.plant.balancing[None], 0, outputs)
        flat = jnp.ones_like(jax.eval_shape(self.voltage, outputs)[0])
        first = _Search(outputs, flat, (0 * outputs, flat), 0, 0, jnp.int32(_RUNNING))
        found = jax.lax.while_loop(lambda at: at.status == _RUNNING, self.step, first)
        outputs = jnp.where(found.status == int(Status.OK), found.outputs, 0)
        return outputs, found.status.astype(outputs.dtype)  # custom_root gives it a tangent

    def step(self, at: _Search) -> _Search:
        caused, by_outputs, status = jax.linearize(self.voltage, at.outputs, has_aux=True)
        at = at._replace(voltage=jnp.where(at.steps == 0, caused, at.voltage))
        wished, by_voltage = jax.linearize(self.wish, at.voltage)
        lag, unmet = caused - at.voltage, wished - at.outputs
        flows = status == int(Status.OK)

        # Under vmap a finished scenario still takes steps, which must not hold the others up.
        right = jnp.where(flows & (at.status == _RUNNING), unmet + by_voltage(lag), 0)
        move, is_solved = gmres(lambda x: x - by_voltage(by_outputs(x)), right)
        rise = lag + by_outputs(move)
        tolerance = max(_TOLERANCE, 4 * float(jnp.finfo(rise.dtype).eps))
        converged = flows & is_solved & (jnp.maximum(abs(rise), abs(lag)).max() <= tolerance)
        share = jnp.where(converged, 1, self.step_length(at, wished, by_voltage(rise), rise))

        here = at.outputs, at.voltage
        ahead = at.outputs + share * move, at.voltage + share * rise
        back = jax.tree.map(lambda now, last: (now + last) / 2, here, at.last)
        outputs, voltage, last = jax.tree.map(
            partial(jnp.where, flows), (*ahead, here), (*back, at.last)
        )
        steps, collapses = at.steps + 1, at.collapses + ~flows
        verdicts = {
            Status.INVALID: (status == int(Status.INVALID)) | ~jnp.isfinite(wished).all(),
            Status.OK: converged,
            Status.COLLAPSED: collapses >= _MOST_COLLAPSES,
            Status.NOT_CONVERGED: ~jnp.isfinite(outputs).all()
            | (steps >= _MOST_STEPS + 2 * len(self.plant.balancing)),
        }
        status = jnp.select(list(verdicts.values()), list(map(int, verdicts)), _RUNNING)
        return _Search(outputs, voltage, last, steps, collapses, status.astype(at.status.dtype))

    def step_length(self, at: _Search, wished: Array, slope: Array, rise: Array) -> Array:
        """The share of a step at which the control's bend off its tangent ends the descent."""
        # A MW moves the voltage by a resistance, and a MVAr by a reactance.
        impedance = jnp.array(self.plant.impedance(self.feeder))
        weights = jnp.outer(impedance, rise[self.plant.gen_voltage])
        # The slope at the start. Its second form stands in while the control is already met.
        gain = jnp.maximum(abs(jnp.vdot(weights, wished - at.outputs)), abs(weights * slope).sum())

        def overshoots(share: Array) -> Array:
            bend = self.wish(at.voltage + share * rise) - wished - share * slope
            return ~(abs(weights * bend).sum() <= (1 - share) * gain)  # NaN does too

        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            (short, long), middle = ends, (ends[0] + ends[1]) / 2
            is_long = overshoots(middle)
            return jnp.where(is_long, short, middle), jnp.where(is_long, middle, long)

        ends = jnp.zeros((), rise.dtype), jnp.ones((), rise.dtype)
        return jax.lax.fori_loop(0, _BISECTIONS, bisect, ends)[1]  # just past a kink, not before


def _solve_tangent(matrix_times: Callable[[Array], Array], right: Array) -> Array:
    """A derivative that cannot be found is NaN, and not a wrong number."""

    def solve(matrix_times: Callable[[Array], Array], right: Array) -> Array:
        found, is_solved = gmres(matrix_times, right)
        return jnp.where(is_solved, found, jnp.nan)

    return jax.lax.custom_linear_solve(matrix_times, right, solve, solve)
