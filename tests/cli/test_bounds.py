import json

import numpy as np
import pandas as pd
import pytest

import ldfjax
from ldfjax.cli.main import main
from ldfjax.pricing import running
from tests.pricing.cases import counterexample


@pytest.fixture
def bounds(tmp_path, capsys):
    """Run the command on a variant of the counterexample: its status and its squeezed output."""

    def run(*options, **changes):
        path = tmp_path / "feeder.json"
        ldfjax.save(counterexample().replace(**changes), path, overwrite=True)
        status = main(["bounds", str(path), *map(str, options)])
        return status, *(" ".join(text.split()) for text in capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "Path bound 2.000 2.000 yes Theorem 1 (K = 0) 0.000 0.000 no: no load bus"),
        ({}, "0, 1 2.000 2.000 3.000 1.000"),
        ({"flow_limit": [0.4, np.inf], "p_demand": [1, 0.5, 0]}, "(K = 1.414) 2.828 2.828 yes"),
        (
            {"flow_limit": [0.2, np.inf], "p_demand": [1, 0.5, 0], "v_max": 1.03**0.5},
            "no: a voltage limit binds",
        ),
        ({"flow_limit": [0.4, np.inf], "p_demand": [1.5, 0.5, 0]}, "ratings are not unique"),
        ({"flow_limit": [np.inf, 1.0]}, "Prices are not unique at buses 0, 1."),
        ({"flow_limit": 5.0}, "No line binds"),
        ({"flow_limit": np.inf}, "No line has a rating"),
    ],
)
def test_the_tables_say_what_is_proven_and_why_not(bounds, changes, expected):
    status, out, _ = bounds(**changes)
    assert status == 0 and expected in out


def test_json_is_the_stored_format_and_all_that_is_printed(bounds, request):
    found = json.loads(bounds("--json")[1])
    stored = json.loads((request.config.rootpath / "tests/data/bounds-v1.json").read_text())
    assert found.keys() == stored.keys() and found["version"] == 1
    for name, value in stored.items():
        if isinstance(value, dict):
            assert found[name]["price_p"] == pytest.approx(value["price_p"], abs=1e-6)
        else:
            assert found[name] == pytest.approx(value, abs=1e-6)


def test_a_feeder_that_is_unbounded_without_ratings_has_nothing_to_compare_with(bounds):
    status, _, err = bounds(p_min=[-np.inf, 0], p_max=np.inf, v_min=0.0, v_max=np.inf, r=0.0)
    assert status == 2 and "once the ratings are lifted" in err


def test_scenarios_are_weighed_and_saved_by_chunks_even_if_one_is_infeasible(
    bounds, tmp_path, monkeypatch
):
    monkeypatch.setattr(running, "BUSES_AT_A_TIME", 6)  # two scenarios, and then a padded one
    table, out = tmp_path / "day.csv", tmp_path / "out"
    table.write_text("time,weight,p_demand:1,p_demand:2\nday,1,1,0\nnight,3,0.2,0\nstorm,1,1,9\n")
    status, text, err = bounds("--scenarios", table, "--out", out)
    assert status == 3 and "storm" in err
    assert "day 1 2.000 2.000 0.000 2.000 0.000 path" in text and "(infeasible)" in text
    assert "0, 1 0.500 0.500 1.500 0.866 1.000 1.000 3.000" in text and "1-2 25.0%" in text

    saved = pd.read_csv(out / "bounds.csv")
    expected = [2, 2, 0, 0, 0, 0, np.nan, np.nan, np.nan]
    np.testing.assert_allclose(saved.change_p_per_mwh, expected, atol=1e-6)
    assert json.loads((out / "bounds.json").read_text())["ok"] == [True, True, False]
    assert (out / "bounds.png").read_bytes().startswith(b"\x89PNG")
    status, _, err = bounds("--scenarios", table, "--out", out)
    assert status == 2 and "exists already" in err


def test_the_ac_model_is_refused(bounds):
    status, out, err = bounds("--model", "ac")
    assert (status, out) == (2, "") and "proven for the linear model only" in err
