"""A feeder small enough to plan by hand.

The grid (20 per MWh) feeds a village at bus 2 and, over a line of 1 MVA, a town at bus 3, whose
own plant asks 70. So an MVA on that line is worth 50 whenever the town's demand can use it.
"""

import numpy as np

from ldfjax import Feeder

DEMANDS = np.linspace(1.25, 3.0, 8)


def town(demands=DEMANDS, **changes):
    demands = np.asarray(demands, float)
    fields = {
        "bus_ids": [1, 2, 3],
        "slack_bus": 1,
        "p_demand": np.stack([0 * demands, 0.5 + 0 * demands, demands], axis=-1),
        "branch_from": [1, 2],
        "branch_to": [2, 3],
        "r": 0.001,
        "x": 0.001,
        "flow_limit": [np.inf, 1.0],
        "gen_bus": [1, 3],
        "gen_cost": [20.0, 70.0],
    }
    return Feeder.build(**fields | changes)
