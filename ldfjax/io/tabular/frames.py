"""pandas DataFrames, and Parquet files by way of them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.tabular.archives import check_unpacked
from ldfjax.io.tabular.layout import tidy
from ldfjax.io.tabular.table import TEXT, Cells, Table, check_shape

if TYPE_CHECKING:
    import pandas as pd


def read_frame(name: str, frame: "pd.DataFrame") -> Table:
    """A frame's columns, after its index unless that only counts the rows."""
    import pandas as pd

    frame = pd.DataFrame(frame)  # it may be a Series
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    series = [
        (level.name or ("time" if isinstance(level, pd.DatetimeIndex) else ""), pd.Series(level))
        for level in levels
        if (level.name is not None or level.dtype.kind not in "iu") and level.name not in frame
    ]
    series += frame.items()
    columns = [_cells(values) for _, values in series]
    stored = [_is_number(values) for _, values in series]
    headings = [_heading(heading) for heading, _ in series]
    return tidy(Table(name, headings, columns, np.arange(1, len(frame) + 1), stored))


def read_parquet(data: bytes) -> "pd.DataFrame":
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    about = file.metadata
    groups = [about.row_group(group) for group in range(about.num_row_groups)]
    check_shape(max(about.num_rows, sum(group.num_rows for group in groups)), about.num_columns)
    check_unpacked(sum(group.total_byte_size for group in groups))
    for field in file.schema_arrow:
        if pa.types.is_nested(field.type):
            raise InputError(f"The column {field.name!r} is nested. A cell must hold one value.")
    # Text is read as a dictionary, so that a long repeated text is measured before it is repeated.
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=file.schema_arrow.names)
    table = file.read(use_threads=False)
    table.validate(full=True)
    check_unpacked(sum(_text_bytes(chunk) for column in table.columns for chunk in column.chunks))
    return table.to_pandas(use_threads=False)


def _text_bytes(chunk: Any) -> int:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(chunk.type) or pa.types.is_primitive(chunk.type.value_type):
        return 0
    return pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0


def _heading(heading: object) -> str:
    """One heading from a column's levels: ("p_demand", 5) is p_demand:5."""
    levels = heading if isinstance(heading, tuple) else (heading,)
    return " ".join(":".join(filter(None, map(str, levels))).split())


def _is_number(values: "pd.Series") -> Any:
    if values.dtype.kind in "iuf":
        return values.notna().to_numpy()
    if values.dtype.kind == "O":
        floats = [isinstance(value, float) or type(value).__name__ == "Decimal" for value in values]
        return np.array(floats, bool) & values.notna().to_numpy()
    return np.zeros(len(values), bool)


def _cells(values: "pd.Series") -> Cells:
    if values.dtype.kind == "f":
        cells = values.to_numpy(np.float64, na_value=np.nan).astype(TEXT)
        whole = np.strings.endswith(cells, ".0")
        cells[whole] = np.strings.replace(cells[whole], ".0", "")
    elif values.dtype.kind == "M":
        cells = _stamps(values.dt.round("s") if values.dt.tz is None else values)
    else:
        texts = (str(value).encode(errors="replace").decode().strip() for value in values)
        cells = np.array(list(texts), TEXT)
    cells[values.isna().to_numpy()] = ""
    return cells


def _stamps(values: "pd.Series") -> Cells:
    """Times as in 2026-06-01 08:00+02:00, with seconds where any has them."""
    import pandas as pd

    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    precision = "seconds" if (values.dt.second > 0).any() else "minutes"
    texts = ["" if pd.isna(time) else time.isoformat(" ", precision) for time in distinct]
    return np.array(texts, TEXT)[codes]
