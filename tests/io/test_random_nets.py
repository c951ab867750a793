"""On nets of every accepted element, the exact power flow is that of pandapower's `runpp`."""

import numpy as np
import pytest

from ldfjax import load, power_flow
from tests.io.feeder_files import assert_same_feeder
from tests.io.nets import pp
from tests.io.random_nets import random_net

pytestmark = pytest.mark.filterwarnings("ignore")

# Where one limit stands for several, it may be off by the current of the branch's own shunt. These
# are that current, there and back, as a share of the lowest limit that the nets can have.
SHUNT_CURRENT = {
    "0 + 5": 0.035,  # unlike circuits; 5 km of cable draw 3.9 A of 106
    "impedance 0": 0.012,  # its shunt is all at one end
    "trafo 4": 0.02,  # rated for other voltages than its buses'; up to 0.4% of 48%
    "trafo3w 0": 0.01,
    "trafo3w 1": 0.01,
}


def dispatch_of(net, feeder):
    """What `runpp` took for each generator. For a gen it also found the reactive power."""
    outputs = []
    for table, index in map(str.split, feeder.gen_ids):
        row = net[f"res_{table}"].loc[int(index), ["p_mw", "q_mvar"]]
        outputs.append(-row if table in ("load", "storage") else row)
    return np.array(outputs, float).T


def loadings(net):
    """pandapower's, as a share of each limit."""
    found = {}
    for table in ("line", "trafo", "trafo3w"):
        shares = net[f"res_{table}"].loading_percent / net[table].max_loading_percent
        found |= {str(at) if table == "line" else f"{table} {at}": x for at, x in shares.items()}
    found["switch 0"] = net.res_switch.loading_percent[0] / 100
    found["impedance 0"] = (
        net.res_impedance.loc[0, ["i_from_ka", "i_to_ka"]].max() * 20 * 3**0.5 / 5
    )
    return found


@pytest.mark.parametrize("seed", range(6))
def test_a_random_net_has_the_voltages_and_loadings_of_runpp(seed):
    net = random_net(seed)
    feeder = load(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50)
    state = power_flow(feeder, *dispatch_of(net, feeder))
    np.testing.assert_allclose(state.voltage[: len(net.bus)], net.res_bus.vm_pu, atol=1e-8, rtol=0)

    ours = {}
    for label, loading in zip(feeder.branch_ids, state.loading.tolist(), strict=True):
        element = str(label).removesuffix(" hv").removesuffix(" mv").removesuffix(" lv")
        ours[element] = max(loading, ours.get(element, 0))
    del ours["switch 1"]  # it has no rating
    theirs = loadings(net)
    for element, loading in ours.items():
        expected = max(theirs[part] for part in element.split(" + "))
        assert loading == pytest.approx(expected, abs=SHUNT_CURRENT.get(element, 1e-8)), element


def test_a_random_net_is_the_same_from_its_file(tmp_path):
    net = random_net(0)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_same_feeder(load(tmp_path / "net.json"), load(net), rtol=1e-9)
