import pandas as pd
import pytest

import ldfjax
from ldfjax.cli.main import main
from tests.cli.one_line import LINE

TIMES = "00:00", "01:00", "02:00"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command on `one_line` over three hours, and return what it prints."""
    monkeypatch.chdir(tmp_path)

    def run(command, demands, prices=50, **changes):
        ldfjax.save(LINE.replace(**changes), "line.json", overwrite=True)
        table = pd.DataFrame({"time": TIMES, "p_demand:2": demands, "gen_cost:1": prices})
        table.to_csv("day.csv", index=False)
        name, *options = command.split()
        assert main([name, "line.json", "--scenarios", "day.csv", *options]) == 0
        return capsys.readouterr().out

    return run
