"""Two buses: a grid at 50 per MWh that may also buy, and 1 MW of demand."""

import numpy as np

import ldfjax


def pair(**changes):
    given = dict(
        bus_ids=[1, 2], slack_bus=1, branch_from=[1], branch_to=[2], r=0.01, x=0.01,
        p_demand=[0.0, 1.0], gen_bus=[1], gen_cost=50.0, p_min=-np.inf,
    )  # fmt: skip
    return ldfjax.Feeder.build(**given | changes)
