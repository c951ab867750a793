"""The file that says what a sweep is, and the names of the files beside it."""

import dataclasses
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, get_args

from ldfjax.errors import InputError, listing
from ldfjax.files import formats
from ldfjax.layer import Model, Solution, ThreePhaseSolution
from ldfjax.network import ThreePhaseFeeder
from ldfjax.network.fields import FIELDS
from ldfjax.network.three_phase.fields import FIELDS as PHASE_FIELDS

# Parquet readers skip the names that start with an underscore or a dot.
MANIFEST, FEEDER, FIGURE = "_sweep.json", "_feeder.json", "_prices.png"

MOST_SCENARIOS = 2**32  # a scenario's number is folded into its key as 32 bits
ALWAYS_STORED = ("status", "ok", "iterations")
SETTINGS = "tap", "capacitor_state"  # which a three-phase solution repeats from its feeder
_NO_OUTPUTS = (*ALWAYS_STORED, *SETTINGS, "model", "iterate")
OUTPUTS, PHASE_OUTPUTS = (
    tuple(field.name for field in dataclasses.fields(kind) if field.name not in _NO_OUTPUTS)
    for kind in (Solution, ThreePhaseSolution)
)
# The cost's derivative by each of these is the multiplier of a constraint.
CONSTRAINED = (
    *("p_demand", "q_demand", "flow_limit", "v_min", "v_max", "v_slack"),
    *("p_min", "p_max", "q_min", "q_max", "s_max"),
)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """Everything that decides the contents of a sweep.

    Attributes:
        inputs: the fields of the feeder that vary, and so are stored with each scenario.
        outputs: the stored fields of the solution, beside status, ok and iterations.
        multipliers: the fields by which the derivative of the cost is stored.
        digest: a hash of the given scenarios, or of the feeder that they are drawn around.
        stamp: what marks a part as one of this sweep's. Those begun in version 1 have none.
        shunts_in_demand: whether it was begun before version 3, so that its files hold the numbers
            that `files.old_feeders` describes.
    """

    count: int
    chunk_size: int
    seed: int | None
    model: Model
    smoothing: float
    dtype: str
    inputs: list[str]
    outputs: list[str]
    multipliers: list[str]
    digest: str
    stamp: str | None
    shunts_in_demand: bool = False

    def __post_init__(self) -> None:
        check_whole("count", self.count, 1, MOST_SCENARIOS)
        check_whole("chunk_size", self.chunk_size, 1, MOST_SCENARIOS)
        if self.model not in get_args(Model):
            raise InputError(f'model must be "linear" or "ac", not {self.model!r}.')
        if not any(
            {*self.inputs, *self.multipliers} <= fields and set(self.outputs) <= set(outputs)
            for fields, outputs in [(set(FIELDS), OUTPUTS), (set(PHASE_FIELDS), PHASE_OUTPUTS)]
        ):
            raise InputError("It lists columns that a sweep cannot have.")

    @property
    def chunks(self) -> int:
        return -(-self.count // self.chunk_size)

    def span(self, chunk: int) -> range:
        """The numbers of the scenarios in a chunk."""
        return range(self.count)[chunk * self.chunk_size : (chunk + 1) * self.chunk_size]

    def to_json(self) -> str:
        return json.dumps(formats.SWEEP.stamp(vars(self)), indent=1) + "\n"

    @classmethod
    def read(cls, directory: Path) -> "Manifest":
        if not os.path.isfile(path := directory / MANIFEST):
            raise InputError(f"{directory} is not a sweep: it has no {MANIFEST}.")
        fields = formats.SWEEP.read(path)
        try:
            return cls(**{field.name: fields[field.name] for field in dataclasses.fields(cls)})
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is damaged ({type(error).__name__}: {error}).") from None


def multiplier_column(field: str) -> str:
    return f"cost_by_{field}"


def part_path(directory: Path, chunk: int) -> Path:
    return directory / f"part-{chunk:08d}.parquet"


def finished_chunks(directory: Path) -> list[int]:
    names = (re.fullmatch(r"part-(\d{8,})\.parquet", name) for name in os.listdir(directory))
    return sorted(int(name[1]) for name in names if name and (directory / name[0]).exists())


def check_whole(name: str, value: Any, least: int, most: int) -> int:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"{name} must be an integer from {least} to {most:,}, not {value!r}.")
    return int(value)


def outputs_of(feeder: object) -> tuple[str, ...]:
    return PHASE_OUTPUTS if isinstance(feeder, ThreePhaseFeeder) else OUTPUTS


def check_outputs(
    feeder: object, names: Sequence[str] | None, constant: Sequence[str]
) -> list[str]:
    """The outputs to store, in their usual order. By default, all that are not `constant`."""
    outputs = outputs_of(feeder)
    if names is None:
        return [name for name in outputs if name not in constant]
    names = [names] if isinstance(names, str) else names
    always = ALWAYS_STORED + SETTINGS * isinstance(feeder, ThreePhaseFeeder)
    if unknown := [repr(name) for name in names if name not in outputs + always]:
        known = listing(outputs, len(outputs))
        raise InputError(f"A solution has no {listing(unknown)}. It has {known}.")
    return [name for name in outputs if name in names]
