"""A directory that holds a JSON manifest and arrays, published whole and checked when read."""

import contextlib
import hashlib
import json
import logging
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.files import formats, publish_directory, refuse_to_overwrite
from ldfjax.files.switching import files_in

MANIFEST, ARRAYS = "manifest.json", "arrays"

Arrays = dict[str, NDArray[Any]]

_ORBAX_FILE = re.compile(
    r"arrays/(_(CHECKPOINT_)?METADATA|commit_success\.txt"
    r"|(ocdbt\.process_\d+/)?(manifest\.ocdbt|d/[0-9a-f]{32}))"
)
_PLAIN_PATH = re.compile(r"[\w ./\\:~-]+")


def write_bundle(
    path: Path, content: Mapping[str, Any], arrays: Mapping[str, Any], drop: Iterable[Path] = ()
) -> None:
    """Write `content` as JSON and `arrays` with Orbax, and publish them once they read back.

    In the same step the bundle that was at `path` goes, and so do those of `drop`, beside it.
    Files that somebody else put among theirs stay.
    """
    require_free(path, overwrite=True)
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    shapes = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
    manifest = formats.SURROGATE.stamp({"content": content, "arrays": shapes})
    old = [f"{bundle.name}/{name}" for bundle in (path, *drop) for name in own_files(bundle)]
    with publish_directory(path.parent, old, overwrite=True) as published:
        draft = published / path.name
        try:
            with _orbax() as (orbax, scratch):  # which refuses arrays of no size
                orbax.save(scratch / ARRAYS, {name: x for name, x in arrays.items() if x.size})
                # Orbax notes the absolute path in this marker, and a model may be passed on.
                (scratch / ARRAYS / "commit_success.txt").write_bytes(b"")
                # The originals are hashed, so that a faulty copy does not pass as sound.
                manifest["files"] = {
                    name: _hash((scratch / name).read_bytes()) for name in files_in(scratch)
                }
                shutil.copytree(scratch / ARRAYS, draft / ARRAYS)
        except ValueError as error:  # which is how TensorStore reports a full disk
            raise InputError(f"Cannot write {path}: {error}.") from error
        manifest["sha256"] = _checksum(manifest)
        (draft / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
        if not _holds(draft, arrays):
            raise InputError(f"Cannot write {path}: what was written there does not read back.")


def require_free(path: Path, *, overwrite: bool) -> None:
    """Raise if something is at `path`, unless it is a bundle and may be overwritten."""
    if not overwrite:
        refuse_to_overwrite(path)
    elif path.exists() and not is_bundle(path):
        raise InputError(f"{path} is not a saved surrogate, so it is not overwritten. Move it.")


def is_bundle(path: Path) -> bool:
    """Whether `write_bundle` wrote there. What it wrote may be damaged by now."""
    ours = formats.SURROGATE.name
    if manifest := _manifest(path):
        return manifest.get("format") == ours
    return any(_ORBAX_FILE.fullmatch(name) and (path / name).exists() for name in files_in(path))


def read_bundle(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The content in the present version, and the arrays as they were written."""
    if not (stored := _manifest(path)):
        raise _damaged(path, f"its {MANIFEST} cannot be read")
    manifest = formats.SURROGATE.upgrade(stored, path)
    if stored.pop("sha256", None) != _checksum(stored):
        raise _damaged(path, "its checksum does not match")
    try:
        with _orbax() as (orbax, scratch):
            # Orbax sees only sound files: a failed read leaves its threads printing tracebacks.
            present = set(files_in(path))
            for name, digest in manifest["files"].items():
                if name not in present or _hash(data := (path / name).read_bytes()) != digest:
                    raise ValueError(f"{name} is missing or has changed")
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_bytes(data)
            restored = orbax.restore(scratch / ARRAYS)
        arrays = {
            name: np.asarray(restored[name]) if all(shape) else np.zeros(shape, dtype)
            for name, (dtype, shape) in manifest["arrays"].items()
        }
    except OSError as error:  # the bundle may be sound, and the temporary directory full
        raise InputError(f"Cannot read {path}: {error}.") from error
    except Exception as error:  # Orbax and TensorStore raise many kinds, Exception itself included
        raise _damaged(path, "a file of its arrays is missing, changed or unreadable") from error
    return manifest["content"], arrays


def _manifest(path: Path) -> dict[str, Any]:
    """As it is stored, or empty if it cannot be read."""
    try:
        manifest = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def own_files(path: Path) -> list[str]:
    """Those that the manifest lists or, should it be damaged, that are named as Orbax's are."""
    listed = _manifest(path).get("files")
    own = {MANIFEST, *(listed if isinstance(listed, dict) else ())}
    return [name for name in files_in(path) if name in own or _ORBAX_FILE.fullmatch(name)]


def _holds(path: Path, arrays: Arrays) -> bool:
    try:
        _, read = read_bundle(path)
    except InputError:
        return False
    return all(np.array_equal(read[name], x, equal_nan=True) for name, x in arrays.items())


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is damaged: {reason}. Restore it from a copy, or train again.")


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _checksum(manifest: Mapping[str, Any]) -> str:
    return _hash(json.dumps(manifest, sort_keys=True).encode())


@contextlib.contextmanager
def _orbax() -> Iterator[tuple[Any, Path]]:
    """Orbax for this process alone and without its log lines, and a directory for it to work in.

    It reads paths as glob patterns and as URLs, so it never sees one that the user chose.
    """
    import orbax.checkpoint as ocp  # which takes a second

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    parent = None if _PLAIN_PATH.fullmatch(tempfile.gettempdir()) else "/tmp"
    logger = logging.getLogger("absl")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with (
            tempfile.TemporaryDirectory(prefix="ldfjax-", dir=parent) as scratch,
            ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer,
        ):
            yield checkpointer, Path(scratch)
    finally:
        logger.disabled = was_disabled
