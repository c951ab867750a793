"""Results as long tables, and files of results that grow by a chunk of scenarios at a time."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ldfjax.io.writing import NUMBERS_AT_A_TIME, append_csv, dump_json, write_json

if TYPE_CHECKING:
    from pandas import DataFrame


class LongTable(NamedTuple):
    """A table with a row for each scenario and each label, kept as arrays until it is needed.

    Attributes:
        batch: the shape of the scenarios.
        levels: the labels of each level by its name: the scenarios in row-major order, then any
            buses, lines or the like. A lone scenario needs no level.
        columns: arrays that broadcast to the batch and that last level. None is left out.
    """

    batch: tuple[int, ...]
    levels: Mapping[str, Sequence[Any]]
    columns: Mapping[str, Any]

    def frame(self, scenarios: slice = slice(None)) -> "DataFrame":
        import pandas as pd

        levels = [*self.levels.values()]
        at: tuple[Any, ...] = ()
        shape = (*self.batch, *map(len, levels[bool(self.batch) :]))
        if self.batch:
            levels[0] = levels[0][scenarios]
            at = np.unravel_index(np.arange(math.prod(self.batch))[scenarios], self.batch)
        indexes = [
            pd.Index(level, name=name) for name, level in zip(self.levels, levels, strict=True)
        ]
        cells = {
            name: np.broadcast_to(_array(column), shape)[at].flatten()
            for name, column in self.columns.items()
            if column is not None
        }
        return pd.DataFrame(
            cells, pd.MultiIndex.from_product(indexes) if levels[1:] else indexes[0]
        )

    def append_to(self, path: Path, *, decimals: int | None = 8) -> None:
        """Add the rows to a CSV file. Rounding leaves no 1e-11, and no -0.0."""
        width = math.prod(map(len, [*self.levels.values()][1:]))
        step = max(1, NUMBERS_AT_A_TIME // max(1, width))
        for start in range(0, max(1, math.prod(self.batch)), step):
            frame = self.frame(slice(start, start + step))
            if decimals is not None:
                frame = frame.assign(**frame.select_dtypes("floating").round(decimals) + 0.0)
            append_csv(frame, path)


class ChunkWriter:
    """A context that gathers a JSON record by chunks of scenarios, and writes it at the end.

    Args:
        directory: an empty one, as from `publish_directory`. With None, it serves only to `dump`.
    """

    name: str  # of the JSON file

    def __init__(self, directory: Path | None) -> None:
        self.directory = directory
        self._shared: Mapping[str, Any] = {}
        self._chunks: list[Mapping[str, Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None and self.directory:
            write_json(self._record(), self.directory / self.name)

    def dump(self, file: Any) -> None:
        """Write the JSON of the scenarios so far to a text stream."""
        dump_json(self._record(), file)

    def _gather(self, shared: Mapping[str, Any], own: Mapping[str, Any]) -> None:
        """Take the members that all chunks share, and those that each scenario has its own of."""
        self._shared = self._shared or shared
        self._chunks.append(own)

    def _record(self) -> dict[str, Any]:
        return {**self._shared, **(_joined(self._chunks) if self._chunks else {})}


def _joined(chunks: Sequence[Any]) -> Any:
    """Arrays and lists end to end, at any depth of some dictionaries."""
    first = chunks[0]
    if first is None or len(chunks) == 1:
        return first
    if isinstance(first, Mapping):
        return {name: _joined([chunk[name] for chunk in chunks]) for name in first}
    return np.concatenate(chunks)


def _array(column: Any) -> Any:
    if isinstance(column, tuple) and not all(isinstance(label, int) for label in column):
        return np.array(column, dtype=object)  # numbers among names stay numbers
    return np.asarray(column)
