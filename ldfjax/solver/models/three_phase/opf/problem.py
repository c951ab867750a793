"""The problem that the kernel solves. docs/design/three-phases.md derives it.

    minimise    Σ cost(x) + Σ penalty · max(g, 0)
    subject to  A z + I(z) + e = 0,  and  g(C z) ≤ 0 for each hard limit

Each unknown in `z` is a pair of reals: a voltage, a current, or a generator's outputs `x`. `A` is
the linear network, `I` what the legs draw, and `e` the source's EMF. A row of `C` is a *gauge*: a
voltage, current or output that some limits bound. The units are kV, kA, MW and money per hour.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.phasors import Block, Phasor


class Offer(NamedTuple):
    """A generator's real output, and the reactive output that is not tied to it."""

    cost: Phasor
    curvature: Phasor
    cold: Phasor  # where to start, strictly within its bounds
    warm: Phasor


class Scales(NamedTuple):
    power: Real  # about the demand
    price: Real  # a typical marginal cost
    barrier: Real  # where smoothing stops. At `FAR` the scenario is not solved.
    is_warm: Real


class Problem(NamedTuple):
    """Its arrays are `[scenario, row]`, with one scenario where all share them."""

    demand: Phasor  # for each leg, a load's admittance at its rated voltage, or zero
    couplings: Block  # the entries of `A`
    terms: Block  # those of `C`
    feeds: Block  # for each leg of a generator, from its outputs to such an admittance
    emf: Phasor
    offers: Offer
    bounds: Real  # for each limit. At ±`FAR` there is none.
    penalties: Real  # `FAR` for a hard one
    barrier: Real
