"""What each line costs to upgrade, from a table."""

import os

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import branch_title
from ldfjax.io.tabular import read_table
from ldfjax.io.tabular.units import split_unit
from ldfjax.network import Feeder

_HEADINGS = "line", "cost"


def read_upgrade_costs(path: str | os.PathLike[str], feeder: Feeder) -> NDArray[np.float64]:
    """Read the columns `line` and `cost`. A line that is not listed costs `inf`."""
    table = read_table(path, lambda heading: split_unit(heading)[0].lower() in _HEADINGS)
    headings = [split_unit(heading)[0].lower() for heading in table.headings]
    if any(headings.count(name) != 1 for name in _HEADINGS):
        raise table.error("It needs one column headed line and one headed cost.")
    labels, column = map(headings.index, _HEADINGS)
    if unit := split_unit(table.headings[column])[1]:
        table.warn(f"Costs are taken per MVA and hour, whatever {unit!r} says.", column=column)
    [given] = table.numbers([column], empty=np.nan)
    position = {str(label): index for index, label in enumerate(feeder.branch_ids)}

    costs: dict[int, float] = {}
    for row, (label, cost) in enumerate(zip(table.columns[labels].tolist(), given, strict=True)):
        if label not in position:
            known = f" Its lines have names like {next(iter(position))!r}." if position else ""
            raise table.error(f"The feeder has no line {label[:60]!r}.{known}", row=row)
        line = branch_title(label, capital=True)
        if position[label] in costs:
            raise table.error(f"{line} has a cost already.", row=row)
        if not cost >= 0:
            raise table.error(f"{line} needs a cost of 0 or more.", row=row)
        costs[position[label]] = cost
    return np.array([costs.get(index, np.inf) for index in range(len(feeder.branch_ids))])
