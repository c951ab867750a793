"""Starting a sweep in a directory, or making sure that the one found there is the same."""

import dataclasses
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import jax
import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.files import formats, locked, publish_directory
from ldfjax.io import save
from ldfjax.parallel import agree
from ldfjax.sweep.manifest import FEEDER, MANIFEST, Manifest, finished_chunks, part_path
from ldfjax.sweep.sources import Source
from ldfjax.sweep.store import Store, constant_outputs

_OLD_DRAFT = re.compile(r"\.[0-9a-f]{32}\.draft\.\w+")  # what a killed run of 0.1.0 left


@contextmanager
def start_or_resume(
    directory: Path, wanted: Manifest, source: Source, overwrite: bool
) -> Iterator[Store]:
    """Yield what there is of the sweep. Process 0 keeps other runs out until the block ends."""
    with ExitStack() as stack:
        ready = False
        try:
            if jax.process_index() == 0:
                stack.enter_context(locked(directory))
                _prepare(directory, wanted, source, overwrite)
                ready = True
        except OSError as error:
            raise InputError(f"Cannot write to {directory}: {error.strerror or error}.") from error
        finally:
            ready = agree(ready)  # after a failure too, or the others would wait for ever
        if not ready:
            raise InputError(f"Process 0 could not start a sweep in {directory}, and says why.")
        yield Store(directory)


def _prepare(directory: Path, wanted: Manifest, source: Source, overwrite: bool) -> None:
    names = os.listdir(directory)
    if MANIFEST not in names and any(name[0] not in "._" for name in names):
        raise InputError(f"{directory} holds other files, but a sweep needs a directory to itself.")
    if overwrite or MANIFEST not in names:
        parts = [part_path(directory, chunk).name for chunk in finished_chunks(directory)]
        with publish_directory(directory, parts, overwrite=overwrite) as draft:
            save(source.feeder, draft / FEEDER)
            (draft / MANIFEST).write_text(wanted.to_json(), encoding="utf-8")
    elif differences := _differences(Store(directory), wanted, source):
        raise InputError(
            f"{directory} holds a sweep that differs in its {listing(differences)}. Choose another "
            "place, or ask to overwrite it (--overwrite, or overwrite=True)."
        )
    for name in filter(_OLD_DRAFT.fullmatch, names):
        (directory / name).unlink()


def _differences(store: Store, wanted: Manifest, source: Source) -> list[str]:
    found = store.manifest
    settings = ["count", "seed", "model", "smoothing", "dtype", "inputs", "outputs", "multipliers"]
    if not found.stamp:  # a draw that builds a whole feeder now returns the later fields too
        constant = constant_outputs(store.feeder, found.inputs, found.model)
        wanted = dataclasses.replace(
            wanted,
            inputs=[name for name in wanted.inputs if name in formats.FIRST_NUMBERS],
            outputs=[name for name in wanted.outputs if name not in constant],
        )
    if differences := [name for name in settings if getattr(wanted, name) != getattr(found, name)]:
        return differences
    if wanted.digest != found.digest:
        return ["scenarios" if found.seed is None else "feeder"]
    # A draw function has no digest, so see whether it still makes what is stored. Without stamps,
    # that is also the only way to tell a part of another sweep.
    for at, chunk in enumerate(store.finished):
        store.columns(chunk, ["scenario"])
        if (at == 0 or not found.stamp) and not _holds(store, chunk, source):
            return [f"scenarios (in {part_path(store.directory, chunk).name})"]
    return []


def _holds(store: Store, chunk: int, source: Source) -> bool:
    stored = store.columns(chunk, store.manifest.inputs)
    made = jax.device_get(source.take(np.asarray(store.manifest.span(chunk))))
    for name in store.manifest.inputs:
        values = made[name]
        rounding = 1e-5 * np.max(abs(values), where=np.isfinite(values), initial=0.0)
        if values.shape != stored[name].shape:
            return False
        if not np.allclose(values, stored[name], 0, rounding, equal_nan=True):
            return False
    return True
