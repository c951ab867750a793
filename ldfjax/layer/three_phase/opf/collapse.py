"""Whether an optimum lies on a solution of low voltage, which no real feeder would settle on."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer.three_phase import implicit, screening, state
from ldfjax.layer.three_phase.rows import rows_of
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.solver.phasors import Phasor
from ldfjax.solver.status import Status

_SUSPECT, _SAME = 0.8, 0.01  # pu


def is_beyond_collapse(
    feeder: ThreePhaseFeeder, found: dict[str, Array], ok: Array, backend: str
) -> Array:
    """The power flow never returns such a solution, so it is the judge where a voltage is low."""
    given = feeder.with_fixed_controls(), found["p_gen"], found["q_gen"], found["service_voltage"]
    feeder, p, q, voltage = jax.lax.stop_gradient(given)
    rows, is_watched = rows_of(feeder.wiring), feeder.wiring.is_watched
    is_suspect = ok & ((voltage < _SUSPECT) & is_watched).any(axis=1)

    def replay() -> Array:
        dispatch = Phasor(*(jnp.where(is_suspect[:, None], x, 0.0) for x in (p, q)))
        circuit, _ = screening.circuit_of(rows, feeder, dispatch)
        settled, _, status = implicit.solve(rows, backend, circuit)
        differs = (
            abs(state.service_voltage(feeder.wiring, settled) - voltage) > _SAME
        ) & is_watched
        has_other = (status == int(Status.OK)) & differs.any(axis=1)
        return is_suspect & (has_other | (status == int(Status.COLLAPSED)))

    return jax.lax.cond(is_suspect.any(), replay, lambda: is_suspect)
