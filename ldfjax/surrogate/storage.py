"""Saving and loading models, the records of their training, and checkpoints."""

import dataclasses
import os
import re
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from ldfjax.errors import InputError, InputWarning
from ldfjax.network import Feeder
from ldfjax.network.layout import Layout
from ldfjax.surrogate.bundle import Arrays, read_bundle, require_free, write_bundle
from ldfjax.surrogate.calibration import Calibration, Design
from ldfjax.surrogate.merit import Wiring
from ldfjax.surrogate.model import Surrogate
from ldfjax.surrogate.step import TrainState
from ldfjax.surrogate.zones import Zones

Directory = str | os.PathLike[str]

MODEL = "model"
_CHECKPOINT = re.compile(r"checkpoint-(\d+)")


class Progress(NamedTuple):
    """A point of a learning curve. The errors are those of `price_error`."""

    steps: int
    seconds: float
    done: float  # the share of the budget that is used
    training_error: float
    validation_error: float


@dataclass(frozen=True, kw_only=True)
class Run:
    """A model, with the record of its training.

    Attributes:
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
    """Write a model, or a whole run, to `directory`/model. Of many processes, the first writes."""
    run = model if isinstance(model, Run) else Run(model=model)
    if jax.process_index() == 0:
        write_bundle(Path(directory) / MODEL, *_pack(run), overwrite=overwrite)


def load(directory: Directory) -> Surrogate:
    """The model that `train` or `save` wrote to `directory`."""
    return load_run(directory).model


def load_run(directory: Directory) -> Run:
    """The model in `directory` with its learning curve and its test scenarios."""
    directory = Path(directory)
    if (directory / MODEL).exists():
        return _unpack(*read_bundle(directory / MODEL))
    if _checkpoints(directory):
        raise InputError(f"The training in {directory} has not finished. Run it again to resume.")
    raise InputError(f"{directory} holds no surrogate. `ldfjax train FEEDER --out DIR` makes one.")


class Checkpoints:
    """The last two states of an unfinished run. With no directory, nothing is kept."""

    def __init__(
        self, directory: Directory | None, settings: Mapping[str, Any], *, overwrite: bool
    ) -> None:
        self.directory = None if directory is None else Path(directory)
        self.settings, self.overwrite = dict(settings), overwrite
        if self.directory is not None:
            require_free(self.directory / MODEL, overwrite=overwrite)

    def resume(self) -> tuple[Run, TrainState] | None:
        """The newest sound checkpoint. One of other settings is refused, or else overwritten."""
        for path in _checkpoints(self.directory):
            try:
                content, arrays = read_bundle(path)
            except InputError as error:
                warnings.warn(f"Skipping a checkpoint. {error}", InputWarning, stacklevel=3)
                continue
            saved = content["settings"]
            if other := [name for name, value in self.settings.items() if saved.get(name) != value]:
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
        path = self.directory / f"checkpoint-{steps}"
        write_bundle(path, content | {"settings": self.settings}, arrays, overwrite=True)
        found = _checkpoints(self.directory)
        at = found.index(path)  # any that seem newer are damaged, or of an overwritten run
        self._remove(found[:at] + found[at + 2 :])

    def finish(self, run: Run) -> None:
        if self.directory is not None and jax.process_index() == 0:
            save(run, self.directory, overwrite=self.overwrite)
            abandoned = self.directory.glob(f".{'[0-9a-f]' * 32}.draft")  # by a kill while writing
            self._remove([*_checkpoints(self.directory), *abandoned])

    def _remove(self, paths: list[Path]) -> None:
        for path in paths:
            shutil.rmtree(path, ignore_errors=True)


def _checkpoints(directory: Path | None) -> list[Path]:
    """The newest first. Other programs' directories of the same name have no arrays/."""
    paths = [] if directory is None else [p.parent for p in directory.glob("checkpoint-*/arrays")]
    steps = {path: int(match[1]) for path in paths if (match := _CHECKPOINT.fullmatch(path.name))}
    return sorted(steps, key=steps.__getitem__, reverse=True)


def _pack(run: Run) -> tuple[dict[str, Any], dict[str, Any]]:
    model, design = run.model, run.model.design
    content = {
        "labels": design.zones.layout.labels(),
        "lines": design.zones.lines,
        **{name: getattr(design, name) for name in ("buses", "inputs", "shed_price", "hidden")},
        **{name: getattr(run, name) for name in ("scenarios", "infeasible", "seed")},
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
    history = tuple(Progress(int(steps), *rest) for steps, *rest in arrays.pop("history").tolist())
    arrays = jax.device_put(arrays)
    layout = Layout.build(**content["labels"])
    feeder = Feeder(layout=layout, **_group(arrays, "feeder"))
    design = Design(
        Zones(layout, tuple(content["lines"])),
        tuple(content["buses"]),
        tuple(content["inputs"]),
        content["shed_price"],
        tuple(content["hidden"]),
    )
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
        **{name: content[name] for name in ("scenarios", "infeasible", "seed")},
        test=dataclasses.replace(feeder, **test) if test else None,
    )


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _group(arrays: Arrays, prefix: str) -> dict[str, Any]:
    start = f"{prefix}."
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}
