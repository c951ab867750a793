"""One chunk of a sweep as a Parquet file: a row per scenario, with arrays as list columns."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.io.files import atomic_path

Columns = dict[str, NDArray[Any]]


def write_part(path: Path, columns: Mapping[str, NDArray[Any]]) -> None:
    """Write the file whole or not at all."""
    table = pa.table({name: _to_arrow(values) for name, values in columns.items()})
    floats = [
        name if values.ndim == 1 else f"{name}.list.element"
        for name, values in columns.items()
        if values.dtype.kind == "f"
    ]
    with atomic_path(path, overwrite=True) as draft:
        pq.write_table(
            table,
            draft,
            compression="zstd",
            use_dictionary=False,
            use_byte_stream_split=floats,  # signs and exponents compress when set side by side
            write_statistics=[name for name, values in columns.items() if values.ndim == 1],
            write_page_checksum=True,
        )


def read_part(path: Path, names: Sequence[str], rows: int) -> Columns:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            table = file.read(list(names))
        if table.num_rows != rows:
            raise ValueError(f"it has {table.num_rows} rows where {rows} belong")
        return {name: _from_arrow(table[name].combine_chunks()) for name in names}
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read {path}: {str(error).strip().rstrip('.')}. Delete it, and run the same "
            "sweep again to have it solved anew."
        ) from None


def _to_arrow(values: NDArray[Any]) -> pa.Array:
    if values.ndim == 1:
        return pa.array(values)
    offsets = np.arange(len(values) + 1) * values.shape[1]
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), values.ravel())


def _from_arrow(column: pa.Array) -> NDArray[Any]:
    if not pa.types.is_list(column.type):
        return column.to_numpy(zero_copy_only=False)
    values = column.flatten().to_numpy()
    return values.reshape(len(column), len(values) // len(column))
