"""How much of its demand a feeder can carry, where the whole of it makes the voltage collapse."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.diagnosis.case import Case
from ldfjax.diagnosis.moves import decimals_for
from ldfjax.network import Feeder, physics

# The stress at a bus is 2 |z| |flow| summed along its path, over the substation's squared voltage.
_SOLVABLE = 0.5  # up to this stress the AC equations have a solution
_SAFE = 0.4
_LEAST_ROOM = 0.02  # in squared voltage, where the limits leave an unloaded feeder none


def bearable_shares(case: Case) -> dict[int, tuple[int, float]]:
    """By period that collapses, its weakest bus, and the share that keeps the voltage limits.

    It is an estimate from the linear model, with the generators at their forced output.
    """
    feeder, tree = case.feeder, case.feeder.tree
    law, gain = physics.voltage_law(feeder), physics.voltage_gain(feeder)
    injected = np.zeros(feeder.p_demand.shape, complex)
    p, q = physics.forced_output(feeder)
    np.add.at(injected.T, tree.gen_bus, (p + 1j * q).T)
    flow = tree.subtree_sum(feeder.p_demand + 1j * feeder.q_demand - injected)[:, tree.downstream]
    drop = (law.drop_p - 1j * law.drop_q) * flow / gain[:, tree.end]

    low, high = physics.squared_voltage_limits(feeder)
    source = np.clip(1, low, high)[:, tree.root]
    fall, stress = (tree.path_sum(tree.to_buses(x)) / source for x in (drop.real, abs(drop)))
    room = np.where(fall > 0, 1 - low / (gain * source), high / (gain * source) - 1)
    crowding = np.maximum(abs(fall) / np.maximum(room, _LEAST_ROOM), stress / _SAFE).max(axis=-1)
    worst = stress.max(axis=-1)
    periods = np.flatnonzero(worst > (1 if worst.max() > 1 else _SOLVABLE)).tolist()
    return {at: (int(stress[at].argmax()), _round_down(1 / crowding[at])) for at in periods}


def lowered(feeder: Feeder, share: NDArray[np.float64]) -> dict[str, Any]:
    """The fields that change when a share, `[*batch]`, of demand and of forced output is kept."""
    changes = {}
    for name in ("p_demand", "q_demand", "shunt_p", "shunt_q", "p_min", "q_min", "p_max", "q_max"):
        old = np.asarray(getattr(feeder, name))
        shrinks = old > 0 if name.endswith("min") else old < 0 if name.endswith("max") else old != 0
        if shrinks.any():
            changes[name] = (old * np.where(shrinks, share[..., None], 1)).astype(old.dtype)
    return changes


def _round_down(share: float) -> float:
    decimals = decimals_for(share)
    return round(math.ceil(share * 10**decimals - 1.1) / 10**decimals, decimals)
