"""Taps and capacitors where their controls leave them, for the optimal power flow to take."""

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer.flows import power_flow
from ldfjax.network import ThreePhaseFeeder
from ldfjax.network.batches import map_chunks

_CHUNK_NODES = 500_000  # nodes times scenarios


def settled(feeder: ThreePhaseFeeder, backend: str = "auto") -> ThreePhaseFeeder:
    """The feeder with its `resting_settings`, found a chunk of scenarios at a time."""
    size = max(8, _CHUNK_NODES // len(feeder.node_ids))
    return feeder.replace(**map_chunks(lambda x: resting_settings(x, backend), feeder, size))


def resting_settings(feeder: ThreePhaseFeeder, backend: str = "auto") -> dict[str, Array]:
    """Of the fields that controls move, where they rest while generators give all that they have.

    A scenario whose power flow fails keeps its own.
    """
    controls = {"tap": feeder.wiring.regulators, "capacitor_state": feeder.wiring.switches}
    names = [name for name, rules in controls.items() if rules.is_free.any()]
    if not names:
        return {}
    state = power_flow(feeder, backend=backend)  # type: ignore[call-overload]
    return {
        name: jnp.where(state.ok[..., None], getattr(state, name), getattr(feeder, name))
        for name in names
    }
