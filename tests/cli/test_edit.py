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
