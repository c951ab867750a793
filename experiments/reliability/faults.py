"""Keeping an instance that the solver failed on, as files that `ldfjax.load` reads."""

import json
from pathlib import Path
from typing import Any

import ldfjax
from experiments.reliability.horizon_traps import Horizons
from experiments.reliability.instances import Group


def save_fault(folder: Path, name: str, group: Group, at: int, facts: dict[str, Any]) -> None:
    """Write NAME.facts.json, the feeder as NAME.json and any batteries as NAME.storage.json."""
    folder.mkdir(parents=True, exist_ok=True)
    feeder = group.feeder.select(at)
    if group.storage is not None:
        _, storage, hours = Horizons(group.feeder, group.storage, group.hours).select(at)
        ldfjax.save(storage, folder / f"{name}.storage.json", overwrite=True)
        facts = facts | {"hours": hours.tolist()}
    try:
        ldfjax.save(feeder, folder / f"{name}.json", overwrite=True)
    except ldfjax.InputError as error:  # a feeder's file cannot hold a NaN
        facts = facts | {"not saved": str(error)}
    (folder / f"{name}.facts.json").write_text(json.dumps(facts, indent=1) + "\n")
