"""The problem as the solver sees it, and its answer.

    minimise    Σ cost·x + ½ curvature·x²              over the offers' outputs x
    subject to  demand − f + Σ children's f − Σ x = 0   at each bus, with the two prices π
                v − parent's v + drop·f = 0             along each branch, with the multiplier ν
                low ≤ x ≤ high,  v_low ≤ v ≤ v_high,  ‖f‖ ≤ limit

Total demand and a typical cost are about 1, and `v` is the squared voltage less the substation's.
Each bus owns the branch that feeds it. A root is its own parent, with `f = 0` and `v = 0`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.circuit import Triple

FAR = 1e13
"""Stands for an infinite bound, so that every scenario has the same constraints and arithmetic."""


class Topology(NamedTuple):
    """Buses are numbered breadth first, so the roots come first.

    On the central path a bound's slack times its multiplier is the barrier times its weight. A
    rating has weight 1.
    """

    roots: int
    parent: NDArray[np.intp]
    offer_bus: NDArray[np.intp]
    offer_is_real: NDArray[np.bool_]  # each generator makes a real and a reactive offer
    offer_weight: NDArray[np.float64]
    band_weight: float  # of the voltage limits


class Bus(NamedTuple):
    demand_p: Real
    demand_q: Real
    drop_p: Real
    drop_q: Real
    limit: Real
    v_low: Real
    v_high: Real


class Offer(NamedTuple):
    low: Real
    high: Real
    cost: Real
    curvature: Real
    span: Real  # a change of output that is large for this feeder


class Problem(NamedTuple):
    buses: Bus
    offers: Offer
    barrier: Real  # stop on the central path no later than at this product of slack and multiplier


class Sides(NamedTuple):
    """A number for each bound of a box."""

    low: Real
    high: Real


class BusUnknowns(NamedTuple):
    potential: Triple  # the two prices, and v
    current: Triple  # the two flows, and ν
    band_price: Sides  # the multipliers of the voltage limits
    flow_price: Real


class OfferUnknowns(NamedTuple):
    output: Real
    bound_price: Sides


class Unknowns(NamedTuple):
    """The primal and dual variables, or any vector with one entry for each."""

    buses: BusUnknowns
    offers: OfferUnknowns


class Outcome(NamedTuple):
    status: Real
    iterations: Real
    barrier: Real  # the point of the central path at which the solve ended
