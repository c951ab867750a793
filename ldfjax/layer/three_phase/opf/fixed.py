"""Two bounds that are the same, which the kernel solves as two limits with a little room."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.layer.three_phase.circuit import join, take
from ldfjax.layer.three_phase.opf.implicit import Point, Regime
from ldfjax.layer.three_phase.opf.problem import is_fixed, units
from ldfjax.layer.three_phase.opf.system import System
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.network.validation import LIMIT_PAIRS
from ldfjax.solver.models.three_phase.opf.answer import BINDING, LOOSE


def with_fixed_values(
    system: System,
    feeder: ThreePhaseFeeder,
    limits: dict[str, Array],
    found: Point,
    regime: Regime,
    power: Array,
) -> tuple[dict[str, Array], Regime]:
    """Make both bind in a derivative, and move both with the one that the value presses on.

    Only the difference of their multipliers means anything, and this gives all of it to the bound
    whose loosening would pay.
    """
    limits = dict(limits)
    held = {name: jnp.zeros((1, len(rows))) for name, rows in system.limits.items()}
    for low, high in LIMIT_PAIRS.items():
        net = take(found.duals, system.limits[high]) - take(found.duals, system.limits[low])
        if low == "v_min":
            net = take(net, np.searchsorted(system.watched, np.arange(system.wires.ground)))
        scale = 1.0 if low == "v_min" else power
        fixed = is_fixed(getattr(feeder, low), getattr(feeder, high), scale)
        active = jnp.where(net > 0, limits[high], limits[low])
        moved = active - jax.lax.stop_gradient(active)
        for name in (low, high):
            own = jax.lax.stop_gradient(limits[name]) + moved
            limits[name] = jnp.where(fixed, own, limits[name])
            if low != "v_min":  # a soft voltage may lie anywhere
                held[name] = take(1.0 * fixed, units(system)[name][0])
    is_held = take(join(*held.values()), system.limit_order) > 0
    is_held &= (regime.states == LOOSE) | (regime.states == BINDING)
    states = jnp.where(is_held, BINDING, regime.states)
    return limits, regime._replace(states=states, compliance=regime.compliance * ~is_held)
