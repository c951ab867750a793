"""Seeded feeders of round numbers, which meet their limits exactly and so sit on jumps."""

import numpy as np

import ldfjax

TREES = {"fork": [0, 1, 2, 1], "chain": [0, 1, 2, 3], "star": [0, 1, 1, 1]}


def round_feeders(seed, tree, batch):
    """Five buses and three plants. A quarter of the lines have no impedance."""
    rng = np.random.default_rng(seed)

    def pick(size, *values):
        return rng.choice(values, (*batch, size))

    def with_grid(grid, plants):
        return np.concatenate([np.broadcast_to(grid, (*batch, 1)), plants], axis=-1)

    reactive, has_impedance = pick(3, 0.0, 0.5), pick(4, 0.0, 1.0, 1.0, 1.0)
    return ldfjax.Feeder.build(
        bus_ids=range(5), slack_bus=0, branch_from=TREES[tree], branch_to=[1, 2, 3, 4],
        gen_bus=[0, 2, 3, 4],
        r=has_impedance * pick(4, 0.0, 0.01, 0.01), x=has_impedance * pick(4, 0.0, 0.01, 0.01),
        p_demand=pick(5, 0.0, 0.5, 1.0), q_demand=pick(5, 0.0, 0.0, 0.5),
        flow_limit=pick(4, 0.5, 1.0, 1.0, 2.0, 50.0), gen_cost=pick(4, 0.0, 20.0, 20.0, 50.0),
        p_min=[-10.0, 0.0, 0.0, 0.0], p_max=with_grid(10.0, pick(3, 0.5, 1.0)),
        q_min=with_grid(-10.0, -reactive), q_max=with_grid(10.0, reactive),
        v_min=0.95, v_max=pick(1, 1.0, 1.05),
    )  # fmt: skip
