"""Small feeders with answers known by hand, and brute-force versions of the sweeps."""

import jax
import numpy as np

from experiments.feeders import random_feeder
from ldfjax import Feeder


def counterexample(limit=0.5):
    """Root 0 (cost 3, no export), a load of 1 at bus 1, and a generator (cost 1) at bus 2."""
    return Feeder.build(
        bus_ids=[0, 1, 2],
        slack_bus=0,
        p_demand=[0.0, 1.0, 0.0],
        branch_from=[0, 1],
        branch_to=[1, 2],
        r=0.01,
        x=0.01,
        flow_limit=[np.inf, limit],
        gen_bus=[0, 2],
        gen_cost=[3.0, 1.0],
        p_max=[np.inf, 2.0],
        q_min=[-np.inf, 0.0],
        q_max=[np.inf, 0.0],
    )


def awkward_feeders(count=12):
    """A batch with taps, reversed lines, two substations, curved costs and odd bounds."""
    options = dict.fromkeys(
        ["shuffle", "reverse", "taps", "quadratic", "reactive_costs", "odd_bounds"], True
    )
    feeders = [
        random_feeder(seed, 16, substations=2, generator_share=0.4, layout_seed=1, **options)
        for seed in range(count)
    ]
    return jax.tree.map(lambda *fields: np.stack(fields), *feeders)


def lines_to_root(tree, bus):
    lines = set()
    while tree.parent[bus] >= 0:
        lines.add(tree.feeding_branch[bus])
        bus = tree.parent[bus]
    return lines


def path_bound_by_brute_force(tree, flow_price, voltage_change, redispatch):
    paths = [lines_to_root(tree, bus) for bus in range(len(tree.parent))]

    def cap(bus, sign):
        """On the rise in price for a sign of 1, and on the fall for −1."""
        nearby = tree.root[tree.gen_bus] == tree.root[bus]
        lengths = np.array([flow_price[list(paths[bus] ^ paths[g])].sum() for g in tree.gen_bus])
        lengths += sign * (voltage_change[bus] - voltage_change[tree.gen_bus])
        return lengths[nearby & (sign * redispatch < 0)].min(initial=lengths[nearby].max())

    return np.array([max(cap(bus, 1), cap(bus, -1), 0) for bus in range(len(paths))])


def with_inverters_and_free_voltage(feeders):
    """Limits around each local generator's range, and a range for the second substation."""
    widest = np.hypot(np.minimum(feeders.p_max, 1), np.minimum(feeders.q_max, 1))
    forced = np.hypot(np.maximum(feeders.p_min, 0), np.clip(0, feeders.q_min, feeders.q_max))
    s_max = np.maximum(0.7 * widest, 1.01 * forced)
    s_max[..., feeders.tree.balancing_generators] = np.inf
    held = feeders.v_slack[..., 1]
    return feeders.replace(s_max=s_max).with_free_voltage(
        feeders.slack_bus[1], v_min=held - 0.002, v_max=held + 0.002
    )


def as_found_in_the_field(feeders):
    """With shunts, rated currents, loads that follow the voltage and fixed power factors."""
    rng, tree = np.random.default_rng(0), feeders.tree
    lines, buses = len(feeders.branch_ids), len(feeders.bus_ids)
    charging = {
        "charging_p": rng.uniform(0, 0.004, lines),
        "charging_q": -rng.uniform(0, 0.03, lines),
    }
    shunts = {"shunt_p": 0.1 * feeders.p_demand, "shunt_q": -0.3 * feeders.q_demand}
    for kind in "pq":
        half = charging[f"charging_{kind}"] / 2
        shunts[f"shunt_{kind}"] += np.bincount(tree.end, half, buses)
        shunts[f"shunt_{kind}"] += (half / feeders.tap**2) @ np.eye(buses)[tree.start]
    shares = {f"const_{a}_{b}": rng.uniform(0, 0.5, buses) for a in "zi" for b in "pq"}
    q_per_p = rng.uniform(-0.1, 0.1, len(feeders.gen_ids))
    return feeders.replace(
        p_demand=feeders.p_demand - shunts["shunt_p"],
        q_demand=feeders.q_demand - shunts["shunt_q"],
        rating_kinds=["current" if at % 3 else "power" for at in range(lines)],
        q_per_p=q_per_p,
        **charging | shunts | shares,
    )
