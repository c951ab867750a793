"""Saving and loading models, the records of their training, and checkpoints."""

import contextlib
import dataclasses
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from ldfjax.errors import InputError, InputWarning
from ldfjax.files import locked
from ldfjax.network import Feeder
from ldfjax.surrogate.bundle import Arrays, is_bundle, read_bundle, require_free, write_bundle
from ldfjax.surrogate.calibration import Calibration, Design
from ldfjax.surrogate.merit import Wiring
from ldfjax.surrogate.model import Surrogate
from ldfjax.surrogate.step import TrainState
from ldfjax.surrogate.zones import Zones

Directory = str | os.PathLike[str]

MODEL = "model"
_CHECKPOINT = re.compile(r"checkpoint-(\d+)")
_OLD_DRAFT = f".{'[0-9a-f]' * 32}.draft"  # what a kill left while ldfjax 0.1.0 was writing
_RECORD = "scenarios", "infeasible", "seed"
_DESIGN = [field.name for field in dataclasses.fields(Design) if field.name != "zones"]


class Progress(NamedTuple):
    """A point of a learning curve.

    Attributes:
        steps: the steps of descent so far.
        seconds: the time so far, over all sittings.
        done: the share of the budget that is used.
        training_error, validation_error: the `price_error` of some training scenarios, and of the
            validation scenarios.
    """

    steps: int
    seconds: float
    done: float
    training_error: float
    validation_error: float


@dataclass(frozen=True, kw_only=True)
class Run:
    """A model, with the record of its training.

    Attributes:
        model: the trained surrogate.
        history: the learning curve, from before the first step to after the last.
        scenarios: how many distinct training scenarios were labelled.
        infeasible: how many of those had no solution, and were left out.
        seed: the seed of the run.
        test: the user's scenarios that were held out for testing, if there were any.
    """

    model: Surrogate
    history: tuple[Progress, ...] = ()
    scenarios: int = 0
    infeasible: int = 0
    seed: int = 0
    test: Feeder | None = None

    def __repr__(self) -> str:
        steps = self.history[-1].steps if self.history else 0
        return f"Run({self.model.feeder.layout!r}, {steps} steps, {self.scenarios} scenarios)"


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
            write_bundle(path, *_pack(run))


def load(directory: Directory) -> Surrogate:
    """Read a model, of this release or any earlier one.

    Args:
        directory: where `train` or `save` wrote it.

    Returns:
        The model.

    Raises:
        InputError: if there is none, or it is damaged.
    """
    return load_run(directory).model


def load_run(directory: Directory) -> Run:
    """Read a model with its learning curve and its test scenarios.

    Args:
        directory: where `train` or `save` wrote it.

    Returns:
        The run.

    Raises:
        InputError: as `load` does.
    """
    directory = Path(os.path.expanduser(directory))
    if is_bundle(directory / MODEL):
        return _unpack(*read_bundle(directory / MODEL))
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

    def resume(self) -> tuple[Run, TrainState] | None:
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
            run = _unpack(content, arrays)
            state = TrainState.create(run.model)
            leaves = _group(arrays, "optimiser")
            structure = jax.tree.structure(state[1:])
            rest = jax.tree.unflatten(structure, [leaves[str(i)] for i in range(len(leaves))])
            return run, TrainState(run.model, *jax.device_put(rest))
        return None

    def keep(self, run: Run, state: TrainState) -> None:
        if self.directory is None or jax.process_index():
            return
        content, arrays = _pack(run)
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
            write_bundle(self.directory / MODEL, *_pack(run), _checkpoints(self.directory))
            for draft in self.directory.glob(_OLD_DRAFT):
                shutil.rmtree(draft, ignore_errors=True)


def _checkpoints(directory: Path | None) -> dict[Path, int]:
    """With their steps, the newest first. Other programs' directories may have such names too."""
    paths = [] if directory is None else filter(is_bundle, directory.glob("checkpoint-*"))
    steps = {path: int(match[1]) for path in paths if (match := _CHECKPOINT.fullmatch(path.name))}
    return dict(sorted(steps.items(), key=lambda item: -item[1]))


def _pack(run: Run) -> tuple[dict[str, Any], dict[str, Any]]:
    model, design = run.model, run.model.design
    content = {
        "labels": design.zones.layout.labels(),
        "lines": design.zones.lines,
        **{name: getattr(design, name) for name in _DESIGN},
        **{name: getattr(run, name) for name in _RECORD},
    }
    calibration = model.calibration.get_value()
    groups = {
        "feeder": model.feeder.numbers(),
        "calibration": calibration._asdict() | {"wiring": calibration.wiring._asdict()},
        "weights": nnx.to_pure_dict(nnx.state(model, nnx.Param)),
        "test": {} if run.test is None else {n: getattr(run.test, n) for n in model.inputs},
        "history": np.array(run.history, float).reshape(-1, len(Progress._fields)),
    }
    return content, {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(groups)}


def _unpack(content: Mapping[str, Any], arrays: Arrays) -> Run:
    """A field that came after the bundle was written takes its default."""

    def members(names: Any) -> dict[str, Any]:
        given = {name: content[name] for name in names if name in content}
        return {name: tuple(x) if isinstance(x, list) else x for name, x in given.items()}

    history = tuple(Progress(int(steps), *rest) for steps, *rest in arrays.pop("history").tolist())
    arrays = jax.device_put(arrays)
    feeder = Feeder.build(**content["labels"], **_group(arrays, "feeder"))
    design = Design(Zones(feeder.layout, tuple(content["lines"])), **members(_DESIGN))
    known: dict[str, Any] = {
        name: arrays.get(f"calibration.{name}", _group(arrays, f"calibration.{name}"))
        for name in Calibration._fields
    }
    known["wiring"] = Wiring(**known["wiring"])
    model = Surrogate(feeder, design, Calibration(**known))
    for path, weight in nnx.to_flat_state(nnx.state(model, nnx.Param)):
        weight.set_value(arrays[".".join(["weights", *map(str, path)])])

    test = _group(arrays, "test")
    return Run(
        model=model,
        history=history,
        **members(_RECORD),
        test=dataclasses.replace(feeder, **test) if test else None,
    )


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _group(arrays: Arrays, prefix: str) -> dict[str, Any]:
    start = f"{prefix}."
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}
