"""Price components, congestion bounds and the theory of Bose, Chen and Zhang (arXiv 2305.00400)."""

from ldfjax.pricing.arrays import load_buses
from ldfjax.pricing.binding import Binding, binding_limits
from ldfjax.pricing.bounds import path_bound, theorem1_bound, theorem1_constant
from ldfjax.pricing.components import PriceCauses, PriceComponents, price_causes, price_components
from ldfjax.pricing.congestion import CongestionBounds, congestion_bounds
from ldfjax.pricing.duality import cost_lower_bound
from ldfjax.pricing.marginal import MarginalCosts, marginal_costs, paper_objective
from ldfjax.pricing.multipliers import Multipliers
from ldfjax.pricing.uniqueness import unique_prices

__all__ = [
    "Binding",
    "CongestionBounds",
    "MarginalCosts",
    "Multipliers",
    "PriceCauses",
    "PriceComponents",
    "binding_limits",
    "congestion_bounds",
    "cost_lower_bound",
    "load_buses",
    "marginal_costs",
    "paper_objective",
    "path_bound",
    "price_causes",
    "price_components",
    "theorem1_bound",
    "theorem1_constant",
    "unique_prices",
]
