"""Planning by gradient descent through the optimal power flow. See docs/guides/planning.md."""

from ldfjax.planning.batteries import StoragePlan, size_storage
from ldfjax.planning.benders import Plan
from ldfjax.planning.capacity import size_generators, upgrade_lines
from ldfjax.planning.descent import minimise
from ldfjax.planning.operation import Operation
from ldfjax.planning.price_caps import CappedPlan, cap_prices

__all__ = [
    "CappedPlan",
    "Operation",
    "Plan",
    "StoragePlan",
    "cap_prices",
    "minimise",
    "size_generators",
    "size_storage",
    "upgrade_lines",
]
