"""The network's equations in JAX, element by element. Arrays are `[scenario, row]`.

What all scenarios share has a first axis of one. A line's current is its admittance times a
difference of voltages. Summed through the matrix instead, a switch's would lose most of its digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.layer.three_phase.rows import Indices, Rows, places
from ldfjax.solver import phasors
from ldfjax.solver.models.three_phase import legs
from ldfjax.solver.packing import PhaseFlowInputs
from ldfjax.solver.phasors import Phasor, minus, plus, scaled, times

LEAK = 1e-18  # siemens, from every node: one that only idle loads are joined to is then at zero


class Circuit(NamedTuple):
    """All that the voltages depend on."""

    series: Phasor  # `[scenario, line, wire, wire]`, in siemens
    taps: Array
    states: Array  # of the capacitors
    v_slack: Array  # `[scenario, 1]`
    legs: Phasor  # their admittance at the rated voltage


def take(values: Any, index: Indices) -> Any:
    """Pick from the last axis of an array or a record of them. Past the end is zero."""

    def pick(array: Array) -> Array:
        count = array.shape[-1]
        if not count:
            return jnp.zeros(array.shape[:-1] + index.shape)
        picked = array.at[..., np.minimum(index, count - 1)].get(mode="promise_in_bounds")
        return jnp.where(index < count, picked, 0.0) if (index >= count).any() else picked

    return jax.tree.map(pick, values)


def total(values: Any, group: Indices, count: int) -> Any:
    """Add up the last axis by group. A member of no group has `count`."""

    def add(array: Array) -> Array:
        rows = jnp.moveaxis(array, -1, 0)  # XLA adds whole rows far faster than columns
        return jnp.moveaxis(jax.ops.segment_sum(rows, group, count, mode="drop"), 0, -1)

    return jax.tree.map(add, values)


def summed(values: Phasor) -> Phasor:
    """Add up a short last axis, in a way that XLA fuses with what comes before."""
    return Phasor(*(jnp.asarray(sum(jnp.unstack(part, axis=-1))) for part in values))


def join(*parts: Any) -> Any:
    """Concatenate arrays, or records of them, of which some may be shared."""

    def concatenate(*arrays: Array) -> Array:
        arrays = tuple(array for array in arrays if array.shape[1]) or arrays[:1]
        (count,) = np.broadcast_shapes(*(array.shape[:1] for array in arrays))
        return jnp.concatenate([jnp.broadcast_to(x, (count, x.shape[1])) for x in arrays], axis=1)

    return jax.tree.map(concatenate, *parts)


def series_admittance(rows: Rows, r: Array, x: Array) -> tuple[Phasor, Array]:
    """The inverse of the closed wires' impedance, and whether each scenario has one."""
    is_closed = rows.line_ends[0] < len(rows.node)
    is_pair, eye = is_closed[:, :, None] & is_closed[:, None, :], np.eye(is_closed.shape[1])
    z = jnp.where(is_pair, jax.lax.complex(*jnp.broadcast_arrays(r, x)), eye)
    is_short = (jnp.diagonal(z, axis1=2, axis2=3) == 0).any(axis=-1)
    z = jnp.where(is_short[..., None, None], eye, (z + z.mT) / 2)
    for k, is_pivot in enumerate(eye > 0):  # Gauss-Jordan, which for such small matrices fuses
        inverse = 1 / z[..., k, k, None]
        row = jnp.where(is_pivot, 1, z[..., k, :]) * inverse
        rest = jnp.where(is_pivot, 0, z) - z[..., :, k, None] * row[..., None, :]
        z = jnp.where(is_pivot[:, None], row[..., None, :], rest)
    return Phasor(z.real, z.imag), ~is_short.any(axis=-1)


def rated_admittance(rows: Rows, demand: Phasor, output: Phasor) -> Phasor:
    """Each leg takes an equal part of its owner's power."""
    wiring, count = rows.wiring, len(rows.wiring.load_ids)
    owner = np.r_[wiring.load_legs.owner, count + wiring.gen_legs.owner]
    power = join(demand, scaled(output, -1.0)) if len(wiring.gen_legs) else demand
    return scaled(
        phasors.conjugate(take(power, owner)), 1 / np.bincount(owner)[owner] / rows.legs.kv**2
    )


def settings_of(circuit: Circuit) -> Array:
    return join(circuit.taps, circuit.states)


def with_devices(rows: Rows, circuit: Circuit, devices: Array) -> Circuit:
    """The circuit at the settings that its controls chose."""
    count, taps = len(rows.devices), circuit.taps.shape[1]
    place = places(rows.devices, taps + circuit.states.shape[1])

    def put(given: Array, place: Indices) -> Array:
        return (
            jnp.where(place < count, take(devices, place), given)
            if (place < count).any()
            else given
        )

    return circuit._replace(
        taps=put(circuit.taps, place[:taps]), states=put(circuit.states, place[taps:])
    )


def kernel_inputs(rows: Rows, circuit: Circuit) -> PhaseFlowInputs:
    forest, (fixed, entry) = rows.forest, rows.fixed
    place, sign = rows.series
    flat = jax.tree.map(lambda array: jax.lax.collapse(array, 1), circuit.series)
    own = scaled_terms(rows, circuit, np.where(rows.is_device_term, 0, rows.scale))
    terms = join(own, scaled(take(flat, place), sign))
    matrix = total(take(terms, fixed), entry, len(forest.row))
    is_diagonal = np.isin(np.arange(len(forest.row)), forest.start)
    return PhaseFlowInputs(
        scaled(_short_circuit_current(rows), circuit.v_slack),
        take(settings_of(circuit), rows.devices),
        matrix._replace(re=matrix.re + LEAK * is_diagonal),
        take(terms, rows.passed),
        circuit.legs,
        *jax.tree.map(lambda array: array[None], (rows.curves, *rows.controls)),
    )


def terminal_voltages(rows: Rows, circuit: Circuit, voltage: Phasor) -> Phasor:
    """For each conductor, the voltage that drives it: its node's, less any EMF."""
    conductors = rows.wiring.conductors
    emf = scaled(Phasor(conductors.emf_re, conductors.emf_im), circuit.v_slack)
    return minus(take(voltage, rows.node), emf)


def conductor_currents(
    rows: Rows, circuit: Circuit, driving: Phasor, series: Phasor | None = None
) -> Phasor:
    """What flows from each conductor's node into its element.

    `series` has the currents in the lines' wires, if they are known better than from the voltages.
    """
    terms, count = rows.wiring.terms, len(rows.node)
    products = times(scaled_terms(rows, circuit, rows.scale), take(driving, terms.column))
    if series is None:
        drop = minus(*(take(driving, ends[:, None, :]) for ends in rows.line_ends))
        series = Phasor(*(jax.lax.collapse(x, 1) for x in summed(times(circuit.series, drop))))
    start, end = (places(ends.ravel(), count + 1)[:count] for ends in rows.line_ends)
    through = scaled(take(series, np.minimum(start, end)), np.where(start < end, 1.0, -1.0))
    return plus(total(products, terms.row, count), through)


def leg_voltages(rows: Rows, voltage: Phasor) -> Phasor:
    return minus(*(take(voltage, nodes) for nodes in rows.leg_ends))


def leg_currents(rows: Rows, circuit: Circuit, across: Phasor) -> Phasor:
    forest = rows.forest
    curves = jax.tree.map(lambda array: array[forest.leg_curve], rows.curves)
    extras = int(np.bitwise_or.reduce(forest.curve_extras[forest.leg_curve]))
    return times(legs.admittance(circuit.legs, curves, across, forest.leg_per_kv, extras), across)


def mismatch(rows: Rows, circuit: Circuit, voltage: Phasor) -> Phasor:
    """The current that leaves each node, which is zero at a solution."""
    linear = conductor_currents(rows, circuit, terminal_voltages(rows, circuit, voltage))
    drawn = leg_currents(rows, circuit, leg_voltages(rows, voltage))
    nodes = np.r_[rows.node, rows.leg_ends.ravel()]
    return total(join(linear, drawn, scaled(drawn, -1.0)), nodes, len(rows.wiring.nodes))


def scaled_terms(rows: Rows, circuit: Circuit, scale: Indices) -> Phasor:
    """The wiring's terms, times the scales that are given for them."""
    terms, taps = rows.wiring.terms, circuit.taps.shape[1]
    setting, power = np.divmod(scale - 1, 3)
    factor: Any = jnp.ones((1, len(terms)))
    # Where the controls take all the settings that vary, the result stays shared.
    for given, first in ((circuit.taps, 0), (circuit.states, taps)):
        is_scaled = (scale > 0) & (first <= setting) & (setting < first + given.shape[1])
        if is_scaled.any():
            value = take(given, np.where(is_scaled, setting - first, 0))
            inverse = 1 / jnp.where(is_scaled & (power > 0), value, 1.0)
            value = jnp.where(power == 0, value, jnp.where(power == 1, inverse, inverse * inverse))
            factor = jnp.where(is_scaled, value, factor)
    return scaled(Phasor(terms.g, terms.b), factor)


def _short_circuit_current(rows: Rows) -> Phasor:
    """For each node, at 1 pu."""
    terms, conductors = rows.wiring.terms, rows.wiring.conductors
    emf = (conductors.emf_re + 1j * conductors.emf_im)[terms.column]
    current = np.zeros(len(rows.wiring.nodes) + 1, complex)
    np.add.at(current, rows.node[terms.row], (terms.g + 1j * terms.b) * emf)
    return Phasor(current.real[:-1], current.imag[:-1])
