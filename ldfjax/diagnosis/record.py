"""A diagnosis in the format that `ldfjax diagnose --json` prints."""

from collections.abc import Sequence
from typing import Any

from ldfjax.diagnosis.report import Diagnosis
from ldfjax.files import formats


def to_record(diagnosis: Diagnosis, labels: Sequence[str]) -> dict[str, Any]:
    """The record of a feeder with at most one batch axis, whose scenarios have these labels."""
    moves = [
        move._asdict()
        | {"scenario": labels[move.scenario[0]] if move.scenario else None, "unit": move.unit}
        for move in diagnosis.moves
    ]
    record = {"model": diagnosis.model, "feasible": diagnosis.feasible}
    return formats.DIAGNOSIS.stamp(
        record | {"explanation": diagnosis.describe(labels), "moves": moves}
    )
