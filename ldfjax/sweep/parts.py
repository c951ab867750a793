"""One chunk of a sweep as a Parquet file: a row per scenario, with arrays as list columns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.files import publish_file
from ldfjax.sweep.manifest import Manifest, part_path

Columns = dict[str, NDArray[Any]]

_STAMP = b"ldfjax.sweep"


def write_part(
    directory: Path, manifest: Manifest, chunk: int, columns: Mapping[str, NDArray[Any]]
) -> None:
    """Write the file whole or not at all, marked as one of this sweep's."""
    arrays = {name: _to_arrow(values) for name, values in columns.items()}
    table = pa.table(arrays, metadata={_STAMP: manifest.stamp} if manifest.stamp else None)
    floats = [
        name + ".list.element" * (values.ndim - 1)
        for name, values in columns.items()
        if values.dtype.kind == "f"
    ]
    # PyArrow gets open files, since it takes a name with a colon for a URI.
    with (
        publish_file(part_path(directory, chunk), overwrite=True) as draft,
        draft.open("wb") as file,
    ):
        pq.write_table(
            table,
            file,
            compression="zstd",
            use_dictionary=False,
            use_byte_stream_split=floats,  # signs and exponents compress when set side by side
            write_statistics=[name for name, values in columns.items() if values.ndim == 1],
            write_page_checksum=True,
        )


def read_part(directory: Path, manifest: Manifest, chunk: int, names: Sequence[str]) -> Columns:
    """Some columns of a file, once it has proved to be this chunk of this sweep."""
    with _opened(part_path(directory, chunk)) as file:
        if (file.schema_arrow.metadata or {}).get(_STAMP, b"").decode() != (manifest.stamp or ""):
            raise ValueError("it belongs to another sweep")
        table = file.read([*dict.fromkeys(["scenario", *names])])
        if not np.array_equal(table["scenario"], span := manifest.span(chunk)):
            raise ValueError(f"it does not hold the scenarios from {span[0]} to {span[-1]}")
        return {name: _from_arrow(table[name].combine_chunks()) for name in names}


def column_names(directory: Path, chunk: int) -> list[str]:
    with _opened(part_path(directory, chunk)) as file:
        return list(file.schema_arrow.names)


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with (
            pa.OSFile(os.fsencode(path)) as raw,
            pq.ParquetFile(raw, page_checksum_verification=True) as file,
        ):
            yield file
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read {path}: {str(error).strip().rstrip('.')}. Delete it, and run the same "
            "sweep again to have it solved anew."
        ) from None


def _to_arrow(values: NDArray[Any]) -> pa.Array:
    if values.ndim == 1:
        return pa.array(values)
    offsets = np.arange(len(values) + 1) * values.shape[1]
    inner = values.reshape(offsets[-1], *values.shape[2:])
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), _to_arrow(inner))


def _from_arrow(column: pa.Array) -> NDArray[Any]:
    if not pa.types.is_list(column.type):
        return column.to_numpy(zero_copy_only=False)
    values = _from_arrow(column.flatten())
    return values.reshape(len(column), len(values) // max(len(column), 1), *values.shape[1:])
