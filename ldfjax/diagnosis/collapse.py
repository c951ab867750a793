"""How much of its demand a feeder can carry, where the whole of it makes the voltage collapse."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.diagnosis.case import Case
from ldfjax.diagnosis.moves import decimals_for
from ldfjax.network import Feeder, physics
from ldfjax.network.batches import AnyFeeder, on_host

# The stress at a bus is 2 |z| |flow| summed along its path, over the substation's squared voltage.
_SOLVABLE = 0.5  # up to this stress the AC equations have a solution
_SAFE = 0.4
_LEAST_ROOM = 0.02  # in squared voltage, where the limits leave an unloaded feeder none

_DEMAND = ("p_demand", "q_demand")
_SHUNTS = ("shunt_p", "shunt_q", "charging_p", "charging_q")


def bearable_shares(case: Case) -> dict[int, tuple[int, float]]:
    """By period that collapses, its weakest bus, and the share that keeps the voltage limits.

    It is an estimate from the linear model, with the generators at their forced output.
    """
    feeder, tree = case.feeder, case.feeder.tree
    injected = np.zeros(feeder.p_demand.shape, complex)
    p, q = physics.forced_output(feeder)
    np.add.at(injected.T, tree.gen_bus, (p + 1j * (q + feeder.q_per_p * p)).T)
    shunts = feeder.shunt_p + 1j * feeder.shunt_q
    kept = np.where(_shunts_collapse(feeder)[..., None], 0, shunts)
    drawn = feeder.p_demand + 1j * feeder.q_demand + shunts - injected
    (fall, stress), (kept_fall, kept_stress) = _strain(feeder, drawn - kept), _strain(feeder, kept)

    low, high = physics.squared_voltage_limits(feeder)
    unloaded = physics.voltage_gain(feeder) * _source(feeder)
    room = np.where(fall > 0, 1 - kept_fall - low / unloaded, high / unloaded - 1 + kept_fall)
    crowding = np.maximum(abs(fall) / np.maximum(room, _LEAST_ROOM), stress / (_SAFE - kept_stress))
    worst = (stress + kept_stress).max(axis=-1)
    periods = np.flatnonzero(worst > (1 if worst.max() > 1 else _SOLVABLE)).tolist()
    return {at: (int(stress[at].argmax()), _round_down(1 / crowding[at].max())) for at in periods}


def lowered(feeder: AnyFeeder, share: NDArray[np.float64]) -> dict[str, Any]:
    """The fields that change when a share, `[*batch]`, of demand and of forced output is kept.

    Shunts stay as they are, unless they alone come near a collapse.
    """
    changes, shares = {}, dict.fromkeys((*_DEMAND, "p_min", "q_min", "p_max", "q_max"), share)
    if isinstance(feeder, Feeder):
        of_shunts = np.where(_shunts_collapse(on_host(feeder, float)), share, 1)
        shares |= dict.fromkeys(_SHUNTS, of_shunts)
    for name, kept in shares.items():
        old = np.asarray(getattr(feeder, name))
        shrinks = old > 0 if name.endswith("min") else old < 0 if name.endswith("max") else old != 0
        if (shrinks & (kept[..., None] != 1)).any():
            changes[name] = (old * np.where(shrinks, kept[..., None], 1)).astype(old.dtype)
    return changes


def _shunts_collapse(feeder: Feeder) -> NDArray[np.bool_]:
    return _strain(feeder, feeder.shunt_p + 1j * feeder.shunt_q)[1].max(axis=-1) > _SAFE / 2


def _strain(feeder: Feeder, drawn: Any) -> tuple[Any, Any]:
    """Under these complex MVA, each bus's fall in squared voltage as a share, and its stress."""
    tree, law = feeder.tree, physics.voltage_law(feeder)
    flow = tree.subtree_sum(drawn)[..., tree.downstream]
    drop = (law.drop_p - 1j * law.drop_q) * flow / physics.voltage_gain(feeder)[..., tree.end]
    fall, stress = (
        tree.path_sum(tree.to_buses(x)) / _source(feeder) for x in (drop.real, abs(drop))
    )
    return fall, stress


def _source(feeder: Feeder) -> Any:
    return np.clip(1, *physics.squared_voltage_limits(feeder))[..., feeder.tree.root]


def _round_down(share: float) -> float:
    decimals = decimals_for(share)
    return round(math.ceil(share * 10**decimals - 1.1) / 10**decimals, decimals)
