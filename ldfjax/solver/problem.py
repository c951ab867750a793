"""The problem as the solver sees it, and its answer.

    minimise    Σ cost·x + ½ curvature·x²                  over the offers' outputs x
    subject to  demand − f + Σ children's f − Σ d·x = 0    at each bus, with the two prices π
                v − parent's v + drop·f = 0                along each branch, with the multiplier ν
                the energy balance of `storage`            of each battery, with the price λ
                low ≤ x ≤ high,  v_low ≤ v ≤ v_high,  ‖f‖ ≤ limit

`d` is an offer's direction. A model may add losses and shunts to the first two equations, and let a
limit follow the parent's voltage. The demand of a period and a typical cost are about 1, and `v` is
the squared voltage less the substation's. Each bus owns the branch that feeds it. A root is its own
parent, with `f = 0`, and `v = 0` unless its voltage is free.

A soft limit is a hard one with an *elastic* offer, whose output loosens it at a cost:

- A rating's elastic offer supplies no power. It adds `2·limit·x` to the squared limit.
- A voltage's limits move to a *gauge*, a leaf whose `v` is its parent's plus the reactive output of
  its own offers. Its branch carries the voltage alone: no power passes to the parent, and no price
  comes from it.

A horizon is one forest that holds a copy of the feeder for each period.
"""

from typing import Any, NamedTuple

import numpy as np

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.placeholders import Parameters
from ldfjax.solver.triples import Direction, Triple

FAR = 1e13
"""Stands for an infinite bound, so that every scenario has the same constraints and arithmetic."""


class Topology(NamedTuple):
    """What all scenarios share. The roots come first, and a parent comes before its children.

    On the central path a bound's slack times its multiplier is the barrier parameter times its
    weight. A rating has weight 1.
    """

    parent: Any  # [bus]
    kept: Any  # how many buses the method iterates on. `presolve` removes the rest.
    representative: Any  # [bus], the nearest kept bus on the way to the root
    free_root: Any  # [root], whether its voltage may move between its bounds
    offer_bus: Any  # [offer]
    offer_weight: Any  # [offer]
    voltage_weight: Any  # one for all voltage bounds
    battery_bus: Any  # [battery, period]. The last offers are its charge, discharge and energy.
    extra_starts: Any  # how many more to try where negative costs make many local minima
    # These are empty where no such limit is soft.
    is_gauge: Any  # [bus]
    elastic: Any  # [bus], the offer that loosens its rating, or −1
    other_end: Any  # [bus], the one with the same line's other rating, or itself
    # The buses, in order, whose branch is only the rating at a line's far end. See `ipm.far_end`.
    far_ends: Any = np.zeros(0, np.int32)
    # [bus], for a power flow: where its load and voltage lie in the job's tables, and its flows
    bus_place: Any = np.zeros(0, np.int32)
    line_place: Any = np.zeros(0, np.int32)


class Circuit(NamedTuple):
    """All that is known of a bus and its branch. A model makes its `Parameters` of this."""

    drop_p: Real  # twice the resistance
    drop_q: Real
    v_root: Real  # the squared voltage at v = 0
    shunt_p: Real  # demand per unit of v
    shunt_q: Real
    current_p: Real  # demand per unit of the voltage's magnitude
    current_q: Real
    charging_p: Real  # drawn between the rating and the impedance, per unit of squared voltage
    charging_q: Real
    rating_slope: Real  # the share by which the squared limit grows per unit of the parent's v


class Bus(NamedTuple):
    demand_p: Real  # at v = 0, and without the constant current
    demand_q: Real
    limit: Real  # at v = 0
    v_low: Real
    v_high: Real
    parameters: Parameters  # the model's own


class Offer(NamedTuple):
    low: Real
    high: Real
    cost: Real
    curvature: Real
    span: Real  # a change of output that is large for this feeder
    share: Real  # of its `offer_weight`, in this scenario: 1 unless smoothing would drown it
    direction: Direction


class StorageBalance(NamedTuple):
    """The coefficients of one battery's energy balance in one period."""

    retention: Real  # the share left of the energy of the period before; 0 in the first
    charging: Real  # energy gained per unit of charge
    discharging: Real  # energy spent per unit of discharge
    initial: Real  # what is left of the initial energy in the first period; 0 in the others


class Problem(NamedTuple):
    buses: Bus
    offers: Offer
    balances: StorageBalance
    barrier: Real  # stop on the central path no later than at this barrier parameter


class Sides(NamedTuple):
    """A number for each bound of a box."""

    low: Real
    high: Real


class BusUnknowns(NamedTuple):
    node: Triple  # the two prices, and v
    branch: Triple  # the two flows at the parent's end, and ν
    voltage_dual: Sides
    rating_dual: Real


class OfferUnknowns(NamedTuple):
    output: Real
    bound_dual: Sides


class Unknowns(NamedTuple):
    """The primal and dual variables, or any vector with one entry for each."""

    buses: BusUnknowns
    offers: OfferUnknowns
    energy_price: Real


class WarmStart(NamedTuple):
    """Where to start. The offers' multipliers follow from the prices at the buses and of energy."""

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
    received: Triple  # those that reach the bus, less what follows its voltage, and ∂L/∂v there
    rise: Triple  # of the prices and of v along the branch, before the rating adds its own


class Farkas(NamedTuple):
    """The least of the constraints' violations, each weighted by its multiplier.

    If that is positive, nothing is feasible. An infinite bound adds its multiplier to `unbounded`
    in place of a term of the `value`.
    """

    value: Real
    unbounded: Real
