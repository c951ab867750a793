"""Ending a command whose problem has no solution, with the cause and a way out."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

import ldfjax
from ldfjax.cli import console
from ldfjax.cli.main import BAD_INPUT, FAILED, INFEASIBLE, CommandError
from ldfjax.errors import listing
from ldfjax.layer import Model, Status
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.batches import AnyFeeder

if TYPE_CHECKING:
    from ldfjax.diagnosis import Diagnosis

WITHOUT_DISPATCH = (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE)
DIAGNOSABLE = (*WITHOUT_DISPATCH, Status.NOT_CONVERGED)  # a limit may be at fault
_AGAINST_DEMAND = ("p_max", "q_max", "s_max", "flow_limit", "v_min")  # so shedding it helps
_SOFTENED = ("flow_limit", "v_min", "v_max")


def require_solved(
    feeder: AnyFeeder,
    status: object,
    labels: Sequence[str] | None = None,
    *,
    model: Model = "linear",
) -> None:
    """End the command, explaining why, unless every code of a `Solution.status` is OK."""
    if np.any(np.asarray(status) != Status.OK):
        raise unsolved(feeder, status, labels, model)


def unsolved(
    feeder: AnyFeeder,
    status: object,
    labels: Sequence[str] | None,
    model: Model,
    hints: Sequence[str] = (),
) -> CommandError:
    """The error that names the failed scenarios and explains the first, with `hints` or our own."""
    codes = np.ravel(np.asarray(status))
    failed = np.flatnonzero(codes != Status.OK)
    first, lines = int(failed[0]), []
    if feeder.batch_shape:
        names = [labels[index] if labels else index for index in failed.tolist()]
        lines.append(f"No solution in {failed.size} of {codes.size} scenarios: {listing(names)}.")
        lines.append(f"In scenario {names[0]}:")
        feeder = feeder.select(np.unravel_index(first, feeder.batch_shape))

    code = Status(codes[first])
    if code == Status.INVALID:
        feeder.validate()
    if code in DIAGNOSABLE:
        with console.progress("Looking for the limits at fault"):
            diagnosis = ldfjax.diagnose(feeder, model=model)
        if not diagnosis.feasible:
            hints = hints or [*_hints(diagnosis, model, is_batch=bool(lines))]
            return CommandError("\n".join([*lines, str(diagnosis), "", *hints]), INFEASIBLE)
    return unexplained(code, *lines, *hints)


def unexplained(code: Status, *lines: str) -> CommandError:
    """The error for a status that no limit is to blame for."""
    code = Status.NOT_CONVERGED if code in WITHOUT_DISPATCH else code
    exit_status = BAD_INPUT if code == Status.UNBOUNDED else FAILED
    return CommandError("\n".join([*lines, code.advice]), exit_status)


def _hints(diagnosis: "Diagnosis", model: Model, *, is_batch: bool) -> Iterator[str]:
    is_balanced = isinstance(diagnosis.feeder, Feeder)
    command = "ldfjax diagnose FEEDER" + f" --model {model}" * (is_balanced and has_losses(model))
    if is_batch:
        yield f"`{command}`, with the same scenarios, examines every one."
    elif diagnosis.mendable:
        yield f"`{command} --out NEW.json` saves the feeder with these limits moved."
    if is_balanced:
        yield from shedding_hint(diagnosis)
    elif any(move.field in _SOFTENED for move in diagnosis.moves) and diagnosis.mendable:
        yield "--soft-limits voltage=PRICE,flow=PRICE lets such limits be broken at a price."


def shedding_hint(diagnosis: "Diagnosis") -> Iterator[str]:
    overloaded = any(move.field in _AGAINST_DEMAND for move in diagnosis.moves)
    if overloaded and not diagnosis.feeder.is_shedding.any():
        yield "--shed-load PRICE lets demand go unserved at that price."
