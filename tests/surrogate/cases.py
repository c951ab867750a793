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
SETTINGS = {"steps": 600, "seed": 0}


def batch(demand_at_3, **changes):
    """256 scenarios, the size that is compiled anyway, which repeat the given demands."""
    demand = np.tile(np.asarray(FEEDER.p_demand), (256, 1))
    demand[:, 3] = np.resize(demand_at_3, 256)
    fields = {"p_demand": demand, "q_demand": 0 * demand, "flow_limit": FEEDER.flow_limit} | changes
    rows = {name: np.broadcast_to(x, (256, np.shape(x)[-1])) for name, x in fields.items()}
    return FEEDER.replace(**{name: x.astype("f") for name, x in rows.items()})
