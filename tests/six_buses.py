"""The feeder of tests/data/cases/clean.m, whose answers can be worked out by hand.

Buses 5 and 6 need 0.5 MVAr and make 0.2, so line 4-5 (0.5 MVA) carries 0.3 MVAr and can export
0.4 MW. Prices are 50 above it and 20 below, the reactive price below is 30 * 0.3 / 0.4 = 22.5, the
line's is 37.5, and the cost is 84.5.
"""

from pathlib import Path

import numpy as np

from ldfjax import Feeder

CASES = Path(__file__).parent / "data/cases"
CLEAN = str(CASES / "clean.m")


def six_buses(**changes):
    fields = {
        "bus_ids": [1, 2, 3, 4, 5, 6],
        "p_demand": [0, 0.8, 0.6, 0.5, 0.2, 0.25],
        "q_demand": [0, 0.3, 0.2, 0.15, 0.4, 0.1],
        "v_min": 0.95,
        "v_max": 1.05,
        "branch_from": [1, 2, 2, 4, 5],
        "branch_to": [2, 3, 4, 5, 6],
        "r": [0.016, 0.032, 0.048, 0.064, 0.032],
        "x": [0.032, 0.032, 0.032, 0.048, 0.016],
        "flow_limit": [4, np.inf, np.inf, 0.5, np.inf],
        "gen_bus": [1, 3, 6],
        "gen_cost": [50, 35, 20],
        "p_max": [10, 0.5, 2],
        "q_min": [-5, -0.2, -0.2],
        "q_max": [5, 0.2, 0.2],
        "slack_bus": 1,
        "v_slack": 1.02,
        "base_mva": 10,
    }
    return Feeder.build(**fields | changes)
