"""The options that change a feeder: more generators, ratings, and any other number."""

import argparse
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.phase_settings import with_setting
from ldfjax.io.scenarios.columns import changed_fields, parse_column, refuse_zero_rating
from ldfjax.io.tabular.numbers import NumberFormat
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.labels import locate

_REQUIRED = ("bus", "cost", "p_max")
_OPTIONAL = ("p_min", "q_min", "q_max", "q_per_p", "s_max", "cost_quadratic", "label")


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "changing the feeder",
        "Each may be repeated. Generators come first, then the rest in order.",
    ).add_argument
    add(
        "--add-generator",
        metavar="bus=B,cost=C,p_max=MW",
        action="append",
        default=[],
        help="add a generator; p_min, q_min, q_max and cost_quadratic are 0 unless given too, "
        "q_per_p ties MVAr to each MW, s_max is its inverter's limit, and label names it; of three "
        "phases, bus=675.1 is one phase and bus=675.1.2 lies between two",
    )
    add(
        "--rating",
        metavar="[LINE=]MVA",
        action="append",
        dest="settings",
        default=[],
        type=lambda text: f"flow_limit{':' if '=' in text else '='}{text}",
        help="rate one line, as in 4-5=0.5, or every line",
    )
    add(
        "--set",
        metavar="FIELD[:LABEL]=VALUE",
        action="append",
        dest="settings",
        help="set any field, as in v_min=0.95, p_max:1=30, gen_cost:source=50 or demand_scale=1.2",
    )


def apply(args: argparse.Namespace, feeder: Any) -> tuple[Any, list[str]]:
    """The changed feeder, and a sentence on each change."""
    if not (args.add_generator or args.settings):
        return feeder, []
    if feeder.batch_shape:
        raise InputError(f"{args.feeder} holds several scenarios. Edit it in Python instead.")
    done = []
    for change, texts in [(_add_generator, args.add_generator), (_set, args.settings)]:
        for text in texts:
            try:
                feeder, report = change(feeder, text)
            except InputError as error:
                raise InputError(f"In {text!r}: {error}") from None
            done.append(report)
    # Only the end result is checked, since two limits may cross on the way to it.
    return feeder.validate(), done


def _add_generator(feeder: Any, text: str) -> tuple[Any, str]:
    given = {}
    for item in text.split(","):
        key, equals, value = map(str.strip, item.partition("="))
        if not equals or key not in _REQUIRED + _OPTIONAL or key in given:
            raise InputError(
                f"{item!r} is out of place. Write bus=18,cost=20,p_max=0.5, with decimal points, "
                f"and then if you wish {listing(_OPTIONAL)}, each once."
            )
        given[key] = value
    if missing := [key for key in _REQUIRED if key not in given]:
        raise InputError(f"A generator needs {listing(missing)}.")
    bus: Any = given.pop("bus")
    if isinstance(feeder, Feeder):
        bus = feeder.bus_ids[locate(feeder.layout, "p_demand", bus)]
    label = given.pop("label", None) or None
    if label and label in map(str, feeder.gen_ids):
        raise InputError(f"There is a generator {label} already.")
    feeder = feeder.add_generator(bus, label=label, **{k: _number(v) for k, v in given.items()})
    return feeder, f"Added generator {feeder.gen_ids[-1]} at bus {feeder.gen_bus[-1]}."


def _set(feeder: Any, text: str) -> tuple[Any, str]:
    heading, equals, value = text.rpartition("=")
    if not equals:
        raise InputError("Write FIELD=VALUE or FIELD:LABEL=VALUE, as in v_min=0.95 or p_max:1=30.")
    if isinstance(feeder, ThreePhaseFeeder):
        changed = with_setting(feeder, heading, _number(value))
    else:
        column, number = parse_column(feeder, heading), np.array(_number(value))
        refuse_zero_rating(column, number)
        changed = feeder.replace(**changed_fields(feeder, [(column, number)]))
    return changed, f"Set {heading.strip()} to {_number(value):g}."


def _number(text: str) -> float:
    try:
        return NumberFormat([], delimiter=",").read(text.strip() or "nothing")
    except ValueError as error:
        raise InputError(str(error)) from None
