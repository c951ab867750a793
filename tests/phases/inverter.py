"""plain.dss with an inverter at the ceiling of phase 2, and what IPOPT finds for it."""

from tests.phases.scripts import PLAIN, loaded

COST, END = 26.512811, [57.0688 + 0.3731j, 10, 48.7109 + 5.4094j]  # the prices at the bus "end"
OPTIONS = [
    *("--add-generator", "bus=end.2,cost=10,p_max=2.5,q_min=-3,q_max=3,s_max=3,label=roof"),
    *("--set", "gen_cost:source=50", "--set", "v_max=1.04"),
]


def with_inverter():
    offer = dict(cost=10.0, p_max=2.5, q_min=-3.0, q_max=3.0, s_max=3.0)
    feeder = loaded(PLAIN).add_generator("end.2", label="roof", **offer)
    return feeder.edit(gen_cost={"source": 50.0}, v_max=1.04)
