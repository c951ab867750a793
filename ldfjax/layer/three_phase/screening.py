"""The edges of a three-phase program: its options, its impossible numbers and its batch axes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.layer.screening import mend
from ldfjax.layer.three_phase import circuit as equations
from ldfjax.layer.three_phase.circuit import Circuit
from ldfjax.layer.three_phase.rows import Rows
from ldfjax.network.three_phase import fields
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.network.three_phase.fields import FIELDS, core_shape
from ldfjax.network.three_phase.wiring import Wiring
from ldfjax.network.validation import LIMIT_PAIRS, crossed
from ldfjax.solver.phasors import Phasor
from ldfjax.solver.targets.processes import refuse_after_fork

_BACKENDS = "auto", "cpu", "cuda"


class Screened(NamedTuple):
    """Its numbers are float64 and `[scenario, ...]`, with one scenario where all share them."""

    feeder: ThreePhaseFeeder
    outputs: dict[str, Array]  # for each generator, with zero for the source
    valid: Array  # with the batch axes
    dtype: Any  # of the results

    @property
    def scenarios(self) -> int:
        return math.prod(self.valid.shape)

    def flat(self, array: Array, rank: int = 1) -> Array:
        return _flat(self.valid.shape, array, rank)

    def whole(self, array: Array) -> Array:
        core = array.shape[1:]
        return jnp.broadcast_to(array, (self.scenarios, *core)).reshape(self.valid.shape + core)


def _flat(batch: tuple[int, ...], array: Array, rank: int = 1) -> Array:
    core = array.shape[array.ndim - rank :]
    if array.ndim == rank:
        return array[None]
    return jnp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core)


def check_options(model: str | None, backend: str) -> None:
    refuse_after_fork()
    if model not in (None, "ac"):
        raise InputError(f"A ThreePhaseFeeder has only the exact model, and no model={model!r}.")
    if backend not in _BACKENDS:
        raise InputError(
            f'A ThreePhaseFeeder\'s backend is "auto", "cpu" or "cuda", not {backend!r}.'
        )


def screen(
    wiring: Wiring,
    numbers: dict[str, Array],
    given: dict[str, Array] | None = None,
    complete: Callable[..., dict[str, Array]] = lambda _, **given: given,
    batch: tuple[int, ...] = (),
) -> Screened:
    """Put harmless numbers in place of impossible ones, and tell which scenarios had none.

    `given` has numbers for each generator, and `complete` may add more from the clean feeder. The
    batch has at least the axes `batch`.
    """
    given = given or {}
    clean: dict[str, Any] = {}
    valid, ranks = jnp.ones(batch, bool), {name: len(core_shape(wiring, name)) for name in numbers}
    for name, value in numbers.items():
        clean[name], wrong = mend(value, partial(fields.faults, name), FIELDS[name].default)
        valid &= ~wrong.any(axis=tuple(range(-ranks[name], 0)))
    for lower, upper in LIMIT_PAIRS.items():
        valid &= ~crossed(wiring.nodes.is_neutral, lower, clean[lower], clean[upper]).any(axis=-1)
    outputs = complete(ThreePhaseFeeder(wiring=wiring, **clean), **given)
    for name, output in outputs.items():
        output = jnp.where(np.arange(output.shape[-1]) == 0, 0, output)
        outputs[name], wrong = mend(output, lambda x: [(~jnp.isfinite(x), "")], 0.0)
        valid &= ~wrong.any(axis=-1)
    flat = partial(_flat, valid.shape)
    feeder = ThreePhaseFeeder(wiring=wiring, **{x: flat(clean[x], ranks[x]) for x in clean})
    dtype = jnp.result_type(*(x.dtype for x in (*numbers.values(), *given.values())))
    return Screened(feeder, {name: flat(x) for name, x in outputs.items()}, valid, dtype)


def circuit_of(
    rows: Rows, feeder: ThreePhaseFeeder, output: Phasor | None = None
) -> tuple[Circuit, Array]:
    """A screened feeder under a dispatch, or none, and whether every line has an impedance."""
    series, has_impedance = equations.series_admittance(rows, feeder.r, feeder.x)
    demand, idle = (
        Phasor(*jnp.broadcast_arrays(feeder.p_demand, feeder.q_demand)),
        jnp.zeros_like(feeder.p_max[:1]),
    )
    legs = equations.rated_admittance(rows, demand, output or Phasor(idle, idle))
    settings = feeder.tap, feeder.capacitor_state
    return Circuit(series, *settings, feeder.v_slack[:, None], legs), has_impedance
