import inspect
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import ldfjax
from experiments import surrogate_parts, surrogate_study
from experiments.surrogate_feeders import FEEDERS
from ldfjax import surrogate
from ldfjax.cli.main import main
from ldfjax.files import formats, locked
from tests.surrogate.cases import FEEDER, SETTINGS
from training import compare_training, train_surrogate


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The network of the shared run, which is compiled already.
    for maker in (surrogate.train, surrogate.Surrogate.create):
        monkeypatch.setitem(inspect.unwrap(maker).__kwdefaults__, "hidden", SETTINGS["hidden"])
    ldfjax.save(FEEDER, "chain.json")


def command(line, capsys):
    capsys.readouterr()
    return main(line.split()), *capsys.readouterr()


def members(text):
    leaves = jax.tree.leaves_with_path(json.loads(text), is_leaf=lambda value: value is None)
    return {path for path, _ in leaves}


def test_train_then_evaluate_twice_overwrites_nothing(tmp_path, capsys):
    status, out, err = command("train chain.json --out run --steps 100 --count 2048", capsys)
    assert status == 0
    assert "100 steps" in out
    assert "validation error" in err
    assert "If you accept an error of 1%" in out
    assert command("train chain.json --out run --steps 100", capsys)[0] == 2

    status, out, _ = command("evaluate run --count 256", capsys)
    assert status == 0
    assert all(words in out for words in ["99th percentile", "Theorem 1", "Checked predictions"])
    assert all(words in out for words in ["untrained", "Copying", "What binds", "is not proven"])
    assert "Voltage prices" not in out
    first = (tmp_path / "run/evaluation.json").read_text()
    status, out, _ = command("evaluate run --count 256 --demand-scale 0.3 --json", capsys)
    assert json.loads(out)["flagged"]["outside"] == 1
    assert json.loads(out) == json.loads((tmp_path / "run/evaluation-2.json").read_text())
    for version in (1, 2, 3):
        stored = formats.EVALUATION.read(
            Path(__file__).parents[1] / f"data/evaluation-v{version}.json"
        )
        assert stored.keys() == json.loads(out).keys()
        stored["flagged"] = {name: stored["flagged"][name] for name in ("outside", "overloaded")}
        stored["errors"].pop("price_p_projected")
        stored["omitted"] = []
        assert members(json.dumps(stored)) <= members(first)
    assert (tmp_path / "run/evaluation.png").stat().st_size > 10_000
    assert command("evaluate run --count 256 --demand-scale 9", capsys)[0] == 3


def test_commands_keep_out_of_a_directory_that_another_run_holds(run, capsys):
    surrogate.save(run, "run[1]")
    lines = ["evaluate run[1] --overwrite", "train chain.json --out run[1] --overwrite"]
    with locked("run[1]"), ThreadPoolExecutor(1) as other:
        results = [other.submit(command, line, capsys).result() for line in lines]
    assert all(status == 2 and "Another run is writing" in err for status, _, err in results)


def test_the_solar_feeder_gets_its_recipe_and_an_overrun_its_true_cause(run, monkeypatch, capsys):
    history = (surrogate.Progress(0, 13.0, 0, 0.2, 0.2), surrogate.Progress(900, 95.0, 1, 0.1, 0.1))
    recipes = []

    def train(*_, recipe, model, **__):
        recipes.append((recipe, model))
        return surrogate.Run(model=run.model, history=history)

    monkeypatch.setattr(surrogate, "train", train)
    assert (
        "took 13 s before"
        in command("train case69_solar --out a --minutes 1.5 --model ac", capsys)[2]
    )
    assert "took" not in command("train chain.json --out b --minutes 5", capsys)[2]
    assert recipes == [("solar", "ac"), ("demand", "linear")]


def test_a_table_of_scenarios_is_trained_on_and_its_own_tenth_tests_it(tmp_path, capsys):
    demands = np.linspace(0.8, 1.7, 100)
    (tmp_path / "day.csv").write_text("p_demand:3\n" + "\n".join(f"{x:.4f}" for x in demands))
    status, out, _ = command("train chain.json --scenarios day.csv --out run --steps 20", capsys)
    run = surrogate.load_run("run")
    assert (status, run.scenarios) == (0, 80)
    assert f"infeasible: {run.infeasible} " in out
    assert 0 < run.infeasible <= np.sum(demands > 1.55)
    assert json.loads(command("evaluate run --json", capsys)[1])["scenarios"] == 10


def test_a_sweep_feeds_training(capsys):
    ldfjax.sweep.run(FEEDER, "store", count=300)
    assert command("train chain.json --sweep store --out run --steps 20", capsys)[0] == 0
    run, swept = surrogate.load_run("run"), ldfjax.sweep.load("store").read()[0]
    assert run.scenarios == 240
    assert np.isin(run.test.p_demand, np.asarray(swept.p_demand, "f")).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate nowhere", "holds no surrogate"),
        ("train chain.json --out run --count 9 --sweep store", "only one of"),
        ("train chain.json --out chain.json", "is a file"),
        ("train chain.json --out run --seed -1", "seed must be"),
    ],
)
def test_a_mistake_exits_2(line, message, capsys):
    status, _, err = command(line, capsys)
    assert status == 2
    assert message in err


@pytest.mark.slow
def test_the_demo_does_the_whole_job_beside_an_earlier_one(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(surrogate, "train", partial(surrogate.train, scenarios=512))
    monkeypatch.setattr(surrogate.unseen_scenarios, "__defaults__", (256,))
    (tmp_path / "ldfjax-demo").mkdir()
    status, out, _ = command("demo --steps 50", capsys)
    assert status == 0
    assert all(words in out for words in ["393.134", "16 lines", "Theorem 1", "Path bound"])
    assert not any((tmp_path / "ldfjax-demo").iterdir())
    written = {path.name for path in (tmp_path / "ldfjax-demo-2").iterdir()}
    assert written == {"feeder.png", "evaluation.png", "evaluation.json", "model"}
    record = json.loads((tmp_path / "ldfjax-demo-2/evaluation.json").read_text())
    assert record["errors"]["price_p"]["mean"] < 0.02


@pytest.mark.slow
def test_the_script_with_its_own_loop_saves_a_good_model():
    arguments = ["chain.json", "--steps", "100", "--pilot", "256", "--out", "own"]
    assert train_surrogate.main(arguments) < 0.02
    assert surrogate.load("own").feeder.layout == FEEDER.layout


@pytest.mark.slow
def test_the_comparison_trains_by_every_method():
    ldfjax.save(FEEDER.replace(flow_limit=[9.0, 1.0, 1.05]), "rated.json")
    options = [
        "--sizes",
        "256",
        "--seconds",
        "0.2",
        "--figure",
        "curves.png",
        "--seeds",
        "1",
        "--test",
        "256",
    ]
    errors = compare_training.main(["rated.json", *options])
    assert list(errors) == [(256, method) for method in compare_training.METHODS]
    assert np.isfinite(list(errors.values())).all()


@pytest.mark.slow
def test_the_study_runs(monkeypatch, capsys):
    assert len(FEEDERS["case33_solar"]().gen_ids) == 9
    monkeypatch.setitem(FEEDERS, "chain", lambda: FEEDER)
    options = ["--feeders", "chain", "--steps", "20", "--count", "2048", "--test", "256"]
    surrogate_study.main(["accuracy", *options])
    for study in ("shift", "speed"):
        surrogate_study.main([study, *options, "--batches", "256"])
    out = capsys.readouterr().out
    assert "Checked predictions" in out
    assert "Moved to the far end" in out
    assert "microseconds per scenario" in out
    parts = ["--seeds", "1", "--parts", "nothing", "merit order"]
    errors = surrogate_parts.main(["chain", "--steps", "2", "--count", "2048", *parts])
    assert errors["nothing"][0][0] < errors["merit order"][0][0] / 2
