"""Reading a sweep back as feeders and solutions, a chunk at a time."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ldfjax.errors import InputError
from ldfjax.io import load as load_feeder
from ldfjax.layer import Solution, ThreePhaseSolution
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.batches import AnyFeeder
from ldfjax.sweep import old_parts
from ldfjax.sweep.manifest import (
    ALWAYS_STORED,
    FEEDER,
    SETTINGS,
    Manifest,
    finished_chunks,
    multiplier_column,
    outputs_of,
)
from ldfjax.sweep.parts import Columns, column_names, read_part

_CHUNKS_MIXED = 4  # at a time, when shuffling
Pair = tuple[Any, Any]  # a batched feeder of either kind, and its solution


def load(directory: str | os.PathLike[str], *, partial: bool = False) -> "Store":
    """Open a sweep, of this release or any earlier one.

    Args:
        directory: where `run` wrote it.
        partial: whether to open what there is of an unfinished one.

    Returns:
        The store. Each file is checked against the sweep's manifest when it is read.

    Raises:
        InputError: if there is no sweep, or it is damaged or unfinished.
    """
    store = Store(Path(os.path.expanduser(directory)))
    if len(store) < store.manifest.count and not partial:
        raise InputError(
            f"The sweep in {directory} is unfinished, with {len(store):,} of "
            f"{store.manifest.count:,} scenarios. Run it again to finish it."
        )
    return store


class Store:
    """A sweep on disk. Open one with `load`.

    Its methods give pairs of a batched feeder and its solution, in which the outputs that the
    sweep left out are None.

    Args:
        directory: where the sweep is.

    Attributes:
        feeder: the single scenario that holds all that they share.
        manifest: the sweep's settings, such as `count`, `model`, `inputs` and `outputs`.
        inputs: the fields of the feeder that differ between the scenarios.
        finished: the numbers of the chunks that have a file.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.manifest = Manifest.read(directory)
        self.feeder = load_feeder(directory / FEEDER)
        self.inputs = self.manifest.inputs
        if self.manifest.shunts_in_demand:
            self.inputs = old_parts.varying(self.inputs)
        self.finished = [chunk for chunk in finished_chunks(directory) if self.manifest.span(chunk)]

    def __len__(self) -> int:
        return sum(len(self.manifest.span(chunk)) for chunk in self.finished)

    def __repr__(self) -> str:
        return f"Store({str(self.directory)!r}, {len(self):,} scenarios, {self.feeder.layout!r})"

    def chunks(self) -> Iterator[Pair]:
        """All scenarios in order, failed ones included, a file at a time.

        Returns:
            An iterator over pairs of a batched feeder and its solution.
        """
        for chunk in self.finished:
            yield self._pair(self.columns(chunk))

    def read(self, start: int = 0, stop: int | None = None) -> Pair:
        """A range of scenarios, failed ones included, all in memory.

        Args:
            start: the number of the first, counted from 0.
            stop: the number after the last. By default, the end.

        Returns:
            A batched feeder and its solution.
        """
        wanted = range(self.manifest.count)[start:stop]
        if not wanted:
            raise InputError(f"A sweep of {self.manifest.count:,} has none in [{start}:{stop}].")
        size = self.manifest.chunk_size
        first, last = wanted[0] // size, wanted[-1] // size
        if not set(range(first, last + 1)) <= set(self.finished):
            raise InputError(f"The sweep has not yet solved all of [{start}:{stop}].")
        columns = _joined([self.columns(chunk) for chunk in range(first, last + 1)])
        return self._pair(_rows(columns, np.asarray(wanted) - first * size))

    def batches(self, size: int, *, seed: int = 0) -> Iterator[Pair]:
        """Shuffled batches of the scenarios that solved, for training: epoch after epoch, for ever.

        It holds a few chunks in memory at a time, taken in a random order.

        Args:
            size: the number of scenarios in a batch.
            seed: of the order.

        Returns:
            An endless iterator over pairs of a batched feeder and its solution.
        """
        if size < 1:
            raise InputError(f"A batch needs at least one scenario, not {size}.")
        rng = np.random.default_rng(seed)
        waiting: list[Columns] = []
        while True:
            order, solved = rng.permutation(self.finished), 0
            for at in range(0, len(order), _CHUNKS_MIXED):
                fresh = _joined([self.columns(chunk) for chunk in order[at : at + _CHUNKS_MIXED]])
                solved += fresh["ok"].sum()
                pool = _joined(
                    [*waiting, _rows(fresh, rng.permutation(np.flatnonzero(fresh["ok"])))]
                )
                whole = len(pool["ok"]) // size * size
                for start in range(0, whole, size):
                    yield self._pair(_rows(pool, slice(start, start + size)))
                waiting = [_rows(pool, slice(whole, None))]
            if not solved:
                raise InputError(f"No scenario of the sweep in {self.directory} has a solution.")

    def columns(self, chunk: int, names: Sequence[str] | None = None) -> Columns:
        """The columns of one file.

        Args:
            chunk: one of `finished`.
            names: the columns to read. By default, the inputs, outputs and multipliers.

        Returns:
            NumPy arrays by name, with a row per scenario. Those of an earlier release are brought
            to the meaning that they have today.
        """
        manifest = self.manifest
        slopes = map(multiplier_column, manifest.multipliers)
        stored = [*manifest.inputs, *manifest.outputs, *ALWAYS_STORED, *slopes]
        if not manifest.shunts_in_demand:
            return read_part(self.directory, manifest, chunk, names or stored)
        others = [name for name in names or () if name not in self.inputs]
        old = read_part(self.directory, manifest, chunk, [*dict.fromkeys(stored + others)])
        columns = old_parts.upgraded(self.feeder, old)
        return {name: columns[name] for name in names or columns}

    def _pair(self, columns: Columns) -> Pair:
        manifest = self.manifest
        constant = constant_outputs(self.feeder, manifest.inputs, manifest.model)
        implied = {
            name: columns[like] if like == "ok" else 0 * abs(columns[like])  # NaN where it failed
            for name, like in constant.items()
            if like in columns
        }
        arrays = jax.device_put(implied | columns)
        names = outputs_of(self.feeder) + ALWAYS_STORED
        fields: dict[str, Any] = {name: arrays.get(name) for name in names}
        feeder = self.feeder.replace(**{name: arrays[name] for name in self.inputs})
        if isinstance(feeder, Feeder):
            return feeder, Solution(**fields, model=manifest.model)
        used = {x: np.where(columns["ok"][:, None], getattr(feeder, x), np.nan) for x in SETTINGS}
        return feeder, ThreePhaseSolution(**fields | jax.device_put(used) | {"iterate": None})


def constant_outputs(feeder: AnyFeeder, inputs: Sequence[str], model: str) -> dict[str, str]:
    """The outputs that need no storing, each with the one that gives it its shape.

    They are zero, but for `is_global`: a linear program's optimum is always proven.
    """
    constant: dict[str, str] = {}
    if not has_losses(model):
        constant |= {"losses": "cost", "flow_price_to": "flow_price", "is_global": "ok"}
    if "s_max" not in inputs and np.isinf(np.asarray(feeder.s_max)).all():
        constant |= {"s_price": "p_gen"}
    for kind, like in [("voltage", "voltage"), ("flow", "p_flow")]:
        if not _may_be_soft(feeder, kind, inputs):
            constant |= {f"{kind}_violation": like}
    return constant


def _may_be_soft(feeder: AnyFeeder, kind: str, inputs: Sequence[str]) -> bool:
    if isinstance(feeder, Feeder):
        return kind in feeder.layout.soft_limits
    return (name := f"{kind}_penalty") in inputs or bool(np.isfinite(getattr(feeder, name)).any())


def read_inputs(store: Store, stride: int = 1, dtype: Any = np.float32) -> tuple[Columns, Any]:
    """The fields that vary in every `stride`th scenario, and their weights if there are any."""
    names = [*store.inputs]
    if store.finished and "weight" in column_names(store.directory, store.finished[0]):
        names.append("weight")

    def thinned(chunk: int) -> Columns:
        rows = slice(-store.manifest.span(chunk).start % stride, None, stride)
        return {name: x[rows].astype(dtype) for name, x in store.columns(chunk, names).items()}

    columns = _joined([thinned(chunk) for chunk in store.finished])
    return columns, columns.pop("weight", None)


def _joined(pieces: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _rows(columns: Columns, index: Any) -> Columns:
    return {name: values[index] for name, values in columns.items()}
