"""What the commands dispatch in AC can be carried out: pandapower agrees, and no limit breaks."""

import copy

import numpy as np
import pandas as pd
import pytest

from ldfjax import load, solve
from ldfjax.cli.main import main
from tests.io.nets import CABLE, pp

pytestmark = pytest.mark.filterwarnings("ignore")

# The sun fills the transformer at light load, and the demand does at night.
DAY = pd.DataFrame({"demand_scale": [0.1, 0.3, 1.0, 1.1], "gen_cost:ext_grid 0": [30, 20, 80, 90]})
SUN = [1.0, 0.8, 0.0, 0.0]


def market(code):
    """A SimBench grid whose solar plants may be curtailed and whose batteries may charge."""
    net = pytest.importorskip("simbench").get_simbench_net(code)
    del net["profiles"]
    net.sgen["controllable"], net.sgen["min_p_mw"], net.sgen["max_p_mw"] = True, 0.0, net.sgen.p_mw
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -0.3 * net.sgen.p_mw, 0.3 * net.sgen.p_mw
    net.storage["p_mw"], net.storage["max_p_mw"] = 0.0, net.storage.sn_mva
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    largest = net.load.loc[net.load.p_mw.idxmax()]
    limits = {"min_p_mw": 0.0, "max_p_mw": net.load.p_mw.sum(), "controllable": True}
    pp.create_poly_cost(net, pp.create_sgen(net, largest.bus, 0.0, **limits), "sgen", 200.0)
    return net


def run(command, net, folder):
    """The tables that a command writes for the day."""
    solar = net.sgen.max_p_mw.iloc[:-1]
    day = DAY.assign(**{f"p_max:sgen {at}": size * np.array(SUN) for at, size in solar.items()})
    day.to_csv(folder / "day.csv", index=False)
    pp.to_json(net, str(folder / "net.json"))
    options = ["--scenarios", folder / "day.csv", "--model", "ac", "--out", folder / "out"]
    assert main([command, *map(str, [folder / "net.json", *options, "--hours", 1])]) == 0
    return {
        path.stem.removeprefix("schedule_"): pd.read_csv(path)
        for path in (folder / "out").glob("*.csv")
    }


def replay(net, tables, row):
    """Run pandapower's power flow under the dispatch of one scenario or period."""
    now = {name: table[table.iloc[:, 0] == row + 1] for name, table in tables.items()}
    net.load["scaling"] = DAY.demand_scale[row]
    for unit in now["generators"].itertuples():
        table, index = unit.generator.split()
        if table == "sgen":
            net.sgen.loc[int(index), ["p_mw", "q_mvar"]] = unit.p_gen_mw, unit.q_gen_mvar
    if "batteries" in now:
        net.storage["p_mw"] = (now["batteries"].charge_mw - now["batteries"].discharge_mw).values
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    np.testing.assert_allclose(now["buses"].voltage_pu, net.res_bus.vm_pu, atol=1e-6, rtol=0)
    assert now["generators"].p_gen_mw.iloc[0] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-5)
    assert net.res_bus.vm_pu.between(net.bus.min_vm_pu - 1e-6, net.bus.max_vm_pu + 1e-6).all()
    return max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())


@pytest.fixture(scope="module")
def village():
    return market("1-LV-rural1--2-sw")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["prices", "schedule"])
def test_a_dispatch_on_a_simbench_grid_holds_in_pandapower(village, command, tmp_path):
    net = copy.deepcopy(village)
    tables = run(command, net, tmp_path)
    loadings = [replay(net, tables, row) for row in DAY.index]
    assert max(loadings) == pytest.approx(100, abs=1e-3)


def weak_feeder(branch):
    """Cheap power behind one branch, and dear power beside 9 MW of demand."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.85, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu=0.95), "ext_grid", 50.0)
    pp.create_load(net, 1, 9.0, 1.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 9.0, "min_q_mvar": -0.5, "max_q_mvar": 0.5}
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, controllable=True, **limits), "sgen", 90.0)
    branch(net)
    return net


def test_a_line_rated_in_amperes_has_the_optimum_of_runopp():
    net = weak_feeder(lambda net: pp.create_line(net, 0, 1, 5.0, CABLE, max_loading_percent=80))
    solution = solve(load(net), model="ac")
    pp.runopp(net, numba=False, PDIPM_COSTTOL=1e-10, PDIPM_GRADTOL=1e-9, PDIPM_COMPTOL=1e-9)
    assert net.res_line.loading_percent[0] == pytest.approx(80, abs=1e-3)
    assert solution.cost == pytest.approx(net.res_cost, abs=1e-3)
    np.testing.assert_allclose(solution.price_p, net.res_bus.lam_p, atol=1e-3)


@pytest.mark.parametrize("rated", [(20, 20), (21, 20), (19, 20), (20, 21), (20, 19), (21, 21)])
@pytest.mark.parametrize("position", [-2, 2])
def test_a_transformer_is_filled_to_its_rating_and_no_further(rated, position):
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    net = weak_feeder(
        lambda net: pp.create_transformer_from_parameters(
            net, 0, 1, 5.0, *rated, 0.5, 4, 4, 0.1, tap_pos=position, **tap
        )
    )
    solution = solve(load(net), model="ac")
    net.sgen["p_mw"], net.sgen["q_mvar"] = float(solution.p_gen[1]), float(solution.q_gen[1])
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    given_up = 1e-4 if rated[0] == rated[1] else 0.25  # twice the no-load current of 0.1% at 1.1 pu
    assert 100 - given_up < net.res_trafo.loading_percent[0] < 100 + 1e-4
