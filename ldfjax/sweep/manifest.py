"""The file that says what a sweep is, and the names of the files beside it."""

import dataclasses
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from ldfjax.errors import InputError, listing
from ldfjax.io.files import atomic_path
from ldfjax.layer.solution import Solution
from ldfjax.network.fields import FIELDS

FORMAT, VERSION = "ldfjax-sweep", 1
# Parquet readers skip the names that start with an underscore or a dot.
MANIFEST, FEEDER = "_sweep.json", "_feeder.json"
PARTS, DRAFTS = "part-*.parquet", ".*.draft.*"

MOST_SCENARIOS = 2**32  # a scenario's number is folded into its key as 32 bits
ALWAYS_STORED = ("status", "ok", "iterations")
OUTPUTS = tuple(f.name for f in dataclasses.fields(Solution) if f.name not in ALWAYS_STORED)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """Everything that decides the contents of a sweep.

    Attributes:
        inputs: the fields of the feeder that vary, and so are stored with each scenario.
        outputs: the stored fields of the solution, beside status, ok and iterations.
        digest: a hash of the given scenarios, or of the feeder that they are drawn around.
    """

    count: int
    chunk_size: int
    seed: int | None
    smoothing: float
    dtype: str
    inputs: list[str]
    outputs: list[str]
    digest: str

    def __post_init__(self) -> None:
        check_whole("count", self.count, 1, MOST_SCENARIOS)
        check_whole("chunk_size", self.chunk_size, 1, MOST_SCENARIOS)
        if not (set(self.inputs) <= set(FIELDS) and set(self.outputs) <= set(OUTPUTS)):
            raise InputError("It lists columns that a sweep cannot have.")

    @property
    def chunks(self) -> int:
        return -(-self.count // self.chunk_size)

    def span(self, chunk: int) -> range:
        """The numbers of the scenarios in a chunk."""
        return range(self.count)[chunk * self.chunk_size : (chunk + 1) * self.chunk_size]

    def write(self, directory: Path) -> None:
        with atomic_path(directory / MANIFEST, overwrite=True) as draft:
            fields = {"format": FORMAT, "version": VERSION, **vars(self)}
            draft.write_text(json.dumps(fields, indent=1) + "\n", encoding="utf-8")

    @classmethod
    def read(cls, directory: Path) -> "Manifest":
        path = directory / MANIFEST
        if not path.is_file():
            raise InputError(f"{directory} is not a sweep: it has no {MANIFEST}.")
        try:
            fields = json.loads(path.read_text(encoding="utf-8"))
            kind, version = fields["format"], fields["version"]
            if (kind, version) == (FORMAT, VERSION):
                return cls(**{field.name: fields[field.name] for field in dataclasses.fields(cls)})
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is damaged ({type(error).__name__}: {error}).") from None
        raise InputError(
            f"{path} is version {version} of {kind}, but this ldfjax reads version {VERSION} of "
            f"{FORMAT}. A newer ldfjax may read it."
        )


def part_path(directory: Path, chunk: int) -> Path:
    return directory / f"part-{chunk:08d}.parquet"


def finished_chunks(directory: Path) -> list[int]:
    names = (re.fullmatch(r"part-(\d{8,})\.parquet", path.name) for path in directory.iterdir())
    return sorted(int(name[1]) for name in names if name)


def check_whole(name: str, value: Any, least: int, most: int) -> int:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"{name} must be an integer from {least} to {most:,}, not {value!r}.")
    return int(value)


def check_outputs(names: Sequence[str] | None) -> list[str]:
    """The outputs to store, in their usual order."""
    names = OUTPUTS if names is None else [names] if isinstance(names, str) else names
    if unknown := [repr(name) for name in names if name not in OUTPUTS + ALWAYS_STORED]:
        raise InputError(f"A solution has no {listing(unknown)}. It has {listing(OUTPUTS)}.")
    return [name for name in OUTPUTS if name in names]
