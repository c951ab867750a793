"""A directory that holds a JSON manifest and arrays, written atomically and checked when read."""

import contextlib
import hashlib
import json
import logging
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.io.files import refuse_to_overwrite

# The version also covers the formulas and constants that give the saved weights their meaning.
FORMAT, VERSION = "ldfjax surrogate", 1
MANIFEST = "manifest.json"

Arrays = dict[str, NDArray[Any]]


def write_bundle(
    path: Path, content: Mapping[str, Any], arrays: Mapping[str, Any], *, overwrite: bool = False
) -> None:
    """Write `content` as JSON and `arrays` with Orbax. A kill leaves no part of it at `path`."""
    require_free(path, overwrite=overwrite)
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    shapes = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
    manifest = {"format": FORMAT, "version": VERSION, "content": content, "arrays": shapes}
    draft = path.absolute().with_name(f".{uuid.uuid4().hex}.draft")
    try:
        draft.mkdir(parents=True)
        with _checkpointer() as orbax:  # which refuses arrays of no size
            orbax.save(draft / "arrays", {name: x for name, x in arrays.items() if x.size})
        # Orbax notes the absolute path in this marker, and a model may be passed on.
        (draft / "arrays/commit_success.txt").write_bytes(b"")
        manifest["files"] = _hash_files(draft)
        manifest["sha256"] = _hash(manifest)
        (draft / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
        old = path.rename(draft.with_suffix(".old")) if overwrite and path.exists() else None
        draft.rename(path)
        if old:
            shutil.rmtree(old, ignore_errors=True)
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}.") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def require_free(path: Path, *, overwrite: bool) -> None:
    """Raise if something is at `path`, unless it is a bundle and may be overwritten."""
    if not overwrite:
        refuse_to_overwrite(path)
    elif path.exists() and not ((path / MANIFEST).is_file() and (path / "arrays").is_dir()):
        raise InputError(f"{path} is not a saved surrogate, so it is not overwritten. Move it.")


def read_bundle(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The content and the arrays, exactly as they were written, or an `InputError`."""
    try:
        manifest = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
        kind, version = manifest["format"], manifest["version"]
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise _damaged(path, f"its {MANIFEST} cannot be read") from error
    if kind != FORMAT:
        raise InputError(f"{path} does not hold an ldfjax surrogate.")
    if version != VERSION:
        raise InputError(
            f"{path} has format version {version!r}, but this ldfjax reads version {VERSION}. "
            "Upgrade ldfjax."
        )
    if manifest.pop("sha256", None) != _hash(manifest):
        raise _damaged(path, "its checksum does not match")
    try:
        # Orbax sees only sound files: a failed read leaves its threads printing tracebacks.
        if not manifest["files"].items() <= _hash_files(path).items():
            raise ValueError("a file is missing or has changed")
        with _checkpointer() as orbax:
            stored = orbax.restore(path.absolute() / "arrays")
        arrays = {
            name: np.asarray(stored[name]) if all(shape) else np.zeros(shape, dtype)
            for name, (dtype, shape) in manifest["arrays"].items()
        }
    except Exception as error:  # Orbax and TensorStore raise many kinds, Exception itself included
        raise _damaged(path, "a file of its arrays is missing, changed or unreadable") from error
    return manifest["content"], arrays


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is damaged: {reason}. Restore it from a copy, or train again.")


def _hash(manifest: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _hash_files(bundle: Path) -> dict[str, str]:
    return {
        file.relative_to(bundle).as_posix(): hashlib.sha256(file.read_bytes()).hexdigest()
        for file in (bundle / "arrays").rglob("*")
        if file.is_file()
    }


@contextlib.contextmanager
def _checkpointer() -> Iterator[Any]:
    """Orbax for this process alone, and without its log lines."""
    import orbax.checkpoint as ocp  # which takes a second

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    logger = logging.getLogger("absl")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    finally:
        logger.disabled = was_disabled
