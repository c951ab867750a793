"""Four buses in a row, with the grid at one end and a plant at each of the last two."""

import numpy as np

import ldfjax

INF = np.inf


def chain(**changes):
    fields = dict(
        bus_ids=[0, 1, 2, 3], slack_bus=0, p_demand=[0.0, 1.0, 0.0, 0.0],
        branch_from=[0, 1, 2], branch_to=[1, 2, 3], r=0.01, x=0.02,
        gen_bus=[0, 2, 3], gen_cost=[50.0, 30.0, 10.0], p_max=[INF, 2.0, 2.0],
        q_min=[-INF, 0.0, 0.0], q_max=[INF, 0.0, 0.0],
    )  # fmt: skip
    return ldfjax.Feeder.build(**fields | changes)


def smooth_chain(**changes):
    """One whose optimum is unique and far from a kink, with the last line at its rating."""
    fields = dict(
        p_demand=[0.0, 1.0, 0.4, 0.1], q_demand=[0.0, 0.2, 0.1, 0.1], flow_limit=[INF, INF, 0.4],
        gen_cost_quadratic=[5.0, 30.0, 10.0], reactive_cost_quadratic=2.0, q_min=-1.0, q_max=1.0,
    )  # fmt: skip
    return chain(**fields | changes)
