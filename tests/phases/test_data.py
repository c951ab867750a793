"""Editing and saving a three-phase feeder, and its scenarios from shapes and from tables."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ldfjax
from experiments.phases.opendss import OpenDSS, phasors
from ldfjax import InputError
from tests.phases.scripts import INPUTS, MIXED, PLAIN, SUBURB, loaded, written

SAVED = INPUTS.parent / "three-phase-feeder-v1.json"


def test_edits_by_label():
    feeder = loaded(PLAIN).edit(
        p_demand={"Load.EA": [0.1, 0.2]}, flow_limit={"l2": 3.0}, r={"l3": [[2.0]]}, v_min=0.9
    )
    assert_allclose(feeder.p_demand, [[0.3, 0.1, 0.2, 0.4, 0.25], [0.3, 0.2, 0.2, 0.4, 0.25]])
    assert feeder.flow_limit[1] == 3 and feeder.r[2].sum() == 2
    assert_allclose(feeder.r[1, 0], [0.6, 0.2, 0.18])
    assert feeder.select(1).batch_shape == () and feeder.broadcast().r.shape == (2, 3, 3, 3)
    series = pd.Series([1.0, 2, 3, 4, 5], ["SB", "ec", "eb", "ea", "ma"])
    assert_array_equal(feeder.replace(p_demand=series).p_demand, [5, 4, 3, 2, 1])


def test_where_generators_stand():
    feeder = loaded(PLAIN).add_generator(["END.1", "end.1.2", "mid", "spur"], cost=0, p_max=1)
    assert feeder.gen_ids == ("source", "1", "2", "3", "4")
    assert feeder.gen_bus == ("sub.1.2.3", "end.1", "end.1.2", "mid.1.2.3", "spur.2")
    assert_array_equal(np.bincount(feeder.wiring.gen_legs.owner), [0, 1, 1, 3, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.add_generator("spur.1", cost=0, p_max=1), "that bus has the nodes spur.2"),
        (lambda x: x.add_generator("moon", cost=0, p_max=1), "no bus 'moon'"),
        (lambda x: x.add_generator("end", cost=0, p_max=1, label="source"), "a label twice"),
        (lambda x: x.edit(p_demand={"eaa": 1}), "no load 'eaa'. Did you mean 'ea'"),
        (lambda x: x.edit(v_min={"end.2": 1.2}), "node end.2 has v_min = 1.2 and v_max = 1.05"),
        (
            lambda x: x.edit(q_demand={"sb": [0, np.nan]}),
            "load sb in scenario 1 has q_demand = nan",
        ),
        (lambda x: x.replace(r=np.ones(3)), "needs a matrix for each line"),
        (lambda x: x.replace(shunt_p=0), "has no field shunt_p"),
        (lambda x: x.replace(v_slack=[1, 1], p_demand=np.ones((3, 5))), "do not broadcast"),
        (lambda x: ldfjax.load(x, free_voltage=True), "takes no free_voltage"),
    ],
)
def test_bad_edits(change, message):
    with pytest.raises(InputError, match=message):
        change(loaded(PLAIN))


def test_a_saved_feeder_comes_back_exactly(tmp_path):
    feeder = loaded(MIXED).add_generator("lat.1.3", cost=2, p_max=0.1).with_fixed_controls("rb")
    feeder = feeder.replace(v_slack=[1.0, 1.01])
    ldfjax.save(feeder, tmp_path / "feeder.json")
    again = ldfjax.load(tmp_path / "feeder.json")
    assert again.wiring == feeder.wiring != loaded(MIXED).wiring
    for name, value in feeder.numbers().items():
        assert_array_equal(getattr(again, name), value)


def test_a_file_of_version_1():
    feeder, fresh = ldfjax.load(SAVED), loaded(MIXED)
    assert feeder.node_ids == fresh.node_ids
    assert_allclose(feeder.wiring.terms.g, fresh.wiring.terms.g, atol=1e-9)
    assert_allclose(feeder.tap, fresh.tap)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("conductors", "node", 10**6, "column node of conductors holds an impossible"),
        ("load_legs", "curve", -1, "column curve of load_legs holds an impossible"),
        ("terms", "row", 10**30, "huge number"),
        ("terms", "g", "nan", "column g of terms holds an impossible"),
        ("nodes", "bus", "0", "wrong kind"),
        ("regulators", "element", 0, "wrong kind of element"),
        ("probes", "is_flow", True, "do not pair up"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, table, column, value, message):
    document = json.loads(SAVED.read_text())
    document["labels"][table][column][0] = value
    (tmp_path / "bad.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        ldfjax.load(tmp_path / "bad.json")


def test_shapes_are_opendsss_own_study(tmp_path):
    (tmp_path / "day.csv").write_text(
        "hour,share\n" + "".join(f"{k},{1 + k / 8}\n" for k in range(6))
    )
    (tmp_path / "pq.csv").write_text("100,20\n300,-50\n")
    script = written(
        tmp_path,
        "New Loadshape.file npts=6 minterval=30 mult=(file=day.csv, col=2, header=yes) action=norm",
        "New Loadshape.coarse npts=2 interval=1 mult=[0.5 0.9] qmult=[1 0.2]",
        "New Loadshape.hours npts=3 interval=0 hour=[0.5 1.5 3] mult=[0.2 1 0.1]",
        "New Loadshape.pq npts=2 interval=1.5 pqcsvfile=pq.csv useactual=yes",
        "New Loadshape.kw npts=3 interval=1 mult=[50 80 20] useactual=yes",
        "New Loadshape.grid npts=3 interval=1 mult=[1 0.98 1.01]",
        "New TShape.warm npts=3 interval=1 temp=[25 60 40]",
        "New XYcurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]",
        *("Load.ma.daily=file", "Load.ea.daily=coarse", "Load.eb.daily=pq", "Load.ec.daily=kw"),
        "Load.sb.daily=file status=fixed",
        "New Load.pf bus1=mid kv=12.47 kw=10 pf=-0.9 daily=kw",
        "New Generator.g bus1=mid kv=12.47 kw=200 pf=0.9 daily=coarse",
        "New PVSystem.pv bus1=end kv=12.47 pmpp=500 kva=420 pf=0.95 daily=hours tdaily=warm",
        "~ p-tcurve=heat",
        "Vsource.source.daily=grid",
        "Set loadmult=0.8 genmult=0.9",
    )
    feeder = ldfjax.load(script)
    day = ldfjax.read_scenarios(script, feeder)
    assert day.labels == ("00:30", "01:00", "01:30", "02:00", "02:30", "03:00")
    assert_allclose(day.hours(), 0.5)
    judge = OpenDSS(script, feeder)
    judge.run("set mode=daily stepsize=30m number=1")
    for found in phasors(ldfjax.power_flow(day.feeder)):
        judge.solve()
        assert_allclose(found, judge.voltages(), atol=1e-8)


def test_a_table_names_loads_and_generators(tmp_path):
    feeder = loaded(PLAIN).add_generator("end.2", cost=0, p_max=0.5, label="roof")
    path = tmp_path / "day.csv"
    path.write_text(
        "time,p_demand:EA [kW],demand_scale:Load.sb,p_max_scale:roof\n"
        "08:00,100,2,0\n09:00,50,1,0.5\n"
    )
    day = ldfjax.read_scenarios(path, feeder)
    assert_allclose(day.feeder.p_demand, [[0.3, 0.1, 0.2, 0.4, 0.5], [0.3, 0.05, 0.2, 0.4, 0.25]])
    assert_allclose(day.feeder.q_demand[:, 4], [0.16, 0.08])
    assert_allclose(day.feeder.p_max[:, 1], [0, 0.25])
    for heading, message in [
        ("p_demand:end", "no load 'end'"),
        ("flow_limit:l2", "can vary the loads"),
        ("v_min", "sets v_min"),
    ]:
        path.write_text(f"time,{heading}\n08:00,0.9\n")
        with pytest.raises(InputError, match=message):
            ldfjax.read_scenarios(path, feeder)


def test_a_script_with_no_shapes_or_of_another_feeder():
    with pytest.raises(InputError, match="No load or generator of this script has a daily"):
        ldfjax.read_scenarios(PLAIN, loaded(PLAIN))
    with pytest.raises(InputError, match="another feeder's script"):
        ldfjax.read_scenarios(SUBURB, loaded(PLAIN))
