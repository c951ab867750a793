"""Starting a sweep in a directory, or making sure that the one found there is the same."""

from pathlib import Path

import jax
import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io import save
from ldfjax.parallel import agree
from ldfjax.sweep.manifest import DRAFTS, FEEDER, MANIFEST, PARTS, Manifest
from ldfjax.sweep.sources import Drawn, Given
from ldfjax.sweep.store import Store


def start_or_resume(
    directory: Path, wanted: Manifest, source: Drawn | Given, overwrite: bool
) -> Store:
    ready = False
    try:
        if jax.process_index() == 0:
            _prepare(directory, wanted, source, overwrite)
            ready = True
    except OSError as error:
        raise InputError(f"Cannot write to {directory}: {error.strerror or error}.") from error
    finally:
        ready = agree(ready)  # after a failure too, or the others would wait for ever
    if not ready:
        raise InputError(f"Process 0 could not start a sweep in {directory}, and says why.")
    store = Store(directory)
    if differences := _differences(store, wanted, source):
        raise InputError(
            f"{directory} holds a sweep that differs in its {listing(differences)}. Choose another "
            "place, or ask to overwrite it (--overwrite, or overwrite=True)."
        )
    return store


def _prepare(directory: Path, wanted: Manifest, source: Drawn | Given, overwrite: bool) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    is_sweep = (directory / MANIFEST).exists()
    stale = list(directory.glob(DRAFTS))
    if not is_sweep and set(directory.iterdir()) - {*stale, directory / FEEDER}:
        raise InputError(f"{directory} holds other files, but a sweep needs a directory to itself.")
    if is_sweep and overwrite:
        # The manifest goes last and comes back last, so no interruption can mix two sweeps.
        stale += [*directory.glob(PARTS), directory / MANIFEST]
    for path in stale:
        path.unlink()
    if overwrite or not is_sweep:
        save(source.feeder, directory / FEEDER, overwrite=True)
        wanted.write(directory)


def _differences(store: Store, wanted: Manifest, source: Drawn | Given) -> list[str]:
    found = store.manifest
    settings = ("count", "seed", "smoothing", "dtype", "inputs", "outputs")
    if differences := [name for name in settings if getattr(wanted, name) != getattr(found, name)]:
        return differences
    if wanted.digest != found.digest:
        return ["feeder" if isinstance(source, Drawn) else "scenarios"]
    # A draw function has no digest, so see whether it still makes what is stored.
    for chunk in store.finished[:1]:
        stored = store.columns(chunk, found.inputs)
        for name, values in jax.device_get(source.take(np.asarray(found.span(chunk)))).items():
            rounding = 1e-5 * np.max(abs(values), where=np.isfinite(values), initial=0.0)
            if not np.allclose(values, stored[name], 0, rounding, equal_nan=True):
                return ["scenarios"]
    return []
