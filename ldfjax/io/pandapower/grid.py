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
        self.options = read_options(net, draft.unmodelled)
        self.bus_rows: dict[Label, Row] = {row.index: row for row in net.rows("bus")}
        self._remarks: dict[str, list[Label]] = defaultdict(list)
        self._steps: dict[str, dict[tuple[float, float], Row]] = {}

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

    def step_of(self, table: str, row: Row, step: float) -> Row:
        """The row of a table of taps or steps that holds for an element at `step`."""
        if table not in self._steps:
            self._steps[table] = {
                (entry.number("id_characteristic"), entry.number("step")): entry
                for entry in self.net.rows(table, numbered=False)
            }
        key = row.number("id_characteristic_table"), step
        if key not in self._steps[table]:
            raise InputError(
                f"{row} is at step {step:g} of characteristic {key[0]:g}, but {table} has no such "
                "row."
            )
        return self._steps[table][key]

    def remark(self, text: str, *rows: Row) -> None:
        """Note an assumption about elements. Each text is reported once, with all of them."""
        self._remarks[text] += map(str, rows)

    def remarks(self) -> list[str]:
        return [
            f"{text}: {listing(dict.fromkeys(rows), most=4)}."
            for text, rows in self._remarks.items()
        ]
