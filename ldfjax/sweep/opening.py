"""Starting a sweep in a directory, or making sure that the one found there is the same."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.files import locked, publish_directory
from ldfjax.io import save
from ldfjax.io.comparing import is_same_problem
from ldfjax.parallel import agree
from ldfjax.sweep import old_parts
from ldfjax.sweep.manifest import FEEDER, FIGURE, MANIFEST, Manifest, finished_chunks, part_path
from ldfjax.sweep.parts import column_names, read_part
from ldfjax.sweep.sources import Source
from ldfjax.sweep.store import Store, constant_outputs

_SETTINGS = "count", "seed", "model", "smoothing", "dtype", "multipliers"
_WAYS_OUT = "Choose another place, or ask to overwrite it (--overwrite, or overwrite=True)."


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
        with publish_directory(directory, [*parts, FIGURE], overwrite=overwrite) as draft:
            save(source.feeder, draft / FEEDER)
            (draft / MANIFEST).write_text(wanted.to_json(), encoding="utf-8")
        return
    store = Store(directory)
    if type(store.feeder) is not type(source.feeder):
        raise InputError(f"{directory} holds a sweep that differs in its feeder. {_WAYS_OUT}")
    is_old = store.manifest.shunts_in_demand
    if is_old and store.feeder.is_shedding.any():
        raise InputError(
            f"{directory} holds a sweep of an earlier release, which shed real and reactive power "
            f"apart. It can be read, but not continued. {_WAYS_OUT}"
        )
    if differences := (_differences_from_old if is_old else _differences)(store, wanted, source):
        has_shunts = is_old and (np.any(source.feeder.shunt_p) or np.any(source.feeder.shunt_q))
        why = " An earlier release began it, whose draws scaled the shunts with the demand."
        raise InputError(
            f"{directory} holds a sweep that differs in its {listing(differences)}."
            f"{why if has_shunts and wanted.seed is not None else ''} {_WAYS_OUT}"
        )


def _differences(store: Store, wanted: Manifest, source: Source) -> list[str]:
    found = store.manifest
    if differences := _other_settings(found, wanted, *_SETTINGS, "inputs", "outputs"):
        return differences
    if wanted.digest != found.digest:
        return ["scenarios" if found.seed is None else "feeder"]
    for chunk in store.finished:
        store.columns(chunk, ["scenario"])
    # A draw function has no digest, so see whether it still makes what is stored.
    return _other_part(store, source, store.finished[:1])


def _differences_from_old(store: Store, wanted: Manifest, source: Source) -> list[str]:
    """Its digest is of numbers that meant something else, so all that it holds is compared."""
    found = store.manifest
    differences = _other_settings(found, wanted, *_SETTINGS)
    constant = constant_outputs(store.feeder, found.inputs, found.model)
    if not set(found.outputs) <= set(wanted.outputs) <= {*found.outputs, *constant}:
        differences.append("outputs")
    if not {*wanted.inputs, *store.inputs} <= set(found.inputs):
        differences.append("inputs")
    if differences:
        return differences
    if not is_same_problem(store.feeder, source.feeder, found.model, but=found.inputs):
        return ["feeder"]
    return _other_part(store, source, store.finished)


def _other_settings(found: Manifest, wanted: Manifest, *names: str) -> list[str]:
    return [name for name in names if getattr(wanted, name) != getattr(found, name)]


def _other_part(store: Store, source: Source, chunks: list[int]) -> list[str]:
    """The first of these files that does not hold the source's scenarios."""
    directory, manifest = store.directory, store.manifest
    for chunk in chunks:
        numbers = np.asarray(manifest.span(chunk))
        made = jax.device_get(source.take(numbers))
        if manifest.shunts_in_demand:
            made = old_parts.downgraded(source.feeder, manifest, made)
        notes = {"label", "weight"}.intersection(column_names(directory, chunk))
        stored = read_part(directory, manifest, chunk, [*manifest.inputs, *notes])
        made |= source.notes(numbers)
        if made.keys() != stored.keys() or not all(_close(made[n], stored[n]) for n in stored):
            return [f"scenarios (in {part_path(directory, chunk).name})"]
    return []


def _close(ours: Any, stored: Any) -> bool:
    if ours.shape != stored.shape or ours.dtype == object:
        return np.array_equal(ours, stored)
    rounding = 1e-5 * np.max(abs(ours), axis=0, where=np.isfinite(ours), initial=0.0)
    return np.allclose(ours, stored, 0, rounding, equal_nan=True)
