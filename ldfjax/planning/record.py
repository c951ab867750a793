"""A plan of line upgrades as JSON and as a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ldfjax.files import formats
from ldfjax.network import Feeder
from ldfjax.planning.plans import Plan
from ldfjax.planning.scenarios import Vector

if TYPE_CHECKING:
    from pandas import DataFrame

_FIGURES = (
    *("model", "added_capacity", "investment", "objective", "saving"),
    *("lower_bound", "gap", "bound_proven", "shed_price"),
)


def to_record(feeder: Feeder, labels: Sequence[str], cost: Vector, plan: Plan) -> dict[str, Any]:
    """The plan with the feeder's labels, and with its scenarios named by theirs."""
    record: dict[str, Any] = {"bus_ids": feeder.bus_ids, "branch_ids": feeder.branch_ids}
    record |= {"upgrade_cost": cost} | {name: getattr(plan, name) for name in _FIGURES}
    for name, operation in [("before", plan.before), ("after", plan.after)]:
        record[name] = vars(operation) | {"overloaded": [labels[i] for i in operation.overloaded]}
    return formats.PLAN.stamp(record | {"failed": [labels[index] for index in plan.failed]})


def upgrades_table(feeder: Feeder, cost: Vector, plan: Plan) -> "DataFrame":
    """A row for each line that grows."""
    import pandas as pd

    columns = {
        "line": feeder.branch_ids,
        "from_bus": feeder.branch_from,
        "to_bus": feeder.branch_to,
        "added_capacity_mva": plan.added_capacity,
        "cost_per_mva_h": cost,
    }
    return pd.DataFrame(columns)[plan.added_capacity > 0]
