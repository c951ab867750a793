"""A chain of four buses whose prices can be worked out by hand.

    substation (30) -- 1 -- 2 (offers 10, up to 3 MW) -- 3 (offers 80, up to 0.5 MW)

Line 1-2 lets 1 MW of the cheap power out, so the price is 30 above it and 10 below. Line 2-3 is
rated 1.05 MVA, so the dear generator sets the price at bus 3 once the demand there passes that, and
past 1.55 MW nothing can serve it.
"""

import numpy as np

from ldfjax import Feeder
from ldfjax.surrogate.examples import single_precision

FEEDER = single_precision(
    Feeder.build(
        bus_ids=[0, 1, 2, 3],
        slack_bus=0,
        p_demand=[0.0, 2.5, 0.0, 1.2],
        branch_from=[0, 1, 2],
        branch_to=[1, 2, 3],
        r=0.001,
        x=0.001,
        flow_limit=[np.inf, 1.0, 1.05],
        gen_bus=[0, 2, 3],
        gen_cost=[30.0, 10.0, 80.0],
        p_max=[np.inf, 3.0, 0.5],
    )
)
SHUNTS = {"shunt_p": np.float32([0, 0, 0, 0.125]), "shunt_q": np.float32([0, -0.25, 0, 0])}
SETTINGS = {"scenarios": 2048, "steps": 400, "hidden": [16], "seed": 0}

# Two buses with a sagging voltage. The squared voltage at the far one is 1 − 0.1 × its net demand,
# so the line brings at most 0.975 MW and takes away at most 1.025 MW. Beyond that, the diesel
# generator (150) runs, or the solar plant (0) is curtailed.
WEAK = single_precision(
    Feeder.build(
        bus_ids=[0, 1],
        slack_bus=0,
        p_demand=[0.0, 1.5],
        v_min=0.95,
        v_max=1.05,
        branch_from=[0],
        branch_to=[1],
        r=0.05,
        x=0.0,
        gen_bus=[0, 1, 1],
        gen_cost=[60.0, 0.0, 150.0],
        p_min=[-100.0, 0.0, 0.0],
        p_max=[100.0, 4.0, 2.0],
        q_min=[-100.0, 0.0, 0.0],
        q_max=[100.0, 0.0, 0.0],
    )
)


def weather(demand, sun, price):
    """256 scenarios of `WEAK`, which repeat the given ones."""
    rows = {name: np.tile(np.asarray(x), (256, 1)) for name, x in WEAK.numbers().items()}
    given = [("p_demand", 1, demand), ("p_max", 1, sun), ("gen_cost", 0, price)]
    for name, entry, values in given:
        rows[name][:, entry] = np.resize(values, 256)
    varied = "p_demand", "q_demand", "flow_limit", "gen_cost", "p_max"
    return WEAK.replace(**{name: rows[name] for name in varied})


def batch(demand_at_3, **changes):
    """256 scenarios, the size that is compiled anyway, which repeat the given demands."""
    demand = np.tile(np.asarray(FEEDER.p_demand), (256, 1))
    demand[:, 3] = np.resize(demand_at_3, 256)
    fields = {"p_demand": demand, "q_demand": 0 * demand, "flow_limit": FEEDER.flow_limit} | changes
    rows = {name: np.broadcast_to(x, (256, np.shape(x)[-1])) for name, x in fields.items()}
    return FEEDER.replace(**{name: x.astype("f") for name, x in rows.items()})
