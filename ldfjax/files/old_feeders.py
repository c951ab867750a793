"""The numbers of a feeder as ldfjax 0.1 and 0.2 stored them, in feeders, sweeps and surrogates.

Their demand included the shunts. An offer to shed load had a copy of that demand for its limits,
and the demand's sign on its costs.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Numbers = Mapping[str, NDArray[Any]]

SHUNT_OF = {"p_demand": "shunt_p", "q_demand": "shunt_q"}
# The fields of an offer to shed load that came from each demand: both limits, and the cost.
OFFER_OF = {
    "p_demand": ("p_min", "p_max", "gen_cost"),
    "q_demand": ("q_min", "q_max", "reactive_cost"),
}


def upgraded(labels: Mapping[str, Any], old: Numbers) -> dict[str, NDArray[Any]]:
    """Those of the `old` fields that are different today. Both demands must be among them.

    A limit on shedding that was no copy of the demand stays, as a cap.
    """
    new = {}
    for name, shunt in SHUNT_OF.items():
        if np.any(old.get(shunt, 0)):
            new[name] = (old[name] - old[shunt]).astype(old[name].dtype)
    sheds = np.array(labels["gen_kinds"]) == "shedding"
    if not sheds.any():
        return new
    position = {bus: at for at, bus in enumerate(labels["bus_ids"])}
    at = [position[bus] for bus in labels["gen_bus"]]
    for name, (low, high, cost) in OFFER_OF.items():
        demand = old[name][..., at]
        for limit, copy, none in (low, np.minimum, -np.inf), (high, np.maximum, np.inf):
            if limit in old:
                lifted = sheds & _is_copy(old[limit], copy(demand, 0))
                new[limit] = np.where(lifted, none, old[limit])
        if cost in old:
            new[cost] = np.where(sheds, abs(old[cost]), old[cost])
    return new


def _is_copy(limit: NDArray[Any], demand: NDArray[Any]) -> NDArray[np.bool_]:
    """In every scenario that shares the limit, and although one of them may be in float32."""
    same = np.isclose(limit, demand, 1e-6, 0, equal_nan=True)
    return np.all(same, axis=tuple(range(same.ndim - limit.ndim)))
