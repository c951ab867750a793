"""A diagnosis in the format that `ldfjax diagnose --json` prints."""

from collections.abc import Sequence
from typing import Any

from ldfjax.diagnosis.report import Diagnosis
from ldfjax.files import formats
from ldfjax.network.fields import FIELDS


def to_record(diagnosis: Diagnosis, labels: Sequence[str]) -> dict[str, Any]:
    """The record of a feeder with at most one batch axis, whose scenarios have these labels."""
    moves = [
        move._asdict()
        | {"scenario": labels[move.scenario[0]] if move.scenario else None}
        | {"unit": FIELDS[move.field].unit}
        for move in diagnosis.moves
    ]
    record = {"model": getattr(diagnosis, "model", "linear"), "feasible": diagnosis.feasible}
    return formats.DIAGNOSIS.stamp(
        record | {"explanation": diagnosis.describe(labels), "moves": moves}
    )
