"""A diagnosis in the format that `ldfjax diagnose --json` prints."""

from collections.abc import Sequence
from typing import Any

from ldfjax.diagnosis.report import Diagnosis
from ldfjax.files import formats
from ldfjax.network import ThreePhaseFeeder


def to_record(diagnosis: Diagnosis, labels: Sequence[str]) -> dict[str, Any]:
    """The record of a feeder with at most one batch axis, whose scenarios have these labels."""
    moves = [
        move._asdict()
        | {"scenario": labels[move.scenario[0]] if move.scenario else None, "unit": move.unit}
        for move in diagnosis.moves
    ]
    record: dict[str, Any] = {"model": diagnosis.model, "feasible": diagnosis.feasible}
    record |= {"explanation": diagnosis.describe(labels), "moves": moves}
    if isinstance(diagnosis.feeder, ThreePhaseFeeder):
        settings = "transformer_ids", "tap", "capacitor_ids", "capacitor_state"
        record |= {name: getattr(diagnosis.feeder, name) for name in settings}
    return formats.DIAGNOSIS.stamp(record)
