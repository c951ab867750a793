"""Every command that writes, under an awkward name, a kill at any step, and a second run."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ldfjax
from ldfjax.cli.main import main
from ldfjax.files import locked, publish_file
from tests.files.killing import litter, of_one_run, remains_of_kills, visible
from tests.files.one_line import one_line

AWKWARD = "-run[1] 10:30 Süd*{a}%20#?'"
MODEL = Path(__file__).parents[1] / "data/surrogate-v1"
QUICK = {
    "prices": ["line.json"],
    "bounds": ["line.json"],
    "plan": ["line.json", "--samples", "2"],
    "schedule": [
        "line.json",
        "--scenarios=day.csv",
        "--battery=bus=2,power=1,energy=1",
        "--hours=1",
    ],
    "sweep": ["line.json", "--scenarios=day.csv"],
    "diagnose": ["weak.json"],
    "edit": ["line.json", "--rating", "4"],
}
SLOW = {"train": ["line.json"], "evaluate": [str(MODEL)], "demo": []}  # see tests/surrogate
ONE_FILE = ("diagnose", "edit")


@pytest.fixture
def out(tmp_path, monkeypatch):
    """An empty directory, which the relative path `AWKWARD` links to."""
    monkeypatch.chdir(tmp_path)
    ldfjax.save(one_line(), "line.json")
    ldfjax.save(one_line(flow_limit=1.0), "weak.json")
    Path("day.csv").write_text("gen_cost:1\n20\n50\n")
    (real := tmp_path / f"real {AWKWARD}").mkdir()
    os.symlink(real, AWKWARD)
    return real


def run(command, *more):
    place = f"{AWKWARD}/{AWKWARD}.json" if command in ONE_FILE else AWKWARD
    return main([command, *(QUICK | SLOW)[command], f"--out={place}", *more])


@pytest.mark.parametrize("command", QUICK)
def test_a_kill_leaves_the_files_of_one_run_beside_the_users_own(command, out, tmp_path):
    assert run(command) == 0
    new = visible(out) | {"notes.txt": b"mine"}
    old = dict.fromkeys(new, b"old") | {"notes.txt": b"mine"}
    for name, data in old.items():
        (out / name).write_bytes(data)
    assert run(command) == 2 and visible(out) == old

    kills = remains_of_kills(lambda: run(command, "--overwrite"), out, tmp_path / "kills")
    begun = {name: data for name, data in new.items() if not name.endswith(".parquet")}
    assert all(of_one_run(visible(kill), old, begun, new) for kill in kills)
    assert any(map(litter, kills))
    assert visible(out) == new and not litter(out)


@pytest.mark.parametrize("command", QUICK | SLOW)
def test_a_second_run_is_refused_and_changes_nothing(command, out, capsys):
    first = publish_file(out / f"{AWKWARD}.json") if command in ONE_FILE else locked(out)
    with ThreadPoolExecutor(1) as other, pytest.raises(KeyboardInterrupt), first:
        status = other.submit(run, command, "--overwrite").result()
        raise KeyboardInterrupt
    assert status == 2 and "Another run is writing" in capsys.readouterr().err
    assert not os.listdir(out)


def test_a_message_names_the_place_that_was_asked_for(out, capsys):
    assert main(["edit", "line.json", "--out", "new.txt"]) == 2
    assert "so new.txt should end in .json" in capsys.readouterr().err
