"""The tables of a net as plain rows, from DataFrames or from JSON.

`pandapower.from_json` imports whichever modules a file names, and opens other files that it points
to. So a file is decoded here, as data and nothing else.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.text import parse_json


@dataclass(frozen=True, slots=True)
class Row:
    """One element. Its accessors check each cell, and name the element when one is wrong."""

    table: str
    index: int
    cells: dict[str, Any]

    def __str__(self) -> str:
        return self.table if self.table == "user_pf_options" else f"{self.table} {self.index}"

    def has(self, column: str) -> bool:
        value = self.cells.get(column)
        return value is not None and not (isinstance(value, float) and value != value)

    def number(self, column: str, default: float | None = None) -> float:
        if self.has(column):
            value = self.cells[column]
            return value if type(value) is float else _number(value, f"{column} of {self}")
        if default is None:
            raise InputError(f"{self} has no {column}.")
        return default

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        if not 0 < value < inf:
            raise InputError(f"{self} has {column} = {value:g}, but it must be positive.")
        return value

    def label(self, column: str) -> int:
        """A cell that holds the index of another element."""
        if not self.number(column).is_integer():
            raise InputError(f"{self} has {column} = {self.number(column):g}, not a whole number.")
        return int(self.cells[column])

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.cells[column] if self.has(column) else default
        if value not in (True, False):
            raise InputError(f"{self} has {column} = {value!r:.40}, not True or False.")
        return bool(value)

    def text(self, column: str) -> str:
        return str(self.cells[column]) if self.has(column) else ""


class Net:
    """A pandapower net, or the members of its JSON file. Tables are decoded when asked for.

    Args:
        members: the tables and settings by name.
    """

    def __init__(self, members: Mapping[str, Any]) -> None:
        self.members = members

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> "Net":
        """Find the net in a parsed file.

        Args:
            document: the JSON that `pandapower.to_json` writes.

        Returns:
            The net.
        """
        members = document.get("_object", document)  # early versions wrote no wrapper
        members = parse_json(members) if isinstance(members, str) else members
        if not isinstance(members, dict) or "bus" not in members:
            raise InputError("The pandapower net has no bus table.")
        if "sn_mva" not in members and {"sn_kva", "parameters"} & members.keys():
            raise InputError(
                "The net is from pandapower 1, which counts in kW. If you trust the file, convert "
                'it with pandapower.to_json(pandapower.from_json("old.json"), "new.json"), in an '
                "older release of pandapower if the newest cannot open it."
            )
        return cls(members)

    def positive(self, name: str) -> float:
        """Read a setting that must be a positive number.

        Args:
            name: such as "sn_mva".

        Returns:
            Its value.
        """
        number = _number(unwrapped(self.members.get(name)), f"{name} of the net")
        if not 0 < number < inf:
            raise InputError(f"The net has {name} = {number:g}, but it must be positive.")
        return number

    def rows(self, table: str, *, numbered: bool = True) -> list[Row]:
        """Decode a table.

        Args:
            table: its name.
            numbered: whether its index labels its rows. Otherwise they are counted from 0.

        Returns:
            Its elements, or none if the net lacks it.
        """
        if table not in self.members:
            return []
        columns, index, data = _split(table, self.members[table])
        index = index if numbered else list(range(len(index)))
        if not all(type(label) is int for label in index) or len(set(index)) < len(index):
            raise InputError(f"The index of the {table} table must be distinct whole numbers.")
        return [
            Row(table, label, dict(zip(columns, cells, strict=True)))
            for label, cells in zip(index, data, strict=True)
        ]

    def in_service(self, table: str, *, numbered: bool = True) -> list[Row]:
        """Decode a table, without what is switched off.

        Args:
            table: its name.
            numbered: as in `rows`.

        Returns:
            Its elements in service.
        """
        return [
            row
            for row in self.rows(table, numbered=numbered)
            if row.flag("in_service", default=True)
        ]


def holds_rows(name: str, member: Any) -> bool:
    """Whether a member of a net is a table with rows, or a dict of such tables."""
    if hasattr(member, "columns"):
        return len(member) > 0
    if not isinstance(member, Mapping):
        return False
    if "DataFrame" not in str(member.get("_class")):
        return any(map(_is_table, member.values()))
    try:
        return bool(_split(name, member)[1])
    except InputError:  # it has an index of several levels, say
        return True


def columns_of(name: str, member: Any) -> list[str]:
    """The columns of a member of a net, or none if it is not a plain table."""
    try:
        return list(
            map(str, member.columns if hasattr(member, "columns") else _split(name, member)[0])
        )
    except InputError:
        return []


def _is_table(member: Any) -> bool:
    return hasattr(member, "columns") or (
        isinstance(member, Mapping) and member.get("_class") == "DataFrame"
    )


def unwrapped(value: Any) -> Any:
    """A plain value, for one of NumPy's scalars or the wrapper that JSON puts around it."""
    if isinstance(value, dict) and "_object" in value:
        inner = value["_object"]
        return inner == "true" if inner in ("true", "false") else inner
    return value.item() if isinstance(value, np.generic) else value


def is_net(source: object) -> bool:
    """Tell a pandapower net from other objects, without importing pandapower.

    Args:
        source: any object.

    Returns:
        Whether it holds a DataFrame of buses.
    """
    return isinstance(source, Mapping) and hasattr(source.get("bus"), "columns")


def is_net_document(document: Mapping[str, Any]) -> bool:
    """Tell the file of a pandapower net, of any version, from other JSON.

    Args:
        document: the parsed file.

    Returns:
        Whether pandapower wrote it.
    """
    bus = document.get("bus")
    has_buses = isinstance(bus, dict) and ("_class" in bus or "vn_kv" in bus)
    return document.get("_class") == "pandapowerNet" or has_buses


def _number(value: Any, what: str) -> float:
    try:
        if isinstance(value, Real) and not isinstance(value, bool):
            return float(value)
    except OverflowError:
        pass
    raise InputError(f"{what} is {value!r:.40}, which is not a number.")


def _split(name: str, table: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """The columns, the index and the rows of a DataFrame or of its JSON."""
    if hasattr(table, "columns"):
        cells = table.astype(object).where(table.notna(), None)
        return list(table.columns), table.index.tolist(), cells.to_numpy().tolist()
    match table:
        case {"_object": str(text)} if text.lstrip().startswith("{"):
            table = parse_json(text)
    match table:
        case {"columns": list(columns), "index": list(index), "data": list(data)} if (
            all(isinstance(column, str | int) for column in columns)
            and len(index) == len(data)
            and all(isinstance(cells, list) and len(cells) == len(columns) for cells in data)
        ):
            return columns, index, data
    raise InputError(f"The {name} table is not as pandapower.to_json writes it.")
