"""What the readers of a net's tables share."""

from collections import defaultdict

from ldfjax.errors import InputError, listing
from ldfjax.io.draft import Draft
from ldfjax.io.pandapower.options import read_options
from ldfjax.io.pandapower.tables import Net, Row
from ldfjax.network.layout import Label


class Grid:
    """A net being read into a draft."""

    def __init__(self, net: Net, draft: Draft) -> None:
        self.net, self.draft = net, draft
        self.options = read_options(net, draft.notes)
        self.bus_rows: dict[Label, Row] = {row.index: row for row in net.rows("bus")}
        self._remarks: dict[str, list[Label]] = defaultdict(list)

    def bus(self, row: Row, column: str = "bus") -> int:
        """The bus that an element is at, in service or not."""
        label = row.label(column)
        if label not in self.bus_rows:
            raise InputError(f"{row} has {column} = {label}, which is not in the bus table.")
        return label

    def kilovolts(self, bus: Label) -> float:
        return self.bus_rows[bus].positive("vn_kv")

    def connected(self, table: str) -> list[Row]:
        """The elements that are in service at a bus in service."""
        rows = []
        for row in self.net.in_service(table):
            if self.bus(row) in self.draft.buses:
                rows.append(row)
            else:
                self.remark("Left out elements whose bus is out of service", row)
        return rows

    def remark(self, text: str, row: Row) -> None:
        """Note an assumption about an element. Each text is reported once, with its elements."""
        self._remarks[text].append(str(row))

    def remarks(self) -> list[str]:
        return [
            f"{text}: {listing(dict.fromkeys(rows), most=4)}."
            for text, rows in self._remarks.items()
        ]
