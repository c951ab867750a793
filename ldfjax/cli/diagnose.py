"""`ldfjax diagnose`: which limits make a feeder infeasible, and how far they must move."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import ldfjax
from ldfjax.cli import changes, console, options, outputs, phases, soft_limits
from ldfjax.cli.main import INFEASIBLE, CommandError
from ldfjax.cli.tables import controls
from ldfjax.diagnosis import Diagnosis, diagnose
from ldfjax.diagnosis.record import to_record
from ldfjax.errors import InputError
from ldfjax.network import ThreePhaseFeeder
from ldfjax.network.batches import take
from ldfjax.network.outline import Outline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    changes.add_options(parser)
    phases.add_options(parser).add_argument(
        "--figure",
        metavar="FILE",
        type=Path,
        help="draw the worst scenario's voltages by phase, as .png, .pdf or .svg",
    )
    phases.add_model(parser)
    soft_limits.add_option(parser)
    outputs.add_out(parser, "save the feeder with its limits moved as suggested", metavar="FILE")
    options.add_all(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if args.out and (args.scenarios or args.shapes):
        raise InputError(
            "--out saves one feeder, so it cannot be used with --scenarios or --shapes."
        )
    if args.figure and args.figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{args.figure} should end in .png, .pdf or .svg.")
    with outputs.publishing_file(args) as draft:
        with outputs.publishing_file(args, "figure") as picture:
            scenarios = phases.load_problem(args)
            if picture and not isinstance(scenarios.feeder, ThreePhaseFeeder):
                raise InputError("--figure draws voltages by phase, so it needs three phases.")
            feeder, labels = phases.with_controls_at_rest(scenarios.feeder), scenarios.labels
            with console.progress("Looking for the limits at fault"):
                diagnosis = diagnose(feeder, model=args.model)
            if (draft or picture) and not diagnosis.mendable:
                _show(args, diagnosis, labels)
                message = "Nothing is saved, since moving limits is not enough."
                raise CommandError(message, INFEASIBLE)
            if picture:
                _draw(diagnosis, labels, Path(args.feeder).name, picture)
        if draft:
            ldfjax.save(diagnosis.apply(), draft)
    _show(args, diagnosis, labels)
    if picture:
        console.note(f"Drew the voltages in {args.figure}.")
    if draft:
        console.note(f"Saved a feasible feeder as {args.out}.")
    return 0 if diagnosis.feasible or draft else INFEASIBLE


def _draw(diagnosis: Diagnosis, labels: tuple[str, ...], name: str, path: Path) -> None:
    """The optimum within the moved limits, of the scenario whose voltage limits move most."""
    from ldfjax.plots import save_figure
    from ldfjax.plots.phase_prices import plot_faults

    worst = max(diagnosis.moves, key=lambda move: (move.unit == "pu", move.amount), default=None)
    row = worst.scenario[0] if worst and worst.scenario else 0
    moves = [
        move._replace(scenario=()) for move in diagnosis.moves if move.scenario in ((), (row,))
    ]
    feeder = take(diagnosis.feeder, row)
    solution = ldfjax.solve(dataclasses.replace(diagnosis, feeder=feeder, moves=(*moves,)).apply())
    if not solution.ok:
        raise CommandError(f"{diagnosis.describe(labels)}\nThe solver found no optimum to draw.")
    at_fault = np.isin(feeder.node_ids, [move.label for move in moves if move.unit == "pu"])
    title = name + f", scenario {labels[row]}" * bool(diagnosis.feeder.batch_shape)
    title += ": voltages" + " once the limits have moved" * bool(moves)
    voltage = np.asarray(solution.service_voltage)
    save_figure(plot_faults(feeder, voltage, at_fault, title=title), path)


def _show(args: argparse.Namespace, diagnosis: Diagnosis, labels: tuple[str, ...]) -> None:
    if args.json:
        console.print_json(to_record(diagnosis, labels))
        return
    console.say(diagnosis.describe(labels))
    _show_moves(diagnosis, labels, options.most_rows(args))
    if isinstance(diagnosis.feeder, ThreePhaseFeeder):
        _show_phases(diagnosis)
        controls.show_used(diagnosis.feeder, options.most_rows(args))


def _show_phases(diagnosis: Diagnosis) -> None:
    outline, rows = Outline.of(diagnosis.feeder), []
    for phase, nodes in outline.nodes_by_phase.items():
        row: list[object] = [phase]
        for field, worst in (("v_min", min), ("v_max", max)):
            moves = [x for x in diagnosis.moves if x.field == field and x.position in nodes]
            needed = worst((move.needed for move in moves), default=np.nan)
            row += [len({move.position for move in moves}), console.number(needed, 4)]
        rows.append(row)
    if diagnosis.mendable and any(move.unit == "pu" for move in diagnosis.moves):
        columns = "Phase", "Nodes\ntoo low", "Lowest\npu", "Nodes\ntoo high", "Highest\npu"
        console.table(columns, rows, title="Voltages at fault, by phase")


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
