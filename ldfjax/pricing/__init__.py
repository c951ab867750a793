"""Price components, congestion bounds and the theory of Bose, Chen and Zhang (arXiv 2305.00400)."""

from ldfjax.pricing.binding import Binding, binding_limits
from ldfjax.pricing.bounds import load_buses, path_bound, theorem1_bound, theorem1_constant
from ldfjax.pricing.components import PriceCauses, PriceComponents, price_causes, price_components
from ldfjax.pricing.congestion import CongestionBounds, congestion_bounds
from ldfjax.pricing.distribution import PriceDistribution, price_distribution
from ldfjax.pricing.duality import cost_lower_bound
from ldfjax.pricing.marginal import MarginalCosts, marginal_costs, paper_objective
from ldfjax.pricing.multipliers import Multipliers
from ldfjax.pricing.paper.matrices import NetworkMatrices, network_matrices
from ldfjax.pricing.paper.reduced import DualVariables, ReducedProblem, reduced_problem
from ldfjax.pricing.tariffs import TariffRisk, tariff_risk
from ldfjax.pricing.trigger import TrackedPrices, track_prices
from ldfjax.pricing.uniqueness import unique_prices

__all__ = [
    "Binding",
    "CongestionBounds",
    "DualVariables",
    "MarginalCosts",
    "Multipliers",
    "NetworkMatrices",
    "PriceCauses",
    "PriceComponents",
    "PriceDistribution",
    "ReducedProblem",
    "TariffRisk",
    "TrackedPrices",
    "binding_limits",
    "congestion_bounds",
    "cost_lower_bound",
    "load_buses",
    "marginal_costs",
    "network_matrices",
    "paper_objective",
    "path_bound",
    "price_causes",
    "price_components",
    "price_distribution",
    "reduced_problem",
    "tariff_risk",
    "theorem1_bound",
    "theorem1_constant",
    "track_prices",
    "unique_prices",
]
