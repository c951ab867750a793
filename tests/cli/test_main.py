import argparse
import importlib
import os
import re
import subprocess
import sys

import pytest

import ldfjax
from ldfjax.cli import console
from ldfjax.cli.main import COMMANDS, main
from tests.six_buses import CLEAN


def test_help_lists_every_command_without_importing_jax():
    script = (
        "import sys; from ldfjax.cli.main import main; main([]); assert 'jax' not in sys.modules"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    assert all(name in result.stdout for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"usage: ldfjax {name}" in capsys.readouterr().out


@pytest.mark.parametrize("arguments", ["price", "prices", "prices case69 --shed-load nan"])
def test_bad_usage_exits_2(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())


def test_ctrl_c_exits_130(monkeypatch, capsys):
    def interrupt(source, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(ldfjax, "load", interrupt)
    assert main(["prices", CLEAN]) == 130
    assert capsys.readouterr().err.strip() == "Interrupted."


def test_own_process_is_float64_and_quiet_with_a_closed_pipe_and_no_cache(tmp_path):
    (tmp_path / "cache").write_text("a file, so that nothing can be made below it")
    command = ["edit", CLEAN, "--free-voltage", "--out", tmp_path / "new.json"]
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(
        [sys.executable, "-m", "ldfjax", *command],
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")},
        stdout=writer,
        stderr=subprocess.PIPE,
        timeout=300,
    )
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")
    assert float(ldfjax.load(tmp_path / "new.json").p_demand[1]) == 0.8


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_has_every_command_and_flag(name, request):
    page = (request.config.rootpath / "docs/reference/commands.md").read_text(encoding="utf-8")
    shared, *sections = page.split("\n## ")[1:]
    [own] = [section for section in sections if section.startswith(f"{name}\n")]
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"ldfjax.cli.{name}").add_arguments(parser)
    flags = {flag for action in parser._actions for flag in action.option_strings}
    assert not flags - set(re.findall(r"`(--[\w-]+)", shared + own))


def test_a_table_too_long_for_rich_is_aligned_and_stays_text(capsys):
    console.table(["Name", "Cost\nper h"], [["東京\x1b[2J", 1.0], ["..."], *[["a", 20.0]] * 1000])
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 1003
    assert lines[:2] == ["Name         Cost per h", r"東京\x1b[2J        1.00"]
