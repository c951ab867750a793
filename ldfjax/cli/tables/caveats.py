"""What a reader must know beside an answer: shed load, a local optimum, limits broken in AC."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.cli.console import counted
from ldfjax.errors import branch_title, listing
from ldfjax.layer import Status
from ldfjax.network import Feeder
from ldfjax.pricing.ac_check import AcCheck, Breach


def shedding(feeder: Feeder, shed: Any, demand: Any, *, average: bool) -> None:
    """`shed` has a real and a reactive row, and a column for each generator."""
    if not feeder.is_shedding.any():
        return
    used = shed.sum(axis=0) > 1e-6 * abs(demand)
    amount = f"{shed[0].sum():.3f} MW and {shed[1].sum():.3f} MVAr{' on average' * average}"
    where = console.buses(feeder.gen_bus, used)
    text = f"Load is shed: {amount}, at {where}." if used.any() else "No load is shed."
    console.say(text, style="yellow")


def optimality(is_global: Any) -> None:
    """Say whether AC optima are proven global."""
    count, proven = np.size(is_global), np.count_nonzero(is_global)
    if proven == count:
        console.say(f"{'Each' if count > 1 else 'The'} optimum is proven global.")
        return
    lead = (
        "The optimum is not proven global"
        if count == 1
        else (f"The optimum is proven global in {proven:,} of {count:,} scenarios, not in the rest")
    )
    console.say(f"{lead}:\nit meets every limit, but a cheaper dispatch may exist.", style="yellow")


def in_ac(feeder: Feeder, check: AcCheck | None, ok: Any, labels: Sequence[str]) -> None:
    """Say what the dispatch of the linear model does in AC, in the scenarios that are `ok`."""
    console.heading("This dispatch in the exact AC model")
    if check is None:
        console.say("It is not checked: a substation has no generator to supply the losses.")
        return
    is_batch, flows = bool(feeder.batch_shape), ok & (check.status == Status.OK)
    for failed, what in [
        (ok & check.collapsed, "The voltage collapses"),
        (ok & ~flows & ~check.collapsed, "No power flow was found"),
    ]:
        if failed.any():
            names = listing(compress(labels, failed), 6)
            when = f" in {counted(int(failed.sum()), 'scenario')}: {names}" * is_batch
            console.say(f"{what}{when}.", style="yellow")
    if flows.any():
        broken = np.count_nonzero(check.breaks)
        losses = f"{'up to ' * is_batch}{console.power(check.losses[flows].max())}"
        count = sum(kind.number.sum() for kind in (check.voltages, check.lines, check.generators))
        what = f"a limit in {broken:,} of {counted(int(ok.sum()), 'scenario')}"
        what = "no limit" if not broken else what if is_batch else counted(count, "limit")
        style = "yellow" if broken else ""
        console.say(f"It breaks {what}, and its lines lose {losses}.", style=style)
        for finding in _worst_breaches(feeder, check, labels):
            console.say(finding, style=style)
    console.say("For a dispatch and prices that allow for the losses, add --model ac.", style="dim")


def _worst_breaches(feeder: Feeder, check: AcCheck, labels: Sequence[str]) -> Iterator[str]:
    kinds = {"voltage": check.voltages, "line": check.lines, "generator": check.generators}
    for noun, breaches in kinds.items():
        if not breaches.number.any():
            continue
        at = int(np.nanargmax(breaches.amount))
        worst = Breach(*(field[at] for field in breaches))
        if feeder.batch_shape:
            yield f"In scenario {labels[at]}, {_finding(feeder.select(at), noun, worst)}."
        else:
            finding = _finding(feeder, noun, worst)
            among = f": the worst of {counted(int(worst.number), noun)}" * int(worst.number > 1)
            yield f"{finding[0].upper()}{finding[1:]}{among}."


def _finding(feeder: Feeder, noun: str, worst: Breach) -> str:
    at, amount, value = int(worst.position), float(worst.amount), float(worst.value)
    by = np.format_float_positional(amount, precision=3, fractional=False, trim="-")
    if noun == "voltage":
        side = "below its v_min" if value < np.asarray(feeder.v_min)[at] else "above its v_max"
        return f"the voltage at bus {feeder.bus_ids[at]} is {value:.4f} pu, {by} {side}"
    if noun == "line":
        return (
            f"{branch_title(feeder.branch_ids[at])} carries {value:.3f} MVA, {by} over its rating"
        )
    return f"generator {feeder.gen_ids[at]} must go {by} MVA beyond its limits"
