"""`ldfjax edit`: add generators, set ratings and other limits, and save the feeder."""

import argparse

import numpy as np

import ldfjax
from ldfjax.cli import console, options, outputs, soft_limits
from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios.columns import changed_fields, parse_column, refuse_zero_rating
from ldfjax.io.tabular.numbers import NumberFormat
from ldfjax.network import Feeder
from ldfjax.network.labels import locate

_REQUIRED = ("bus", "cost", "p_max")
_OPTIONAL = ("p_min", "q_min", "q_max", "q_per_p", "s_max", "cost_quadratic", "label")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    parser.add_argument(
        "--add-generator",
        metavar="bus=B,cost=C,p_max=MW",
        action="append",
        default=[],
        help="add a generator; p_min, q_min, q_max and cost_quadratic are 0 unless given too, "
        "q_per_p ties MVAr to each MW, s_max is its inverter's limit, and label names it",
    )
    parser.add_argument(
        "--rating",
        metavar="[LINE=]MVA",
        action="append",
        dest="settings",
        default=[],
        type=lambda text: f"flow_limit{':' if '=' in text else '='}{text}",
        help="rate one line, as in 4-5=0.5, or every line",
    )
    parser.add_argument(
        "--set",
        metavar="FIELD[:LABEL]=VALUE",
        action="append",
        dest="settings",
        help="set any field, as in v_min=0.95, p_max:1=30, s_max:2=0.5 or demand_scale=1.2",
    )
    soft_limits.add_option(parser)
    parser.add_argument(
        "--fixed-voltage", action="store_true", help="undo --free-voltage in a saved feeder"
    )
    outputs.add_out(parser, "the feeder file to write", required=True, metavar="FILE")
    parser.epilog = "Each option may be repeated. Generators come first, then the rest in order."


def run(args: argparse.Namespace) -> int:
    if args.free_voltage and args.fixed_voltage:
        raise InputError("Give either --free-voltage or --fixed-voltage.")
    with outputs.publishing_file(args) as draft:
        feeder, done = _edit(args, options.load_feeder(args))
        ldfjax.save(feeder, draft)
    for bus in feeder.free_voltage:
        at = feeder.layout.bus_index[bus]
        low, high = (np.asarray(limit)[at] for limit in (feeder.v_min, feeder.v_max))
        done.append(f"The voltage of substation {bus} is free from {low:g} to {high:g} pu.")
    console.say("\n".join([*done, f"Saved {args.out}: {options.size_of(feeder)}."]))
    return 0


def _edit(args: argparse.Namespace, feeder: Feeder) -> tuple[Feeder, list[str]]:
    if feeder.batch_shape:
        raise InputError(f"{args.feeder} holds several scenarios. Edit it in Python instead.")
    done = []
    for edit, texts in [(_add_generator, args.add_generator), (_set, args.settings)]:
        for text in texts:
            try:
                feeder, report = edit(feeder, text)
            except InputError as error:
                raise InputError(f"In {text!r}: {error}") from None
            done.append(report)
    if args.soft_limits:
        feeder = soft_limits.apply(args, feeder)
        done.append(f"The {listing(args.soft_limits)} limits are soft.")
    if args.fixed_voltage:
        feeder = feeder.with_free_voltage(False)
        done.append("Each substation's voltage is fixed at its v_slack.")
    # Only the end result is checked, since two limits may cross on the way to it.
    return feeder.validate(), done


def _add_generator(feeder: Feeder, text: str) -> tuple[Feeder, str]:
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
    bus = feeder.bus_ids[locate(feeder.layout, "p_demand", given.pop("bus"))]
    label = given.pop("label", None) or None
    if label and label in map(str, feeder.gen_ids):
        raise InputError(f"There is a generator {label} already.")
    feeder = feeder.add_generator(bus, label=label, **{k: _number(v) for k, v in given.items()})
    return feeder, f"Added generator {feeder.gen_ids[-1]} at bus {bus}."


def _set(feeder: Feeder, text: str) -> tuple[Feeder, str]:
    heading, equals, value = text.rpartition("=")
    if not equals:
        raise InputError("Write FIELD=VALUE or FIELD:LABEL=VALUE, as in v_min=0.95 or p_max:1=30.")
    column, number = parse_column(feeder, heading), np.array(_number(value))
    refuse_zero_rating(column, number)
    changed = feeder.replace(**changed_fields(feeder, [(column, number)]))
    return changed, f"Set {heading.strip()} to {number:g}."


def _number(text: str) -> float:
    try:
        return NumberFormat([], delimiter=",").read(text.strip() or "nothing")
    except ValueError as error:
        raise InputError(str(error)) from None
