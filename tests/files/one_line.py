"""A feeder whose answers are known by hand: 2 MW at 50 per MWh, through a resistance."""

from math import sqrt

import numpy as np

from ldfjax import Feeder

LOSSES = (1 - sqrt(1 - 4 * 0.01 * 2)) / (2 * 0.01) - 2  # what is sent solves p = 2 + 0.01 p²


def one_line(**changes):
    return Feeder.build(
        bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 2.0], gen_bus=[1], gen_cost=50.0,
        branch_from=[1], branch_to=[2], r=0.01, x=0.0, flow_limit=3.0,
    ).replace(**changes)  # fmt: skip


def with_shunts(load):
    """Loads of these MW and a quarter as many MVAr, beside shunts of 0.1 MW and −0.7 MVAr."""
    demand = np.multiply.outer(load, [0.0, 1.0])
    shunts = {"shunt_p": [0.0, 0.1], "shunt_q": [0.0, -0.7]}
    return one_line(p_demand=demand, q_demand=demand / 4, x=0.02, **shunts)
