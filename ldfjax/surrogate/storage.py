"""Saving and loading models, the records of their training, and checkpoints."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ldfjax.errors import InputError, InputWarning
from ldfjax.files import locked, publish_directory, refuse_to_overwrite
from ldfjax.network import Feeder
from ldfjax.surrogate.bundle import (
    MANIFEST,
    Arrays,
    is_bundle,
    own_files,
    read_arrays,
    read_bundle,
    require_free,
    write_arrays,
    write_bundle,
)
from ldfjax.surrogate.data import Data
from ldfjax.surrogate.model import Surrogate, task_of
from ldfjax.surrogate.packing import Run, group, pack, stored_feeder, stored_test, unpack, with_test
from ldfjax.surrogate.protocol import Network
from ldfjax.surrogate.step import TrainState

Directory = str | os.PathLike[str]

MODEL, HELD_OUT = "model", "held-out.npz"
_CHECKPOINT = re.compile(r"checkpoint-(\d+)")


def save(model: Surrogate | Run, directory: Directory, *, overwrite: bool = False) -> None:
    """Write a model to `directory`/model. Of many processes, the first writes.

    That folder holds none of your scenarios, so it can be passed on. A run's test scenarios go
    beside it, in held-out.npz.

    Args:
        model: a surrogate, or a run with its learning curve and test scenarios.
        directory: it is made if need be. Other files there stay as they are, at any depth.
        overwrite: whether to replace a model that is there.

    Raises:
        InputError: if the place is taken, or another run is writing there.
    """
    run = model if isinstance(model, Run) else Run(model=model)
    if jax.process_index() == 0:
        directory = Path(os.path.expanduser(directory))
        with locked(directory):
            _require_room(directory, overwrite)
            _publish_model(directory, run)


def load(directory: Directory, *, network: Network | None = None) -> Surrogate:
    """Read a model, of this release or any earlier one.

    Args:
        directory: where `train` or `save` wrote it, or a copy of the folder "model" there.
        network: if the model's is your own, one built like it. A copy gets the saved state.

    Returns:
        The model.

    Raises:
        InputError: if there is none, it is damaged, or `network` does not fit it.
    """
    return unpack(*read_bundle(_find(directory)), network).model


def load_run(directory: Directory, *, network: Network | None = None) -> Run:
    """Read a model with its learning curve and its test scenarios.

    Args:
        directory: where `train` or `save` wrote it, or a copy of the folder "model" there.
        network: if the model's is your own, one built like it. A copy gets the saved state.

    Returns:
        The run.

    Raises:
        InputError: as `load` does, and if the test scenarios beside the model have changed.
    """
    content, arrays = read_bundle(path := _find(directory))
    run, held_out = unpack(content, arrays, network), path.parent / HELD_OUT
    if content["held_out"] and path.name == MODEL and held_out.exists():
        return with_test(run, read_arrays(held_out, content["held_out"]))
    return run


class Checkpoints:
    """The last two states of an unfinished run. With no directory, nothing is kept."""

    def __init__(
        self, directory: Directory | None, settings: Mapping[str, Any], *, overwrite: bool
    ) -> None:
        self.directory = None if directory is None else Path(os.path.expanduser(directory))
        self.settings, self.overwrite = dict(settings), overwrite

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out of the directory, and refuse to replace its model unasked."""
        with contextlib.ExitStack() as stack:
            if self.directory is not None and jax.process_index() == 0:
                stack.enter_context(locked(self.directory))
            if self.directory is not None:
                _require_room(self.directory, self.overwrite)
            yield

    def resume(self, data: Data, network: Network | None) -> tuple[Run, TrainState] | None:
        """The newest sound checkpoint. One of other settings is refused, or else overwritten."""
        for path in _checkpoints(self.directory):
            try:
                content, arrays = read_bundle(path)
            except InputError as error:
                warnings.warn(f"Skipping a checkpoint. {error}", InputWarning, stacklevel=3)
                continue
            saved = content["settings"]
            if content["shunts_in_demand"]:  # then even an equal hash is of other scenarios
                same = _saw_the_same(content, arrays, data)
                saved["scenarios"] = self.settings["scenarios"] if same else None
            names = self.settings | saved
            if other := [name for name in names if saved.get(name) != self.settings.get(name)]:
                if self.overwrite:
                    return None
                raise InputError(
                    f"{self.directory} holds an unfinished run with other {' and '.join(other)}. "
                    "Repeat its arguments to resume it, choose another place, or ask to overwrite "
                    "it (--overwrite, or overwrite=True)."
                )
            run = with_test(unpack(content, arrays, network), data.test)
            state = TrainState.create(run.model)
            leaves = group(arrays, "optimiser")
            structure = jax.tree.structure(state[1:])
            rest = jax.tree.unflatten(structure, [leaves[str(i)] for i in range(len(leaves))])
            return run, TrainState(run.model, *jax.device_put(rest))
        return None

    def keep(self, run: Run, state: TrainState) -> None:
        if self.directory is None or jax.process_index():
            return
        content, arrays = pack(run)
        arrays |= {f"optimiser.{i}": leaf for i, leaf in enumerate(jax.tree.leaves(state[1:]))}
        steps = int(state.steps)
        path, found = self.directory / f"checkpoint-{steps}", _checkpoints(self.directory)
        # Any that seem newer are damaged, or of an overwritten run.
        last = next((other for other, taken in found.items() if taken < steps), None)
        stale = [other for other in found if other not in (path, last)]
        require_free(path, overwrite=True)
        with publish_directory(self.directory, _files_of([path, *stale]), overwrite=True) as draft:
            write_bundle(draft / path.name, content | {"settings": self.settings}, arrays)

    def finish(self, run: Run) -> None:
        """Put the model in the place of the checkpoints."""
        if self.directory is not None and jax.process_index() == 0:
            _require_room(self.directory, self.overwrite)
            _publish_model(self.directory, run, _checkpoints(self.directory))


def _saw_the_same(content: Mapping[str, Any], arrays: Arrays, data: Data) -> bool:
    feeder, test = stored_feeder(content, arrays), stored_test(content, arrays)
    as_written = Feeder.build(**content["labels"], **group(arrays, "feeder"))
    return data.were_those_of(feeder, as_written, test, content["settings"]["scenarios"])


def _find(directory: Directory) -> Path:
    directory = Path(os.path.expanduser(directory))
    if is_bundle(directory / MODEL):
        return directory / MODEL
    if _checkpoints(directory) or _CHECKPOINT.fullmatch(directory.name):
        raise InputError(f"The training in {directory} has not finished. Run it again to resume.")
    if (directory / MANIFEST).exists() and is_bundle(directory):
        return directory
    raise InputError(f"{directory} holds no surrogate. `ldfjax train FEEDER --out DIR` makes one.")


def _require_room(directory: Path, overwrite: bool) -> None:
    require_free(directory / MODEL, overwrite=overwrite)
    if not overwrite:
        refuse_to_overwrite(directory / HELD_OUT)


def _publish_model(directory: Path, run: Run, checkpoints: Iterable[Path] = ()) -> None:
    """Its manifest has the hash of its test scenarios, so it is never paired with others."""
    content, arrays = pack(run)
    old = [*_files_of([directory / MODEL, *checkpoints]), HELD_OUT]
    with publish_directory(directory, old, overwrite=True) as draft:
        if run.test is not None:
            rows = {name: np.asarray(getattr(run.test, name)) for name in task_of(run.model).free}
            content["held_out"] = write_arrays(draft / HELD_OUT, rows)
        write_bundle(draft / MODEL, content, arrays)


def _files_of(bundles: Iterable[Path]) -> list[str]:
    return [f"{bundle.name}/{name}" for bundle in bundles for name in own_files(bundle)]


def _checkpoints(directory: Path | None) -> dict[Path, int]:
    """With their steps, the newest first. Other programs' directories may have such names too."""
    paths = [] if directory is None else filter(is_bundle, directory.glob("checkpoint-*"))
    steps = {path: int(match[1]) for path in paths if (match := _CHECKPOINT.fullmatch(path.name))}
    return dict(sorted(steps.items(), key=lambda item: -item[1]))
