"""`ldfjax diagnose`: which limits make a feeder infeasible, and how far they must move."""

import argparse
from contextlib import nullcontext

import ldfjax
from ldfjax.cli import console, options, outputs
from ldfjax.cli.main import INFEASIBLE, CommandError
from ldfjax.diagnosis import Diagnosis, diagnose
from ldfjax.diagnosis.record import to_record
from ldfjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    options.add_model(parser)
    outputs.add_out(parser, "save the feeder with its limits moved as suggested", metavar="FILE")
    options.add_all(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if args.out and args.scenarios:
        raise InputError("--out saves one feeder, so it cannot be used with --scenarios.")
    with outputs.publishing_file(args) if args.out else nullcontext() as draft:
        scenarios = options.load_scenarios(args)
        feeder, labels = scenarios.feeder, scenarios.labels
        with console.progress("Looking for the limits at fault"):
            diagnosis = diagnose(feeder, model=args.model)
        if draft and not diagnosis.mendable:
            _show(args, diagnosis, labels)
            raise CommandError("Nothing is saved, since moving limits is not enough.", INFEASIBLE)
        if draft:
            ldfjax.save(diagnosis.apply(), draft)
    _show(args, diagnosis, labels)
    if draft:
        console.note(f"Saved a feasible feeder as {args.out}.")
    return 0 if diagnosis.feasible or draft else INFEASIBLE


def _show(args: argparse.Namespace, diagnosis: Diagnosis, labels: tuple[str, ...]) -> None:
    if args.json:
        console.print_json(to_record(diagnosis, labels))
    else:
        console.say(diagnosis.describe(labels))
        _show_moves(diagnosis, labels, options.most_rows(args))


def _show_moves(diagnosis: Diagnosis, labels: tuple[str, ...], most: int | None) -> None:
    if len(diagnosis.moves) < 2 or not diagnosis.mendable:
        return
    moves = sorted(diagnosis.moves, key=lambda move: (move.field, -move.amount))
    rows = [
        [
            *(labels[index] for index in move.scenario),
            f"{move.field} of {move.owner}",
            *(f"{value:.5g}" for value in (move.limit, move.needed, move.suggested)),
            move.unit,
        ]
        for move in moves
    ]
    names = ["Scenario", "Limit"] if diagnosis.feeder.batch_shape else ["Limit"]
    console.table(
        [*names, "Now", "Needed", "Suggested", "Unit"],
        rows,
        title="Limits that must move",
        left=[*range(len(names)), len(names) + 3],
        most=most,
    )
