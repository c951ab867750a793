"""What holds for each command that writes: odd paths, a second run, and a kill at any moment."""

import shutil
import threading
from pathlib import Path

import pytest

from ldfjax.cli import options
from ldfjax.cli.main import main
from tests.files.killing import litter, remains_of_kills, visible
from tests.six_buses import CASES, CLEAN

INFEASIBLE = str(CASES / "infeasible_line.m")
OTHER = str(CASES / "quadratic_costs.m")


@pytest.mark.parametrize("command", ["prices", "bounds", "schedule", "edit", "diagnose"])
def test_a_kill_never_mixes_two_runs_and_a_second_run_is_refused(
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
    for files in map(visible, remains):
        assert files.items() <= old.items() or files.items() <= new.items()
        assert files in (old, new) or not any(name.endswith(".json") for name in files)


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    ("command", "victim"),
    [
        ("prices lines.csv --bus-table buses.csv --base-kv 11 --out .", "lines.csv"),
        ("prices case33bw --bus-table buses.csv --out sub/..", "buses.csv"),
        ("prices case33bw --scenarios day.csv summary.csv --out ~", "summary.csv"),
        ("schedule case69_solar --storage batteries.csv --out .", "batteries.csv"),
        ("schedule case69_solar --scenarios ~/periods.csv --out .", "periods.csv"),
        ("bounds case33bw --scenarios bounds.csv --out .", "bounds.csv"),
        ("plan case33bw --upgrade-costs upgrades.csv --out .", "upgrades.csv"),
        ("edit mine.json --out ./mine.json", "mine.json"),
        ("diagnose mine.json --out ~/mine.json", "mine.json"),
        ("sweep _feeder.json --count 5 --out .", "_feeder.json"),
        ("sweep case33bw --scenarios part-00000000.parquet --out .", "part-00000000.parquet"),
        ("train model/deep/mine.json --out .", "model/deep/mine.json"),
        ("train case33bw --sweep checkpoint-1 --out .", "checkpoint-1/_sweep.json"),
    ],
)
def test_no_input_is_replaced(command, victim, overwrite, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "sub").mkdir()
    (path := tmp_path / victim).parent.mkdir(parents=True, exist_ok=True)
    path.write_text("mine")
    assert main([*command.split(), *overwrite]) == 2
    message = capsys.readouterr().err
    assert "is an input of this command" in message and "overwrite" not in message
    assert visible(tmp_path) == {victim: b"mine"}


@pytest.mark.parametrize("way", ["to the input", "from the input", "hard", "directory", "unmade"])
def test_no_input_is_replaced_through_a_link(way, tmp_path, capsys):
    (out := tmp_path / "out").mkdir()
    given, result = tmp_path / "given.m", out / "lines.csv"
    shutil.copy(CLEAN, given if way == "to the input" else result)
    if way == "to the input":
        result.symlink_to(given)
    elif way == "from the input":
        given.symlink_to(result)
    elif way == "hard":
        given.hardlink_to(result)
    elif way == "directory":
        (tmp_path / "link").symlink_to(out, target_is_directory=True)
        given, out = result, tmp_path / "link"
    else:
        given, out = result, out / "not yet made" / ".."
    assert main(["prices", str(given), "--out", str(out), "--overwrite"]) == 2
    assert "is an input of this command" in capsys.readouterr().err
    assert result.read_bytes() == Path(CLEAN).read_bytes()


def test_results_may_lie_beside_their_inputs(tmp_path):
    given = shutil.copy(CLEAN, tmp_path / "village.m")
    for _ in range(2):
        assert main(["prices", str(given), "--out", str(tmp_path), "--overwrite"]) == 0
    assert given.read_bytes() == Path(CLEAN).read_bytes()
