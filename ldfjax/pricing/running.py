"""Working through scenarios in chunks, and statistics that need no chunk to be kept."""

import tempfile
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from ldfjax.network.batches import AnyFeeder, Kind, chunks, take

Arrays = TypeVar("Arrays")

_MOST_NUMBERS = 2**21  # of a sample, in memory at once
BUSES_AT_A_TIME = 2**16  # over all the scenarios of a chunk


def in_chunks(
    function: Callable[[Kind], Arrays], feeder: Kind
) -> Iterator[tuple[slice, Kind, Arrays]]:
    """For each chunk: which scenarios it holds, their feeder, and `function` of it in NumPy."""
    for start, length, chunk in chunks(feeder, max(1, BUSES_AT_A_TIME // len(feeder.bus_ids))):
        found = jax.device_get(function(chunk))
        if feeder.batch_shape:
            chunk = take(chunk, np.arange(length))
            found = jax.tree.map(itemgetter(slice(length)), found)
        yield slice(start, start + length), chunk, found


def with_batch_axis(feeder: AnyFeeder, found: Arrays) -> Arrays:
    """Treat the results of a lone scenario as a batch of one."""
    return found if feeder.batch_shape else jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)


class Mean(Generic[Arrays]):
    """The mean of a pytree of arrays over their first axis, leaving out the scenarios that failed.

    >>> mean = Mean()
    >>> mean.add(np.array([1.0, np.nan]), ok=np.array([True, False]), weights=np.array([3, 1]))
    >>> mean.add(np.array([5.0]), ok=np.array([True]), weights=np.array([1]))
    >>> print(mean.weighted(), mean.plain())
    2.0 3.0
    """

    def __init__(self) -> None:
        self._sums: Any = None
        self._weights = np.zeros(2)

    def add(self, values: Arrays, ok: NDArray[np.bool_], weights: NDArray[Any]) -> None:
        both = np.stack([weights[ok], np.ones(ok.sum())])
        sums = jax.tree.map(lambda leaf: np.tensordot(both, leaf[ok], axes=1), values)
        self._sums = sums if self._sums is None else jax.tree.map(np.add, self._sums, sums)
        self._weights += both.sum(axis=1)

    def weighted(self) -> Arrays:
        """The weighted mean, or the plain one if the scenarios that were solved weigh nothing."""
        return self._row(0) if self._weights[0] else self.plain()

    def plain(self) -> Arrays:
        return self._row(1)

    def _row(self, row: int) -> Arrays:
        return jax.tree.map(lambda sums: sums[row] / self._weights[row], self._sums)


def joined(chunks: list[Arrays]) -> Arrays:
    """Join pytrees of arrays along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)


class Sample:
    """A table that comes a few rows at a time, and is read a few columns at a time.

    A quantile needs every row, so they wait in a temporary file.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._heights: list[int] = []
        self._width = 0

    def add(self, rows: Any) -> None:
        self._file.write(np.asarray(rows, np.float64).tobytes(order="F"))
        self._heights.append(len(rows))
        self._width = rows.shape[1]

    def columns(self) -> Iterator[NDArray[np.float64]]:
        """Yield blocks of whole columns, from left to right."""
        step = max(1, _MOST_NUMBERS // max(1, sum(self._heights)))
        starts = np.cumsum([0, *self._heights[:-1]]) * self._width
        for first in range(0, self._width, step):
            count, parts = min(step, self._width - first), []
            for start, height in zip(starts, self._heights, strict=True):
                self._file.seek(8 * (start + first * height))
                numbers = np.frombuffer(self._file.read(8 * count * height))
                parts.append(numbers.reshape(count, height).T)
            yield np.concatenate(parts)

    def close(self) -> None:
        self._file.close()
