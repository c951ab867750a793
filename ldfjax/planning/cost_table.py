"""What each line costs to upgrade, from a CSV file."""

from pathlib import Path

import numpy as np

from ldfjax.io.scenarios.numbers import NumberFormat
from ldfjax.io.scenarios.table import read_table
from ldfjax.network import Feeder
from ldfjax.planning.scenarios import Vector


def read_upgrade_costs(path: Path, feeder: Feeder) -> Vector:
    """Read the columns `line` and `cost`. A line that is not listed costs `inf`."""
    table = read_table(path, lambda heading: heading.lower() in ("line", "cost"))
    headings = [heading.lower() for heading in table.headings]
    if headings.count("line") != 1 or headings.count("cost") != 1:
        raise table.error("It needs one column headed line and one headed cost.")
    labels, cells = (table.columns[headings.index(name)] for name in ("line", "cost"))
    numbers = NumberFormat(cells, delimiter=table.delimiter)
    position = {str(label): index for index, label in enumerate(feeder.branch_ids)}

    costs: dict[int, float] = {}
    for row, (label, cell) in enumerate(zip(labels, cells, strict=True)):
        if label not in position:
            known = f" Its lines have names like {next(iter(position))!r}." if position else ""
            raise table.error(f"The feeder has no line {label[:60]!r}.{known}", row=row)
        if position[label] in costs:
            raise table.error(f"Line {label} has a cost already.", row=row)
        if not cell or cell.startswith(("-", "−")):
            raise table.error(f"Line {label} needs a cost of 0 or more.", row=row)
        try:
            costs[position[label]] = numbers.read(cell)
        except ValueError as error:
            raise table.error(error, row=row) from None
    return np.array([costs.get(index, np.inf) for index in range(len(feeder.branch_ids))])
