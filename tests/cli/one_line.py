"""A feeder whose answers can be worked out by hand.

It is one line with r = 0.05 pu and no reactance, so bus 2 has V (1 - V) = 0.05 P in AC.
The linear model has V² = 1 - 0.1 P, and keeps the floor of 0.9 pu up to 1.9 MW. AC does up to 1.8.
"""

import numpy as np

import ldfjax

LINE = ldfjax.Feeder.build(
    bus_ids=[1, 2], slack_bus=1, gen_bus=[1], gen_cost=50.0, branch_from=[1], branch_to=[2],
    p_demand=[0.0, 1.0], r=0.05, x=0.0, v_min=0.9, base_mva=1.0,
)  # fmt: skip


def voltage(demand):
    return (1 + np.sqrt(1 - 0.2 * np.asarray(demand))) / 2
