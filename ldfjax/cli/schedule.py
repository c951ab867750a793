"""`ldfjax schedule`: when batteries should charge and discharge, and what that saves."""

import argparse
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

import ldfjax
from ldfjax.cli import console, failures, options, outputs, soft_limits
from ldfjax.cli.main import INFEASIBLE, CommandError
from ldfjax.cli.tables.ac_check import AcReport
from ldfjax.cli.tables.schedule import ScheduleTables
from ldfjax.errors import InputError, InputWarning, listing
from ldfjax.io import schedules, stock
from ldfjax.io.scenarios import Scenarios
from ldfjax.io.storage import gather_storage
from ldfjax.layer import Schedule, Status
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, Storage
from ldfjax.pricing.ac_check import check_dispatch
from ldfjax.pricing.running import in_chunks
from ldfjax.pricing.savings import most_affected_bus

FILES = (*schedules.FILES, "schedule.png")


class Horizon(NamedTuple):
    feeder: Feeder
    storage: Storage
    hours: NDArray[np.float64]
    labels: tuple[str, ...]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Try `ldfjax schedule case69_solar`, which has its own day and batteries."
    options.add_feeder(parser)
    options.add_scenarios(parser, row="period")
    add = parser.add_argument_group("batteries (default: those in the feeder's file)").add_argument
    add(
        "--storage",
        metavar="FILE",
        type=Path,
        help="a table with the columns bus, power and energy, or storage from ldfjax.save",
    )
    add(
        "--battery",
        metavar="bus=B,power=MW,energy=MWH",
        action="append",
        help="one more battery; efficiency, wear_cost, initial, final and the other fields of "
        "Storage may follow",
    )
    add(
        "--storage-column",
        metavar="HEADING=FIELD",
        type=options.meaning,
        action="append",
        help="what a column of --storage means, as in 'Capacity [kWh]=energy'",
    )
    options.add_model(parser)
    options.add_backend(parser)
    options.add_shed_load(parser)
    soft_limits.add_option(parser)
    parser.add_argument("--bus", help="follow this bus's price (default: that of a battery)")
    options.add_all(parser)
    outputs.add_out(parser, "write CSV tables, schedule.json and a picture there")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    # The files come first, so that a closed pipe loses nothing.
    with outputs.publishing(args, FILES) as draft:
        feeder, storage, hours, labels = horizon = _read_horizon(args)
        bus = options.chosen_bus(args, feeder)
        how: dict[str, Any] = {"hours": hours, "model": args.model, "backend": args.backend}
        with console.solving(1):
            plan = jax.device_get(ldfjax.schedule(feeder, storage, **how))
            bare = jax.device_get(ldfjax.schedule(feeder, **how))
        details: dict[str, Any] = {"hours": hours, "labels": labels, "without": bare}
        details["saving"] = float(bare.cost - plan.cost)
        if not plan.ok:
            if args.json:
                console.print_json(schedules.to_record(feeder, storage, plan, **details))
            raise _failure(args, horizon, Status(int(plan.status)))
        without = bare if bare.ok else None
        is_linear = not has_losses(args.model)
        check = check_dispatch(feeder, plan, args.backend, storage) if is_linear else None
        details["ac_check"] = check and check.numbers()
        bus = most_affected_bus(feeder, storage, plan, without, hours) if bus is None else bus
        if draft:
            schedules.save_schedule(feeder, storage, plan, draft, **details)
            _draw(args, horizon, plan, without, bus, draft / FILES[-1])

    if args.json:
        console.print_json(schedules.to_record(feeder, storage, plan, **details))
    else:
        options.introduce(args, feeder)
        most = options.most_rows(args)
        ScheduleTables(feeder, storage, plan, without, hours, labels, most).show(bus)
        if is_linear:
            AcReport("period", "This schedule").add(feeder, check, True, labels).show()
    if without is None:
        _explain_need(args, horizon)
    outputs.report_written(args, FILES)
    if not (draft or args.json):
        console.note("\n--out DIR writes every period's numbers, and draws them.", style="dim")
    return 0


def _read_horizon(args: argparse.Namespace) -> Horizon:
    table = args.storage if args.storage or args.battery else args.feeder
    # Batteries that come from the feeder's own file must not be among its generators as well.
    is_own = table is not None and os.path.realpath(table) == os.path.realpath(args.feeder)
    feeder = options.load_feeder(args, storage=not is_own)
    columns = options.meanings(args.storage_column)
    storage = gather_storage(feeder, table, args.battery or (), columns=columns, ignore=args.ignore)

    scenarios = options.read_scenarios(args, feeder)
    if not args.scenarios and stock.recipe_for(args.feeder) == "solar":
        day = feeder.replace(**stock.solar_day()[0].numbers())
        labels = tuple(f"{hour:02}:00" for hour in range(day.batch_shape[0]))
        hours = np.full(len(labels), args.hours or 1.0)
    elif scenarios.feeder.batch_shape:
        day, labels, hours = scenarios.feeder, scenarios.labels, _durations(scenarios)
    else:
        raise InputError(
            "A schedule needs periods. Give --scenarios FILE: a table with a row for each, and "
            "columns such as time, demand_scale and gen_cost:1."
        )
    count = len(labels)
    if storage.batch_shape not in ((), (1,), (count,)):
        raise InputError(
            f"The storage's numbers have the batch shape {storage.batch_shape}, but there is one "
            f"horizon of {console.counted(count, 'period')}."
        )
    day = soft_limits.apply(args, options.with_shedding(args, day))
    return Horizon(day, storage, hours, labels)


def _durations(scenarios: Scenarios) -> NDArray[np.float64]:
    def warn(message: str) -> None:
        warnings.warn(message, InputWarning, stacklevel=2)

    if np.ptp(scenarios.weights):
        warn("A schedule ignores the weights: each period counts by its length.")
    if scenarios.durations is None:
        warn("The periods have no time stamps, so each is taken as 1 hour. --hours sets that.")
        return np.ones(len(scenarios.labels))
    return scenarios.hours()


def _failure(args: argparse.Namespace, horizon: Horizon, status: Status) -> CommandError:
    feeder, storage, hours, labels = horizon
    if status in failures.DIAGNOSABLE:
        from ldfjax.diagnosis import diagnose_schedule

        with console.progress("Looking for the limits at fault"):
            diagnosis = diagnose_schedule(feeder, storage, hours=hours, model=args.model)
        if not diagnosis.feasible:
            lines = [diagnosis.describe(labels), *failures.shedding_hint(diagnosis)]
            return CommandError("\n".join(lines), INFEASIBLE)
    return failures.unexplained(status)


def _explain_need(args: argparse.Namespace, horizon: Horizon) -> None:
    """Say which periods fail without the batteries, which leaves nothing to compare with."""

    def solve(periods: Feeder) -> Any:
        return ldfjax.solve(periods, model=args.model, backend=args.backend).ok

    ok = np.concatenate([ok for *_, ok in in_chunks(solve, horizon.feeder)])
    failed = [horizon.labels[at] for at in np.flatnonzero(~ok)]
    where = f" in {console.counted(len(failed), 'period')}: {listing(failed)}" * bool(failed)
    console.note(
        f"\nWithout the batteries no solution is found{where}. So there is no saving to give."
        + " With --shed-load PRICE, unserved demand has a cost to compare with."
        * (args.shed_load is None),
        style="yellow",
    )


def _draw(
    args: argparse.Namespace,
    horizon: Horizon,
    plan: Schedule,
    without: Schedule | None,
    bus: int,
    path: Path,
) -> None:
    from ldfjax.plots import plot_schedule, save_figure

    feeder, storage, hours, labels = horizon
    title = Path(args.feeder).name + " in AC" * has_losses(args.model)
    if without is not None:
        title += f": the batteries save {console.number(without.cost - plan.cost)}"
    how: dict[str, Any] = {"hours": hours, "labels": labels, "without": without, "title": title}
    save_figure(plot_schedule(feeder, storage, plan, bus=feeder.bus_ids[bus], **how), path)
