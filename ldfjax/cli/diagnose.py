"""`ldfjax diagnose`: which limits make a feeder infeasible, and how far they must move."""

import argparse
from typing import Any

import ldfjax
from ldfjax.cli import console, options
from ldfjax.cli.main import INFEASIBLE
from ldfjax.diagnosis import Diagnosis, Move, diagnose
from ldfjax.errors import InputError
from ldfjax.io.files import refuse_to_overwrite
from ldfjax.network.fields import FIELDS
from ldfjax.network.labels import NOUNS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    options.add_out(parser, "save the feeder with its limits moved as suggested", metavar="FILE")
    options.add_all(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if args.out and args.scenarios:
        raise InputError("--out saves one feeder, so it cannot be used with --scenarios.")
    if args.out and not args.overwrite:
        refuse_to_overwrite(args.out)
    scenarios = options.load_scenarios(args)
    with console.progress("Looking for the limits at fault"):
        diagnosis = diagnose(scenarios.feeder)
    saving = args.out and diagnosis.mendable
    if saving:
        ldfjax.save(diagnosis.apply(), args.out, overwrite=args.overwrite)

    explanation = diagnosis.describe(scenarios.labels)
    if args.json:
        moves = [_record(move, scenarios.labels) for move in diagnosis.moves]
        record = {"format": "ldfjax-diagnosis", "version": 1, "feasible": diagnosis.feasible}
        console.print_json(record | {"explanation": explanation, "moves": moves})
    else:
        console.say(explanation)
        _show_moves(diagnosis, scenarios.labels, everything=args.all)
    if saving:
        console.note(f"Saved a feasible feeder as {args.out}.")
    return 0 if diagnosis.feasible or saving else INFEASIBLE


def _record(move: Move, labels: tuple[str, ...]) -> dict[str, Any]:
    scenario = labels[move.scenario[0]] if move.scenario else None
    return move._asdict() | {"scenario": scenario, "unit": FIELDS[move.field].unit}


def _show_moves(diagnosis: Diagnosis, labels: tuple[str, ...], *, everything: bool) -> None:
    if len(diagnosis.moves) < 2 or not diagnosis.mendable:
        return
    moves = sorted(diagnosis.moves, key=lambda move: (move.field, -move.amount))
    rows = [
        [
            *(labels[index] for index in move.scenario),
            f"{move.field} of {NOUNS[FIELDS[move.field].per]} {move.label}",
            *(f"{value:.5g}" for value in (move.limit, move.needed, move.suggested)),
            FIELDS[move.field].unit,
        ]
        for move in moves
    ]
    names = ["Scenario", "Limit"] if diagnosis.feeder.batch_shape else ["Limit"]
    console.table(
        [*names, "Now", "Needed", "Suggested", "Unit"],
        rows,
        title="Limits that must move",
        left=[*range(len(names)), len(names) + 3],
        most=None if everything else console.MOST_ROWS,
    )
