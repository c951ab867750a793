"""The problem as the solver sees it, and its answer.

    minimise    Σ cost·x + ½ curvature·x²              over the offers' outputs x
    subject to  demand − f + Σ children's f − Σ x = 0   at each bus, with the two prices π
                v − parent's v + drop·f = 0             along each branch, with the multiplier ν
                the energy balance of `storage`         of each battery and period, with the price λ
                low ≤ x ≤ high,  v_low ≤ v ≤ v_high,  ‖f‖ ≤ limit

A branch model may add losses to the first two equations. The demand of a period and a typical cost
are about 1, and `v` is the squared voltage less the substation's. Each bus owns the branch that
feeds it. A root is its own parent, with `f = 0`, and `v = 0` unless its voltage is free.

A horizon is one forest that holds a copy of the feeder for each period.
"""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.placeholders import Bus
from ldfjax.solver.triples import Triple

FAR = 1e13
"""Stands for an infinite bound, so that every scenario has the same constraints and arithmetic."""


class Topology(NamedTuple):
    """What all scenarios share. The roots come first, and a parent comes before its children.

    On the central path a bound's slack times its multiplier is the barrier parameter times its
    weight. A rating has weight 1.
    """

    parent: Any  # [bus]
    core: Any  # how many buses the method iterates on. The rest have no offer: see `folding`.
    anchor: Any  # [bus], the nearest bus of the core on the way to the root
    free_root: Any  # [root], whether its voltage may move between its bounds
    offer_bus: Any  # [offer]
    offer_slot: Any  # [offer], as in `triples`: a generator makes a real and a reactive offer
    offer_weight: Any  # [offer]
    voltage_weight: Any  # one for all voltage bounds
    battery_bus: Any  # [battery, period]. The last offers are its charge, discharge and energy.


class Offer(NamedTuple):
    low: Real
    high: Real
    cost: Real
    curvature: Real
    span: Real  # a change of output that is large for this feeder
    share: Real  # of its `offer_weight`, in this scenario: 1 unless smoothing would drown it


class Link(NamedTuple):
    """The coefficients of one battery's energy balance in one period."""

    retention: Real  # the share left of the energy of the period before; 0 in the first
    charging: Real  # energy gained per unit of charge
    discharging: Real  # energy spent per unit of discharge
    initial: Real  # what is left of the initial energy in the first period; 0 in the others


class Problem(NamedTuple):
    buses: Bus
    offers: Offer
    links: Link
    barrier: Real  # stop on the central path no later than at this barrier parameter


class Sides(NamedTuple):
    """A number for each bound of a box."""

    low: Real
    high: Real


class BusUnknowns(NamedTuple):
    node: Triple  # the two prices, and v
    branch: Triple  # the two flows at the parent's end, and ν
    voltage_price: Sides  # the multipliers of the voltage bounds
    flow_price: Real


class OfferUnknowns(NamedTuple):
    output: Real
    bound_price: Sides


class Unknowns(NamedTuple):
    """The primal and dual variables, or any vector with one entry for each."""

    buses: BusUnknowns
    offers: OfferUnknowns
    energy_price: Real


class Guess(NamedTuple):
    """Where to start. Only the prices at the buses and of energy tell the offers' multipliers."""

    buses: BusUnknowns
    output: Real
    energy_price: Real
    is_given: Real  # 1, or 0 for a scenario that must start cold


class Outcome(NamedTuple):
    status: Real
    iterations: Real
    barrier: Real  # the point of the central path at which the solve ended


class Terms(NamedTuple):
    """A branch's terms in the KKT conditions. The third of each triple belongs to a voltage."""

    sent: Triple  # the flows that leave the parent, and −∂L/∂v there
    received: Triple  # those that reach the bus, less its shunt's, and ∂L/∂v there
    rise: Triple  # of the prices and of v along the branch, before the rating adds its own


class Certificate(NamedTuple):
    """The least that the constraints' violations are worth at the present multipliers.

    If that is positive, nothing is feasible (Farkas). `exposure` is the part that rests on
    infinite bounds.
    """

    worth: Real
    exposure: Real
