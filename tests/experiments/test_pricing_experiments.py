import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import ldfjax
from experiments import audit, paper, trigger
from tests.pricing.cases import counterexample

pytestmark = pytest.mark.slow


def test_the_audit_fails_theorem1_as_printed_and_no_claim(tmp_path):
    assert audit.main(["--instances", "200", "--feeders", "4 buses", "--out", str(tmp_path)]) == 0
    rows = pd.read_csv(tmp_path / "instances.csv")
    assert len(rows) == 200 and (rows.lines_binding > 0).all()
    assert 0 < rows.voltage_binds.sum() < 200 and rows.theorem1_claimed.any()
    assert len(ldfjax.load(tmp_path / "theorem1-no-load.json").bus_ids) == 4


def test_the_audit_would_catch_a_bound_that_is_a_tenth_too_low(tmp_path, monkeypatch):
    honest = ldfjax.congestion_bounds

    def too_low(instances):
        bounds = jax.device_get(honest(instances))
        return dataclasses.replace(bounds, path_p=0.9 * bounds.path_p)

    monkeypatch.setattr(ldfjax, "congestion_bounds", too_low, raising=False)
    assert audit.main(["--instances", "200", "--feeders", "4 buses", "--out", str(tmp_path)]) == 1
    assert (tmp_path / "path-claimed.json").exists()


def test_the_papers_experiment_congests_and_draws_both_variants(tmp_path, capsys):
    paper.main(["--steps", "1", "--out", str(tmp_path)])
    assert len(list(tmp_path.glob("*.png"))) == 4
    ends = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("75%")]
    assert len(ends) == 2
    for _, _, real, reactive, path, _, theorem1, *_ in ends:
        assert 0 < float(reactive) < float(real) <= float(path) < float(theorem1)


def test_the_trigger_experiment_counts_moves_and_savings(tmp_path, capsys):
    # Demand passes the line's 0.5 MW on its way up from 0.39 to 0.65, and again on its way down.
    ldfjax.save(counterexample().replace(p_demand=np.array([0, 0.65, 0])), tmp_path / "feeder.json")
    options = ["--days", "1", "--minutes", "240", "--thresholds", "1"]
    trigger.main(["--feeder", str(tmp_path / "feeder.json"), *options])
    assert capsys.readouterr().out.splitlines()[-1].split()[2:6] == ["6", "50.0%", "2", "0"]
