"""`ldfjax edit`: add generators, set ratings and other limits, and save the feeder."""

import argparse
from typing import Any

import numpy as np

import ldfjax
from ldfjax.cli import changes, console, options, outputs, soft_limits
from ldfjax.errors import InputError, listing
from ldfjax.network import Feeder
from ldfjax.network.three_phase.feeder import refuse_three_phases


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    changes.add_options(parser)
    soft_limits.add_option(parser)
    parser.add_argument(
        "--fixed-voltage", action="store_true", help="undo --free-voltage in a saved feeder"
    )
    outputs.add_out(parser, "the feeder file to write", required=True, metavar="FILE")


def run(args: argparse.Namespace) -> int:
    if args.free_voltage and args.fixed_voltage:
        raise InputError("Give either --free-voltage or --fixed-voltage.")
    with outputs.publishing_file(args) as draft:
        feeder, done = _edit(args, options.load_feeder(args, balanced=False))
        ldfjax.save(feeder, draft)
    for bus in feeder.free_voltage if isinstance(feeder, Feeder) else ():
        at = feeder.layout.bus_index[bus]
        low, high = (np.asarray(limit)[at] for limit in (feeder.v_min, feeder.v_max))
        done.append(f"The voltage of substation {bus} is free from {low:g} to {high:g} pu.")
    console.say("\n".join([*done, f"Saved {args.out}: {options.size_of(feeder)}."]))
    return 0


def _edit(args: argparse.Namespace, feeder: Any) -> tuple[Any, list[str]]:
    if feeder.batch_shape:
        raise InputError(f"{args.feeder} holds several scenarios. Edit it in Python instead.")
    feeder, done = changes.apply(args, feeder)
    if args.soft_limits:
        feeder = soft_limits.apply(args, feeder)
        done.append(f"The {listing(args.soft_limits)} limits are soft.")
    if args.fixed_voltage:
        refuse_three_phases("--fixed-voltage", feeder)
        feeder = feeder.with_free_voltage(False)
        done.append("Each substation's voltage is fixed at its v_slack.")
    return feeder.validate(), done
