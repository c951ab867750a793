"""What holds for each command that writes: odd paths, a second run, and a kill at any moment."""

import threading

import pytest

from ldfjax.cli import options
from ldfjax.cli.main import main
from tests.files.killing import litter, remains_of_kills, visible
from tests.six_buses import CASES, CLEAN

INFEASIBLE = str(CASES / "infeasible_line.m")
OTHER = str(CASES / "quadratic_costs.m")


@pytest.mark.parametrize("command", ["prices", "bounds", "schedule", "edit", "diagnose"])
def test_results_are_all_old_or_all_new_and_a_second_run_is_refused(
    command, tmp_path, monkeypatch, capsys
):
    directory = tmp_path / "run[1] 10:30 $é*"
    out = directory / "new.json" if command in ("edit", "diagnose") else directory
    (day := tmp_path / "day.csv").write_text(
        "time,gen_cost:1\n00:00,40\n01:00,40\n02:00,80\n03:00,80\n"
    )
    more = ["--scenarios", str(day), "--battery", "bus=2,power=0.2,energy=0.4,initial=0"]

    def run(feeder):
        arguments = [feeder, *more * (command == "schedule"), "--out", str(out), "--overwrite"]
        return main([command, *arguments])

    assert run(INFEASIBLE if command == "diagnose" else OTHER) == 0
    (directory / "notes.txt").write_text("mine")
    old, load, statuses = visible(directory), options.load_feeder, []

    def load_beside_a_second_run(*arguments, **keywords):
        monkeypatch.setattr(options, "load_feeder", load)
        second = threading.Thread(target=lambda: statuses.append(run(CLEAN)))
        second.start()
        second.join()
        return load(*arguments, **keywords)

    monkeypatch.setattr(options, "load_feeder", load_beside_a_second_run)
    remains = remains_of_kills(lambda: statuses.append(run(CLEAN)), directory, tmp_path / "kills")
    assert statuses == [2, 0] and "Another run is writing" in capsys.readouterr().err
    new = visible(directory)
    assert new != old and new.keys() == old.keys() and not litter(directory)
    assert all(visible(state) in (old, new) for state in remains)
