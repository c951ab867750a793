import numpy as np
import pytest

import ldfjax
from ldfjax.cli.main import main
from tests.six_buses import CLEAN


def test_edits_apply_in_order_and_may_name_a_new_generator(tmp_path):
    arguments = (
        "--rating 3 --rating 5-4=0.7 --set p_min:pv=2 --set p_max:pv=4 --set demand_scale=2 "
        "--add-generator bus=4,cost=-5,p_max=1,label=pv --set p_demand:2[kW]=100"
    )
    assert main(["edit", CLEAN, *arguments.split(), "--out", str(tmp_path / "new.json")]) == 0
    feeder = ldfjax.load(tmp_path / "new.json")
    np.testing.assert_array_equal(feeder.flow_limit, [3, 3, 3, 0.7, 3])
    np.testing.assert_allclose(feeder.p_demand[:3], [0, 0.1, 1.2])
    assert (feeder.gen_ids[-1], feeder.gen_bus[-1]) == ("pv", 4)
    assert (feeder.gen_cost[-1], feeder.p_min[-1], feeder.p_max[-1]) == (-5, 2, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rating 4-6=1", "no line '4-6'"),
        ("--rating 4-5=0", "ambiguous"),
        ("--rating 1,500", "could be 1.5 or 1500"),
        ("--set v_min", "Write FIELD=VALUE"),
        ("--set vmin=0.9", "Did you mean v_min"),
        ("--set v_min=2", "cannot exceed"),
        ("--add-generator bus=9,cost=1,p_max=1", "no bus '9'"),
        ("--add-generator bus=2,cost=1", "needs p_max"),
        ("--add-generator bus=2,cost=1,p_max=0,5", "decimal points"),
        ("--add-generator bus=2,cost=1,p_max=1,label=2", "generator 2 already"),
    ],
)
def test_a_bad_edit_is_explained_and_writes_nothing(arguments, message, tmp_path, capsys):
    assert main(["edit", CLEAN, *arguments.split(), "--out", str(tmp_path / "new.json")]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "new.json"
    path.write_text("mine")
    assert main(["edit", CLEAN, "--out", str(path)]) == 2
    assert path.read_text() == "mine"
    assert main(["edit", CLEAN, "--out", str(path), "--overwrite"]) == 0
    assert ldfjax.load(path).bus_ids == (1, 2, 3, 4, 5, 6)


def test_inverter_limits_and_a_free_voltage_are_saved(tmp_path, capsys):
    free, fixed = str(tmp_path / "free.json"), str(tmp_path / "fixed.json")
    arguments = (
        "--add-generator bus=4,cost=0,p_max=1,s_max=0.9,cost_quadratic=2 --set s_max:2=0.4 "
        "--free-voltage --set v_min:1=0.98 --set v_max:1=1.04"
    )
    assert main(["edit", CLEAN, *arguments.split(), "--out", free]) == 0
    assert "substation 1 is free from 0.98 to 1.04 pu" in capsys.readouterr().out
    feeder = ldfjax.load(free)
    np.testing.assert_array_equal(feeder.s_max, [np.inf, 0.4, np.inf, 0.9])
    assert feeder.free_voltage == (1,) and feeder.gen_cost_quadratic[-1] == 2
    assert main(["edit", free, "--fixed-voltage", "--out", fixed]) == 0
    assert ldfjax.load(fixed).free_voltage == ()


def test_a_feeder_is_read_from_tables_as_the_options_say(tmp_path):
    lines, buses, new = (str(tmp_path / name) for name in ("lines.csv", "buses.csv", "new.json"))
    (tmp_path / "lines.csv").write_text("from,to,Size,x [ohm]\n1,2,2,1\n2,3,4,1\n")
    (tmp_path / "buses.csv").write_text("bus,P [kW],Q [kvar]\n1,50,0\n2,100,20\n3,0,0\n")
    options = ["--bus-table", buses, "--base-kv", "10", "--substation", "3", "--no-costs"]
    assert main(["edit", lines, *options, "--feeder-column", "Size=r [ohm]", "--out", new]) == 0
    feeder = ldfjax.load(new)
    assert feeder.slack_bus == 3 and feeder.p_demand.sum() == pytest.approx(0.15)
    np.testing.assert_allclose(feeder.r / feeder.base_mva, [0.02, 0.04])
