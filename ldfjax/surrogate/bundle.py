"""A directory that holds a JSON manifest and arrays, which are checked when they are read."""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.files import files_in, formats, refuse_to_overwrite

MANIFEST, ARRAYS = "manifest.json", "arrays.npz"

Arrays = dict[str, NDArray[Any]]

# Versions 1 and 2 had Orbax write their arrays.
_ORBAX_FILE = re.compile(
    r"arrays/(_(CHECKPOINT_)?METADATA|commit_success\.txt"
    r"|(ocdbt\.process_\d+/)?(manifest\.ocdbt|d/[0-9a-f]{32}))"
)


def write_bundle(draft: Path, content: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Make a new directory with `content` as JSON, and the arrays beside it."""
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    shapes = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
    draft.mkdir()
    files = {ARRAYS: write_arrays(draft / ARRAYS, arrays)}
    manifest = formats.SURROGATE.stamp({"content": content, "arrays": shapes, "files": files})
    manifest["sha256"] = _checksum(manifest)
    (draft / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> str:
    """Write an .npz file, and return its hash."""
    np.savez(path, **arrays)
    return _hash(path.read_bytes())


def read_arrays(path: Path, digest: str) -> Arrays:
    """What `write_arrays` wrote, if the file still has that hash."""
    data = _sound(path, digest)
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return dict(archive)
    except (ValueError, EOFError, TypeError, MemoryError, zipfile.BadZipFile) as error:
        raise _damaged(path, "it is no archive of plain arrays") from error


def read_bundle(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The content in the present version, and the arrays as they were written."""
    if not (stored := _manifest(path)):
        raise _damaged(path, f"its {MANIFEST} cannot be read")
    manifest = formats.SURROGATE.upgrade(stored, path)
    if stored.pop("sha256", None) != _checksum(stored):
        raise _damaged(path, "its checksum does not match")
    try:
        files, shapes = manifest["files"], manifest["arrays"]
        if not set(files) <= set(files_in(path)):
            raise _damaged(path, "a file of its arrays is missing")
        if ARRAYS in files:
            found = read_arrays(path / ARRAYS, files[ARRAYS])
        else:
            filled = [name for name, (_, shape) in shapes.items() if all(shape)]
            found = _read_orbax({name: _sound(path / name, files[name]) for name in files}, filled)
        arrays = {  # NumPy's files have no name for such types as bfloat16
            name: found.get(name, np.zeros(0)).view(jnp.dtype(dtype)).reshape(shape)
            for name, (dtype, shape) in shapes.items()
        }
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise _damaged(path, "a file of its arrays has changed, or cannot be read") from error
    return manifest["content"], arrays


def require_free(path: Path, *, overwrite: bool) -> None:
    """Raise if something is at `path`, unless it is a bundle and may be overwritten."""
    if not overwrite:
        refuse_to_overwrite(path)
    elif path.exists() and not is_bundle(path):
        raise InputError(f"{path} is not a saved surrogate, so it is not overwritten. Move it.")


def is_bundle(path: Path) -> bool:
    """Whether `write_bundle` wrote there. What it wrote may be damaged by now."""
    if manifest := _manifest(path):
        return manifest.get("format") == formats.SURROGATE.name
    names = files_in(path)
    return {MANIFEST, ARRAYS} <= set(names) or any(map(_ORBAX_FILE.fullmatch, names))


def own_files(path: Path) -> list[str]:
    """Those of a bundle of any version. Files that somebody else put among them are left out."""
    return [n for n in files_in(path) if n in (MANIFEST, ARRAYS) or _ORBAX_FILE.fullmatch(n)]


def _read_orbax(files: Mapping[str, bytes], names: Iterable[str]) -> Arrays:
    """Orbax keeps each array in Zarr, within TensorStore's OCDBT. No path of the user's is seen."""
    import tensorstore as ts

    context = ts.Context()
    memory = ts.KvStore.open("memory://", context=context).result()
    for name, data in files.items():
        memory[name] = data
    spec = {"driver": "zarr", "kvstore": {"driver": "ocdbt", "base": "memory://arrays/"}}
    stores = {name: ts.open(spec | {"path": name}, context=context, read=True) for name in names}
    return {name: np.asarray(store.result().read().result()) for name, store in stores.items()}


def _manifest(path: Path) -> dict[str, Any]:
    """As it is stored, or empty if it cannot be read."""
    try:
        manifest = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def _sound(path: Path, digest: str) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    if _hash(data) != digest:
        raise _damaged(path, "it has changed since it was written")
    return data


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is damaged: {reason}. Restore it from a copy, or train again.")


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _checksum(manifest: Mapping[str, Any]) -> str:
    return _hash(json.dumps(manifest, sort_keys=True).encode())
