"""The options for three phases, and loading for the commands that take either kind of feeder."""

import argparse
from typing import Any

from ldfjax.cli import changes, console, options, soft_limits
from ldfjax.errors import InputError
from ldfjax.io.opendss import script_path
from ldfjax.io.scenarios import Scenarios
from ldfjax.layer.kinds import model_for
from ldfjax.layer.settling import settled
from ldfjax.network import ThreePhaseFeeder


def add_options(parser: argparse.ArgumentParser) -> Any:
    """Add the options of `load_scenarios` that concern three phases, and return their group."""
    group = parser.add_argument_group("three phases")
    add = group.add_argument
    add("--shapes", action="store_true", help="solve each step of an OpenDSS script's load shapes")
    add(
        "--hold", action="store_true", help="keep regulators and switched capacitors where they are"
    )
    return group


def add_model(parser: argparse.ArgumentParser) -> None:
    options.add_model(
        parser,
        "the linear model, which has no losses, or the exact AC one (default: linear, but three "
        "phases have only ac)",
        default=None,
    )


def load_scenarios(args: argparse.Namespace) -> Scenarios:
    """FEEDER, balanced or not, with the options of `changes` and under its scenarios."""
    if args.shapes and (args.scenarios or not script_path(args.feeder)):
        raise InputError(
            "--shapes needs an OpenDSS script for FEEDER, and no --scenarios. For a saved feeder, "
            "give its script as --scenarios."
        )
    if args.shapes:
        args.scenarios = [args.feeder]
    feeder, _ = changes.apply(args, options.load_feeder(args, balanced=False))
    if args.hold and isinstance(feeder, ThreePhaseFeeder):
        feeder = feeder.with_fixed_controls()
    return options.read_scenarios(args, feeder)


def load_problem(args: argparse.Namespace) -> Scenarios:
    """The same under --shed-load and --soft-limits. It also sets `args.model`."""
    scenarios = load_scenarios(args)
    args.model = model_for(scenarios.feeder, args.model)
    feeder = options.with_shedding(args, scenarios.feeder)
    return scenarios._replace(feeder=soft_limits.apply(args, feeder))


def with_controls_at_rest(feeder: Any, backend: str = "auto") -> Any:
    """The feeder with the taps and capacitors that each scenario's power flow ends with."""
    if not isinstance(feeder, ThreePhaseFeeder):
        return feeder
    with console.progress("Letting the controls come to rest"):
        return settled(feeder, backend)
