"""Saving and loading models, the records of their training, and checkpoints."""

import contextlib
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from ldfjax.errors import InputError, InputWarning
from ldfjax.files import locked
from ldfjax.surrogate.bundle import is_bundle, read_bundle, require_free, write_bundle
from ldfjax.surrogate.model import Surrogate
from ldfjax.surrogate.packing import Run, group, pack, unpack
from ldfjax.surrogate.protocol import Network
from ldfjax.surrogate.step import TrainState

Directory = str | os.PathLike[str]

MODEL = "model"
_CHECKPOINT = re.compile(r"checkpoint-(\d+)")
_OLD_DRAFT = f".{'[0-9a-f]' * 32}.draft"  # what a kill left while ldfjax 0.1.0 was writing


def save(model: Surrogate | Run, directory: Directory, *, overwrite: bool = False) -> None:
    """Write a model to `directory`/model, whole or not at all. Of many processes, the first writes.

    Args:
        model: a surrogate, or a run with its learning curve and test scenarios.
        directory: it is made if need be. Other files there stay as they are, at any depth.
        overwrite: whether to replace a model that is there.

    Raises:
        InputError: if the place is taken, another run is writing there, or the files that were
            written do not read back.
    """
    run = model if isinstance(model, Run) else Run(model=model)
    if jax.process_index() == 0:
        path = Path(os.path.expanduser(directory)) / MODEL
        with locked(path.parent):
            require_free(path, overwrite=overwrite)
            write_bundle(path, *pack(run))


def load(directory: Directory, *, network: Network | None = None) -> Surrogate:
    """Read a model, of this release or any earlier one.

    Args:
        directory: where `train` or `save` wrote it.
        network: if the model's is your own, one built like it. A copy gets the saved state.

    Returns:
        The model.

    Raises:
        InputError: if there is none, it is damaged, or `network` does not fit it.
    """
    return load_run(directory, network=network).model


def load_run(directory: Directory, *, network: Network | None = None) -> Run:
    """Read a model with its learning curve and its test scenarios.

    Args:
        directory: where `train` or `save` wrote it.
        network: if the model's is your own, one built like it. A copy gets the saved state.

    Returns:
        The run.

    Raises:
        InputError: as `load` does.
    """
    directory = Path(os.path.expanduser(directory))
    if is_bundle(directory / MODEL):
        return unpack(*read_bundle(directory / MODEL), network)
    if _checkpoints(directory):
        raise InputError(f"The training in {directory} has not finished. Run it again to resume.")
    raise InputError(f"{directory} holds no surrogate. `ldfjax train FEEDER --out DIR` makes one.")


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
                require_free(self.directory / MODEL, overwrite=self.overwrite)
            yield

    def resume(self, network: Network | None) -> tuple[Run, TrainState] | None:
        """The newest sound checkpoint. One of other settings is refused, or else overwritten."""
        for path in _checkpoints(self.directory):
            try:
                content, arrays = read_bundle(path)
            except InputError as error:
                warnings.warn(f"Skipping a checkpoint. {error}", InputWarning, stacklevel=3)
                continue
            saved = content["settings"]
            names = self.settings | saved
            if other := [name for name in names if saved.get(name) != self.settings.get(name)]:
                if self.overwrite:
                    return None
                raise InputError(
                    f"{self.directory} holds an unfinished run with other {' and '.join(other)}. "
                    "Repeat its arguments to resume it, choose another place, or ask to overwrite "
                    "it (--overwrite, or overwrite=True)."
                )
            run = unpack(content, arrays, network)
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
        write_bundle(path, content | {"settings": self.settings}, arrays, stale)

    def finish(self, run: Run) -> None:
        """Put the model in the place of the checkpoints, in one step."""
        if self.directory is not None and jax.process_index() == 0:
            require_free(self.directory / MODEL, overwrite=self.overwrite)
            write_bundle(self.directory / MODEL, *pack(run), _checkpoints(self.directory))
            for draft in self.directory.glob(_OLD_DRAFT):
                shutil.rmtree(draft, ignore_errors=True)


def _checkpoints(directory: Path | None) -> dict[Path, int]:
    """With their steps, the newest first. Other programs' directories may have such names too."""
    paths = [] if directory is None else filter(is_bundle, directory.glob("checkpoint-*"))
    steps = {path: int(match[1]) for path in paths if (match := _CHECKPOINT.fullmatch(path.name))}
    return dict(sorted(steps.items(), key=lambda item: -item[1]))
