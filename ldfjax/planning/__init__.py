"""Decisions that many scenarios share, such as what to build. See docs/guides/planning.md."""

from ldfjax.planning.batteries import StoragePlan, size_storage
from ldfjax.planning.capacity import size_generators, upgrade_lines
from ldfjax.planning.decisions import TwoStagePlan, two_stage
from ldfjax.planning.descent import minimise
from ldfjax.planning.operation import Operation
from ldfjax.planning.plans import Plan
from ldfjax.planning.price_caps import CappedPlan, cap_prices

__all__ = [
    "CappedPlan",
    "Operation",
    "Plan",
    "StoragePlan",
    "TwoStagePlan",
    "cap_prices",
    "minimise",
    "size_generators",
    "size_storage",
    "two_stage",
    "upgrade_lines",
]
