"""Whatever needs a balanced feeder says so, when it gets three phases or their solution."""

import dataclasses
import inspect

import numpy as np
import pytest

import ldfjax
from ldfjax import InputError, pricing
from ldfjax.cli.main import COMMANDS, main
from tests import public_names
from tests.pair import pair
from tests.phases.scripts import INPUTS, PLAIN, loaded

DATA = INPUTS.parent
FEEDERS = "feeder", "scenarios", "days", "series"  # the names of the arguments that take one
TAKE_THREE_PHASES = {
    *("solve", "project", "power_flow", "diagnose", "price_components", "sample_scenarios"),
    *("read_scenarios", "save", "save_results", "to_frames", "Scenarios.of", "sweep.run"),
    *("parallel.solve_sharded", "pricing.binding_limits", "pricing.unique_prices"),
    *("torch.solve", "torch.project", "torch.power_flow", "surrogate.unseen_scenarios"),
}
OTHER_ARGUMENTS = {
    "apply": lambda feeder, x: feeder,
    "loss": lambda x, feeder: ldfjax.solve(feeder).cost,
    "bus": 2,
    "buses": ["end"],
    "model": ldfjax.surrogate.load(DATA / "surrogate-v3"),
    "storage": ldfjax.Storage.build(bus="end", power=1.0, energy=1.0),
    "multipliers": pricing.Multipliers(energy=np.ones((2, 1)), line=np.ones((2, 3)), voltage=0.0),
    "solution": ldfjax.ThreePhaseSolution(
        **{field.name: np.ones(2) for field in dataclasses.fields(ldfjax.ThreePhaseSolution)}
    ),
}
OWNERS = {"Storage": "storage", "Multipliers": "multipliers", "Surrogate": "model"}


def taking(*names):
    """The public functions that have one of these arguments."""
    return {
        path.removeprefix("ldfjax."): function
        for path, function in public_names.walk()
        if public_names.is_function(function)
        and inspect.signature(function).parameters.keys() & set(names)
    }


def call(path, function, **given):
    """A required argument that no table has is 1."""
    parameters = inspect.signature(function).parameters
    known = OTHER_ARGUMENTS | {"self": OTHER_ARGUMENTS.get(OWNERS.get(["", *path.split(".")][-2]))}
    arguments = {
        name: known.get(name, np.ones(1))
        for name, parameter in parameters.items()
        if parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
    }
    return function(**arguments | {name: x for name, x in given.items() if name in parameters})


@pytest.mark.parametrize("path", sorted(taking(*FEEDERS).keys() - TAKE_THREE_PHASES))
def test_a_function_refuses_the_feeder(path):
    function, feeder = taking(*FEEDERS)[path], loaded(PLAIN)
    name = next(name for name in inspect.signature(function).parameters if name in FEEDERS)
    if name != "feeder":
        feeder = feeder.replace(v_slack=[1.0, 1.01])
    with pytest.raises(InputError, match=r"(needs a balanced|takes a) Feeder, .*ThreePhaseFeeder"):
        call(path, function, **{name: feeder})


@pytest.mark.parametrize("path", sorted(taking("solution")))
def test_a_function_refuses_the_solution_beside_a_balanced_feeder(path):
    given = {"feeder": pair(), "solution": OTHER_ARGUMENTS["solution"]}
    if "ReducedProblem" in path:
        given["self"] = pricing.reduced_problem(pair())
    with pytest.raises(InputError, match="got a Feeder and a ThreePhaseSolution"):
        call(path, taking("solution")[path], **given)


REFUSED = {
    "bounds FEEDER": "needs a balanced Feeder",
    "schedule FEEDER": "needs a balanced Feeder",
    "plan FEEDER": "needs a balanced Feeder",
    "train FEEDER --out new": "needs a balanced Feeder",
    f"train case33bw --sweep {DATA / 'sweep-v3-three-phase'} --out new": "needs a balanced Feeder",
    "prices FEEDER --model linear": "only the exact model",
    "prices FEEDER --shed-load 100": "cannot shed load",
    "prices FEEDER --free-voltage": "takes no free_voltage",
    "prices FEEDER --backend xla": "backend",
    "prices FEEDER --shapes": "give its script as --scenarios",
    "prices FEEDER --bus 675": "has no bus '675'",
    "diagnose FEEDER --model linear": "only the exact model",
    "diagnose FEEDER --figure new.doc": "should end in .png",
    "diagnose case33bw --figure new.png": "needs three phases",
    "sweep FEEDER --count 2 --out new --outputs flow_price_to": "It has cost, ",
    "edit FEEDER --fixed-voltage --out new.json": "needs a balanced Feeder",
    "edit FEEDER --set shunt_p=1 --out new.json": "nothing that can be set",
    "edit FEEDER --set v_slack:sub=1 --out new.json": "takes no label",
    "edit FEEDER --set p_demand=1 --out new.json": "needs a load's name",
    "edit FEEDER --set p_demand:ea[kV]=1 --out new.json": "cannot be in 'kV'",
    "edit FEEDER --rating l2=0 --out new.json": "ambiguous",
    "edit FEEDER --add-generator bus=spur.1,cost=0,p_max=1 --out new.json": "the nodes spur.2",
}


@pytest.mark.parametrize(("command", "message"), REFUSED.items())
def test_a_command_refuses_and_writes_nothing(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ldfjax.save(loaded(PLAIN), "plain.json")
    assert main(command.replace("FEEDER", "plain.json").split()) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["plain.json"]


def test_every_command_that_reads_a_feeder_is_tried():
    assert {command.split()[0] for command in REFUSED} == {*COMMANDS} - {"demo", "evaluate", "flow"}
