"""Scenarios of a three-phase feeder: a script's load shapes, or tables that name its loads."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.batches import batched_fields
from ldfjax.network.three_phase.fields import GENERATOR_FIELDS

_VARIED = "p_demand", "q_demand", *GENERATOR_FIELDS, "v_slack", "fixed_cost"
_ONLY = (
    "Of a ThreePhaseFeeder, a table can vary the loads, the generators and v_slack. Use "
    "feeder.replace for the rest."
)


def from_script(path: Path, feeder: ThreePhaseFeeder) -> tuple[Any, tuple[str, ...], Any]:
    """The batched feeder, the time at which each step ends, and the steps' hours."""
    from ldfjax.io.opendss.shapes import read_shapes  # SciPy's graphs are slow to import

    try:
        batch, ends = read_shapes(path, feeder)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    seconds = np.round(ends * 3600).astype(int).tolist()
    has_seconds = any(second % 60 for second in seconds)
    labels = (f"{s // 3600:02}:{s // 60 % 60:02}" + f":{s % 60:02}" * has_seconds for s in seconds)
    return batch, tuple(labels), np.full(len(ends), ends[0])


def stand_in(feeder: ThreePhaseFeeder) -> Feeder:
    """A balanced feeder with a bus for each load, for the reader of tables to vary."""
    numbers = {name: getattr(feeder, name) for name in _VARIED}
    if not feeder.load_ids:
        numbers |= {"p_demand": 0.0, "q_demand": 0.0}
    first, *others = buses = feeder.load_ids or ("none",)
    return Feeder.build(
        bus_ids=buses,
        bus_names=[f"load.{label}" for label in buses],
        slack_bus=first,
        branch_from=[first] * len(others),
        branch_to=others,
        gen_bus=[first] * len(feeder.gen_ids),
        gen_ids=feeder.gen_ids,
        r=0.0,
        x=0.0,
        **numbers,
    )


@contextmanager
def in_its_words() -> Iterator[None]:
    """Say what the stand-in's buses and lines are, where a message names one that it lacks."""
    try:
        yield
    except InputError as error:
        text = str(error).replace("The feeder has no bus ", "The feeder has no load ")
        before, found, _ = text.partition("The feeder has no line ")
        raise InputError(before + _ONLY * bool(found)) from None


def varied_like(feeder: ThreePhaseFeeder, varied: Feeder) -> Any:
    """The feeder with what a table changed in its stand-in."""
    names = batched_fields(varied)
    if others := [name for name in names if name not in _VARIED]:
        raise InputError(f"The table sets {listing(others)}. {_ONLY}")
    return feeder.replace(**{name: getattr(varied, name) for name in names})
